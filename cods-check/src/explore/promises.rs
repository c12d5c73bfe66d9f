//! Checks the recording of a run against the criteria that it must satisfy.

use std::time::Duration;

use super::allowance::allowance;
use super::failure::{Cause, Finding};
use super::report::Report;
use super::script::Settings;
use crate::{Checker, Criterion, Flaw, History, Objects, Recording, Refusal, Verdict, verify};

/// For each search. A failing run takes one for each attempt to shrink it.
const SEARCH_TIME: Duration = Duration::from_millis(500);

/// What the built-in criterion of this name guarantees.
pub(super) fn built_in(name: &str) -> Vec<Criterion> {
    use Criterion::*;
    match name {
        "local" => vec![Local],
        "pipelined" => vec![Pipelined],
        "causal" => vec![StrongCausal],
        "strong-update" => vec![StrongUpdate],
        "causal-convergence" => vec![CausalConvergence],
        "primary-commit" => vec![WeakCausal, Update],
        "cache-consistent" => vec![Cache],
        "sequential" => vec![Sequential],
        // Real time does not order the calls that overlap on one node, and program order does.
        "linearizable" => vec![Linearizable, Sequential],
        "serializable" => vec![Serializable],
        _ if name.starts_with("bounded-update:") => vec![Update],
        _ => Vec::new(),
    }
}

/// A witness settles most runs. One that is refused proves nothing, so a search then decides.
pub(super) fn check(
    recording: &Recording,
    criterion: Criterion,
    settings: &Settings,
    report: &mut Report,
) -> Result<(), Finding> {
    if witnesses(recording, criterion).is_ok() {
        return Ok(());
    }
    let allowed = allowance(recording, criterion);
    if allowed.is_some() {
        report.excused += 1;
        // These have a smaller allowance, or none.
        let mut weaker = [Criterion::WeakCausal, Criterion::Update]
            .into_iter()
            .filter(|&weaker| weaker != criterion && criterion.implies(weaker));
        weaker.try_for_each(|weaker| check(recording, weaker, settings, report))?;
    }
    for (history, witness) in allowed.as_ref().unwrap_or(recording).histories(criterion) {
        if let Err(refusal) = verify(&history, &witness, criterion) {
            if !settings.has_search {
                return Err(Cause::Undecided(criterion).with(refusal));
            }
            report.searched += 1;
            search(&history, criterion, &refusal)?;
        }
    }
    Ok(())
}

/// A criterion that has no witnesses of its own follows from any stronger one.
fn witnesses(recording: &Recording, criterion: Criterion) -> Result<(), Refusal> {
    let mut stronger =
        Criterion::ALL.iter().filter(|other| other.implies(criterion) && **other != Criterion::Linearizable);
    match recording.verify(criterion) {
        Err(refusal)
            if refusal.flaw == Flaw::Unsupported
                && stronger.any(|&other| recording.verify(other).is_ok()) =>
        {
            Ok(())
        }
        verified => verified,
    }
}

fn search(history: &History<Objects>, criterion: Criterion, refusal: &Refusal) -> Result<(), Finding> {
    let mut checker = Checker::new(history).timeout(SEARCH_TIME);
    match checker.check(criterion) {
        Verdict::Holds => Ok(()),
        Verdict::Violated => {
            let explanation =
                checker.explain(criterion).map_or_else(|| refusal.to_string(), |found| found.to_string());
            Err(Cause::Violated(criterion).with(explanation.trim_end()))
        }
        undecided => {
            Err(Cause::Undecided(criterion).with(format_args!("{refusal}\nthe search is {undecided}")))
        }
    }
}
