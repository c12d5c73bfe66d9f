//! Groups whose nodes have started very often.

use cods::objects::Counter;
use cods::prelude::*;
use cods::{Context, Error, OpId};
use serde::{Deserialize, Serialize};

use crate::support::{assert_all_hold, for_criteria, journal, ms, seeds};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Stamp;

#[cods::object]
impl Stamp {
    #[update]
    fn stamp(&mut self, context: &Context) -> OpId {
        context.id()
    }
}

fn group(nodes: usize, shared_log: bool, seed: u64) -> Sim {
    let builder = Sim::builder().nodes(nodes).seed(seed);
    if shared_log { builder.shared_log() } else { builder }.build()
}

/// One run of a program with one command.
fn run_once(sim: &Sim, node: usize, command: impl FnOnce(&Node)) {
    let node = sim.restart(node).unwrap();
    node.caught_up(Members::Reachable).wait().unwrap();
    command(&node);
    node.shutdown().wait().unwrap();
}

fn a_late_start_costs_what_an_early_one_did<C: Criterion>() {
    for (nodes, program, shared_log) in [(3, 2, false), (2, 0, false), (1, 0, false), (2, 1, true)] {
        let sim = group(nodes, shared_log, 0);
        let add = |node: &Node| node.space::<C>().connect::<Counter>("runs").add(1).wait().unwrap();
        let stretch = || {
            let before = sim.traffic().bytes;
            (0..100).for_each(|_| run_once(&sim, program, add));
            (sim.traffic().bytes - before, sim.backup(program).bytes())
        };
        let (early, _, late) = (stretch(), stretch(), stretch());
        assert!(
            late.0 <= early.0 * 3 / 2 && late.1 < 50 * 300 + 8000,
            "{nodes} {shared_log}: {early:?} {late:?}"
        );
        let node = sim.restart(program).unwrap();
        sim.settle();
        assert_eq!(node.space::<C>().connect::<Counter>("runs").read().wait(), Ok(300));
        let before = sim.traffic().bytes;
        sim.run_for(ms(1000));
        assert!(sim.traffic().bytes - before < 8000, "{} bytes a second", sim.traffic().bytes - before);
    }
}
for_criteria!(a_late_start_costs_what_an_early_one_did: causal Causal, causal_convergence CausalConvergence,
    linearizable Linearizable);

fn a_backup_from_before_its_writers_were_retired_doubles_nothing<C: Criterion>() {
    for seed in seeds(6) {
        let sim = group(3, seed % 2 == 1, seed);
        let append = |node: usize, value| drop(journal::<C>(&sim, node).append(value));
        // The first is in the backup and reaches the group. The second is only in the backup.
        sim.partition(&[2], &[0, 1]);
        append(2, 0);
        sim.node(2).flush().wait().unwrap();
        let backup = sim.backup(2);
        sim.heal();
        for value in 2..60 {
            sim.run_for(ms(400));
            sim.restart(value as usize % 3).unwrap();
            append(value as usize % 3, value);
        }
        sim.settle();
        sim.restore(2, backup);
        sim.partition(&[2], &[0, 1]);
        sim.restart(2).unwrap();
        append(2, 1);
        sim.heal();
        sim.run_for(ms(6000));
        sim.settle();
        assert_all_hold::<C>(&sim, 3, &Vec::from_iter(0..60));
    }
}
for_criteria!(a_backup_from_before_its_writers_were_retired_doubles_nothing: causal Causal,
    causal_convergence CausalConvergence, bounded_update BoundedUpdate<4>, primary_commit PrimaryCommit,
    linearizable Linearizable);

#[test]
fn an_evicted_member_returns_to_a_group_that_has_retired_all_whom_it_knew() {
    type C = CausalConvergence;
    let sim = group(3, false, 0);
    sim.partition(&[2], &[0, 1]);
    journal::<C>(&sim, 2).append(0).now().unwrap();
    sim.node(0).evict("n2").wait().unwrap();
    for value in 1..40 {
        sim.run_for(ms(300));
        sim.restart(value as usize % 2).unwrap();
        journal::<C>(&sim, value as usize % 2).append(value).now().unwrap();
    }
    sim.heal();
    sim.run_for(ms(6000));
    sim.settle();
    assert_all_hold::<C>(&sim, 3, &Vec::from_iter(0..40));
}

#[test]
fn a_node_goes_on_writing_when_a_snapshot_shows_that_it_has_been_retired() {
    let sim = Sim::builder().nodes(2).delay(ms(20)..=ms(20)).shared_log().build();
    let append = |node, value| drop(journal::<Causal>(&sim, node).append(value));
    (0..3).for_each(|value| append(1, value));
    sim.settle();
    sim.partition(&[1], &[0]);
    sim.node(0).evict("n1").wait().unwrap();
    for value in 3..100 {
        run_once(&sim, 0, |_| append(0, value));
    }
    sim.heal();
    while sim.node(1).status().snapshots == 1 {
        sim.run_for(ms(1));
    }
    (100..103).for_each(|value| append(1, value));
    sim.restart(0).unwrap();
    sim.settle();
    assert_all_hold::<Causal>(&sim, 2, &Vec::from_iter(0..103));
}

/// Its first run hears the group and is not heard, so only that run's record shows how early it has started.
#[test]
fn a_restored_node_is_found_out_however_often_it_starts_unheard() {
    let sim = group(2, false, 0);
    let append = |value| journal::<CausalConvergence>(&sim, 1).append(value).now().unwrap();
    let backup = sim.backup(1);
    (0..3).for_each(|value| _ = append(value));
    sim.settle();
    sim.restore(1, backup);
    sim.partition_one_way(&[1], &[0]);
    sim.restart(1).unwrap();
    (3..10).for_each(|value| _ = append(value));
    sim.run_for(ms(2000));
    sim.partition(&[1], &[0]);
    (0..300).for_each(|_| sim.restart(1).map(|_| sim.run_for(ms(700))).unwrap());
    sim.heal();
    sim.settle();
    assert_all_hold::<CausalConvergence>(&sim, 2, &Vec::from_iter(0..10));
}

#[test]
fn sides_that_have_evicted_each_other_stay_apart_however_often_they_start() {
    let sim = group(2, false, 0);
    sim.partition(&[0], &[1]);
    for node in 0..2 {
        sim.node(node).evict(&format!("n{}", 1 - node)).wait().unwrap();
        (0..30).for_each(|_| sim.restart(node).map(|_| sim.run_for(ms(700))).unwrap());
    }
    sim.heal();
    sim.run_for(ms(5000));
    for status in [0, 1].map(|node| sim.node(node).status()) {
        assert!(status.members.len() == 1 && status.to_string().contains("evicted each other"), "{status}");
    }
}

#[test]
fn outcome_is_truthful_about_a_retired_writer() {
    for shared_log in [false, true] {
        let sim = group(2, shared_log, 0);
        let stamp =
            |node: &Node| node.space::<PrimaryCommit>().connect::<Stamp>("stamp").stamp().now().unwrap();
        let applied = stamp(&sim.node(1));
        sim.settle();
        let lost = stamp(&sim.node(1));
        sim.crash(1);
        (0..80).for_each(|_| run_once(&sim, 1, |node| _ = stamp(node)));
        for node in [sim.node(0), sim.restart(1).unwrap(), sim.add_node().unwrap()] {
            let space = node.space::<PrimaryCommit>();
            assert_eq!(space.outcome(applied).wait(), Ok(()));
            assert!(matches!(space.outcome(lost).wait(), Err(Error::Unknown { .. })));
        }
    }
}

#[test]
fn a_node_that_wakes_gives_its_peers_time_to_answer() {
    for millis in [1500, 4000, 60_000] {
        let sim = group(2, false, 0);
        sim.partition(&[0], &[1]);
        sim.freeze(1, ms(millis));
        journal::<Causal>(&sim, 0).append(7).now().unwrap();
        sim.run_for(ms(millis + millis % 1000 / 10));
        let caught_up = sim.node(1).caught_up(Members::Reachable);
        sim.run_for(ms(500));
        sim.heal();
        caught_up.wait().unwrap();
        assert_eq!(journal::<Causal>(&sim, 1).read().now(), Ok(vec![7]), "{millis}");
    }
}

#[test]
fn a_backup_is_found_out_although_its_first_run_has_been_retired() {
    let sim = Sim::builder().nodes(2).magnify(100_000).build();
    let append = |node, value| _ = journal::<CausalConvergence>(&sim, node).append(value).now().unwrap();
    append(1, 0);
    sim.settle();
    let backup = sim.backup(1);
    (1..4).for_each(|value| append(0, value));
    sim.settle();
    sim.partition(&[0], &[1]);
    sim.restore(1, backup);
    for value in 4..14 {
        sim.restart(1).unwrap();
        append(1, value);
        sim.run_for(ms(200));
    }
    sim.heal();
    sim.settle();
    assert_all_hold::<CausalConvergence>(&sim, 2, &Vec::from_iter(0..14));
}
