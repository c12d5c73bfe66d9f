//! What has happened in a space since the store last heard.

use crate::format::record::SpaceDelta;
use crate::id::Timestamp;
use crate::operation::Operation;

/// Without a store it only counts.
#[derive(Debug, Default)]
pub(super) struct Unsaved {
    delta: Option<SpaceDelta>,
    weight: usize,
    /// Grows with each delivery and each commit.
    progress: u64,
    /// The undurable commits and the clock that the write under way covers.
    writing: Option<(usize, Timestamp)>,
    /// The clock as of the last write that is on disk.
    saved_clock: Timestamp,
    /// The lowest timestamp of the operations that the next write has, and of those in the one under way.
    earliest: [Option<Timestamp>; 2],
}

impl Unsaved {
    /// From now on there is a store, which lacks this.
    pub fn start(&mut self, delta: SpaceDelta) {
        (self.delta, self.weight) = (Some(delta), 0);
    }

    /// All up to this time has come from the store.
    pub fn note_saved(&mut self, clock: Timestamp) {
        self.saved_clock = clock;
    }

    /// The channel takes the place of the one that has `other`.
    pub fn succeed(&mut self, other: &Self) {
        self.progress = other.progress + 1;
        self.earliest[0] = Some(Timestamp(0));
    }

    pub fn has_store(&self) -> bool {
        self.delta.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.delta.as_ref().is_none_or(SpaceDelta::is_empty)
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn progress(&self) -> u64 {
        self.progress
    }

    /// `None` without a store.
    pub fn saved_clock(&self) -> Option<Timestamp> {
        self.has_store().then_some(self.saved_clock)
    }

    /// The time up to which the disk has all operations that are here, if it lacks any.
    pub fn saved_through(&self) -> Option<Timestamp> {
        let earliest = self.earliest.into_iter().flatten().min().filter(|_| self.has_store())?;
        Some(earliest.earlier_by(1))
    }

    #[inline(always)]
    pub fn note_delivery(&mut self, operation: &Operation) {
        self.progress += 1 + operation.payload().len() as u64 / 256;
        if let Some(delta) = &mut self.delta {
            self.weight += operation.weight();
            delta.operations.0.push(operation.clone());
            self.earliest[0] = self.earliest[0].into_iter().chain([operation.timestamp()]).min();
        }
    }

    pub fn note_progress(&mut self, change: impl FnOnce(&mut SpaceDelta)) {
        self.progress += 1;
        self.note(change);
    }

    pub fn note(&mut self, change: impl FnOnce(&mut SpaceDelta)) {
        self.delta.as_mut().map(change);
    }

    pub fn begin_write(&mut self, undurable: usize, clock: Timestamp) -> Option<SpaceDelta> {
        (self.writing, self.weight) = (Some((undurable, clock)), 0);
        self.earliest = [None, self.earliest.into_iter().flatten().min()];
        self.delta.as_mut().filter(|delta| !delta.is_empty()).map(std::mem::take)
    }

    /// Gives the number of commits that are durable now.
    pub fn finish_write(&mut self) -> usize {
        let Some((commits, clock)) = self.writing.take() else { return 0 };
        (self.saved_clock, self.earliest[1]) = (clock, None);
        commits
    }
}
