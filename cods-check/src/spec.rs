//! Sequential specifications.

use std::fmt::Display;
use std::hash::Hash;

/// How an object, or a composition of objects, behaves when it is called sequentially.
///
/// Every method must be deterministic, and the verdicts are only as true as the answers of
/// [`kind`](Self::kind) and [`object`](Self::object).
///
/// ```
/// use cods_check::{Criterion, History, Kind, Spec, Verdict, check};
///
/// /// Hands out the numbers 1, 2, 3...
/// struct Tickets;
///
/// impl Spec for Tickets {
///     type State = u32;
///     type Op = &'static str;
///     type Output = u32;
///
///     fn initial(&self) -> u32 { 0 }
///     fn kind(&self, _: &Self::Op) -> Kind { Kind::Update }
///     fn apply(&self, last: &mut u32, _: &Self::Op) -> u32 { *last += 1; *last }
/// }
///
/// let mut history = History::new(Tickets);
/// history.record("alice", "take", 1)?;
/// history.record("bob", "take", 1)?;
/// assert_eq!(check(&history, Criterion::Causal), Verdict::Holds);
/// assert_eq!(check(&history, Criterion::Sequential), Verdict::Violated);
/// # Ok::<(), cods_check::HistoryError>(())
/// ```
pub trait Spec {
    /// The state of the whole composition. The bytes that it hashes are taken for its size.
    type State: Clone + Eq + Hash;
    /// An operation, with its arguments and the object that it addresses.
    type Op: Eq + Hash + Display;
    /// What an operation returns.
    type Output: Eq + Hash + Display;

    /// The state before any update.
    fn initial(&self) -> Self::State;

    /// Runs an operation.
    fn apply(&self, state: &mut Self::State, op: &Self::Op) -> Self::Output;

    /// Whether `op` is a query or an update.
    fn kind(&self, op: &Self::Op) -> Kind;

    /// Runs a [`Kind::Query`]. Override it to spare the clone of the state.
    fn query(&self, state: &Self::State, op: &Self::Op) -> Self::Output {
        self.apply(&mut state.clone(), op)
    }

    /// The name of the only object that `op` reads or changes, or `None` for a transaction, which
    /// may touch any.
    ///
    /// One transaction makes the whole history count as a single object: nothing is split, and
    /// `cache` and `slow` are then `sequential` and `pipelined`.
    fn object<'op>(&self, op: &'op Self::Op) -> Option<&'op str> {
        let _ = op;
        None
    }

    /// Whether some one state, reachable or not, gives all these results. They concern one object.
    ///
    /// Only `eventual` and `strong-eventual` ask. On `None`, the checker still sees that one
    /// operation cannot have two results, and still concludes from a stronger criterion that
    /// holds; otherwise the verdict is undecided.
    fn some_state_gives(&self, results: &[(&Self::Op, &Self::Output)]) -> Option<bool> {
        let _ = results;
        None
    }

    /// Whether `op` is sure not to return `output` in `state`, nor after any further updates other
    /// than [`Kind::Overwrite`]s: a text that is only appended to never loses its start.
    ///
    /// It only shortens searches, and `false` is always safe.
    fn rules_out(&self, state: &Self::State, op: &Self::Op, output: &Self::Output) -> bool {
        let _ = (state, op, output);
        false
    }

    /// Whether every object is a register, the only case in which `causal-memory` is defined.
    fn is_memory(&self) -> bool {
        false
    }
}

/// What an operation does with the state.
///
/// [`Update`](Self::Update) is true of any operation that is not a query. The two narrower kinds
/// only shorten searches.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// A pure query: it never changes the state.
    Query,
    /// It may change the state, and its result may depend on the state.
    Update,
    /// An update that returns the same in every state.
    PureUpdate,
    /// A pure update that leaves its object in the same state, whatever it was before.
    Overwrite,
}

impl Kind {
    pub(crate) fn is_update(self) -> bool {
        self != Self::Query
    }

    /// Whether the result says something about the state.
    pub(crate) fn observes(self) -> bool {
        matches!(self, Self::Query | Self::Update)
    }
}
