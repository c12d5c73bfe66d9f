//! Checks a user's invariants on the recording of a run.

use std::collections::VecDeque;

use super::failure::{Cause, Finding};
use crate::{Objects, Recording, Spec, States, View};

pub(super) type Invariant = (String, Box<dyn Fn(&States) -> bool>);

/// Checks every state that a node made final, that a call saw, or that an update left at its author.
pub(super) fn check(recording: &Recording, invariants: &[Invariant]) -> Result<(), Finding> {
    if invariants.is_empty() {
        return Ok(());
    }
    let (entries, mut tree) = (&recording.entries, (*recording.tree).clone());
    for (index, entry) in
        entries.iter().enumerate().filter(|(_, entry)| entry.has_returned() && !entry.op.is_query())
    {
        tree.extend(entry.view, index);
    }
    let mut children = vec![Vec::new(); tree.size()];
    tree.links().for_each(|(view, link)| children[link.parent.index()].push((view, link.update)));
    // Breadth first, which finds a shortest sequence.
    let mut waiting = VecDeque::from([(View::EMPTY, Objects.initial())]);
    while let Some((view, states)) = waiting.pop_front() {
        if let Some((name, _)) = invariants.iter().find(|(_, holds)| !holds(&states)) {
            let updates = tree.updates(view).into_iter().map(|update| &entries[update]);
            let updates: String =
                updates.map(|entry| format!("\n  {} of {}", entry.op, entry.caller.node)).collect();
            let after = if updates.is_empty() { "" } else { ", after:" };
            return Err(Cause::Invariant(name.clone())
                .with(format_args!("a node reaches {states:?}{after}{updates}")));
        }
        for &(child, update) in &children[view.index()] {
            let mut next = states.clone();
            Objects.apply(&mut next, &entries[update].op);
            waiting.push_back((child, next));
        }
    }
    Ok(())
}
