//! The records of one space, as they come in.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cods_core::inspect::{CallId, Ending, Record, Seen, Step};
use cods_core::{OpId, WriterId};
use foldhash::HashMap;

use super::entry::{Caller, End, Entry};
use super::error::RecordError;
use super::recording::Recording;
use crate::ObjectOp;
use crate::view::{Tree, View};

#[derive(Default)]
pub(super) struct Tape {
    pub entries: Vec<Entry>,
    clock: usize,
    callers: BTreeMap<Arc<str>, Caller>,
    runs: HashMap<WriterId, usize>,
    open: HashMap<CallId, usize>,
    /// The deadlines of open updates.
    due: HashMap<CallId, Duration>,
    operations: HashMap<OpId, usize>,
    seen: Vec<(usize, Seen)>,
    /// Each sequence of final updates with its last one, after the sequence that it extends.
    folds: Vec<(u64, OpId, u64)>,
    is_folded: foldhash::HashSet<u64>,
    finals_from: Option<usize>,
}

impl Tape {
    pub fn begin_finals(&mut self) {
        self.finals_from.get_or_insert(self.entries.len());
    }

    /// Returns about how many bytes that took.
    pub fn note(&mut self, node: &str, record: Record) -> usize {
        self.clock += 1;
        match record {
            Record::Called(call, invocation) => {
                let bytes = invocation.size();
                self.begin(node, call, ObjectOp::recorded(invocation));
                return 2 * size_of::<Entry>() + bytes;
            }
            Record::Ended(call, ending) => return self.end(call, ending),
            Record::Viewed(call, invocation) => {
                let bytes = invocation.size();
                if let Some(&index) = self.open.get(&call) {
                    self.entries[index].op = ObjectOp::recorded(invocation);
                }
                return bytes;
            }
            Record::Issued(call, id, timestamp) => {
                if let Some(&index) = self.open.get(&call) {
                    self.entries[index].op.issued_as(id, timestamp);
                    self.operations.insert(id, index);
                }
            }
            Record::Due(call, deadline) => _ = self.due.insert(call, deadline),
            Record::Answering(query, now) => self.give_up_overdue(query, now),
            Record::Started => self.caller(node).starts += 1,
            Record::Loaded => self.caller(node).loads += 1,
            Record::Admitted => {
                let earlier = self.entries.iter_mut().filter(|entry| *entry.caller.node == *node);
                earlier.for_each(|entry| entry.is_before_return = true);
            }
            Record::Reissued(id) => {
                if let Some(&index) = self.operations.get(&id) {
                    self.entries[index].reissued = self.clock;
                }
            }
            Record::Folded { before, operation, after } => {
                if self.is_folded.insert(after) {
                    self.folds.push((before, operation, after));
                    return 2 * size_of::<(u64, OpId, u64)>();
                }
            }
        }
        0
    }

    fn caller(&mut self, node: &str) -> &mut Caller {
        let node = self.callers.get(node).map_or_else(|| node.into(), |caller| caller.node.clone());
        self.callers.entry(node).or_insert_with_key(|node| Caller { node: node.clone(), ..Caller::default() })
    }

    fn begin(&mut self, node: &str, call: CallId, op: ObjectOp) {
        let known = self.runs.get(&call.writer).copied();
        let caller = self.caller(node);
        caller.run += usize::from(known.is_none());

        let caller = Caller { run: known.unwrap_or(caller.run), ..caller.clone() };
        self.runs.insert(call.writer, caller.run);
        self.finals_from.take_if(|_| !op.is_query());
        self.open.insert(call, self.entries.len());
        let (called, end) = (self.clock, End::Unknown);
        self.entries.push(Entry {
            op,
            caller,
            called,
            ended: called,
            end,
            view: View::EMPTY,
            is_final: false,
            reissued: 0,
            is_before_return: false,
        });
    }

    /// The caller of an update that is overdue at a later query has been told that its outcome is
    /// unknown, and has gone on. So the update stays unknown, even if it is committed later.
    fn give_up_overdue(&mut self, query: CallId, now: Duration) {
        let Some(&asked) = self.open.get(&query) else { return };
        let asker = &self.entries[asked].caller;
        self.due.retain(|call, deadline| {
            let is_earlier = self.open.get(call).is_some_and(|&index| {
                let caller = &self.entries[index].caller;
                index < asked && (&caller.node, caller.starts) == (&asker.node, asker.starts)
            });
            !(is_earlier && *deadline <= now && self.open.remove(call).is_some())
        });
    }

    fn end(&mut self, call: CallId, ending: Ending) -> usize {
        self.due.remove(&call);
        let Some(index) = self.open.remove(&call) else { return 0 };
        let entry = &mut self.entries[index];
        (entry.ended, entry.end) = (self.clock, End::Void);
        let (bytes, step, seen) = match ending {
            Ending::Returned(bytes, seen) => (bytes.len(), Step::Returned(bytes), seen),
            Ending::Panicked(seen) => (0, Step::Panicked, seen),
            Ending::Void => return 0,
        };
        entry.end = End::Returned(step);
        let bytes = bytes + size_of::<(usize, Seen)>() + size_of_val(&seen.tentative[..]);
        self.seen.push((index, seen));
        bytes
    }

    pub fn recording(&self) -> Result<Recording, RecordError> {
        let (mut entries, mut tree) = (self.entries.clone(), Tree::default());
        let mut sequences: HashMap<u64, View> = [(0, View::EMPTY)].into_iter().collect();
        for (before, operation, after) in &self.folds {
            if let (Some(&parent), Some(&update)) = (sequences.get(before), self.operations.get(operation)) {
                sequences.insert(*after, tree.extend(parent, update));
            }
        }
        for (index, seen) in &self.seen {
            let entry = &mut entries[*index];
            let view = sequences.get(&seen.prefix).and_then(|&prefix| {
                seen.tentative
                    .iter()
                    .try_fold(prefix, |view, id| Some(tree.extend(view, *self.operations.get(id)?)))
            });
            entry.view =
                view.ok_or_else(|| RecordError::Unrecorded { node: entry.caller.node.to_string() })?;
            entry.is_final = self.finals_from.is_some_and(|first| first <= *index);
        }
        Ok(Recording { entries, tree: Arc::new(tree), splits_at_loads: false })
    }
}
