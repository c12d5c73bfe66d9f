//! What happened in one space, as a history with its witness.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use super::tree::Tree;
use super::{End, Entry};
use crate::{CallId, Criterion, History, ObjectOutput, Objects, Refusal, View, Witness, verify};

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
/// let (history, _witness) = recording.history(Criterion::Eventual);
/// assert_eq!(check(&history, Criterion::Eventual), Verdict::Violated);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Recording {
    pub(crate) entries: Vec<Entry>,
    pub(crate) tree: Arc<Tree>,
    /// A node that loads a snapshot goes on as another process.
    pub(super) splits_at_loads: bool,
}

impl Recording {
    /// The history on which to judge `criterion`, and what its calls saw.
    pub fn history(&self, criterion: Criterion) -> (History<Objects>, Witness) {
        self.without_lost(criterion).as_ref().unwrap_or(self).build(criterion)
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

    /// The recording in which a node that takes over another's state goes on as a new process, if
    /// any does. Its earlier results came from its own order of the updates, which it has given up.
    pub(crate) fn split_at_snapshots(&self) -> Option<Self> {
        let mut loads = BTreeMap::new();
        let mut callers = self.entries.iter().map(|entry| &entry.caller);
        let any = callers
            .any(|caller| *loads.entry((&caller.node, caller.run)).or_insert(caller.loads) != caller.loads);
        any.then(|| Self { splits_at_loads: true, ..self.clone() })
    }

    /// The recording without the results that came from an update at a place that it then left,
    /// because its evicted author issued it again, if there are any.
    pub(crate) fn without_displaced(&self) -> Option<Self> {
        let moved = self.tree.heaviest(|update| self.entries[update].reissued);
        self.forgetting(|_, entry| entry.missed_move(moved[entry.view].max(entry.reissued)))
    }

    /// As `without_displaced`, for the updates of other nodes only. A member hands on what it has of
    /// an evicted node, so these are results of a node that was evicted too.
    pub(crate) fn without_displaced_of_others(&self) -> Option<Self> {
        let nodes: BTreeSet<_> = self.entries.iter().map(|entry| &entry.caller.node).collect();
        let moved_for = |node: &Arc<str>| {
            let foreign =
                |update: usize| Some(&self.entries[update]).filter(|entry| entry.caller.node != *node);
            self.tree.heaviest(|update| foreign(update).map_or(0, |entry| entry.reissued))
        };
        let moved: BTreeMap<_, _> = nodes.into_iter().map(|node| (node, moved_for(node))).collect();
        self.forgetting(|_, entry| entry.missed_move(moved[&entry.caller.node][entry.view]))
    }

    /// An update is lost if its node restarted since, and the last queries do not see it.
    fn without_lost(&self, criterion: Criterion) -> Option<Self> {
        let returned = || self.entries.iter().filter(|entry| entry.has_returned());
        let last: BTreeMap<_, _> = returned().map(|entry| (&entry.caller.node, entry)).collect();
        let ends: Vec<_> = match criterion {
            Criterion::Local => last.values().map(|entry| entry.view).collect(),
            _ => returned().filter(|entry| entry.is_final).map(|entry| entry.view).collect(),
        };
        ends.first()?;
        let kept: BTreeSet<_> = self.tree.links_within(ends.into_iter()).iter().map(|link| link.1).collect();
        let is_lost = |index: usize| {
            let Entry { op, caller, .. } = &self.entries[index];
            let has_restarted = last.get(&caller.node).is_some_and(|last| last.caller.starts > caller.starts);
            has_restarted && !op.is_query() && !kept.contains(&index)
        };
        let saw_lost = self.tree.heaviest(is_lost);
        self.forgetting(|index, entry| is_lost(index) || saw_lost[entry.view])
    }

    fn forgetting(&self, is_forgotten: impl Fn(usize, &Entry) -> bool) -> Option<Self> {
        let mut rest = None;
        for (index, entry) in self.entries.iter().enumerate() {
            if entry.has_returned() && is_forgotten(index, entry) {
                let entry = &mut rest.get_or_insert_with(|| self.clone()).entries[index];
                (entry.end, entry.is_final) = (End::Unknown, false);
            }
        }
        rest
    }

    pub(super) fn for_file(&self, criterion: Criterion) -> Self {
        self.without_lost(criterion).unwrap_or_else(|| self.clone())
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
        for &(parent, update) in &self.tree.links {
            views.push(witness.extend(views[parent], ids[update]));
        }
        self.entries.iter().zip(&ids).for_each(|(entry, &id)| witness.saw(id, views[entry.view]));
        witness.set_order(self.order(criterion).into_iter().map(|update| ids[update]));
        (history, witness)
    }

    /// The one order of the updates. It is only a proposal, which the verifier judges.
    fn order(&self, criterion: Criterion) -> Vec<usize> {
        let returned = || self.entries.iter().enumerate().filter(|(_, entry)| entry.has_returned());
        let updates = || returned().filter(|(_, entry)| !entry.op.is_query());
        if criterion == Criterion::Update {
            return match returned().find(|(_, entry)| entry.is_final) {
                Some((_, query)) => self.tree.updates(query.view),
                None => updates().map(|(index, _)| index).collect(),
            };
        }
        // A topological order of all that the views say, with whatever lies on a cycle at the end.
        let mut links = self.tree.links_within(returned().map(|(_, entry)| entry.view));
        links.extend(updates().map(|(index, entry)| (entry.view, index)));
        let (mut blockers, mut followers) = (BTreeMap::new(), vec![Vec::new(); self.entries.len()]);
        for (sequence, update) in links {
            let count = blockers.entry(update).or_insert(0);
            if let Some((_, before)) = self.tree.link(sequence) {
                followers[before].push(update);
                *count += 1;
            }
        }
        let mut order: Vec<_> =
            blockers.extract_if(.., |_, count| *count == 0).map(|(update, _)| update).collect();
        let mut done = 0;
        while let Some(&update) = order.get(done) {
            for follower in &followers[update] {
                if blockers.get_mut(follower).is_some_and(|count| std::mem::replace(count, *count - 1) == 1) {
                    blockers.remove(follower);
                    order.push(*follower);
                }
            }
            done += 1;
        }
        order.extend(blockers.into_keys());
        order
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recording").field("calls", &self.entries.len()).finish_non_exhaustive()
    }
}
