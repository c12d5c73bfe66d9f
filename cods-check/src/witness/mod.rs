//! Witnesses: what each call of a run saw, so that the run can be verified without a search.

mod arbitration;
mod replay;
mod sessions;
mod verifier;

use std::fmt;

use foldhash::HashMap;

use crate::{CallId, Criterion};

pub use verifier::verify;

/// For each call of a history, the updates that it saw, in the order in which they were applied.
///
/// Views are kept as a prefix tree: one that extends another costs only its last update.
///
/// ```
/// use cods_check::{Criterion, History, Model, Value, View, Witness, verify};
///
/// let model = Model::Counter;
/// let (mut history, mut witness) = (History::new(model), Witness::new());
///
/// let add = history.record("a", model.op("add", 5)?, Value::Null)?;
/// witness.saw(add, View::EMPTY);
/// let after_add = witness.extend(View::EMPTY, add);
///
/// let early = history.record("b", model.op("read", ())?, Value::from(0))?;
/// witness.saw(early, View::EMPTY);
/// let late = history.record("b", model.op("read", ())?, Value::from(5))?;
/// witness.saw(late, after_add);
///
/// verify(&history, &witness, Criterion::Sequential)?;
/// let refusal = verify(&history, &witness, Criterion::Linearizable).unwrap_err();
/// assert_eq!(refusal.call, Some(early));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct Witness {
    /// View `n + 1` is `links[n]`. A parent always has a smaller number.
    links: Vec<Link>,
    children: HashMap<(View, CallId), View>,
    views: Vec<Option<View>>,
    order: Option<Vec<CallId>>,
}

#[derive(Debug, Clone, Copy)]
struct Link {
    parent: View,
    update: CallId,
    length: u32,
}

/// A sequence of updates in a [`Witness`]. Equal sequences are equal views.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct View(u32);

impl View {
    /// No update: the initial state.
    pub const EMPTY: Self = Self(0);

    fn index(self) -> usize {
        self.0 as usize
    }
}

impl Witness {
    /// A witness that says nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// The updates of `view`, then `update`.
    ///
    /// # Panics
    ///
    /// If `view` is from another witness, and beyond this one's.
    pub fn extend(&mut self, view: View, update: CallId) -> View {
        let length = self.length(view) + 1;
        *self.children.entry((view, update)).or_insert_with(|| {
            self.links.push(Link { parent: view, update, length });
            View(self.links.len() as u32)
        })
    }

    /// Says that the result of `call` came from the state after `view`, which for an update
    /// excludes the update itself. This replaces what was said of the call before.
    ///
    /// Only calls that completed with `ok` need a view.
    pub fn saw(&mut self, call: CallId, view: View) {
        if self.views.len() <= call.index() {
            self.views.resize(call.index() + 1, None);
        }
        self.views[call.index()] = Some(view);
    }

    /// Gives the one order of all the updates that took effect, for the criteria that ask for one.
    /// Without it, the longest view stands for it.
    pub fn set_order(&mut self, updates: impl IntoIterator<Item = CallId>) {
        self.order = Some(updates.into_iter().collect());
    }

    /// The view given for `call`.
    pub fn view(&self, call: CallId) -> Option<View> {
        self.views.get(call.index()).copied().flatten().filter(|v| v.index() <= self.links.len())
    }

    /// The updates of `view`, in order.
    pub fn updates(&self, mut view: View) -> Vec<CallId> {
        let mut updates = Vec::new();
        while let Some(link) = self.link(view) {
            updates.push(link.update);
            view = link.parent;
        }
        updates.reverse();
        updates
    }

    fn link(&self, view: View) -> Option<Link> {
        view.index().checked_sub(1).map(|index| self.links[index])
    }

    fn length(&self, view: View) -> u32 {
        self.link(view).map_or(0, |link| link.length)
    }
}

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
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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
struct Fault(Flaw, Option<CallId>, Option<CallId>);

/// Passes if `sound`, and otherwise blames `call`.
fn require(sound: bool, flaw: Flaw, call: CallId) -> Result<(), Fault> {
    if sound { Ok(()) } else { Err(Fault(flaw, Some(call), None)) }
}

/// Passes unless there is a `culprit`.
fn forbid(culprit: Option<CallId>, flaw: Flaw, call: CallId) -> Result<(), Fault> {
    culprit.map_or(Ok(()), |other| Err(Fault(flaw, Some(call), Some(other))))
}
