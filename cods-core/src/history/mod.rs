//! Histories for the checker: a node's calls, their results, and what each call saw.

pub(crate) mod model;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use crate::id::{OpId, Timestamp, WriterId};
use crate::operation::{Action, Draft};
use crate::spec::kind::Kind;
use crate::spec::view::Read;

/// Receives a node's records. It runs under the node's lock, so it must be quick and must not use
/// a handle.
pub trait Observer: Send + Sync + 'static {
    /// Takes one record of a space, from the node of that name.
    fn observe(&self, node: &str, space: &str, record: Record);
}

/// A call, numbered in its node's program order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId {
    /// The run of the node that made it.
    pub writer: WriterId,
    /// Its number in that run and space.
    pub number: u64,
}

/// A method or a transaction with its arguments, or a view with what it read. A view has the action of a barrier.
#[derive(Clone)]
pub struct Invocation {
    pub(crate) action: Action,
    pub(crate) payload: Vec<u8>,
    /// The types that it names, which generic types need in order to be found.
    pub(crate) kinds: Vec<&'static Kind>,
    pub(crate) time: Option<u64>,
    pub(crate) timestamp: Timestamp,
}

impl Invocation {
    pub(crate) fn of(draft: &Draft, kinds: &[&'static Kind]) -> Self {
        Self {
            action: draft.target.action.clone(),
            payload: draft.payload.to_vec(),
            kinds: kinds.to_vec(),
            time: draft.time,
            timestamp: Timestamp(0),
        }
    }

    pub(crate) fn of_view(reads: &[(&'static Kind, Read)]) -> Self {
        let named = Vec::from_iter(reads.iter().map(|(kind, read)| (&*kind.name, read)));
        let mut kinds = Vec::from_iter(reads.iter().map(|(kind, _)| *kind));
        kinds.dedup_by_key(|kind| kind.type_id);
        Self {
            action: Action::Barrier,
            payload: crate::format::to_bytes(&named),
            kinds,
            time: None,
            timestamp: Timestamp(0),
        }
    }

    /// What it read, if it is a view.
    pub(crate) fn reads(&self) -> Option<Vec<(&'static Kind, Read)>> {
        let named = || crate::format::from_bytes::<Vec<(&str, Read)>>(&self.payload).unwrap_or_default();
        let typed = |(name, read)| Some((*self.kinds.iter().find(|kind| &*kind.name == name)?, read));
        (self.action == Action::Barrier).then(|| named().into_iter().filter_map(typed).collect())
    }

    /// It has become an operation with this timestamp.
    pub fn set_timestamp(&mut self, timestamp: Timestamp) {
        self.timestamp = timestamp;
    }

    /// About how many bytes it holds.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.payload.len()
    }
}

impl PartialEq for Invocation {
    fn eq(&self, other: &Self) -> bool {
        (&self.action, &self.payload, self.time, self.timestamp)
            == (&other.action, &other.payload, other.time, other.timestamp)
    }
}

impl Eq for Invocation {}

impl Hash for Invocation {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (&self.action, &self.payload, self.time).hash(hasher);
    }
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
    /// The call, a view, has read this.
    Viewed(CallId, Invocation),
    /// The call became this operation.
    Issued(CallId, OpId, Timestamp),
    /// From this reading of its node's clock on, the caller of this update is told that its outcome
    /// is unknown.
    Due(CallId, Duration),
    /// The query is being answered, at this reading of its node's clock.
    Answering(CallId, Duration),
    /// The node has started, and runs this space from now on.
    Started,
    /// The node has replaced its objects by those of its store or of a snapshot.
    Loaded,
    /// The node has become a member. If it made calls before, its group had evicted it.
    Admitted,
    /// The node has issued this operation again, at another place, since its group had evicted it.
    Reissued(OpId),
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

/// The name under which the strong calls of a space are recorded, if it has weak ones too.
pub fn strong_space(space: &str) -> String {
    format!("{space}, strong calls")
}

/// Which history a record belongs to, in a space that has two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Strength {
    Usual,
    /// That of settled results and `latest` queries.
    Strong,
    Both,
}

/// One space's line to the observer.
#[derive(Clone)]
pub(crate) struct Recorder {
    observer: Arc<dyn Observer>,
    node: Arc<str>,
    space: Arc<str>,
    strong_space: Option<Arc<str>>,
}

impl Recorder {
    pub fn new(observer: Arc<dyn Observer>, node: &str, space: &str, has_strong_calls: bool) -> Self {
        let strong_space = has_strong_calls.then(|| strong_space(space).into());
        Self { observer, node: node.into(), space: space.into(), strong_space }
    }

    /// Whether it keeps a second history.
    pub fn has_strong_calls(&self) -> bool {
        self.strong_space.is_some()
    }

    pub fn note(&self, strength: Strength, record: Record) {
        let strong = self.strong_space.as_ref().filter(|_| strength != Strength::Usual);
        strong.inspect(|space| self.observer.observe(&self.node, space, record.clone()));
        if strong.is_none() || strength == Strength::Both {
            self.observer.observe(&self.node, &self.space, record);
        }
    }
}
