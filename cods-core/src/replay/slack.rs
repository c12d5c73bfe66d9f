//! Which objects have texts or lists that are worth a sweep.

use std::sync::Arc;

use foldhash::HashMap;

use super::slots::Slots;
use crate::spec::context::Notes;

/// A sweep copies its object. So one that is being edited waits until that frees this much, and as much as the
/// object has, and one that is left alone until it frees one part in so many.
const BUSY_BYTES: usize = 256 << 10;
const IDLE_SHARE: usize = 16;

struct Entry {
    /// It keeps the slot from being freed.
    _name: Arc<str>,
    bytes: usize,
    /// How many reviews have passed since its last edit.
    idle: u32,
    /// The least horizon that frees any. A text from another space can have stamps that this one has yet to reach.
    ripe_at: u64,
}

/// By slot, about how many bytes a sweep would free.
#[derive(Default)]
pub(super) struct Slack(HashMap<usize, Entry>);

impl Slack {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn note(&mut self, slot: usize, name: &Arc<str>, notes: Notes) {
        let entry = self.0.entry(slot).or_insert_with(|| Entry {
            _name: name.clone(),
            bytes: 0,
            idle: 0,
            ripe_at: 0,
        });
        entry.bytes = entry.bytes.saturating_add(notes.slack_added).max(notes.slack);
        (entry.idle, entry.ripe_at) = (0, notes.ripe_at);
    }

    /// The object has been swept up to some horizon, and so much is newer than that.
    pub fn note_sweep(&mut self, slot: usize, name: &Arc<str>, left: Notes) {
        self.forget(slot);
        (left.slack > 0).then(|| self.note(slot, name, left));
    }

    pub fn forget(&mut self, slot: usize) {
        self.0.remove(&slot);
    }

    /// Counts one more review, and forgets the objects that have been left alone with too little, until their next edit.
    pub fn review(&mut self, slots: &Slots, idle_after: u32) {
        self.0.retain(|slot, entry| {
            entry.idle = entry.idle.saturating_add(1);
            slots[*slot].seems_to_exist()
                && (entry.idle < idle_after || entry.bytes * IDLE_SHARE >= slots[*slot].size())
        });
        self.0.shrink_to(2 * self.0.len());
    }

    /// Whether a review may yet change which are due.
    pub fn is_ageing(&self, idle_after: u32) -> bool {
        self.0.values().any(|entry| entry.idle < idle_after)
    }

    /// The slots that are due, ascending.
    pub fn due(
        &self,
        slots: &Slots,
        (idle_after, clock): (u32, u64),
        scaled: impl Fn(usize) -> usize,
    ) -> Vec<usize> {
        let is_due = |(slot, entry): &(&usize, &Entry)| {
            (entry.idle >= idle_after || entry.bytes >= scaled(BUSY_BYTES.max(slots[**slot].size())))
                && entry.ripe_at <= clock
        };
        let mut due = Vec::from_iter(self.0.iter().filter(is_due).map(|(slot, _)| *slot));
        due.sort_unstable();
        due
    }
}
