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
/// # use cods_core::Error;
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
    #[error("the operation panicked and had no effect: {0}")]
    Panicked(String),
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
        /// The field of `Limits`.
        name: &'static str,
        /// Its value.
        limit: usize,
        /// What the call would have brought it to.
        needed: usize,
        /// What to do about it.
        advice: &'static str,
    },
    /// The program or its configuration is at fault.
    #[error("{0}")]
    Invalid(String),
    /// The space holds something that this program cannot interpret.
    #[error("the space is paused: {0}")]
    Paused(String),
    /// The store could not be opened or written.
    #[error("store: {0}")]
    Store(String),
    /// The network could not be set up, or broke its promises.
    #[error("network: {0}")]
    Network(String),
    /// Going on would mix histories that do not belong together.
    #[error("refused: {0}")]
    Refused(String),
    /// A wait that is no operation, such as `flush`, reached its deadline.
    #[error("timed out waiting for {0}")]
    TimedOut(String),
    /// The node has shut down, crashed or left its group.
    #[error("the node has stopped")]
    Stopped,
}

/// The message, since this is what `main` and `unwrap` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
