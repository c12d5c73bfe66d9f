//! The deterministic stand-ins for identity, time and chance.

use std::cell::Cell;
use std::time::{Duration, SystemTime};

use crate::id::{OpId, WriterId};
use crate::operation::Operation;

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
    draws: Cell<u64>,
}

impl Context {
    #[inline]
    pub(crate) fn new(id: OpId, micros: Option<u64>) -> Self {
        Self { id, micros: micros.unwrap_or(0), draws: Cell::new(0) }
    }

    #[inline]
    pub(crate) fn of(operation: &Operation) -> Self {
        Self::new(operation.id(), operation.time())
    }

    /// The operation's id.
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
