//! The answer of a check.

use std::fmt;

/// Whether a history satisfies a criterion.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[must_use]
pub enum Verdict {
    /// It does.
    Holds,
    /// It does not.
    Violated,
    /// The search could not tell.
    Undecided(Limit),
}

/// What left a verdict undecided.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Limit {
    /// The timeout passed.
    Time,
    /// The memory budget was used up.
    Memory,
    /// [`Spec::some_state_gives`](crate::Spec::some_state_gives) could not tell, or the criterion is `causal-memory` and the
    /// objects are not registers.
    Specification,
}

impl Verdict {
    /// Whether the criterion holds, or `None` if undecided.
    pub fn decided(self) -> Option<bool> {
        match self {
            Self::Holds => Some(true),
            Self::Violated => Some(false),
            Self::Undecided(_) => None,
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Holds => "holds",
            Self::Violated => "violated",
            Self::Undecided(Limit::Time) => "undecided (out of time)",
            Self::Undecided(Limit::Memory) => "undecided (out of memory)",
            Self::Undecided(Limit::Specification) => "undecided (the specification cannot tell)",
        })
    }
}
