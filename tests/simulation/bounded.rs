//! What `BoundedUpdate` bounds.

use cods::prelude::*;

use crate::support::{journal, ms, seeds};

fn bounded_during_a_partition<const K: usize>() {
    let sim = Sim::builder().nodes(3).build();
    sim.partition(&[0, 1], &[2]);
    for value in 0..3000 {
        journal::<BoundedUpdate<K>>(&sim, value as usize % 3).append(value).now().unwrap();
        sim.run_for(ms(2));
        assert!((0..3).flat_map(|node| sim.node(node).status().spaces).all(|space| space.tentative <= 3 * K));
    }
    sim.heal();
    sim.settle();
    let journals = [0, 1, 2].map(|node| journal::<BoundedUpdate<K>>(&sim, node).read().now().unwrap());
    assert!(journals[0].len() == 3000 && journals.iter().all(|journal| *journal == journals[0]));
    assert!((0..3).any(|node| sim.node(node).status().snapshots > 0));
}

#[test]
fn the_replay_log_stays_within_members_times_k_during_a_partition() {
    bounded_during_a_partition::<0>();
    bounded_during_a_partition::<16>();
}

/// The clock ticks at most once in 4 ms, and an update takes at most 12 ms, the disk included.
fn corrections<const K: usize>(seed: u64) -> u64 {
    let sim = Sim::builder().nodes(3).seed(seed).build();
    for value in 0..200 {
        journal::<BoundedUpdate<K>>(&sim, value as usize % 3).append(value).now().unwrap();
        sim.run_for(ms(4));
    }
    sim.settle();
    (0..3).map(|node| sim.node(node).status().snapshots).sum()
}

#[test]
fn no_correction_is_sent_while_delays_stay_within_k() {
    assert!(seeds(30).all(|seed| corrections::<5>(seed) == 0));
    assert!(seeds(30).any(|seed| corrections::<0>(seed) > 0));
}

#[test]
fn replicas_converge_again_while_updates_go_on() {
    let sim = Sim::builder().nodes(2).build();
    let write = |values: std::ops::Range<u32>| {
        for value in values {
            journal::<BoundedUpdate<16>>(&sim, value as usize % 2).append(value).now().unwrap();
            sim.run_for(ms(5));
        }
    };
    sim.partition(&[0], &[1]);
    write(0..200);
    sim.heal();
    write(200..800);
    let [one, other] = [0, 1].map(|node| journal::<BoundedUpdate<16>>(&sim, node).read().now().unwrap());
    assert_eq!(one[..700], other[..700]);
}

#[test]
fn operations_are_trimmed_even_while_late_ones_keep_the_eras_apart() {
    let sim = Sim::builder().nodes(2).build();
    let counter = |node| sim.node(node).space::<BoundedUpdate<0>>().connect::<cods::objects::Counter>("sum");
    let statuses = || [0, 1].map(|node| sim.node(node).status());
    for _ in 0..3000 {
        counter(0).add(1).now().and(counter(1).add(1).now()).unwrap();
        sim.run_for(ms(2));
        assert!(statuses().iter().all(|status| status.spaces[0].kept < 1000), "{:?}", statuses());
    }
    assert!(statuses().iter().map(|status| status.snapshots).sum::<u64>() > 0, "{:?}", statuses());
    sim.settle();
    assert_eq!([0, 1].map(|node| counter(node).read().now().unwrap()), [6000; 2]);
}
