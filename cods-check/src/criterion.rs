//! The criteria, and which implies which.

use std::fmt;
use std::str::FromStr;

use crate::Spec;

/// A consistency criterion. `Ord` only sorts them as in [`ALL`](Self::ALL): to compare their
/// strength, use [`implies`](Self::implies).
///
/// ```
/// use cods_check::Criterion;
///
/// let causal: Criterion = "causal".parse()?;
/// assert!(causal.implies(Criterion::Pipelined));
/// assert!(!causal.implies(Criterion::Eventual));
/// # Ok::<(), cods_check::UnknownName>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Criterion {
    /// Each process's results follow from its own calls alone.
    Local,
    /// Each process's queries follow from one order of some of the updates.
    StateLocality,
    /// Each final query follows from some order of all the updates.
    Validity,
    /// One state, reachable or not, gives all the final queries.
    Eventual,
    /// Calls that have seen the same updates agree on a state.
    StrongEventual,
    /// One order of all the updates gives all the final queries.
    Update,
    /// Each result follows from the updates seen, taken in one order common to all.
    StrongUpdate,
    /// [`Pipelined`](Self::Pipelined), object by object.
    Slow,
    /// Each process's results follow from one order of all the updates (PRAM).
    Pipelined,
    /// Each result follows from some order of the call's causal past.
    WeakCausal,
    /// Some order of each call's causal past gives its result and its process's earlier ones.
    Causal,
    /// [`Causal`](Self::Causal), and a process only ever extends its order.
    StrongCausal,
    /// Each result follows from the call's causal past, taken in one order common to all.
    CausalConvergence,
    /// [`Pipelined`](Self::Pipelined), and all put each read after a write of its value.
    /// For registers only.
    CausalMemory,
    /// [`Sequential`](Self::Sequential), object by object.
    Cache,
    /// One order of all the calls gives every result.
    Sequential,
    /// [`Sequential`](Self::Sequential), and no pure query fails.
    Serializable,
    /// [`Sequential`](Self::Sequential), in an order that respects real time.
    Linearizable,
}

impl Criterion {
    /// Every criterion, roughly from the weakest to the strongest.
    pub const ALL: &[Self] = &[
        Self::Local,
        Self::StateLocality,
        Self::Validity,
        Self::Eventual,
        Self::StrongEventual,
        Self::Update,
        Self::StrongUpdate,
        Self::Slow,
        Self::Pipelined,
        Self::WeakCausal,
        Self::Causal,
        Self::StrongCausal,
        Self::CausalConvergence,
        Self::CausalMemory,
        Self::Cache,
        Self::Sequential,
        Self::Serializable,
        Self::Linearizable,
    ];

    /// The name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::StateLocality => "state-locality",
            Self::Validity => "validity",
            Self::Eventual => "eventual",
            Self::StrongEventual => "strong-eventual",
            Self::Update => "update",
            Self::StrongUpdate => "strong-update",
            Self::Slow => "slow",
            Self::Pipelined => "pipelined",
            Self::WeakCausal => "weak-causal",
            Self::Causal => "causal",
            Self::StrongCausal => "strong-causal",
            Self::CausalConvergence => "causal-convergence",
            Self::CausalMemory => "causal-memory",
            Self::Cache => "cache",
            Self::Sequential => "sequential",
            Self::Serializable => "serializable",
            Self::Linearizable => "linearizable",
        }
    }

    /// Whether every history that satisfies `self` satisfies `other`, where both are defined.
    pub fn implies(self, other: Self) -> bool {
        self == other || self.next_weaker().iter().any(|weaker| weaker.implies(other))
    }

    /// Whether it is defined for this specification: `causal-memory` is for registers only.
    pub fn applies_to(self, spec: &impl Spec) -> bool {
        self != Self::CausalMemory || spec.is_memory()
    }

    fn next_weaker(self) -> &'static [Self] {
        use Criterion::*;
        match self {
            Linearizable | Serializable => &[Sequential],
            Sequential => &[StrongCausal, CausalConvergence, CausalMemory, Cache],
            StrongCausal => &[Causal],
            Causal => &[Pipelined, WeakCausal],
            CausalMemory => &[Pipelined],
            CausalConvergence => &[WeakCausal, StrongUpdate],
            StrongUpdate => &[Update, StrongEventual],
            Update => &[Eventual, Validity],
            Pipelined => &[StateLocality, Validity, Slow],
            StrongEventual => &[Eventual],
            WeakCausal => &[Validity],
            Cache => &[Slow],
            Local => &[StateLocality],
            StateLocality | Validity | Eventual | Slow => &[],
        }
    }
}

impl fmt::Display for Criterion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Criterion {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, UnknownName> {
        let all = Self::ALL.iter().copied();
        all.clone().find(|c| c.name() == name).ok_or_else(|| UnknownName {
            name: name.to_owned(),
            known: all.map(Self::name).collect::<Vec<_>>().join(", "),
        })
    }
}

/// A name that is not that of a [`Criterion`] or a [`Model`](crate::Model).
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{name}` is not one of: {known}")]
pub struct UnknownName {
    pub(crate) name: String,
    pub(crate) known: String,
}
