//! What evictions and snapshots do to the criteria: the faults that they once caused, and what
//! they cannot keep.

use std::time::Duration;

use cods::objects::{SharedWindow, Window};
use cods::prelude::*;
use cods_check::Criterion as Promise;
use cods_check::{Explorer, Recorder, Verdict, check};

use crate::workload::{objects, transactions, windows};

fn window<C: Criterion>(sim: &Sim, node: usize) -> SharedWindow<u16, 2, C> {
    sim.node(node).space::<C>().connect::<Window<u16, 2>>("x")
}

#[test]
fn a_query_that_a_snapshot_overtakes_does_not_see_later_updates() {
    for seed in 0..60 {
        let sim = Sim::builder().nodes(3).seed(seed).build();
        let (read, _write) =
            (window::<Linearizable>(&sim, 2).read(), window::<Linearizable>(&sim, 2).write(1));
        sim.node(0).evict("n2").wait().unwrap();
        assert_ne!(read.wait(), Ok(vec![0, 1]));
    }
}

#[test]
fn an_update_that_is_issued_again_follows_what_its_author_had_seen() {
    objects(Explorer::<Causal>::new()).joins().evictions().without_search().seeds(27..28).run().unwrap();
}

#[test]
fn corrections_end_although_their_sender_lacks_a_type() {
    transactions(Explorer::<BoundedUpdate<4>>::new()).joins().seeds(26..27).run().unwrap();
}

#[test]
fn replicas_converge_after_one_skips_to_a_snapshot_of_a_lower_era() {
    windows(Explorer::<BoundedUpdate<0>>::new()).shared_log().joins().evictions().seeds(1..2).run().unwrap();
}

#[test]
fn two_nodes_that_are_evicted_at_once_keep_the_order_of_what_they_have_exchanged() {
    let recorder = Recorder::new();
    let sim = Sim::builder().nodes(3).record(recorder.clone()).build();
    let window = |node| window::<CausalConvergence>(&sim, node);
    // The one with the later update returns first.
    sim.partition(&[0], &[1, 2]);
    window(1).write(1).now().unwrap();
    sim.settle();
    window(2).write(2).now().unwrap();
    assert_eq!(window(2).read().now().unwrap(), [1, 2]);
    ["n1", "n2"].into_iter().for_each(|name| sim.node(0).evict(name).wait().unwrap());
    sim.heal();
    sim.partition(&[1], &[0, 2]);
    sim.settle();
    sim.heal();
    sim.settle();
    recorder.begin_final_queries();
    assert_eq!([0, 1, 2].map(|node| window(node).read().now().unwrap()), [[1, 2]; 3]);
    let recording = recorder.recording::<CausalConvergence>().unwrap();
    assert_eq!(recording.verify(Promise::Update), Ok(()));
    assert_eq!(recording.verify(Promise::WeakCausal), Ok(()));
    assert_eq!(check(&recording.history(Promise::StrongUpdate), Promise::StrongUpdate).decided(), Some(true));
}

#[test]
fn a_node_that_skips_to_a_snapshot_takes_over_another_order() {
    let recorder = Recorder::new();
    let sim = Sim::builder().nodes(2).shared_log().record(recorder.clone()).build();
    let window = |node| window::<Pipelined>(&sim, node);
    sim.partition(&[0], &[1]);
    window(1).write(1).now().unwrap();
    window(0).write(2).now().unwrap();
    assert_eq!(window(1).read().now().unwrap(), [0, 1]);
    for filler in 0..2000 {
        sim.node(0).space::<Causal>().connect::<Window<u16, 2>>("filler").write(filler).now().unwrap();
        sim.run_for(Duration::from_millis(5));
    }
    sim.heal();
    sim.settle();
    assert_eq!(window(1).read().now().unwrap(), [2, 1]);
    let history = recorder.recording::<Pipelined>().unwrap().history(Promise::Pipelined);
    assert_eq!(check(&history, Promise::Pipelined), Verdict::Violated);
}
