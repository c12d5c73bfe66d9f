//! Nodes that are wiped, restored from a backup, or run twice.

use cods::prelude::*;
use cods::sim::Backup;
use cods::{Error, ProblemKind};

use crate::support::{all_seeds, assert_all_hold, for_criteria, journal, ms, problem, rough, seeds};

/// Each of three nodes in turn, on a mesh and on a shared log.
fn each_case(story: impl Fn(&Sim, usize)) {
    for seed in seeds(18) {
        let builder = rough(3, seed).deadline(ms(20_000));
        story(&if seed % 2 == 0 { builder } else { builder.shared_log() }.build(), seed as usize % 3);
    }
}

fn write<C: Criterion>(sim: &Sim, node: usize, value: u32) {
    drop(journal::<C>(sim, node).append(value));
    sim.settle();
}

fn a_wiped_node_rejoins_under_its_name<C: Criterion>() {
    each_case(|sim, node| {
        write::<C>(sim, node, 1);
        let old = sim.node(node).writer_id();
        sim.restore(node, Backup::default());
        assert_ne!(sim.restart(node).unwrap().writer_id(), old);
        write::<C>(sim, node, 2);
        write::<C>(sim, (node + 1) % 3, 3);
        assert_all_hold::<C>(sim, 3, &[1, 2, 3]);
    });
}
for_criteria!(a_wiped_node_rejoins_under_its_name: shared);

fn a_node_restored_from_an_old_backup_loses_nothing<C: Criterion>() {
    each_case(|sim, node| {
        write::<C>(sim, node, 1);
        let backup = sim.backup(node);
        (2..5).for_each(|value| write::<C>(sim, node, value));
        sim.restore(node, backup);
        sim.restart(node).unwrap();
        write::<C>(sim, node, 5);
        write::<C>(sim, (node + 1) % 3, 6);
        assert_all_hold::<C>(sim, 3, &[1, 2, 3, 4, 5, 6]);
    });
}
for_criteria!(a_node_restored_from_an_old_backup_loses_nothing: shared);

fn a_backup_from_before_the_others_joined_through_it_rejoins_them<C: Criterion>() {
    for seed in seeds(8) {
        let sim = rough(1, seed).deadline(ms(20_000)).build();
        write::<C>(&sim, 0, 1);
        let backup = sim.backup(0);
        (0..seed % 3).for_each(|_| drop(sim.restart(0).unwrap()));
        sim.add_node().unwrap();
        write::<C>(&sim, 1, 2);
        sim.restore(0, backup);
        sim.restart(0).unwrap();
        sim.settle();
        write::<C>(&sim, 0, 3);
        assert_all_hold::<C>(&sim, 2, &[1, 2, 3]);
    }
}
for_criteria!(a_backup_from_before_the_others_joined_through_it_rejoins_them: shared);

#[test]
fn a_backup_from_before_a_join_and_the_return_of_its_sponsor_rejoins() {
    for seed in all_seeds(12) {
        let sim = rough(3, seed).deadline(ms(20_000)).build();
        (0..2).for_each(|node| drop(sim.restart(node).unwrap()));
        write::<StrongUpdate>(&sim, 2, 1);
        let backup = sim.backup(2);
        sim.crash(2);
        sim.add_node().unwrap();
        sim.restart(2).unwrap();
        sim.settle();
        for (evicter, name) in [(1, "n0"), (0, "n1")] {
            sim.node(evicter).evict(name).wait().unwrap();
            sim.settle();
        }
        write::<StrongUpdate>(&sim, 3, 2);
        sim.restore(2, backup);
        sim.partition(&[2], &[0, 1]);
        sim.restart(2).unwrap();
        sim.run_for(ms(2000));
        sim.heal();
        write::<StrongUpdate>(&sim, 2, 3);
        assert_all_hold::<StrongUpdate>(&sim, 4, &[1, 2, 3]);
    }
}

/// The group has by then taken the evicted node's stream for ended.
fn a_backup_from_before_an_eviction_may_hear_the_evicted_node<C: WaitFree>() {
    for magnification in [1, 100_000] {
        let sim = Sim::builder().nodes(3).magnify(magnification).build();
        write::<C>(&sim, 2, 1);
        let backup = sim.backup(1);
        sim.partition(&[2], &[0, 1]);
        sim.node(0).evict("n2").wait().unwrap();
        sim.run_for(ms(3000));
        drop(journal::<C>(&sim, 2).append(2));
        sim.restore(1, backup);
        sim.heal();
        sim.partition(&[0], &[1, 2]);
        sim.restart(1).unwrap();
        sim.run_for(ms(3000));
        sim.heal();
        sim.partition(&[2], &[0, 1]);
        sim.run_for(ms(3000));
        sim.heal();
        sim.settle();
        assert_all_hold::<C>(&sim, 3, &[1, 2]);
    }
}
for_criteria!(a_backup_from_before_an_eviction_may_hear_the_evicted_node: wait_free);

#[test]
fn a_node_that_is_frozen_while_it_fetches_a_snapshot_goes_on_at_once() {
    for frozen_at in 0..40 {
        let sim = Sim::builder().nodes(2).delay(ms(5)..=ms(5)).shared_log().build();
        let _eviction = sim.node(0).evict("n1");
        sim.run_for(ms(frozen_at));
        sim.freeze(1, ms(500));
        sim.run_for(ms(5000));
        assert_eq!(sim.node(1).status().problems, [], "after {frozen_at} ms");
    }
}

fn a_restored_node_that_writes_alone_loses_nothing<C: WaitFree>() {
    for seed in seeds(20) {
        let sim = if seed % 2 == 0 { rough(3, seed) } else { rough(3, seed).shared_log() }.build();
        let backup = sim.backup(2);
        write::<C>(&sim, 2, 1);
        sim.restart(2).unwrap();
        write::<C>(&sim, 2, 2);
        sim.restore(2, backup);
        sim.partition(&[2], &[0, 1]);
        sim.restart(2).unwrap();
        (3..7).for_each(|value| write::<C>(&sim, 2, value));
        sim.heal();
        sim.settle();
        assert_all_hold::<C>(&sim, 3, &[1, 2, 3, 4, 5, 6]);
    }
}
for_criteria!(a_restored_node_that_writes_alone_loses_nothing: wait_free);

fn a_node_that_is_copied_and_run_twice_becomes_two_members<C: Criterion>() {
    each_case(|sim, node| {
        write::<C>(sim, node, 1);
        sim.add_copy(node).unwrap();
        sim.settle();
        drop(journal::<C>(sim, node).append(2));
        write::<C>(sim, 3, 3);
        assert_all_hold::<C>(sim, 4, &[1, 2, 3]);
    });
}
for_criteria!(a_node_that_is_copied_and_run_twice_becomes_two_members: shared);

fn a_restored_primary_that_commits_alone_refuses_the_group_and_says_why<C: Criterion>() {
    let sim = Sim::builder().nodes(3).build();
    let backup = sim.backup(0);
    write::<C>(&sim, 1, 1);
    sim.restore(0, backup);
    sim.partition(&[0], &[1, 2]);
    sim.restart(0).unwrap();
    journal::<C>(&sim, 0).append(2).wait().unwrap();
    sim.heal();
    sim.settle();
    assert!((0..3).all(|node| problem(&sim, node, ProblemKind::Refused).contains("forked")));
    assert!(matches!(journal::<C>(&sim, 0).append(3).wait(), Err(Error::Refused { .. })));

    sim.restore(0, Backup::default());
    sim.restart(0).unwrap();
    write::<C>(&sim, 0, 4);
    assert_all_hold::<C>(&sim, 3, &[1, 4]);
}
for_criteria!(a_restored_primary_that_commits_alone_refuses_the_group_and_says_why: strong);

#[test]
fn a_wiped_primary_waits_for_every_member_that_may_hold_its_commits() {
    let sim = Sim::builder().nodes(3).build();
    sim.partition(&[1], &[0, 2]);
    journal::<Linearizable>(&sim, 2).append(1).wait().unwrap();
    sim.settle();
    sim.crash(2);
    sim.restore(0, Backup::default());
    sim.heal();
    sim.restart(0).unwrap();
    assert!(matches!(journal::<Linearizable>(&sim, 0).read().wait(), Err(Error::Aborted { .. })));
    sim.restart(2).unwrap();
    assert_eq!(journal::<Linearizable>(&sim, 0).read().wait(), Ok(vec![1]));
}

#[test]
fn separately_founded_groups_refuse_each_other() {
    let (sim, other) = (Sim::builder().nodes(2).build(), Sim::builder().nodes(2).seed(1).build());
    write::<Causal>(&other, 1, 1);
    sim.restore(1, other.backup(1));
    let before = sim.backup(1).bytes();
    assert!(
        matches!(sim.restart(1), Err(Error::Refused { reason, .. }) if reason.contains("another group") && reason.contains("founded separately"))
    );
    assert_eq!(sim.backup(1).bytes(), before);

    sim.partition(&[0], &[1]);
    sim.restart(1).unwrap();
    sim.heal();
    sim.settle();
    assert!((0..2).all(|node| problem(&sim, node, ProblemKind::Refused).contains("founded separately")));
    assert_eq!(journal::<Causal>(&sim, 0).read().now(), Ok(vec![]));
}

#[test]
fn members_that_evict_each_other_say_so() {
    let sim = Sim::builder().nodes(2).build();
    sim.partition(&[0], &[1]);
    sim.node(0).evict("n1").wait().and(sim.node(1).evict("n0").wait()).unwrap();
    sim.heal();
    sim.settle();
    assert!((0..2).all(|node| problem(&sim, node, ProblemKind::Refused).contains("evicted each other")));
}
