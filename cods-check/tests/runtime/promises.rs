//! Every criterion keeps its promise on every seed, and shows it by a witness.

use cods::prelude::*;
use cods_check::{Explorer, Report};

use crate::workload::{objects, seeds, transactions, windows};

/// For each of the three workloads.
const SEEDS: u64 = 34;

fn passes<C: Criterion>(explorer: Explorer<C>) -> Report {
    let report = explorer.without_search().run().unwrap();
    println!("{}: {report:?}", C::name());
    assert!(report.returned > report.unanswered, "few calls got through: {report:?}");
    report
}

/// Returns how many runs needed an allowance.
fn explore<C: Criterion>(group: fn(Explorer<C>) -> Explorer<C>) -> u64 {
    let workloads = [windows, objects, transactions];
    workloads
        .map(|workload| passes(workload(group(Explorer::new())).seeds(seeds(SEEDS))).excused)
        .iter()
        .sum()
}

fn on_a_mesh<C: Criterion>() {
    assert_eq!(explore::<C>(|explorer| explorer.joins()), 0);
}

fn on_a_mesh_with_evictions<C: Criterion>() {
    let excused = explore::<C>(|explorer| explorer.joins().evictions());
    assert!(excused == 0 || ["strong-update", "causal-convergence"].contains(&&*C::name()));
}

fn on_a_shared_log<C: Criterion>() {
    let excused = explore::<C>(|explorer| explorer.shared_log().joins());
    assert!(excused == 0 || ["pipelined", "causal"].contains(&&*C::name()));
}

fn on_a_shared_log_with_evictions<C: Criterion>() {
    explore::<C>(|explorer| explorer.shared_log().joins().evictions());
}

fn in_a_long_run<C: Criterion>() {
    let report = passes(transactions(Explorer::<C>::new()).steps(30_000).seeds(3..4));
    assert!(report.returned >= 10_000, "{report:?}");
}

macro_rules! for_criteria {
    ($($test:ident),+) => {$(
        for_criteria!($test: local Local, pipelined Pipelined, causal Causal, strong_update StrongUpdate,
            causal_convergence CausalConvergence, bounded_update_0 BoundedUpdate<0>,
            bounded_update_4 BoundedUpdate<4>, primary_commit PrimaryCommit, cache_consistent CacheConsistent,
            sequential Sequential, linearizable Linearizable, serializable Serializable);
    )+};
    ($test:ident: $($name:ident $criterion:ty),+) => {
        mod $test {
            use cods::prelude::*;
            $(#[test] fn $name() { super::$test::<$criterion>() })+
        }
    };
}

for_criteria!(
    on_a_mesh,
    on_a_mesh_with_evictions,
    on_a_shared_log,
    on_a_shared_log_with_evictions,
    in_a_long_run
);
