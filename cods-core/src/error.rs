//! What a call can fail with.

use std::fmt;

use crate::id::OpId;

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call gave no result.
///
/// Only after [`Unknown`](Self::Unknown) and [`ResultLost`](Self::ResultLost) can an update that
/// returned an error have had an effect. An error from `flush` or `replicated` says nothing about
/// the updates before it.
///
/// ```
/// use cods::Error;
///
/// fn safe_to_retry(error: &Error) -> bool {
///     !matches!(error, Error::Unknown { .. } | Error::ResultLost { .. })
/// }
/// # assert!(safe_to_retry(&Error::Stopped));
/// ```
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The call has had no effect, and never will.
    #[error("aborted: {reason}")]
    #[non_exhaustive]
    Aborted {
        /// What it waited for in vain.
        reason: String,
    },
    /// The update was issued and may still take effect. `Space::outcome` tells when it has.
    #[error("the outcome of operation {id} is unknown: {reason}")]
    #[non_exhaustive]
    Unknown {
        /// The operation to ask about.
        id: OpId,
        /// What it waited for in vain.
        reason: String,
    },
    /// The update has its final place, but this node learnt that from a snapshot, which holds
    /// states and not results.
    #[error("operation {id} has its final place, but its result is not known here")]
    #[non_exhaustive]
    ResultLost {
        /// The operation.
        id: OpId,
    },
    /// The method or transaction panicked, and so had no effect.
    #[error("the operation panicked and had no effect: {reason}")]
    #[non_exhaustive]
    Panicked {
        /// The panic's message.
        reason: String,
    },
    /// A handle was used inside an update, a query or a transaction.
    #[error(
        "a handle cannot be used inside an update, query or transaction: \
         reach other objects through a transaction's `Tx`, or a batch's `on`"
    )]
    Reentrant,
    /// The call would pass one of the node's [`Limits`](crate::Limits).
    #[error("the limit `{name}` is {limit}, and this call needs {needed}: {advice}")]
    #[non_exhaustive]
    Limit {
        /// The field of `Limits`, or `max_bytes` for the storage on NATS.
        name: &'static str,
        /// Its value.
        limit: usize,
        /// What the call would have brought it to.
        needed: usize,
        /// What to do about it.
        advice: &'static str,
    },
    /// The program or its configuration is at fault.
    #[error("{reason}")]
    #[non_exhaustive]
    Invalid {
        /// What is wrong.
        reason: String,
    },
    /// The space holds something that this program cannot interpret, or that keeps killing it.
    #[error("the space is paused: {reason}")]
    #[non_exhaustive]
    Paused {
        /// What it is, and what to do.
        reason: String,
    },
    /// The store could not be opened or written.
    #[error("store: {reason}")]
    #[non_exhaustive]
    Store {
        /// The store, and what happened to it.
        reason: String,
    },
    /// The network could not be set up, or broke its promises.
    #[error("network: {reason}")]
    #[non_exhaustive]
    Network {
        /// What happened.
        reason: String,
    },
    /// Going on would mix histories that do not belong together.
    #[error("refused: {reason}")]
    #[non_exhaustive]
    Refused {
        /// Who refuses whom, and why.
        reason: String,
    },
    /// A wait that is no operation, such as `flush`, reached its deadline.
    #[error("timed out waiting for {reason}")]
    #[non_exhaustive]
    TimedOut {
        /// What it waited for in vain.
        reason: String,
    },
    /// The node has shut down, crashed or left its group.
    #[error("the node has stopped")]
    Stopped,
}

impl Error {
    /// An [`Error::Invalid`] with your own reason, for a closure given to [`prepare`](crate::Handle::prepare).
    pub fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid { reason: reason.into() }
    }
}

/// For the other CODS crates. These are no part of the stable API.
#[doc(hidden)]
impl Error {
    pub fn panicked(reason: impl Into<String>) -> Self {
        Self::Panicked { reason: reason.into() }
    }

    pub fn paused(reason: impl Into<String>) -> Self {
        Self::Paused { reason: reason.into() }
    }

    pub fn store(reason: impl Into<String>) -> Self {
        Self::Store { reason: reason.into() }
    }

    pub fn network(reason: impl Into<String>) -> Self {
        Self::Network { reason: reason.into() }
    }

    pub fn refused(reason: impl Into<String>) -> Self {
        Self::Refused { reason: reason.into() }
    }

    pub fn timed_out(reason: impl Into<String>) -> Self {
        Self::TimedOut { reason: reason.into() }
    }
}

impl Error {
    pub(crate) fn voided(id: OpId) -> Self {
        Self::Aborted { reason: format!("operation {id} has been voided") }
    }

    /// Its variant's name, for a metric.
    pub(crate) fn label(&self) -> &'static str {
        match self {
            Self::Aborted { .. } => "aborted",
            Self::Unknown { .. } => "unknown",
            Self::ResultLost { .. } => "result_lost",
            Self::Panicked { .. } => "panicked",
            Self::Reentrant => "reentrant",
            Self::Limit { .. } => "limit",
            Self::Invalid { .. } => "invalid",
            Self::Paused { .. } => "paused",
            Self::Store { .. } => "store",
            Self::Network { .. } => "network",
            Self::Refused { .. } => "refused",
            Self::TimedOut { .. } => "timed_out",
            Self::Stopped => "stopped",
        }
    }
}

/// The message, since this is what `main` and `unwrap` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
