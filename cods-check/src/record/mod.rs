//! Takes down what nodes do, and turns it into histories, witnesses and files.

mod entry;
mod error;
mod json;
mod layout;
mod order;
mod recording;
mod tape;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cods_core::inspect::{Observer, Record, strong_space};

pub(crate) use self::entry::{End, Entry};
pub use self::error::RecordError;
pub use self::recording::Recording;
use self::tape::Tape;

/// Records the calls of simulated or real nodes, and what each call saw. Clones share one record.
///
/// Give it to every node of a group, from the group's first start. It keeps everything in memory,
/// up to a limit of 256 MiB by default, which is about half a million calls.
///
/// ```
/// use cods::{objects::Counter, prelude::*};
/// use cods_check::{Criterion, Recorder};
///
/// let recorder = Recorder::new();
/// let sim = Sim::builder().nodes(2).record(recorder.clone()).build();
/// let visits = |node| sim.node(node).space::<Causal>().connect::<Counter>("visits");
/// visits(0).add(1).now()?;
/// assert_eq!(visits(1).read().now()?, 0);
///
/// let recording = recorder.recording::<Causal>()?;
/// assert!(recording.verify(Criterion::StrongCausal).is_ok());
/// assert!(recording.verify(Criterion::Linearizable).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Recorder {
    tapes: Arc<Mutex<Tapes>>,
    limit: usize,
}

#[derive(Default)]
struct Tapes {
    by_space: BTreeMap<String, Tape>,
    bytes: usize,
}

impl Recorder {
    /// A recorder with the default limit.
    pub fn new() -> Self {
        Self::with_limit(256 << 20)
    }

    /// A recorder that stops when it holds about this many bytes. Nodes then go on unrecorded.
    pub fn with_limit(bytes: usize) -> Self {
        Self { tapes: Arc::default(), limit: bytes }
    }

    /// Says that updates have stopped and spread, so that the queries from now on are *final*: they
    /// must see every update. Convergence is judged by those alone. A later update takes this back.
    pub fn begin_final_queries(&self) {
        self.tapes().by_space.values_mut().for_each(Tape::begin_finals);
    }

    /// What has happened so far in the space of the criterion `C`.
    ///
    /// # Errors
    ///
    /// If the limit was reached, or a call saw an update that was not recorded.
    pub fn recording<C: cods_core::Criterion>(&self) -> Result<Recording, RecordError> {
        self.recording_of(&C::name())
    }

    /// The strong calls under `PrimaryCommit`, which must be linearizable: each update until it has its
    /// settled result, and the queries through `latest()`. Other criteria have none apart.
    ///
    /// # Errors
    ///
    /// As for [`recording`](Self::recording).
    pub fn strong_recording<C: cods_core::Criterion>(&self) -> Result<Recording, RecordError> {
        self.recording_of(&strong_space(&C::name()))
    }

    fn recording_of(&self, space: &str) -> Result<Recording, RecordError> {
        let tapes = self.tapes();
        if tapes.bytes > self.limit {
            return Err(RecordError::Full { limit: self.limit });
        }
        tapes.by_space.get(space).unwrap_or(&Tape::default()).recording()
    }

    /// Looks at the calls made so far in a space.
    pub(crate) fn with_entries<R>(&self, space: &str, look: impl FnOnce(&[Entry]) -> R) -> R {
        look(self.tapes().by_space.get(space).map_or(&[], |tape| &tape.entries))
    }

    fn tapes(&self) -> MutexGuard<'_, Tapes> {
        self.tapes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Default for Recorder {
    fn default() -> Self {
        Self::new()
    }
}

/// A call is noted after it starts and before it returns, so the order in which records take the
/// lock is one that real time allows.
#[doc(hidden)]
impl Observer for Recorder {
    fn observe(&self, node: &str, space: &str, record: Record) {
        let Tapes { by_space, bytes } = &mut *self.tapes();
        if *bytes <= self.limit {
            *bytes += match by_space.get_mut(space) {
                Some(tape) => tape.note(node, record),
                None => by_space.entry(space.to_owned()).or_default().note(node, record),
            };
        }
    }
}

impl fmt::Debug for Recorder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recorder").field("bytes", &self.tapes().bytes).field("limit", &self.limit).finish()
    }
}
