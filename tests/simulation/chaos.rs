//! Everything at once: partitions, loss, crashes, restarts, joins, evictions and changes of voters. No update that was
//! flushed may be lost, none may be applied twice, and all must be trimmed in the end.

use std::collections::BTreeSet;

use cods::Error;
use cods::prelude::*;

use self::Group::*;
use self::Step::*;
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

#[derive(Clone, Copy, Debug)]
enum Step {
    Update,
    Wait,
    Partition,
    OneWay,
    Heal,
    Flush,
    Restart,
    Evict,
    Join,
    LongWait,
    Freeze,
    SetVoters,
    Wipe,
}

const STEPS: [Step; 13] =
    [Update, Wait, Partition, OneWay, Heal, Flush, Restart, Evict, Join, LongWait, Freeze, SetVoters, Wipe];

/// How many of a hundred steps are of each kind.
type Mix = &'static [usize];

const USUAL: Mix = &[55, 15, 6, 2, 7, 5, 6, 3, 1];
/// Evictions overlap with each other, and with joins.
const STORMY: Mix = &[40, 18, 10, 5, 7, 3, 6, 9, 2];
/// There is time for elections.
const POLITICAL: Mix = &[36, 15, 7, 3, 9, 2, 7, 2, 1, 8, 3, 5, 2];

#[derive(Clone, Copy)]
enum Group {
    Mesh,
    SharedLog,
    Voters(usize),
}

fn run<C: Criterion>(seed: u64, mix: Mix, group: Group) {
    let (builder, mut nodes) = match group {
        Mesh => (rough(3, seed), 3),
        SharedLog => (rough(3, seed).shared_log(), 3),
        Voters(voters) => (rough(voters.max(3), seed).voters(voters), voters.max(3)),
    };
    let (sim, most_nodes) = (builder.magnify([1, 300, 100_000][seed as usize / 4 % 3]).build(), nodes + 2);
    let (mut random, mut ledger) = (fastrand::Rng::with_seed(seed), Ledger::default());
    let (mut calls, mut changes) = (Vec::new(), Vec::new());
    (0..nodes).for_each(|node| ledger.start(node));
    let steps: Vec<_> = STEPS.into_iter().zip(mix).flat_map(|(step, share)| vec![step; *share]).collect();
    for _ in 0..80 {
        let node = random.usize(..nodes);
        let step = steps[random.u32(..100) as usize];
        tracing::info!(?step, node, at = ?sim.elapsed());
        match step {
            Update => {
                ledger.issued += 1;
                calls.push((ledger.issued, journal::<C>(&sim, node).append(ledger.issued)));
                ledger.unflushed[node].push(ledger.issued);
                ledger.runs[ledger.run_of[node]].push(ledger.issued);
            }
            Wait => sim.run_for(ms(random.u64(..400))),
            Partition => sim.partition(&[node], &(0..nodes).collect::<Vec<_>>()),
            OneWay => sim.partition_one_way(&[node], &[random.usize(..nodes)]),
            Heal => sim.heal(),
            Flush if sim.node(node).flush().wait().is_ok() => {
                ledger.durable.extend(ledger.unflushed[node].drain(..))
            }
            Restart => {
                sim.restart(node).unwrap();
                ledger.start(node);
            }
            Evict if node > 0 => _ = sim.node(0).evict(&format!("n{node}")).wait(),
            Join if nodes < most_nodes => {
                sim.heal();
                sim.add_node().unwrap();
                ledger.start(nodes);
                nodes += 1;
            }
            LongWait => sim.run_for(ms(random.u64(1000..3000))),
            Freeze => sim.freeze(node, ms(random.u64(..2500))),
            SetVoters => {
                let count = random.usize(3..=nodes);
                let voters = random.choose_multiple(0..nodes, count);
                changes.push(sim.node(node).set_voters(voters.iter().map(|voter| format!("n{voter}"))));
            }
            // The group gets over what came before, since two lost disks may be a lost majority.
            Wipe => {
                sim.heal();
                sim.run_for(ms(6000));
                sim.settle();
                if sim.node(node).status().voters.len() > 1 {
                    ledger.durable.extend(ledger.unflushed[node].drain(..));
                    sim.restore(node, Default::default());
                    sim.restart(node).unwrap();
                    ledger.start(node);
                }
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

fn mix_of(seed: u64) -> Mix {
    if seed.is_multiple_of(2) { USUAL } else { STORMY }
}

fn a_mesh_loses_nothing<C: Criterion>() {
    seeds(100).for_each(|seed| run::<C>(seed, mix_of(seed), Mesh));
}
for_criteria!(a_mesh_loses_nothing: shared);

fn a_shared_log_loses_nothing<C: Criterion>() {
    seeds(100).for_each(|seed| run::<C>(seed, mix_of(seed), SharedLog));
}
for_criteria!(a_shared_log_loses_nothing: shared);

/// One voter is a fixed primary, until the first change of voters.
fn voters_lose_nothing<C: Criterion>() {
    for seed in seeds(60) {
        let mix = if seed % 4 == 3 { STORMY } else { POLITICAL };
        run::<C>(seed, mix, Voters([3, 5, 3, 5, 1][seed as usize % 5]));
    }
}
for_criteria!(voters_lose_nothing: causal_convergence CausalConvergence, primary_commit PrimaryCommit,
    linearizable Linearizable, serializable Serializable);

/// A member settles alone, and one that then joins from the log starts an era. These seeds lead
/// to a log that would lack a settled operation, or the state of the settled era.
#[test]
fn a_node_that_joins_from_a_shared_log_overturns_no_settled_result() {
    [881, 897, 5006, 349, 563, 2508, 3482]
        .into_iter()
        .for_each(|seed| run::<BoundedUpdate<0>>(seed, USUAL, SharedLog));
    [158, 419, 4021].into_iter().for_each(|seed| run::<BoundedUpdate<4>>(seed, USUAL, SharedLog));
}

/// An evicted node returns through the only member that has one of its updates, and then both are
/// evicted.
#[test]
fn an_update_survives_the_eviction_of_the_member_that_let_its_author_back_in() {
    [21610, 21620].into_iter().for_each(|seed| run::<CausalConvergence>(seed, USUAL, Mesh));
    run::<StrongUpdate>(21620, USUAL, Mesh);
    run::<BoundedUpdate<4>>(21620, USUAL, Mesh);
}

#[test]
fn the_snapshot_of_an_evicted_member_overturns_no_settled_result() {
    run::<BoundedUpdate<4>>(100_879, STORMY, SharedLog);
}

/// A member lets the joiner in, and then an evicted one does too, whose snapshot arrives.
#[test]
fn a_joiner_that_took_an_evicted_members_state_joins_again() {
    run::<PrimaryCommit>(102_019, STORMY, Mesh);
    run::<CausalConvergence>(105_331, STORMY, Mesh);
}
