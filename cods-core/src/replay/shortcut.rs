//! Sparing a small, busy object the second run of each update.
//!
//! Its final updates are only noted. Now and then its head is copied, and once all that the copy has run is
//! final, that becomes the base. A head that has been disturbed, by a late update or by a hint, is never taken.

use crate::id::Rank;
use crate::limits::Scale;
use crate::operation::Operation;
use crate::spec::kind::State;

/// An object is busy after so many final updates with no pause.
const BUSY: usize = 512;
/// A copy is made after so many updates at least, and after one for so many bytes of the object. It then
/// costs a fraction of running them.
pub(super) const MIN_BATCH: usize = 1024;
const BYTES_PER_UPDATE: usize = 6;
pub(super) const MAX_BYTES: usize = 128 << 10;
/// The weight of the updates that are noted.
const MAX_WEIGHT: usize = 8 << 20;
/// The object is measured again after so many batches.
const BATCHES_PER_MEASURE: usize = 16;

#[derive(Default)]
pub(super) struct Shortcut {
    /// The final updates since the last pause, disturbance or measurement.
    streak: usize,
    /// The streak at the last tick.
    seen: usize,
    /// How many updates go into one copy. Zero while they all run.
    batch: usize,
    /// The final updates that have not run on the base.
    skipped: Vec<Operation>,
    weight: usize,
    /// A copy of the head, and the rank of the last update in it.
    copy: Option<(Box<dyn State>, Rank)>,
}

/// What to do about a final update.
pub(super) enum Advice {
    Run,
    /// Run it, and then [`start`](Shortcut::start).
    Measure,
    Skip,
}

/// What has come of skipping an update.
pub(super) enum Skipped {
    Noted,
    /// It is time to [`offer`](Shortcut::offer) a copy of the head.
    WantsCopy,
    /// This is the base now.
    Promoted(Box<dyn State>),
    /// The updates have to run after all.
    TooMany,
}

impl Shortcut {
    pub fn is_unused(&self) -> bool {
        self.streak == 0 && self.skipped.is_empty()
    }

    /// Whether updates are being skipped, or are about to be.
    pub fn is_in_use(&self) -> bool {
        self.batch > 0 || self.streak > 1
    }

    pub fn has_skipped(&self) -> bool {
        !self.skipped.is_empty()
    }

    /// `size` is the object's, as far as that is known.
    pub fn advise(&mut self, size: usize, scale: Scale) -> Advice {
        self.streak += 1;
        match self.batch {
            0 if self.streak * BYTES_PER_UPDATE < size
                || size > MAX_BYTES
                || !scale.reaches(self.streak, BUSY) =>
            {
                Advice::Run
            }
            batch if self.streak > batch * BATCHES_PER_MEASURE && !self.has_skipped() => Advice::Measure,
            0 => Advice::Run,
            _ => Advice::Skip,
        }
    }

    /// With no size, updates go on running twice.
    pub fn start(&mut self, size: Option<usize>, scale: Scale) {
        self.batch = size.map_or(0, |size| scale.threshold(MIN_BATCH.max(size / BYTES_PER_UPDATE)));
        (self.streak, self.seen) = (1, 0);
    }

    #[inline]
    pub fn skip(&mut self, operation: Operation) -> Skipped {
        let rank = operation.rank();
        self.weight += operation.weight();
        self.skipped.push(operation);
        match self.copy.take_if(|(_, last)| *last <= rank) {
            Some((copy, last)) if last == rank => self.promote(copy),
            _ if self.weight > MAX_WEIGHT => Skipped::TooMany,
            _ if self.copy.is_none() && self.skipped.len() >= self.batch => Skipped::WantsCopy,
            _ => Skipped::Noted,
        }
    }

    /// `last` is the rank of the last tentative update in the copy, if it has any.
    pub fn offer(&mut self, copy: Box<dyn State>, last: Option<Rank>) -> Skipped {
        let Some(last) = last else { return self.promote(copy) };
        self.copy = Some((copy, last));
        Skipped::Noted
    }

    fn promote(&mut self, copy: Box<dyn State>) -> Skipped {
        self.skipped.clear();
        self.weight = 0;
        Skipped::Promoted(copy)
    }

    pub fn drop_copy(&mut self) {
        self.copy = None;
    }

    /// Updates run twice again, until the object has been busy for a while.
    #[inline]
    pub fn interrupt(&mut self) {
        (self.streak, self.seen, self.batch, self.copy) = (0, 0, 0, None);
    }

    /// Returns whether no update has come since the last tick, in which case those skipped should run.
    pub fn tick(&mut self) -> bool {
        let is_idle = std::mem::replace(&mut self.seen, self.streak) == self.streak;
        if is_idle {
            self.interrupt();
        }
        is_idle
    }

    /// The updates that the base lacks.
    pub fn take_skipped(&mut self) -> Vec<Operation> {
        (self.weight, self.copy) = (0, None);
        std::mem::take(&mut self.skipped)
    }
}
