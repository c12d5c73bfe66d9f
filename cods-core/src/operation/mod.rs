//! An update or a transaction, encoded, as every replica receives it.

pub(crate) mod order;
pub(crate) mod versions;
pub(crate) mod writer_index;

use std::fmt;
use std::sync::atomic::AtomicU8;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use self::versions::Versions;
use crate::id::{OpId, Rank, Timestamp, WriterId};
use crate::limits::MAX_NAME;
use crate::value::payload::Payload;

/// About what an operation costs in memory besides its arguments, for the limits.
const OVERHEAD: usize = 160;

/// The name of the method that [sweeps](crate::spec::sweep) an object.
pub(crate) const SWEEP: &str = "cods::sweep";

/// An object's identity.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct ObjectKey {
    pub kind: Arc<str>,
    pub name: Arc<str>,
}

impl fmt::Display for ObjectKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}", self.kind, self.name)
    }
}

/// What an operation runs, by names that are stable across builds.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Action {
    Method {
        object: ObjectKey,
        version: u32,
        method: Box<str>,
    },
    Transaction {
        name: Box<str>,
        /// One of format 1 has none.
        versions: Option<Versions>,
    },
    /// The payload holds the updates.
    Batch,
    /// Changes nothing. Its commit shows that everything committed earlier has arrived.
    Barrier,
    Delete(ObjectKey),
}

impl Action {
    pub fn is_sweep(&self) -> bool {
        matches!(self, Self::Method { method, .. } if &**method == SWEEP)
    }

    pub fn names_fit(&self) -> bool {
        match self {
            Self::Method { object, method, .. } => {
                [&*object.kind, &*object.name, method].iter().all(|name| name.len() <= MAX_NAME)
            }
            Self::Delete(object) => object.kind.len().max(object.name.len()) <= MAX_NAME,
            Self::Transaction { name, versions } => {
                name.len() <= MAX_NAME && versions.iter().all(Versions::names_fit)
            }
            Self::Batch | Self::Barrier => true,
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Method { object, method, .. } => write!(f, "method `{method}` of {object}"),
            Self::Transaction { name, .. } => write!(f, "transaction `{name}`"),
            Self::Delete(object) => write!(f, "the deletion of {object}"),
            Self::Batch => f.write_str("a batch"),
            Self::Barrier => f.write_str("a barrier"),
        }
    }
}

/// An action, shared by its operations, with what one space of one node has worked out about it.
#[derive(Debug)]
pub(crate) struct Target {
    pub action: Action,
    /// The object's slot and the method's index, with the slot's own name, which keeps it from being freed.
    resolved: OnceLock<((u32, u32), Arc<str>)>,
    /// Where this node's own stream last put the target in its symbol table.
    pub symbol_hint: AtomicU8,
}

impl Target {
    pub fn new(action: Action) -> Arc<Self> {
        Arc::new(Self { action, resolved: OnceLock::new(), symbol_hint: AtomicU8::new(0) })
    }

    pub fn resolved(&self) -> Option<(usize, usize)> {
        self.resolved.get().map(|((slot, method), _)| (*slot as usize, *method as usize))
    }

    pub fn remember(&self, slot: usize, method: usize, name: &Arc<str>) {
        _ = self.resolved.set(((slot as u32, method as u32), name.clone()));
    }
}

/// The number that stands for a target in its writer's stream.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Symbol {
    pub number: u8,
    /// This operation gives the number its meaning, until another does.
    pub defines: bool,
}

/// The id and the timestamp that an operation had when it was first issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub id: OpId,
    pub timestamp: Timestamp,
}

/// What only some operations carry.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Extras {
    /// Operations to deliver first, besides the writer's previous one and what that needed.
    pub after: SmallVec<[OpId; 2]>,
    /// The author's clock, in microseconds since 1970, if the method takes a `Context`.
    pub time: Option<u64>,
    /// If a member issued it again after its eviction.
    pub origin: Option<Origin>,
}

impl Extras {
    #[inline]
    pub fn shared(self) -> Option<Arc<Self>> {
        (!self.after.is_empty() || self.time.is_some() || self.origin.is_some()).then(|| Arc::new(self))
    }
}

/// An update or a transaction, as a [`Criterion`](crate::Criterion) sees it: opaque, and cheap to
/// clone.
// Queues hold it by value, so a usual one is never allocated and lies next to its successor.
#[derive(Clone)]
pub struct Operation {
    /// Its place in its writer's stream.
    pub(crate) place: OpId,
    pub(crate) timestamp: Timestamp,
    pub(crate) target: Arc<Target>,
    pub(crate) symbol: Symbol,
    pub(crate) payload: Payload,
    pub(crate) extras: Option<Arc<Extras>>,
}

impl Operation {
    /// Its id.
    pub fn id(&self) -> OpId {
        self.first_place().id
    }

    pub(crate) fn first_place(&self) -> Origin {
        self.origin().unwrap_or(Origin { id: self.place, timestamp: self.timestamp })
    }

    /// Its Lamport time.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    pub(crate) fn place(&self) -> OpId {
        self.place
    }

    pub(crate) fn writer(&self) -> WriterId {
        self.place.writer
    }

    pub(crate) fn rank(&self) -> Rank {
        Rank(self.timestamp, self.place.writer)
    }

    pub(crate) fn action(&self) -> &Action {
        &self.target.action
    }

    #[inline]
    pub(crate) fn payload(&self) -> &[u8] {
        &self.payload
    }

    pub(crate) fn origin(&self) -> Option<Origin> {
        self.extras.as_ref()?.origin
    }

    pub(crate) fn time(&self) -> Option<u64> {
        self.extras.as_ref()?.time
    }

    /// The operations that it names as those to deliver first.
    pub(crate) fn causes(&self) -> &[OpId] {
        self.extras.as_ref().map_or(&[], |extras| &extras.after)
    }

    #[inline]
    pub(crate) fn weight(&self) -> usize {
        weight(self.payload.len())
    }
}

#[inline]
pub(crate) fn weight(payload_bytes: usize) -> usize {
    payload_bytes + OVERHEAD
}

impl fmt::Debug for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}: {}", self.id(), self.timestamp.0, self.action())
    }
}

/// An operation that has no place in a stream yet.
#[derive(Clone, Debug)]
pub(crate) struct Draft {
    pub target: Arc<Target>,
    pub payload: Payload,
    pub time: Option<u64>,
    pub origin: Option<Origin>,
}

impl Draft {
    pub fn barrier() -> Self {
        Self { target: Target::new(Action::Barrier), payload: Payload::default(), time: None, origin: None }
    }

    /// The same operation, to be issued again by another writer.
    pub fn again(operation: &Operation) -> Self {
        Self {
            target: operation.target.clone(),
            payload: operation.payload.clone(),
            time: operation.time(),
            origin: Some(operation.first_place()),
        }
    }
}

#[cfg(test)]
impl Operation {
    pub(crate) fn example(place: OpId, timestamp: u64, Draft { target, payload, .. }: Draft) -> Self {
        Self {
            place,
            timestamp: Timestamp(timestamp),
            target,
            symbol: Symbol::default(),
            payload,
            extras: None,
        }
    }
}
