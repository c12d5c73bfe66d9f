//! What can go wrong with a recording.

use std::io;

/// Why there is no recording, or no file of it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// The recorder stopped at its limit.
    #[error("the recorder stopped at its limit of {limit} bytes: record less, or use `Recorder::with_limit`")]
    #[non_exhaustive]
    Full {
        /// In bytes.
        limit: usize,
    },
    /// A call saw an update that the recorder did not.
    #[error(
        "a call of `{node}` saw an update that was not recorded: give one recorder to every node, from the group's first start"
    )]
    #[non_exhaustive]
    Unrecorded {
        /// The node that made the call.
        node: String,
    },
    /// The `cods-check` command has no model for these calls.
    #[error("{reason}: judge this recording with the library")]
    #[non_exhaustive]
    NoModel {
        /// Which call, and what it lacks.
        reason: String,
    },
    /// The file could not be written.
    #[error("the history could not be written")]
    Io(#[from] io::Error),
}
