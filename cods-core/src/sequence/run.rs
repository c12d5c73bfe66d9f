//! Cutting and joining runs.

use crate::format::sequence::{ElementId, Run};

/// A longer run is stored as several.
const MAX_LEN: usize = u32::MAX as usize;

impl Run {
    /// How many of its elements are not deleted.
    pub(super) fn visible(&self) -> usize {
        if self.deleted == 0 { self.len } else { 0 }
    }

    pub(super) fn index_of(&self, id: ElementId) -> Option<usize> {
        let index = id.offset.wrapping_sub(self.first.offset);
        (index < self.len as u64 && id.is_kin(self.first)).then_some(index as usize)
    }

    /// Without its first so many elements.
    pub(super) fn tail(&self, count: usize) -> Self {
        let step = if self.stamp > 0 && self.first.is_typed() { count as u64 } else { 0 };
        Self {
            first: self.first.plus(count),
            len: self.len - count,
            stamp: self.stamp + step,
            deleted: self.deleted,
        }
    }

    pub(super) fn head(&self, len: usize) -> Self {
        Self { len, ..*self }
    }

    #[inline]
    pub(super) fn is_continued_by(&self, next: &Self) -> bool {
        self.tail(self.len) == next.head(0) && self.len + next.len <= MAX_LEN
    }

    /// That of its first element. Of two that are inserted at one place, the higher goes first. It grows along a run.
    pub(super) fn precedence(&self) -> (u64, u64, (u64, u64)) {
        (self.stamp, self.first.writer, self.first.place())
    }

    /// Whether a sweep could drop it, or its stamp.
    pub(super) fn is_fresh(&self) -> bool {
        self.stamp > 0 || self.deleted > 0
    }

    /// What a sweep leaves of it.
    pub(super) fn swept(self, horizon: u64) -> impl Iterator<Item = Self> {
        let old = match horizon.checked_sub(self.stamp) {
            Some(steps) if self.stamp > 0 && self.first.is_typed() => {
                steps.saturating_add(1).min(self.len as u64) as usize
            }
            Some(_) => self.len,
            None => 0,
        };
        let is_dropped = (1..=horizon).contains(&self.deleted);
        [Self { stamp: 0, ..self.head(old) }, self.tail(old)]
            .into_iter()
            .filter(move |part| part.len > 0 && !is_dropped)
    }
}

/// The same elements in as few runs as can be.
pub(super) fn coalesced(runs: impl Iterator<Item = Run>) -> impl Iterator<Item = Run> {
    let mut runs = runs.peekable();
    std::iter::from_fn(move || {
        let mut run = runs.next()?;
        while let Some(next) = runs.next_if(|next| run.is_continued_by(next)) {
            run.len += next.len;
        }
        Some(run)
    })
}
