//! A channel's commit order: extending it, following a peer's, and trimming behind it.

use super::channel::Channel;
use super::commits::{Run, Stretch};
use super::events::Event;
use crate::id::WriterId;
use crate::plan::Order;

/// Stretches of the commit order held until their operations come.
const MAX_EARLY_STRETCHES: usize = 256;

impl Channel {
    #[inline]
    pub fn awaits_commits(&self) -> bool {
        self.descriptor.order == Order::Commit
            && self.streams.iter().any(|stream| stream.committed < stream.head)
    }

    /// Commits a writer's next operations. With `undurable`, the criterion hears of it only after
    /// [`release`](Self::release). Returns false, and does nothing, if they are not all here.
    #[inline]
    pub fn commit(&mut self, run: Run, primary: WriterId, undurable: bool) -> bool {
        let Some(stream) = self.by_writer.get(run.writer).map(|index| &mut self.streams[index]) else {
            return false;
        };
        if run.operations == 0 || run.operations > stream.head - stream.committed {
            return false;
        }
        if self.descriptor.order == Order::Commit {
            let operations = stream.after(stream.committed).take(run.operations as usize).cloned();
            if undurable || !self.undurable.is_empty() {
                self.undurable.extend(operations);
            } else {
                operations.for_each(|operation| self.inbox.push(Event::Committed(operation)));
            }
            self.commits.push(run, primary);
        }
        stream.committed += run.operations;
        self.progress += 1;
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.commits.push((run, primary));
        }
        true
    }

    /// Passes on the first `count` commits that waited for the disk.
    pub fn release(&mut self, count: usize) {
        let count = count.min(self.undurable.len());
        self.undurable.drain(..count).for_each(|operation| self.inbox.push(Event::Committed(operation)));
    }

    /// Takes a stretch of the commit order from a peer.
    pub fn receive_commits(&mut self, stretch: Stretch) {
        if self.descriptor.order == Order::Commit {
            self.early_stretches.insert(stretch.from.count, stretch);
            self.retry_stretches();
            if self.early_stretches.len() > MAX_EARLY_STRETCHES {
                self.early_stretches.pop_last();
            }
        }
    }

    pub(super) fn retry_stretches(&mut self) {
        while let Some(first) =
            self.early_stretches.first_entry().filter(|first| *first.key() <= self.commits.count())
        {
            let stretch = first.remove();
            if !self.follow(&stretch) {
                self.early_stretches.insert(stretch.from.count, stretch);
                return;
            }
        }
    }

    /// Returns false if the stretch waits for operations. One from a forked order is dropped.
    fn follow(&mut self, stretch: &Stretch) -> bool {
        let end = self.commits.terms.end();
        let mut known = end.count - stretch.from.count;
        if if known == 0 { end != stretch.from } else { end.primary != stretch.primary } {
            return true;
        }
        for run in &stretch.runs {
            let wanted = run.operations.saturating_sub(known);
            known = known.saturating_sub(run.operations);
            let here = self.stream(run.writer).map_or(0, |stream| stream.head - stream.committed);
            self.commit(Run { operations: wanted.min(here), ..*run }, stretch.primary, false);
            if here < wanted {
                return false;
            }
        }
        true
    }

    /// Drops committed operations up to `count`, for as long as more than `keep` bytes are kept.
    pub fn trim_committed(&mut self, count: u64, keep: usize) {
        while self.kept_bytes > keep
            && let Some(run) = self.commits.trim_one(count.min(self.commits.trimmed().saturating_add(1024)))
        {
            let stream = self.stream_index(run.writer);
            self.trim(stream, self.streams[stream].trimmed() + run.operations);
        }
    }
}
