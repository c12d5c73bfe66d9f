//! Follows each process from view to view, and notes what is new in each.
//!
//! Two views are compared only below their common prefix, so a process pays for the updates that
//! it receives and replays, not for the length of its views.

use std::ops::Range;

use super::refusal::{Fault, Flaw, forbid, require};
use super::run::{Run, may_take_effect, returned};
use crate::view::{Tree, View};
use crate::{CallId, Spec};

/// How a view must relate to its process's previous view followed by its previous update.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Growth {
    Prefix,
    Superset,
}

pub(super) struct Sessions {
    /// Each process's updates, made or received, in the order in which it first had them.
    learned: Vec<CallId>,
    entries: Vec<Entry>,
}

/// The ranges are in `learned`.
#[derive(Debug, Clone, Default)]
struct Entry {
    news: Range<usize>,
    /// All that the process learned from its previous update on, that update included.
    direct_causes: Range<usize>,
    previous_update: Option<CallId>,
}

impl Sessions {
    pub fn new<S: Spec>(run: &Run<S>, growth: Growth) -> Result<Self, Fault> {
        let Run { history, witness, .. } = run;
        let count = history.calls().len();
        let mut by_process: Vec<_> = history.calls().iter().collect();
        by_process.sort_by_key(|call| call.process);
        let (mut learned, mut entries) = (Vec::new(), vec![Entry::default(); count]);
        // For each update, the last process that had it and the last call found to see it.
        let (mut known_to, mut seen_by) = (vec![None; count], vec![None; count]);
        for calls in by_process.chunk_by(|a, b| a.process == b.process) {
            let process = Some(calls[0].process);
            let (mut view, mut just_made, mut previous_update) = (View::EMPTY, None, None);
            let mut causes_start = learned.len();
            for call in calls {
                let news_start = learned.len();
                if let Some(next) = witness.view(call.id).filter(|_| returned(call)) {
                    let (left, joined) = diverge(&witness.tree, view, next);
                    for &update in &joined {
                        seen_by[update.index()] = Some(call.id);
                        if std::mem::replace(&mut known_to[update.index()], process) != process {
                            learned.push(update);
                        }
                    }
                    let mut had = left.iter().copied().chain(just_made);
                    let lost = had.find(|update| seen_by[update.index()] != Some(call.id));
                    forbid(lost, Flaw::Forgotten, call.id)?;
                    let extends = left.is_empty() && just_made.is_none_or(|own| joined[0] == own);
                    require(extends || growth == Growth::Superset, Flaw::Reordered, call.id)?;
                    (view, just_made) = (next, None);
                }
                entries[call.id.index()] = Entry {
                    news: news_start..learned.len(),
                    direct_causes: causes_start..learned.len(),
                    previous_update,
                };
                if may_take_effect(history, call.id) {
                    require(known_to[call.id.index()] != process, Flaw::SeenTooEarly, call.id)?;
                    if returned(call) {
                        (just_made, previous_update) = (Some(call.id), Some(call.id));
                        causes_start = learned.len();
                        learned.push(call.id);
                        known_to[call.id.index()] = process;
                    }
                }
            }
        }
        Ok(Self { learned, entries })
    }

    /// The updates that `call` is the first of its process to see.
    pub fn news(&self, call: CallId) -> &[CallId] {
        &self.learned[self.entries[call.index()].news.clone()]
    }

    /// With the past of the previous update, these make up the past of `update`.
    pub fn direct_causes(&self, update: CallId) -> impl Iterator<Item = CallId> {
        self.learned[self.entries[update.index()].direct_causes.clone()].iter().copied()
    }

    /// The last update that returned before this call, in its process.
    pub fn previous_update(&self, call: CallId) -> Option<CallId> {
        self.entries[call.index()].previous_update
    }
}

/// What each view has after their common prefix: the old in any order, the new in its own.
fn diverge(tree: &Tree<CallId>, mut old: View, mut new: View) -> (Vec<CallId>, Vec<CallId>) {
    let (mut left, mut joined) = (Vec::new(), Vec::new());
    while old != new {
        let (view, updates) = match tree.length(old) > tree.length(new) {
            true => (&mut old, &mut left),
            false => (&mut new, &mut joined),
        };
        let Some(link) = tree.link(*view) else {
            break;
        };
        updates.push(link.update);
        *view = link.parent;
    }
    joined.reverse();
    (left, joined)
}
