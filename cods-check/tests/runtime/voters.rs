//! Groups with voters keep every promise, and broken ones are caught.

use cods::prelude::*;
use cods_check::{Cause, Explorer, Failure};
use cods_core::inspect::Defect;

use crate::seeds::seeds;
use crate::workload::{latest, transactions, windows};

fn group<C: Criterion>(voters: usize) -> Explorer<C> {
    Explorer::new().nodes(voters).voters(voters).joins().wipes().without_search()
}

fn explore<C: Criterion>(workload: fn(Explorer<C>) -> Explorer<C>) {
    for voters in [3, 5] {
        for explorer in [group(voters), group(voters).evictions()] {
            let report = workload(explorer).steps(100).seeds(seeds(12)).run().unwrap();
            assert!(report.runs < 10 || report.returned > report.unanswered / 2, "{report:?}");
        }
    }
}

#[test]
fn linearizable() {
    explore::<Linearizable>(windows);
    explore::<Linearizable>(transactions);
}

#[test]
fn sequential() {
    explore::<Sequential>(windows);
}

#[test]
fn serializable() {
    explore::<Serializable>(transactions);
}

#[test]
fn cache_consistent() {
    explore::<CacheConsistent>(windows);
}

#[test]
fn primary_commit_with_weak_and_strong_calls() {
    explore::<PrimaryCommit>(|explorer| latest(windows(explorer)));
}

#[test]
fn causal_convergence() {
    explore::<CausalConvergence>(windows);
}

/// The defect stays with the test's thread. The search ends at the first failure, and its range is wide
/// because any change to the protocol reshuffles the schedules.
fn failure_with(defect: Defect) -> Failure {
    defect.activate();
    let explorer = Explorer::<Linearizable>::new().voters(3).joins();
    windows(explorer).steps(100).seeds(0..2000).run().unwrap_err()
}

#[test]
fn acknowledging_before_the_disk_is_caught() {
    let failure = failure_with(Defect::EarlyAcknowledgement);
    assert!(matches!(failure.cause, Cause::Violated(_)), "{failure}");
}

#[test]
#[ignore = "it is slow"]
fn at_scale_forgetting_a_vote_is_caught() {
    let failure = failure_with(Defect::ForgottenVote);
    assert!(failure.to_string().contains("is the second leader of term"), "{failure}");
}
