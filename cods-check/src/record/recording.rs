//! What happened in one space, as a history with its witness.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use super::entry::{End, Entry};
use super::layout::{Event, Layout};
use super::order;
use crate::view::{Tree, View};
use crate::{CallId, Criterion, History, ObjectOutput, Objects, Refusal, Witness, verify};

/// The calls that a [`Recorder`](crate::Recorder) took down in one space, and what each saw.
///
/// A process is one run of a node: `n0`, then `n0#2` after a restart or an eviction. A call that
/// aborted or failed at its author is `fail`, and one that has not ended is `info`. The rest
/// depends on the criterion to be judged:
///
/// - Calls that overlap on one node keep their program order. For `linearizable` they keep real
///   time instead, in further processes such as `n0+1`.
/// - A node that crashes can lose its last wait-free updates. If final queries show that it has,
///   these and the calls that saw them are `info`.
/// - For `local`, a process is a node with all its runs.
///
/// ```
/// use cods::{objects::Register, prelude::*};
/// use cods_check::{Criterion, Recorder, Verdict, check};
///
/// let recorder = Recorder::new();
/// let sim = Sim::builder().nodes(2).record(recorder.clone()).build();
/// let register = |node| sim.node(node).space::<Pipelined>().connect::<Register<u8>>("x");
/// register(0).write(1).now()?;
/// register(1).write(2).now()?;
/// sim.settle();
/// recorder.begin_final_queries();
/// assert_eq!((register(0).read().now()?, register(1).read().now()?), (2, 1));
///
/// let recording = recorder.recording::<Pipelined>()?;
/// recording.verify(Criterion::Pipelined)?;
/// let history = recording.history(Criterion::Eventual);
/// assert_eq!(check(&history, Criterion::Eventual), Verdict::Violated);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Recording {
    pub(crate) entries: Vec<Entry>,
    /// Updates are indexes of entries.
    pub(crate) tree: Arc<Tree<usize>>,
    /// A node that loads a snapshot goes on as another process.
    pub(crate) splits_at_loads: bool,
}

impl Recording {
    /// The history on which to search for `criterion`.
    pub fn history(&self, criterion: Criterion) -> History<Objects> {
        self.without_lost(criterion).as_ref().unwrap_or(self).build(criterion).0
    }

    /// Verifies `criterion` from what the calls saw, without a search. Calls that a crash took out
    /// of the history are verified too, in all but convergence.
    ///
    /// # Errors
    ///
    /// If what the calls saw does not show that it holds. Another explanation still might.
    pub fn verify(&self, criterion: Criterion) -> Result<(), Refusal> {
        self.histories(criterion)
            .iter()
            .try_for_each(|(history, witness)| verify(history, witness, criterion))
    }

    /// The history, and if a crash lost calls, another that has them but no final queries.
    pub(crate) fn histories(&self, criterion: Criterion) -> Vec<(History<Objects>, Witness)> {
        let Some(survivors) = self.without_lost(criterion) else { return vec![self.build(criterion)] };
        let mut histories = vec![survivors.build(criterion)];
        if criterion != Criterion::Local {
            let mut whole = self.clone();
            whole.entries.iter_mut().for_each(|entry| entry.is_final = false);
            histories.push(whole.build(criterion));
        }
        histories
    }

    pub(crate) fn returned(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.has_returned())
    }

    /// Each node's last call that returned.
    pub(crate) fn last_returned(&self) -> BTreeMap<&Arc<str>, &Entry> {
        self.returned().map(|entry| (&entry.caller.node, entry)).collect()
    }

    /// An update is lost if its node restarted since, and the last queries do not see it.
    pub(super) fn without_lost(&self, criterion: Criterion) -> Option<Self> {
        let last = self.last_returned();
        let ends: Vec<_> = match criterion {
            Criterion::Local => last.values().map(|entry| entry.view).collect(),
            _ => self.returned().filter(|entry| entry.is_final).map(|entry| entry.view).collect(),
        };
        ends.first()?;
        let kept: BTreeSet<_> = self.tree.links_within(ends).iter().map(|link| link.update).collect();
        let is_lost = |index: usize| {
            let Entry { op, caller, .. } = &self.entries[index];
            let has_restarted = last.get(&caller.node).is_some_and(|last| last.caller.starts > caller.starts);
            has_restarted && !op.is_query() && !kept.contains(&index)
        };
        let saw_lost = self.tree.heaviest(is_lost);
        self.forgetting(|index, entry| is_lost(index) || saw_lost[entry.view.index()])
    }

    /// The recording in which these calls have no known outcome, if any of them has returned.
    pub(crate) fn forgetting(&self, is_forgotten: impl Fn(usize, &Entry) -> bool) -> Option<Self> {
        let mut rest = None;
        for (index, entry) in self.entries.iter().enumerate() {
            if entry.has_returned() && is_forgotten(index, entry) {
                let entry = &mut rest.get_or_insert_with(|| self.clone()).entries[index];
                (entry.end, entry.is_final) = (End::Unknown, false);
            }
        }
        rest
    }

    pub(super) fn events(&self, criterion: Criterion) -> Vec<Event> {
        Layout { entries: &self.entries, splits_at_loads: self.splits_at_loads }.events(criterion)
    }

    fn build(&self, criterion: Criterion) -> (History<Objects>, Witness) {
        let (mut history, mut witness) = (History::new(Objects), Witness::new());
        let mut ids = vec![CallId(0); self.entries.len()];
        for event in self.events(criterion) {
            let (entry, id) = (&self.entries[event.entry], &mut ids[event.entry]);
            let added = match &entry.end {
                _ if !event.is_completion => {
                    history.invoke(&event.process, entry.op.clone()).and_then(|call| {
                        *id = call;
                        if entry.is_final { history.mark_final(call) } else { Ok(()) }
                    })
                }
                End::Returned(step) => history.ok(*id, ObjectOutput::recorded(step.clone())),
                End::Void => history.fail(*id),
                End::Unknown => history.info(*id),
            };
            added.expect("a process has one call open, and only queries follow a final one");
        }
        let mut views = vec![View::EMPTY];
        for (_, link) in self.tree.links() {
            views.push(witness.extend(views[link.parent.index()], ids[link.update]));
        }
        self.entries.iter().zip(&ids).for_each(|(entry, &id)| witness.saw(id, views[entry.view.index()]));
        let order = order::propose(&self.entries, &self.tree, criterion);
        witness.set_order(order.into_iter().map(|update| ids[update]));
        (history, witness)
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recording").field("calls", &self.entries.len()).finish_non_exhaustive()
    }
}
