//! Why a witness is refused.

use std::fmt;

use crate::{CallId, Criterion, History, Spec};

/// Why a witness does not show that a criterion holds. Another witness still might.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub struct Refusal {
    /// The criterion asked for.
    pub criterion: Criterion,
    /// What is wrong.
    pub flaw: Flaw,
    /// The call of which it is said, if there is one.
    pub call: Option<CallId>,
    /// The other call that the flaw speaks of, if any.
    pub other: Option<CallId>,
    details: String,
}

/// The part of a criterion's definition that a witness fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Flaw {
    /// Witnesses are not verified for this criterion.
    Unsupported,
    /// A call that returned has no view.
    NoView,
    /// A view or the order lists a query, a failed call or a call of another history.
    NotAnUpdate,
    /// A view or the order lists an update twice.
    Repeated,
    /// The view does not give the call's result.
    WrongResult,
    /// A call does not see an update that its process had made or seen.
    Forgotten,
    /// A call's view does not start with what its process had applied.
    Reordered,
    /// An update is seen by itself, or by an earlier call of its process.
    SeenTooEarly,
    /// Under `local`, a call sees another process's update.
    NotLocal,
    /// An update is applied without, or before, one that must precede it.
    MissingCause,
    /// A final query or the order leaves out an update that took effect.
    Incomplete,
    /// A view, or a call's place, contradicts the one order of the updates.
    AgainstOrder,
    /// A call is ordered before one that had returned when it was invoked.
    AgainstRealTime,
    /// Under `serializable`, a pure query failed.
    FailedQuery,
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unsupported => "it cannot be verified from a witness; verify a stronger criterion",
            Self::NoView => "a call has no view",
            Self::NotAnUpdate => "it lists a call that is not an update that can have taken effect",
            Self::Repeated => "an update is applied twice",
            Self::WrongResult => "what a call saw does not give its result",
            Self::Forgotten => "a call misses an update that its process had made or seen",
            Self::Reordered => "a call's view does not extend what its process had applied",
            Self::SeenTooEarly => "an update is seen by its own process before it is made",
            Self::NotLocal => "a call sees another process's update",
            Self::MissingCause => "an update is applied without one that must precede it",
            Self::Incomplete => "a final query or the order leaves out an update",
            Self::AgainstOrder => "a call is out of place in the one order of the updates",
            Self::AgainstRealTime => "a call is ordered before one that had already returned",
            Self::FailedQuery => "a pure query failed",
        })
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the witness does not show {}: {}{}", self.criterion, self.flaw, self.details)
    }
}

/// A flaw, the call of which it is said, and the other call that it speaks of.
pub(super) struct Fault(pub Flaw, pub Option<CallId>, pub Option<CallId>);

impl Fault {
    pub fn into_refusal<S: Spec>(self, history: &History<S>, criterion: Criterion) -> Refusal {
        let Self(flaw, call, other) = self;
        let known = call.into_iter().chain(other).filter(|id| id.index() < history.calls().len());
        let details = known.map(|id| format!("\n  {}", history.describe(id))).collect();
        Refusal { criterion, flaw, call, other, details }
    }
}

/// Passes if `sound`, and otherwise blames `call`.
pub(super) fn require(sound: bool, flaw: Flaw, call: CallId) -> Result<(), Fault> {
    if sound { Ok(()) } else { Err(Fault(flaw, Some(call), None)) }
}

/// Passes unless there is a `culprit`.
pub(super) fn forbid(culprit: Option<CallId>, flaw: Flaw, call: CallId) -> Result<(), Fault> {
    culprit.map_or(Ok(()), |other| Err(Fault(flaw, Some(call), Some(other))))
}
