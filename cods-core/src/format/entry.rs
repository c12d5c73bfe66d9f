//! The entries of a shared log, besides runs of operations.

use serde::{Deserialize, Serialize};

use super::group::Member;
use super::report::{Digests, Report};
use super::shapes::Shapes;
use crate::id::{SpaceId, WriterId};

/// The largest frame that is put together from pieces.
pub(crate) const MAX_PIECED_BYTES: usize = 1 << 30;
/// What a piece's own framing takes.
pub(crate) const PIECE_OVERHEAD: usize = 64;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Entry<'a> {
    /// The sender becomes a member. With a parent it is that writer's next run.
    Join {
        member: Member,
        replaces_namesakes: bool,
        abandoned: Vec<WriterId>,
        /// The id of the log that the sender reads. Another log can take the same appends.
        log: Option<u64>,
    },
    Close(Vec<WriterId>),
    Report(Report),
    Shapes(Shapes),
    Digests(SpaceId, Digests),
    /// A snapshot of one space, for members in a lower era.
    Correction(#[serde(with = "serde_bytes")] &'a [u8]),
    /// Part of a frame that is too large for one entry.
    Piece {
        message: u64,
        index: u64,
        is_last: bool,
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
    /// When its sender reads it back, it has read all that was in the log before it asked.
    Question(u64),
    /// The sender's wall clock, in milliseconds.
    Clock(ClockNotice),
}

/// A member's wall clock, in milliseconds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ClockNotice {
    pub millis: u64,
    /// The last readings of the members whose clocks were ahead of it.
    pub echoes: Vec<(WriterId, u64)>,
    /// It answers another's, and so gets no answer.
    pub is_answer: bool,
}
