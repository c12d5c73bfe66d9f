//! The deterministic stand-ins for identity, time and chance.

use std::cell::Cell;
use std::time::{Duration, SystemTime};

use crate::id::{OpId, Timestamp, WriterId};
use crate::operation::{Operation, Origin};

/// What an update or a transaction may know besides its arguments. It is the same on every replica
/// and in every replay.
///
/// Take it as the first argument. Callers do not pass it.
///
/// ```
/// # use cods::Context;
/// #[derive(Default, Clone, serde::Serialize, serde::Deserialize)]
/// struct Die { face: u64 }
///
/// #[cods::object]
/// impl Die {
///     #[update]
///     fn roll(&mut self, context: &Context) { self.face = 1 + context.random() % 6 }
/// }
///
/// let mut die = Die::default();
/// die.roll(&Context::default()); // a plain value, as in a unit test
/// assert!((1..=6).contains(&die.face));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Context {
    id: OpId,
    micros: u64,
    timestamp: Timestamp,
    is_reissued: bool,
    draws: Cell<u64>,
    /// How many ids of elements the operation has taken.
    elements: Cell<u64>,
    notes: Cell<Option<Notes>>,
}

/// What the edits of texts and lists in one run of an operation have to say.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Notes {
    /// The run might end otherwise at another place in the order, whatever its hints say.
    pub is_order_sensitive: bool,
    /// About how many bytes more a sweep would free, and the most that it would in any one text or list.
    pub slack_added: usize,
    pub slack: usize,
    /// After a sweep: the least horizon that frees any of that.
    pub ripe_at: u64,
}

impl Context {
    pub(crate) fn new(id: OpId, micros: Option<u64>, timestamp: Timestamp) -> Self {
        Self { id, micros: micros.unwrap_or(0), timestamp, ..Self::default() }
    }

    pub(crate) fn of(operation: &Operation) -> Self {
        let Origin { id, timestamp } = operation.first_place();
        Self { is_reissued: id != operation.place(), ..Self::new(id, operation.time(), timestamp) }
    }

    /// The operation's Lamport time when it was first issued.
    pub(crate) fn timestamp(&self) -> u64 {
        self.timestamp.0
    }

    /// Each part of a batch has ids of its own, which so do not depend on the parts that a node leaves out.
    pub(crate) fn begin_part(&self, index: usize) {
        self.elements.set((index as u64) << 32);
    }

    /// Gives the index of the first.
    pub(crate) fn reserve_elements(&self, count: usize) -> u64 {
        self.elements.replace(self.elements.get() + count as u64)
    }

    pub(crate) fn note_edit(&self, is_order_sensitive: bool, slack_added: usize, slack: usize) {
        let notes = self.notes.get().unwrap_or_default();
        self.notes.set(Some(Notes {
            is_order_sensitive: notes.is_order_sensitive || is_order_sensitive || self.is_reissued,
            slack_added: notes.slack_added + slack_added,
            slack: notes.slack.max(slack),
            ripe_at: 0,
        }));
    }

    pub(crate) fn note_sweep(&self, slack: usize, ripe_at: u64) {
        self.notes.set(Some(Notes { is_order_sensitive: self.is_reissued, slack_added: 0, slack, ripe_at }));
    }

    pub(crate) fn notes(&self) -> Option<Notes> {
        self.notes.get()
    }

    /// The operation's id. Another space has the same ids.
    pub fn id(&self) -> OpId {
        self.id
    }

    /// Who issued the operation.
    pub fn author(&self) -> WriterId {
        self.id.writer
    }

    /// The author's clock at the call. Authors' clocks differ, so a later operation can carry an
    /// earlier time.
    pub fn time(&self) -> SystemTime {
        let epoch = SystemTime::UNIX_EPOCH;
        epoch.checked_add(Duration::from_micros(self.micros)).unwrap_or(epoch)
    }

    /// The next number of a sequence seeded by the operation's id. It is no secret.
    pub fn random(&self) -> u64 {
        let draw = self.draws.replace(self.draws.get() + 1);
        // Stored operations are replayed with this function, so it can never change.
        let seed = [self.id.writer.0, self.id.seq, draw].map(u64::to_be_bytes);
        xxhash_rust::xxh3::xxh3_64(seed.as_flattened())
    }
}
