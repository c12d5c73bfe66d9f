//! The replay log: checkpoints, the tentative operations since, and the heads that queries read.
//!
//! Every object exists twice. Its *base* has run the final operations; its *head* has run the
//! tentative ones too. An operation reaches a base only after a head has shown that it succeeds
//! there, so a base is never left half changed, and a copy of it undoes any failure.
//!
//! An operation that comes in order runs once on each copy, and nothing is cloned. A late one only
//! marks its object; the next reader replays once for all that came in between.

mod audit;
mod digest;
mod exceptions;
mod fold;
mod hints;
mod image;
mod insert;
mod objects;
mod reads;
mod replay;
mod slot;
mod tentative;
mod tickets;
mod types;

use std::fmt;

use self::audit::Audit;
pub(crate) use self::digest::Digests;
use self::digest::Fingerprints;
pub(crate) use self::exceptions::{Exception, Exceptions};
use self::hints::KeyIndex;
pub(crate) use self::image::{Image, StoredObject, StoredState};
pub(crate) use self::objects::Halt;
use self::objects::Objects;
pub(crate) use self::slot::Side;
use self::tentative::Tentative;
pub(crate) use self::tickets::Claim;
use self::tickets::Tickets;
use crate::crashes::CrashWatch;
use crate::id::{OpId, Rank, WriterId};
use crate::operation::Operation;
use crate::plan::Order;
use crate::record::Recorder;

/// The objects of a space, as a [`Criterion`](crate::Criterion) drives them.
///
/// Operations are *final* or *tentative*. Queries see the final ones in the order in which they
/// were made final, and then the tentative ones in timestamp order. Give a log each writer's
/// operations in the order they were delivered; giving one twice changes nothing.
pub struct Log {
    objects: Objects,
    tentative: Tentative,
    keys: KeyIndex,
    /// A tentative transaction has not run, so nobody knows which objects it changes.
    has_unrun: bool,
    /// The highest rank of a final operation.
    frontier: Rank,
    /// Identifies the sequence of final operations.
    sequence: u64,
    folded: u64,
    /// Operations made final during a halt, which have not been folded.
    held: Vec<Operation>,
    fingerprints: Fingerprints,
    audit: Audit,
    watched: bool,
    pub(crate) tickets: Tickets,
    pub(crate) recorder: Option<Recorder>,
    pub(crate) me: WriterId,
    /// Operations run again in replays.
    pub(crate) replayed: u64,
}

impl Log {
    pub(crate) fn new(
        order: Order,
        me: WriterId,
        recorder: Option<Recorder>,
        crash_watch: Option<CrashWatch>,
    ) -> Self {
        Self {
            objects: Objects::new(crash_watch),
            tentative: Tentative::default(),
            keys: KeyIndex::default(),
            has_unrun: false,
            frontier: Rank::default(),
            sequence: 0,
            folded: 0,
            held: Vec::new(),
            fingerprints: Fingerprints::new(order.converges()),
            audit: Audit::default(),
            watched: false,
            tickets: Tickets::new(order == Order::Corrected),
            recorder,
            me,
            replayed: 0,
        }
    }

    /// This node's writer id.
    pub fn me(&self) -> WriterId {
        self.me
    }

    /// Whether an operation that comes after this one in timestamp order is final already.
    pub fn is_late(&self, operation: &Operation) -> bool {
        operation.rank() < self.frontier
    }

    #[inline]
    pub(crate) fn is_final(&self, place: OpId) -> bool {
        self.tentative.is_final(place)
    }

    #[inline]
    pub(crate) fn halt(&self) -> Option<&Halt> {
        self.objects.halt.as_ref()
    }

    pub(crate) fn pause(&mut self, reason: String) {
        self.objects.pause(reason);
    }

    /// Goes on after [`Halt::Incomplete`], once the image has been set aside.
    pub(crate) fn continue_incomplete(&mut self) {
        (self.objects.halt, self.objects.lenient) = (None, true);
        self.resume();
    }

    fn resume(&mut self) {
        std::mem::take(&mut self.held).iter().for_each(|operation| self.apply(operation));
    }

    pub(crate) fn tentative_count(&self) -> usize {
        self.tentative.count
    }

    #[inline]
    pub(crate) fn dormant_bytes(&self) -> usize {
        self.objects.dormant_bytes
    }

    pub(crate) fn release_memory(&mut self) {
        self.tentative.release_memory();
        self.tickets.release_memory();
    }
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Log")
            .field("final", &self.folded)
            .field("tentative", &self.tentative.count)
            .finish_non_exhaustive()
    }
}
