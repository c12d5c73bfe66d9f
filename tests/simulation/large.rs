//! States that are written by jobs, and what runs while they are.

use std::cell::Cell;

use cods::objects::{Counter, Map};
use cods::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::{for_criteria, journal, ms, seeds};

thread_local! {
    static COPIES: Cell<u32> = const { Cell::new(0) };
    static RUNS: Cell<u32> = const { Cell::new(0) };
    static WRITES: Cell<u32> = const { Cell::new(0) };
}

fn count(counter: &'static std::thread::LocalKey<Cell<u32>>) {
    counter.set(counter.get() + 1);
}

#[derive(Default, Deserialize)]
struct Probe(Vec<u32>);

impl Clone for Probe {
    fn clone(&self) -> Self {
        count(&COPIES);
        Self(self.0.clone())
    }
}

impl Serialize for Probe {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        count(&WRITES);
        serializer.serialize_newtype_struct("Probe", &self.0)
    }
}

#[cods::object]
impl Probe {
    #[update]
    fn push(&mut self, value: u32) -> usize {
        self.0.push(value);
        self.0.len()
    }

    /// Its result depends on the order of all calls.
    #[update]
    fn stir(&mut self, value: u32) {
        count(&RUNS);
        self.0 = vec![self.0.first().unwrap_or(&0).wrapping_mul(31).wrapping_add(value)];
    }

    #[query]
    fn read(&self) -> Vec<u32> {
        self.0.clone()
    }
}

#[cods::transaction]
fn push_and_count(tx: &mut Tx, value: u32) -> usize {
    tx.get_mut::<Counter>("count").add(1);
    tx.get_mut::<Probe>("probe").push(value)
}

fn probe<C: Criterion>(sim: &Sim, node: usize) -> SharedProbe<C> {
    sim.node(node).space::<C>().connect::<Probe>("probe")
}

fn calls_go_on_while_jobs_have_the_base_and_it_is_not_copied<C: Criterion>() {
    for seed in seeds(5) {
        let sim = Sim::builder().seed(seed).magnify(100_000).build();
        let (space, mut copies) = (sim.node(0).space::<C>(), 0);
        for value in 0..300 {
            let call = match value % 3 {
                0 => space.run(push_and_count(value)),
                _ => probe::<C>(&sim, 0).push(value),
            };
            let started = sim.elapsed();
            assert_eq!(call.wait(), Ok(value as usize + 1));
            assert!(sim.elapsed() - started < ms(15), "a call has waited for a job");
            sim.run_for(ms(10));
            copies = if value == 10 { COPIES.get() } else { copies };
        }
        assert!(COPIES.get() - copies < 5, "{} copies", COPIES.get() - copies);
        sim.node(0).flush().wait().unwrap();
        let space = sim.restart(0).unwrap().space::<C>();
        assert_eq!(probe::<C>(&sim, 0).read().wait(), Ok((0..300).collect()));
        assert_eq!(space.connect::<Counter>("count").read().wait(), Ok(100));
    }
}
for_criteria!(calls_go_on_while_jobs_have_the_base_and_it_is_not_copied: causal Causal,
    causal_convergence CausalConvergence, primary_commit PrimaryCommit, linearizable Linearizable);

#[test]
fn a_checkpoint_writes_what_has_changed_and_the_store_stays_near_its_data() {
    const OBJECTS: u32 = 20_000;
    let sim = Sim::builder().magnify(16).build();
    let object = |index: u32| sim.node(0).space::<Causal>().connect::<Probe>(&format!("object-{index:05}"));
    let write = |indexes: &mut dyn Iterator<Item = u32>| {
        for (step, index) in indexes.enumerate() {
            object(index).stir(index).now().unwrap();
            sim.run_for(ms(u64::from(step % 20 == 0)));
        }
    };
    write(&mut (0..OBJECTS));
    sim.node(0).shutdown().wait().unwrap();
    let data = sim.backup(0).bytes();
    assert!(data < 25 * OBJECTS as usize, "{data} bytes");

    sim.restart(0).unwrap();
    (0..OBJECTS).for_each(|index| assert_eq!(object(index).read().now(), Ok(vec![index])));
    let before = WRITES.get();
    write(&mut (0..50));
    sim.node(0).shutdown().wait().unwrap();
    assert!(WRITES.get() - before < 10 * 50, "{} objects were written", WRITES.get() - before);

    sim.restart(0).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        write(&mut std::iter::repeat_with(|| random.u32(100..OBJECTS)).take(1000));
        assert!(sim.backup(0).bytes() < 2 * data, "{} bytes for {data}", sim.backup(0).bytes());
    }
    sim.restart(0).unwrap();
    assert_eq!([7, 70].map(|index| object(index).read().now().unwrap()), [[7 * 31 + 7], [70]]);
}

fn a_small_busy_object_runs_most_updates_once<C: Criterion>() {
    const UPDATES: u32 = 20_000;
    // Frames that overtake each other can leave the object idle for a tick.
    let (sim, before) = (Sim::builder().nodes(2).delay(ms(5)..=ms(5)).without_disks().build(), RUNS.get());
    for value in 0..UPDATES {
        drop(probe::<C>(&sim, 0).stir(value));
        sim.run_for(ms(u64::from(value % 50 == 0)));
    }
    sim.settle();
    assert!(RUNS.get() - before < 2 * UPDATES * 5 / 4, "{} runs", RUNS.get() - before);
    let expected = (0..UPDATES).fold(0u32, |state, value| state.wrapping_mul(31).wrapping_add(value));
    sim.add_node().unwrap();
    for node in 0..3 {
        assert_eq!(probe::<C>(&sim, node).committed().read().wait(), Ok(vec![expected]));
    }
}
for_criteria!(a_small_busy_object_runs_most_updates_once: causal Causal, causal_convergence CausalConvergence,
    primary_commit PrimaryCommit, linearizable Linearizable);

#[test]
fn a_snapshot_of_many_chunks_reaches_a_joiner_while_its_sender_writes() {
    for shared_log in [false, true] {
        let builder = Sim::builder();
        let sim = if shared_log { builder.shared_log() } else { builder.loss(0.05) }.build();
        let blobs = |node| sim.node(node).space::<Causal>().connect::<Map<u8, Vec<u8>>>("blobs");
        (0..4).for_each(|key| blobs(0).put(key, vec![key; 300_000 * usize::from(key)]).now().unwrap());
        sim.settle();
        journal::<Causal>(&sim, 0).append(1).now().unwrap();
        sim.add_node().unwrap();
        sim.settle();
        assert!(blobs(1).read().now() == blobs(0).read().now());
        assert_eq!(journal::<Causal>(&sim, 1).read().now(), Ok(vec![1]));
    }
}
