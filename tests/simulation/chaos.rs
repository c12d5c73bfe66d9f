//! Everything at once: partitions, loss, crashes, restarts, joins and evictions. No update that was
//! flushed may be lost, none may be applied twice, and all must be trimmed in the end.

use std::collections::BTreeSet;

use cods::Error;
use cods::prelude::*;

use crate::support::{assert_all_hold, converges, for_criteria, journal, ms, rough, seeds};

#[derive(Default)]
struct Ledger {
    issued: u32,
    /// By node: updates that are not known to be on its disk.
    unflushed: Vec<Vec<u32>>,
    durable: BTreeSet<u32>,
    /// Each run's updates, in program order.
    runs: Vec<Vec<u32>>,
    run_of: Vec<usize>,
}

impl Ledger {
    fn start(&mut self, node: usize) {
        self.unflushed.resize(self.unflushed.len().max(node + 1), Vec::new());
        self.run_of.resize(self.unflushed.len(), 0);
        self.unflushed[node].clear();
        self.run_of[node] = self.runs.len();
        self.runs.push(Vec::new());
    }
}

fn run<C: Criterion>(seed: u64, shared_log: bool) {
    let builder = rough(3, seed);
    let sim = if shared_log { builder.shared_log() } else { builder }.build();
    let (mut random, mut ledger) = (fastrand::Rng::with_seed(seed), Ledger::default());
    let (mut nodes, mut calls) = (3, Vec::new());
    (0..nodes).for_each(|node| ledger.start(node));
    for _ in 0..80 {
        let node = random.usize(..nodes);
        let step = random.u32(..100);
        tracing::info!(step, node, at = ?sim.elapsed());
        match step {
            ..55 => {
                ledger.issued += 1;
                calls.push((ledger.issued, journal::<C>(&sim, node).append(ledger.issued)));
                ledger.unflushed[node].push(ledger.issued);
                ledger.runs[ledger.run_of[node]].push(ledger.issued);
            }
            55..70 => sim.run_for(ms(random.u64(..400))),
            70..76 => sim.partition(&[node], &(0..nodes).collect::<Vec<_>>()),
            76..78 => sim.partition_one_way(&[node], &[random.usize(..nodes)]),
            78..85 => sim.heal(),
            85..90 if sim.node(node).flush().wait().is_ok() => {
                ledger.durable.extend(ledger.unflushed[node].drain(..))
            }
            90..96 => {
                sim.restart(node).unwrap();
                ledger.start(node);
            }
            96..99 if node > 0 => _ = sim.node(0).evict(&format!("n{node}")).wait(),
            99 if nodes < 5 => {
                sim.heal();
                sim.add_node().unwrap();
                ledger.start(nodes);
                nodes += 1;
            }
            _ => {}
        }
    }
    sim.heal();
    sim.run_for(ms(6000));
    sim.settle();

    let journals: Vec<_> = (0..nodes).map(|node| journal::<C>(&sim, node).read().wait().unwrap()).collect();
    let applied: BTreeSet<_> = journals[0].iter().copied().collect();
    ledger.durable.extend(ledger.unflushed.concat());
    for (value, call) in calls {
        match call.settled().wait() {
            Ok(position) if converges::<C>() => {
                assert_eq!(journals[0].get(position), Some(&value), "the settled result of {value}")
            }
            Err(Error::Aborted { .. }) => {
                assert!(!applied.contains(&value), "{value} aborted and took effect")
            }
            _ => assert!(applied.contains(&value) || !ledger.durable.contains(&value), "{value} is lost"),
        }
    }
    assert_all_hold::<C>(&sim, nodes, &Vec::from_iter(applied));
    for (journal, run) in
        journals.iter().flat_map(|journal| ledger.runs.iter().map(move |run| (journal, run)))
    {
        assert!(
            journal.iter().filter(|value| run.contains(value)).is_sorted(),
            "{journal:?} breaks program order"
        );
    }
}

fn a_mesh_loses_nothing<C: Criterion>() {
    seeds(100).for_each(|seed| run::<C>(seed, false));
}
for_criteria!(a_mesh_loses_nothing: shared);

fn a_shared_log_loses_nothing<C: Criterion>() {
    seeds(100).for_each(|seed| run::<C>(seed, true));
}
for_criteria!(a_shared_log_loses_nothing: shared);

/// A member settles alone, and one that then joins from the log starts an era. These seeds lead
/// to a log that would lack a settled operation, or the state of the settled era.
#[test]
fn a_node_that_joins_from_a_shared_log_overturns_no_settled_result() {
    [881, 897, 5006, 349, 563, 2508, 3482].into_iter().for_each(|seed| run::<BoundedUpdate<0>>(seed, true));
    [158, 419, 4021].into_iter().for_each(|seed| run::<BoundedUpdate<4>>(seed, true));
}

/// An evicted node returns through the only member that has one of its updates, and then both are
/// evicted.
#[test]
fn an_update_survives_the_eviction_of_the_member_that_let_its_author_back_in() {
    [21610, 21620].into_iter().for_each(|seed| run::<CausalConvergence>(seed, false));
    run::<StrongUpdate>(21620, false);
    run::<BoundedUpdate<4>>(21620, false);
}
