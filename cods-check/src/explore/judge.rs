//! Judges the recording of a run: its invariants and its criteria.

use std::time::Duration;

use super::failure::{Cause, Finding, Report};
use super::script::Settings;
use crate::{Checker, Criterion, Flaw, History, Objects, Recording, Refusal, Spec, States, Verdict, verify};

/// For each search. A failing run takes one for each attempt to shrink it.
const SEARCH_TIME: Duration = Duration::from_millis(500);

pub(super) type Invariant = (String, Box<dyn Fn(&States) -> bool>);

/// What the built-in criterion of this name guarantees.
pub(super) fn promises(name: &str) -> Vec<Criterion> {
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

/// Checks every state that a node made final, that a call saw, or that an update left at its author.
pub(super) fn invariants(recording: &Recording, invariants: &[Invariant]) -> Result<(), Finding> {
    if invariants.is_empty() {
        return Ok(());
    }
    let (entries, mut tree) = (&recording.entries, (*recording.tree).clone());
    for (index, entry) in
        entries.iter().enumerate().filter(|(_, entry)| entry.has_returned() && !entry.op.is_query())
    {
        tree.extend(entry.view, index);
    }
    let mut children = vec![Vec::new(); tree.links.len() + 1];
    (1..)
        .zip(&tree.links)
        .for_each(|(sequence, &(parent, update))| children[parent].push((sequence, update)));
    // Breadth first, which finds a shortest sequence.
    let mut waiting = std::collections::VecDeque::from([(0, Objects.initial())]);
    while let Some((sequence, states)) = waiting.pop_front() {
        if let Some((name, _)) = invariants.iter().find(|(_, holds)| !holds(&states)) {
            let updates = tree.updates(sequence).into_iter().map(|update| &entries[update]);
            let updates: String =
                updates.map(|entry| format!("\n  {} of {}", entry.op, entry.caller.node)).collect();
            let after = if updates.is_empty() { "" } else { ", after:" };
            return Err(Cause::Invariant(name.clone())
                .with(format_args!("a node reaches {states:?}{after}{updates}")));
        }
        for &(child, update) in &children[sequence] {
            let mut next = states.clone();
            Objects.apply(&mut next, &entries[update].op);
            waiting.push_back((child, next));
        }
    }
    Ok(())
}

/// A witness settles most runs. One that is refused proves nothing, so a search then decides.
pub(super) fn criterion(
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
        weaker.try_for_each(|weaker| self::criterion(recording, weaker, settings, report))?;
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

/// The recording without what snapshots and evictions cost, if they have cost this criterion anything.
fn allowance(recording: &Recording, criterion: Criterion) -> Option<Recording> {
    use Criterion::*;
    match criterion {
        Pipelined => recording.split_at_snapshots(),
        WeakCausal => recording.without_displaced_of_others(),
        Causal | StrongCausal => {
            let split = recording.split_at_snapshots();
            split.as_ref().unwrap_or(recording).without_displaced_of_others().or(split)
        }
        StrongUpdate | CausalConvergence => recording.without_displaced(),
        _ => None,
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
