//! What an exploration finds.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::Criterion;

/// A run that went wrong, shrunk to the steps that matter. Both `Display` and `Debug` tell its story,
/// so `unwrap` does too.
///
/// ```
/// use cods::{objects::Queue, prelude::*};
/// use cods_check::{Cause, Criterion, Explorer};
///
/// let failure = Explorer::<Causal>::new()
///     .operation("push", async |space, random| space.connect::<Queue<u8>>("q").push(random.range(0..99)).await)
///     .operation("pop", async |space, _| space.connect::<Queue<u8>>("q").pop().await)
///     .promises(Criterion::Linearizable)
///     .run()
///     .unwrap_err();
/// assert_eq!(failure.cause, Cause::Violated(Criterion::Linearizable));
/// assert!(failure.story.len() < 5, "{failure}");
/// ```
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// The seed that gives this failure again.
    pub seed: u64,
    /// What kind of thing went wrong.
    pub cause: Cause,
    /// The calls and the states that show it.
    pub details: String,
    /// What was done, a line for each step.
    pub story: Vec<String>,
}

/// The kinds of [`Failure`].
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// The invariant of this name does not hold in a state that a node reached.
    Invariant(String),
    /// The history violates this criterion.
    Violated(Criterion),
    /// What the calls saw does not show that this criterion holds, and no search was made or a
    /// short one could not tell.
    Undecided(Criterion),
    /// A call gave different states or results from equal states.
    Nondeterministic,
    /// A query changed its object.
    MutatingQuery,
    /// A state does not survive serialization.
    Serialization,
    /// A `commutes`, `key` or `overwrites` hint is false.
    FalseHint,
    /// An operation or an invariant panicked, as a failed assertion does.
    Panicked,
    /// A call failed in a way that no fault explains, or the group did not recover.
    Malfunction,
}

/// A failure, before it has a story.
pub(super) struct Finding {
    pub cause: Cause,
    pub details: String,
}

impl Cause {
    pub(super) fn with(self, details: impl fmt::Display) -> Finding {
        Finding { cause: self, details: details.to_string() }
    }
}

/// Runs a user's code, whose panic is a finding.
pub(super) fn guarded<T>(work: impl FnOnce() -> T) -> Result<T, Finding> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        Cause::Panicked.with(text.or_else(|| payload.downcast_ref().copied()).unwrap_or("(no message)"))
    })
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Invariant(name) => write!(f, "the invariant {name:?} is broken"),
            Self::Violated(criterion) => write!(f, "`{criterion}` is violated"),
            Self::Undecided(criterion) => write!(f, "`{criterion}` could not be shown to hold"),
            Self::Nondeterministic => f.write_str("a call is not deterministic"),
            Self::MutatingQuery => f.write_str("a query changes its object"),
            Self::Serialization => f.write_str("a state does not survive serialization"),
            Self::FalseHint => f.write_str("a hint is false"),
            Self::Panicked => f.write_str("the run panicked"),
            Self::Malfunction => f.write_str("a call or the group has failed, and no fault explains it"),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, cause, details, story } = self;
        writeln!(f, "{cause}")?;
        story.iter().zip(1..).try_for_each(|(line, number)| writeln!(f, "{number:4}. {line}"))?;
        write!(f, "{details}\nreplay it with `.seeds({seed}..{})`", seed + 1)
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Failure {}
