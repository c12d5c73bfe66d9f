//! What can go wrong with a recording.

use std::io;

/// Why there is no recording, or no file of it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// The recorder stopped at its limit.
    #[error("the recorder stopped at its limit of {0} bytes: record less, or use `Recorder::with_limit`")]
    Full(usize),
    /// A call saw an update that the recorder did not.
    #[error(
        "a call of `{0}` saw an update that was not recorded: give one recorder to every node, from the group's first start"
    )]
    Unrecorded(String),
    /// The `cods-check` command has no model for these calls.
    #[error("{0}: judge this recording with the library")]
    NoModel(String),
    /// The file could not be written.
    #[error("the history could not be written: {0}")]
    Io(#[from] io::Error),
}
