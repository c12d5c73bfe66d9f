//! Delivery over a bad network.

use cods::objects::Counter;
use cods::prelude::*;

use crate::support::{for_criteria, journal, ms, rough, seeds};

fn a_line_converges_and_trims<C: Criterion>() {
    for seed in seeds(20) {
        let sim = rough(4, seed).build();
        sim.partition(&[0], &[2, 3]);
        sim.partition(&[1], &[3]);
        (0..4).for_each(|node| drop(journal::<C>(&sim, node).append(node as u32)));
        sim.settle();
        for node in 0..4 {
            assert_eq!(journal::<C>(&sim, node).read().wait().unwrap().len(), 4);
            sim.settle();
            assert_eq!(sim.node(node).status().spaces[0].kept, 0);
        }
    }
}
for_criteria!(a_line_converges_and_trims: shared);

fn an_update_that_reached_one_survivor_reaches_all<C: WaitFree>() {
    for seed in seeds(20) {
        let sim = rough(3, seed).build();
        sim.partition(&[2], &[0]);
        sim.partition(&[1], &[0]);
        journal::<C>(&sim, 2).append(1).now().unwrap();
        sim.node(2).replicated(Members::AtLeast(1)).wait().unwrap();
        sim.crash(2);
        sim.heal();
        sim.settle();
        assert_eq!(journal::<C>(&sim, 0).read().now().unwrap(), [1]);
    }
}
for_criteria!(an_update_that_reached_one_survivor_reaches_all: wait_free);

#[test]
fn a_one_way_partition_lets_updates_through_the_other_way() {
    let sim = Sim::builder().nodes(2).build();
    sim.partition_one_way(&[0], &[1]);
    [0, 1].into_iter().for_each(|node| drop(journal::<Causal>(&sim, node).append(node as u32)));
    sim.settle();
    assert_eq!([0, 1].map(|node| journal::<Causal>(&sim, node).read().now().unwrap()), [vec![0, 1], vec![1]]);
}

#[test]
fn local_shares_nothing_and_survives_a_restart() {
    let sim = Sim::builder().nodes(2).build();
    journal::<Local>(&sim, 0).append(1).now().unwrap();
    sim.settle();
    sim.restart(0).unwrap();
    sim.add_node().unwrap();
    assert_eq!(
        [0, 1, 2].map(|node| journal::<Local>(&sim, node).read().now().unwrap()),
        [vec![1], vec![], vec![]]
    );
}

#[test]
fn a_seed_gives_one_run() {
    let run = |seed| {
        let sim = rough(3, seed).build();
        for value in 0..60 {
            drop(journal::<Pipelined>(&sim, value as usize % 3).append(value));
            sim.run_for(ms(7));
        }
        sim.restart(1).unwrap();
        sim.settle();
        (journal::<Pipelined>(&sim, 1).read().now().unwrap(), sim.traffic(), sim.elapsed())
    };
    assert_eq!(run(5), run(5));
    assert_ne!(run(5), run(6));
}

#[test]
fn more_objects_than_symbols_are_told_apart() {
    let sim = rough(2, 0).build();
    let counter = |node, index: i64| sim.node(node).space::<Causal>().connect::<Counter>(&index.to_string());
    (0..3).flat_map(|_| 0..700).for_each(|index| counter(0, index).add(index).now().unwrap());
    sim.settle();
    (0..700).for_each(|index| assert_eq!(counter(1, index).read().now(), Ok(3 * index)));
}

#[test]
#[ignore = "it is slow"]
fn at_scale_a_hundred_members_converge() {
    let sim = Sim::builder().nodes(100).without_disks().build();
    let counter = |node| sim.node(node).space::<CausalConvergence>().connect::<Counter>("all");
    (0..100).for_each(|node| counter(node).add(1).now().unwrap());
    sim.run_for(ms(1200));
    assert!((0..100).all(|node| counter(node).read().now() == Ok(100)));
    assert_eq!(sim.node(50).status().spaces[0].tentative, 0);
}

#[test]
fn on_a_shared_log_an_update_costs_the_same_with_any_number_of_nodes() {
    let cost = |nodes| {
        let sim = Sim::builder().nodes(nodes).shared_log().without_disks().build();
        let counter = sim.node(1).space::<Linearizable>().connect::<Counter>("all");
        counter.add(1).wait().unwrap();
        let before = sim.traffic();
        (0..20).for_each(|_| counter.add(1).wait().unwrap());
        (sim.traffic().frames - before.frames, sim.traffic().bytes - before.bytes)
    };
    assert_eq!(cost(3), cost(50));
}
