//! What a node tells a recorder: its calls, their results, and what each call saw.

use std::fmt;
use std::sync::Arc;

use crate::id::{OpId, WriterId};
use crate::object::kind::Kind;
use crate::operation::Action;

/// Receives a node's records. It runs under the node's lock, so it must be quick and must not use
/// a handle.
pub trait Observer: Send + Sync + 'static {
    /// Takes one record of a space.
    fn observe(&self, space: &str, record: Record);
}

/// A call, numbered in its node's program order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId {
    /// The run of the node that made it.
    pub writer: WriterId,
    /// Its number in that run and space.
    pub number: u64,
}

/// A method or a transaction with its arguments.
#[derive(Clone)]
pub struct Invocation {
    pub(crate) action: Action,
    pub(crate) payload: Vec<u8>,
    /// The types that it names, which generic types need in order to be found.
    pub(crate) kinds: Vec<&'static Kind>,
    pub(crate) time: Option<u64>,
}

impl fmt::Debug for Invocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.action, f)
    }
}

/// The updates that a call saw, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seen {
    /// The sequence of final updates; `Record::Folded` spells it out. Zero is the empty one.
    pub prefix: u64,
    /// The tentative updates after it.
    pub tentative: Vec<OpId>,
}

/// How a call ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It returned this, in canonical MessagePack.
    Returned(Vec<u8>, Seen),
    /// It took its place in the order, and panicked there.
    Panicked(Seen),
    /// It failed at its author or aborted: no replica will ever run it.
    Void,
}

/// One thing that happened. A call that has no `Ended` may or may not have taken effect.
#[derive(Clone, Debug)]
pub enum Record {
    /// The program made a call.
    Called(CallId, Invocation),
    /// The call became this operation.
    Issued(CallId, OpId),
    /// The call ended.
    Ended(CallId, Ending),
    /// The sequence `after` is the sequence `before` and then this operation.
    Folded {
        /// A sequence of final updates.
        before: u64,
        /// The next one.
        operation: OpId,
        /// The longer sequence.
        after: u64,
    },
}

/// One space's line to the observer.
#[derive(Clone)]
pub(crate) struct Recorder {
    pub observer: Arc<dyn Observer>,
    pub space: Arc<str>,
}

impl Recorder {
    pub fn note(&self, record: Record) {
        self.observer.observe(&self.space, record);
    }
}
