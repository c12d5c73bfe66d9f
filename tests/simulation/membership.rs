//! Joining, leaving, evicting and trimming.

use cods::objects::{Counter, Map};
use cods::prelude::*;
use cods::{Error, Limits, ProblemKind};
use futures_util::FutureExt;

use crate::support::{all_seeds, assert_all_hold, for_criteria, journal, ms, others, rough, seeds};

fn nodes_join_through_any_member_and_leave_while_writes_go_on<C: Criterion>() {
    for seed in seeds(20) {
        let sim = rough(2, seed).deadline(ms(20_000)).build();
        let mut values = 0..;
        let mut write = |nodes: &[usize]| {
            for node in nodes.repeat(3) {
                drop(journal::<C>(&sim, node).append(values.next().unwrap()));
                sim.run_for(ms(5));
            }
        };
        write(&[0, 1]);
        sim.add_node().unwrap();
        write(&[0, 1, 2]);
        sim.add_node().unwrap();
        write(&[3, 2]);
        sim.node(3).leave().wait().unwrap();
        assert_eq!(journal::<C>(&sim, 3).append(99).wait(), Err(Error::Stopped));
        write(&[0]);
        sim.settle();
        assert_all_hold::<C>(&sim, 3, &Vec::from_iter(0..24));
    }
}
for_criteria!(nodes_join_through_any_member_and_leave_while_writes_go_on: shared);

fn an_absent_member_holds_trimming_back_until_it_is_evicted<C: Criterion>() {
    let sim = Sim::builder().nodes(3).build();
    sim.crash(2);
    (0..10).for_each(|value| drop(journal::<C>(&sim, 0).append(value)));
    sim.settle();
    let status = sim.node(1).status();
    assert!(status.spaces[0].kept >= 10 && status.spaces[0].held_back_by == ["n2"], "{status:?}");
    assert!(!status.members[2].connected && status.members[2].lag >= Some(10));
    sim.node(1).evict("n2").wait().unwrap();
    sim.settle();
    assert_all_hold::<C>(&sim, 2, &Vec::from_iter(0..10));
}
for_criteria!(an_absent_member_holds_trimming_back_until_it_is_evicted: shared);

fn an_evicted_member_returns_with_its_updates_applied_once<C: Criterion>() {
    for seed in seeds(30) {
        let builder = rough(3, seed).deadline(ms(60_000));
        let sim = if seed % 2 == 0 { builder } else { builder.shared_log() }.build();
        // Some of these get out before the partition, perhaps to one member only.
        let calls = (0..6)
            .map(|value| (journal::<C>(&sim, 2).append(value), sim.run_for(ms(8))).0)
            .collect::<Vec<_>>();
        sim.partition(&[2], &[0, 1]);
        drop(journal::<C>(&sim, 2).append(6));
        sim.node(0).evict("n2").wait().unwrap();
        drop(journal::<C>(&sim, 1).append(7));
        sim.settle();
        sim.heal();
        sim.settle();
        assert_all_hold::<C>(&sim, 3, &Vec::from_iter(0..8));
        assert!(
            calls.iter().all(|call| matches!(call.settled().wait(), Ok(_) | Err(Error::ResultLost { .. })))
        );
    }
}
for_criteria!(an_evicted_member_returns_with_its_updates_applied_once: shared);

/// Two members stay, so that the three can return through different ones, at once.
fn evicted_members_that_have_built_on_each_other_return_in_that_order<C: WaitFree>() {
    for seed in seeds(120) {
        let (mut random, crew) = (fastrand::Rng::with_seed(seed), [2, 3, 4]);
        let sim = rough(5, seed).deadline(ms(60_000)).build();
        (0..5).for_each(|node| drop(journal::<C>(&sim, node).read().now()));
        sim.partition(&crew, &[0, 1]);
        let mut calls = Vec::new();
        for value in 0..6 {
            let node = crew[random.usize(..3)];
            if random.u8(..4) == 0 {
                sim.restart(node).unwrap();
                calls.retain(|(author, _)| *author != node);
            }
            calls.push((node, journal::<C>(&sim, node).append(value)));
            sim.run_for(ms(3000));
        }
        crew.iter().for_each(|node| sim.node(0).evict(&format!("n{node}")).wait().unwrap());
        sim.run_for(ms(2000));
        sim.heal();
        match seed % 3 {
            0 => sim.partition(&[2, 3], &[0, 1, 4]),
            1 => {
                [([2], [1, 3, 4]), ([3], [0, 2, 4])].iter().for_each(|(one, other)| sim.partition(one, other))
            }
            _ => {}
        }
        sim.run_for(ms(random.u64(..8000)));
        sim.heal();
        sim.settle();
        assert_all_hold::<C>(&sim, 5, &Vec::from_iter(0..6));
        assert_eq!(journal::<C>(&sim, 0).read().now(), Ok(Vec::from_iter(0..6)));
        for (_, call) in calls {
            let settled = call.settled().wait();
            assert!(matches!(settled, Ok(_) | Err(Error::ResultLost { .. })), "{settled:?}");
        }
    }
}
for_criteria!(evicted_members_that_have_built_on_each_other_return_in_that_order: causal Causal, strong_update StrongUpdate,
    causal_convergence CausalConvergence, primary_commit PrimaryCommit);

/// Nodes 2 and 3 are cut off and evicted, and both have the update 1 of node 2.
fn with_two_evicted<C: WaitFree>(sim: &Sim) {
    sim.partition(&[2, 3], &[0, 1]);
    journal::<C>(sim, 2).append(1).now().unwrap();
    sim.run_for(ms(2000));
    ["n2", "n3"].into_iter().for_each(|name| sim.node(0).evict(name).wait().unwrap());
    sim.run_for(ms(2000));
}

/// Joins all links but those of this node.
fn heal_all_but(sim: &Sim, node: usize) {
    sim.heal();
    sim.partition(&[node], &others(node, 4));
    sim.run_for(ms(5000));
}

#[test]
fn an_update_that_another_has_issued_again_does_not_come_back_once_there_are_voters() {
    let sim = Sim::builder().nodes(4).build();
    with_two_evicted::<PrimaryCommit>(&sim);
    journal::<PrimaryCommit>(&sim, 0).append(0).now().unwrap();
    heal_all_but(&sim, 2);
    sim.node(0).set_voters(["n0", "n1", "n3"]).wait().unwrap();
    journal::<PrimaryCommit>(&sim, 2).append(2).now().unwrap();
    sim.heal();
    sim.settle();
    assert_all_hold::<PrimaryCommit>(&sim, 4, &[0, 1, 2]);
}

fn a_backup_that_hears_an_evicted_member_does_not_bring_its_updates_twice<C: WaitFree>() {
    for seed in seeds(20) {
        let sim = Sim::builder().nodes(4).seed(seed).build();
        sim.settle();
        let backup = sim.backup(1);
        with_two_evicted::<C>(&sim);
        heal_all_but(&sim, 2);
        sim.heal();
        sim.partition(&[1, 2], &[0, 3]);
        sim.restore(1, backup);
        sim.restart(1).unwrap();
        sim.run_for(ms(3000));
        assert_eq!(journal::<C>(&sim, 1).read().now().unwrap(), [1]);
        heal_all_but(&sim, 2);
        sim.heal();
        sim.settle();
        assert_all_hold::<C>(&sim, 4, &[1]);
    }
}
for_criteria!(a_backup_that_hears_an_evicted_member_does_not_bring_its_updates_twice: causal Causal, primary_commit PrimaryCommit,
    strong_update StrongUpdate);

#[test]
fn a_returning_node_that_vanishes_holds_up_no_other_for_good() {
    for seed in seeds(24) {
        let sim = Sim::builder().nodes(4).seed(seed).build();
        with_two_evicted::<Causal>(&sim);
        sim.heal();
        // Each is added by a member that has not heard of the other.
        sim.partition(&[0, 2], &[1, 3]);
        sim.run_for(ms(5000));
        assert_eq!([0, 1].map(|node| sim.node(node).status().members.len()), [3, 3]);
        sim.crash(3);
        sim.heal();
        sim.run_for(ms(150_000));
        let status = sim.node(2).status();
        assert!(status.problems.iter().all(|problem| problem.kind != ProblemKind::Rejoining), "{status}");
    }
}

#[test]
fn a_member_behind_the_trim_does_not_take_a_return_for_a_repeat() {
    for seed in seeds(40) {
        let sim = Sim::builder().nodes(3).seed(seed).build();
        sim.settle();
        let backup = sim.backup(1);
        journal::<PrimaryCommit>(&sim, 2).append(0).now().unwrap();
        sim.settle();
        sim.partition(&[2], &[0, 1]);
        journal::<PrimaryCommit>(&sim, 2).append(1).now().unwrap();
        sim.node(0).evict("n2").wait().unwrap();
        sim.heal();
        while sim.node(2).status().snapshots == 0 {
            sim.run_for(ms(1));
        }
        sim.restore(1, backup);
        sim.restart(1).unwrap();
        sim.settle();
        assert_all_hold::<PrimaryCommit>(&sim, 3, &[0, 1]);
    }
}

#[test]
fn two_copies_of_an_evicted_member_both_return() {
    for seed in all_seeds(40) {
        let sim = Sim::builder().nodes(3).seed(seed).delay(ms(20)..=ms(30)).build();
        sim.partition(&[2], &[0, 1]);
        journal::<Causal>(&sim, 2).append(1).now().and(sim.node(2).flush().wait()).unwrap();
        sim.node(0).evict("n2").wait().and(sim.node(0).flush().wait()).unwrap();
        sim.crash(0);
        sim.crash(1);
        sim.add_copy(2).unwrap();
        sim.partition(&[2, 3], &[0, 1]);
        sim.restart(0).and(sim.restart(1)).unwrap();
        sim.run_for(ms(2000));
        // Their requests are to alternate.
        sim.freeze(2, ms(seed * 40));
        sim.heal();
        sim.partition(&[1], &[0, 2, 3]);
        sim.run_for(ms(2500));
        sim.heal();
        sim.partition(&[1], &[2, 3]);
        sim.run_for(ms(5000));
        assert_eq!([2, 3].map(|node| sim.node(node).status().snapshots), [1, 1]);
        sim.heal();
        sim.settle();
        assert_all_hold::<Causal>(&sim, 4, &[1]);
    }
}

#[test]
fn a_backup_of_an_evicted_member_does_not_issue_its_updates_twice() {
    let sim = Sim::builder().nodes(2).build();
    sim.partition(&[0], &[1]);
    journal::<StrongUpdate>(&sim, 1).append(1).now().unwrap();
    sim.node(0).evict("n1").wait().and(sim.node(1).flush().wait()).unwrap();
    let backup = sim.backup(1);
    sim.heal();
    sim.settle();
    sim.restore(1, backup);
    sim.restart(1).unwrap();
    sim.settle();
    assert_eq!([0, 1].map(|node| journal::<StrongUpdate>(&sim, node).read().now().unwrap()), [[1]; 2]);
}

#[test]
fn nothing_settles_by_an_eviction_that_a_crash_would_undo() {
    let sim = Sim::builder().nodes(2).build();
    sim.partition(&[0], &[1]);
    let mut settled = Box::pin(journal::<StrongUpdate>(&sim, 0).append(1).settled().into_future());
    sim.run_for(ms(100));
    sim.stall_disk(0, ms(1000));
    let _eviction = sim.node(0).evict("n1");
    sim.run_for(ms(900));
    assert_eq!((&mut settled).now_or_never(), None);
    assert_eq!(sim.block_on(settled), Ok(0));
}

/// After that crash its author can be evicted, and it then comes again at a later place.
fn nothing_settles_after_an_update_that_a_crash_would_take_away<C: WaitFree>() {
    let sim = Sim::builder().nodes(2).build();
    let journal = |node| journal::<C>(&sim, node);
    sim.partition_one_way(&[1], &[0]);
    journal(1).append(1).now().unwrap();
    journal(0).append(2).now().unwrap();
    let mut settled = Box::pin(journal(0).append(3).settled().into_future());
    sim.run_for(ms(1000));
    sim.stall_disk(0, ms(3000));
    sim.heal();
    sim.run_for(ms(2500));
    assert_eq!((&mut settled).now_or_never(), None);
    assert_eq!(sim.block_on(settled), Ok(2));
}
for_criteria!(nothing_settles_after_an_update_that_a_crash_would_take_away: strong_update StrongUpdate,
    causal_convergence CausalConvergence, bounded_update BoundedUpdate<4>);

#[test]
fn evicting_needs_another_members_name() {
    let sim = Sim::builder().nodes(2).build();
    assert!(
        ["n0", "n9"].iter().all(|name| matches!(sim.node(0).evict(name).wait(), Err(Error::Invalid { .. })))
    );
}

fn a_member_behind_the_trim_gets_a_snapshot<C: Criterion>() {
    let mut limits = Limits::default();
    limits.backlog_bytes = 64 << 10;
    let sim = rough(3, 0).limits(limits).deadline(ms(60_000)).build();
    let counter = |node| sim.node(node).space::<C>().connect::<Counter>("sum");
    sim.partition(&[2], &[0, 1]);
    drop(counter(2).add(1000));
    for _ in 0..10 {
        (0..100).for_each(|_| drop(counter(1).add(1)));
        sim.run_for(ms(2000));
    }
    sim.heal();
    sim.settle();
    assert_eq!(
        ([0, 1, 2].map(|node| counter(node).read().wait().unwrap()), sim.node(2).status().snapshots),
        ([2000; 3], 1)
    );
}
for_criteria!(a_member_behind_the_trim_gets_a_snapshot: primary_commit PrimaryCommit, sequential Sequential, linearizable Linearizable, serializable Serializable);

#[test]
#[ignore = "it is slow"]
fn at_scale_a_snapshot_of_200_megabytes_survives_loss_while_the_group_works() {
    let sim = Sim::builder().nodes(2).loss(0.05).without_disks().build();
    let blobs = |node| sim.node(node).space::<CausalConvergence>().connect::<Map<u8, String>>("blobs");
    (0..200).for_each(|key| {
        blobs(0).put(key, char::from(b'a' + key % 26).to_string().repeat(1_000_000)).now().unwrap()
    });
    sim.settle();
    let (before, pending) = (sim.traffic().bytes, journal::<Linearizable>(&sim, 1).append(1));
    sim.add_node().unwrap();
    assert!(sim.traffic().bytes - before < 250_000_000, "lost chunks are sent again, and not the whole");
    let finished = sim.elapsed();
    assert_eq!((pending.wait(), sim.elapsed()), (Ok(0), finished));
    assert_eq!((blobs(2).len().now(), blobs(2).get(&199).now()), (Ok(200), blobs(0).get(&199).now()));
}

#[test]
fn on_a_shared_log_a_new_node_starts_from_the_snapshot_with_all_others_down() {
    let sim = Sim::builder().nodes(2).shared_log().build();
    let blobs = |node| sim.node(node).space::<Linearizable>().connect::<Map<u8, String>>("blobs");
    // Each is larger than an entry, and together they are larger than the log may grow.
    (0..20).for_each(|key| blobs(0).put(key, "x".repeat(3000)).wait().unwrap());
    sim.settle();
    blobs(1).remove(&0).wait().unwrap();
    (0..2).for_each(|node| sim.crash(node));
    sim.add_node().unwrap();
    assert_eq!(blobs(2).len().wait(), Ok(19));
}
