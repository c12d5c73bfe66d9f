//! Every criterion keeps its promise on every seed, and shows it by a witness.

use cods::prelude::*;
use cods_check::{Explorer, Report};

use crate::seeds::seeds;
use crate::workload::{lifecycle, objects, transactions, windows};

/// For each of the workloads.
const SEEDS: u64 = 10;

fn passes<C: Criterion>(explorer: Explorer<C>) -> Report {
    let report = explorer.without_search().run().unwrap();
    println!("{}: {report:?}", C::name());
    assert!(report.runs < 10 || report.returned > report.unanswered, "few calls got through: {report:?}");
    report
}

/// Returns how many runs needed an allowance.
fn explore<C: Criterion>(group: fn(Explorer<C>) -> Explorer<C>) -> u64 {
    let (group, seeds) = (|| group(Explorer::new()), seeds(SEEDS));
    // Only longer runs fill the shared log, so that it is cut and nodes skip to snapshots.
    let longer = windows(group()).steps(300).seeds(seeds.start / 10..seeds.end.div_ceil(10));
    let explorers =
        [windows, objects, transactions, lifecycle].map(|workload| workload(group()).seeds(seeds.clone()));
    explorers.into_iter().chain([longer]).map(|explorer| passes(explorer).excused).sum()
}

fn on_a_mesh<C: Criterion>() {
    assert_eq!(explore::<C>(|explorer| explorer.joins()), 0);
}

fn on_a_mesh_with_evictions<C: Criterion>() {
    let excused = explore::<C>(|explorer| explorer.joins().evictions());
    let can_move = ["causal", "strong-update", "causal-convergence", "primary-commit"];
    assert!(excused == 0 || can_move.contains(&&*C::name()));
}

fn on_a_shared_log<C: Criterion>() {
    let excused = explore::<C>(|explorer| explorer.shared_log().joins());
    assert!(excused == 0 || ["pipelined", "causal"].contains(&&*C::name()));
}

fn on_a_shared_log_with_evictions<C: Criterion>() {
    explore::<C>(|explorer| explorer.shared_log().joins().evictions());
}

fn at_scale_in_a_long_run<C: Criterion>() {
    let report = passes(transactions(Explorer::<C>::new()).steps(18_000).seeds(3..4));
    assert!(report.returned >= 10_000, "{report:?}");
}

macro_rules! for_criteria {
    ($($(#[$attribute:meta])? $test:ident),+) => {$(
        for_criteria!([test $(, $attribute)?] $test: local Local, pipelined Pipelined, causal Causal, strong_update StrongUpdate,
            causal_convergence CausalConvergence, bounded_update_0 BoundedUpdate<0>,
            bounded_update_4 BoundedUpdate<4>, primary_commit PrimaryCommit, cache_consistent CacheConsistent,
            sequential Sequential, linearizable Linearizable, serializable Serializable);
    )+};
    ($attributes:tt $test:ident: $($name:ident $criterion:ty),+) => {
        mod $test {
            use cods::prelude::*;
            $(for_criteria!($attributes $test, $name, $criterion);)+
        }
    };
    ([$($attribute:meta),+] $test:ident, $name:ident, $criterion:ty) => {
        $(#[$attribute])+
        fn $name() { super::$test::<$criterion>() }
    };
}

for_criteria!(
    on_a_mesh,
    on_a_mesh_with_evictions,
    on_a_shared_log,
    on_a_shared_log_with_evictions,
    #[ignore = "it is slow"]
    at_scale_in_a_long_run
);
