//! What the simulated tests share.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use cods::prelude::*;
use cods::sim::SimBuilder;
use cods::{ProblemKind, Status};

pub use crate::journal::*;

pub fn journal<C: Criterion>(sim: &Sim, node: usize) -> SharedJournal<C> {
    sim.node(node).space::<C>().connect::<Journal>("journal")
}

/// It is written whatever it holds, and read only if that is even.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "u32")]
pub struct Even(pub u32);

impl TryFrom<u32> for Even {
    type Error = &'static str;

    fn try_from(number: u32) -> Result<Self, Self::Error> {
        if number.is_multiple_of(2) { Ok(Self(number)) } else { Err("it is odd") }
    }
}

#[cods::object]
impl Even {
    #[update]
    pub fn add(&mut self, number: u32) -> u32 {
        self.0 += number;
        self.0
    }

    /// The padding only makes the operation large.
    #[update]
    pub fn add_padded(&mut self, number: u32, _padding: String) {
        self.0 += number;
    }
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A network that loses, repeats and reorders.
pub fn rough(nodes: usize, seed: u64) -> SimBuilder {
    Sim::builder().nodes(nodes).seed(seed).delay(ms(1)..=ms(40)).loss(0.15).duplication(0.1)
}

/// A group in which all vote.
pub fn voting(nodes: usize, seed: u64) -> SimBuilder {
    Sim::builder().nodes(nodes).voters(nodes).seed(seed)
}

/// The leader, on which the first `nodes` nodes agree.
#[track_caller]
pub fn leader(sim: &Sim, nodes: usize) -> usize {
    let leaders: Vec<_> = (0..nodes).map(|node| sim.node(node).status().leader).collect();
    assert!(leaders.iter().all(|leader| leader.is_some() && *leader == leaders[0]), "{leaders:?}");
    leaders[0].as_ref().unwrap()[1..].parse().unwrap()
}

pub fn others(node: usize, nodes: usize) -> Vec<usize> {
    (0..nodes).filter(|other| *other != node).collect()
}

/// A share of so many. Chosen seeds replace them, and show the nodes' logs.
pub fn seeds(count: u64) -> Range<u64> {
    all_seeds(crate::seeds::share_of(count))
}

/// For a test that also asks what has happened over all its seeds.
pub fn all_seeds(count: u64) -> Range<u64> {
    let Some(chosen) = crate::seeds::chosen() else { return 0..count };
    _ = tracing_subscriber::fmt().with_test_writer().without_time().try_init();
    chosen
}

/// Makes a module with one test for each criterion, from a function generic in it.
macro_rules! for_criteria {
    ($test:ident: wait_free) => {
        for_criteria!($test: pipelined Pipelined, causal Causal, strong_update StrongUpdate, causal_convergence CausalConvergence,
            bounded_update_0 BoundedUpdate<0>, bounded_update_4 BoundedUpdate<4>, primary_commit PrimaryCommit);
    };
    ($test:ident: convergent) => {
        for_criteria!($test: strong_update StrongUpdate, causal_convergence CausalConvergence, bounded_update_0 BoundedUpdate<0>,
            bounded_update_4 BoundedUpdate<4>, primary_commit PrimaryCommit, sequential Sequential, linearizable Linearizable);
    };
    ($test:ident: strong) => {
        for_criteria!($test: cache_consistent CacheConsistent, sequential Sequential, linearizable Linearizable, serializable Serializable);
    };
    ($test:ident: committed) => {
        for_criteria!($test: primary_commit PrimaryCommit, cache_consistent CacheConsistent, sequential Sequential,
            linearizable Linearizable, serializable Serializable);
    };
    ($test:ident: shared) => {
        for_criteria!($test: pipelined Pipelined, causal Causal, strong_update StrongUpdate, causal_convergence CausalConvergence,
            bounded_update_0 BoundedUpdate<0>, bounded_update_4 BoundedUpdate<4>, primary_commit PrimaryCommit,
            cache_consistent CacheConsistent, sequential Sequential, linearizable Linearizable, serializable Serializable);
    };
    ($test:ident: $($name:ident $criterion:ty),+) => {
        mod $test {
            use cods::prelude::*;
            $(#[test] fn $name() { super::$test::<$criterion>() })+
        }
    };
}

pub(crate) use for_criteria;

/// Whether replicas under the criterion end in one state.
pub fn converges<C: Criterion>() -> bool {
    !["local", "pipelined", "causal"].contains(&C::name().as_str())
}

/// The messages of a node's problems of one kind.
pub fn problem(sim: &Sim, node: usize, kind: ProblemKind) -> String {
    sim.node(node)
        .status()
        .problems
        .into_iter()
        .filter(|problem| problem.kind == kind)
        .map(|problem| problem.message)
        .collect()
}

/// The first `nodes` nodes are the members, each has exactly these values, and all is trimmed.
#[track_caller]
pub fn assert_all_hold<C: Criterion>(sim: &Sim, nodes: usize, values: &[u32]) {
    let statuses = || (0..nodes).map(|node| sim.node(node).status()).collect::<Vec<_>>();
    let journals: Vec<_> = (0..nodes).map(|node| journal::<C>(sim, node).read().wait()).collect();
    for journal in &journals {
        let mut sorted = journal.clone().unwrap_or_default();
        sorted.sort();
        assert!(
            sorted == values && (!converges::<C>() || *journal == journals[0]),
            "{journals:?} {:?}",
            statuses()
        );
    }
    sim.settle();
    let is_trimmed =
        |status: &Status| status.spaces.iter().all(|space| (space.kept, space.tentative) == (0, 0));
    let is_well = |status: &Status| {
        let names: BTreeSet<_> = status.members.iter().map(|member| &member.name).collect();
        let expected = (names.len() < nodes).then_some(ProblemKind::Namesakes);
        status.problems.iter().map(|problem| problem.kind).eq(expected)
    };
    assert!(
        statuses()
            .iter()
            .all(|status| status.members.len() == nodes && is_well(status) && is_trimmed(status)),
        "{:?}",
        statuses()
    );
}
