//! Identifiers and logical time.

use std::cmp::Ordering;
use std::fmt;

use serde::{Deserialize, Serialize};

/// One run of one node. Operations are numbered by it.
///
/// A node draws a new one each time it starts, so no crash, restore or copy can reuse an [`OpId`] in a space.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct WriterId(#[serde(with = "postcard::fixint::be")] pub(crate) u64);

impl WriterId {
    /// Zero is kept for "nobody".
    pub(crate) fn draw(random: &mut fastrand::Rng) -> Self {
        Self(random.u64(1..))
    }
}

impl fmt::Display for WriterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Debug for WriterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Names one operation, for good, among those of its space. As text it is the writer, a dot and a
/// number.
///
/// ```
/// let id: cods::OpId = "00c0ffee00c0ffee.7".parse()?;
/// assert_eq!((id.writer(), id.to_string()), ("00c0ffee00c0ffee".parse()?, "00c0ffee00c0ffee.7".into()));
/// assert!(["7", "c0ffee.7", "00c0ffee00c0ffee.", "+0c0ffee00c0ffee.7"].iter().all(|text| text.parse::<cods::OpId>().is_err()));
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct OpId {
    pub(crate) writer: WriterId,
    /// Counts from 1, without gaps.
    pub(crate) seq: u64,
}

impl OpId {
    /// The run of the node that issued the operation.
    pub fn writer(self) -> WriterId {
        self.writer
    }
}

impl fmt::Display for OpId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.writer, self.seq)
    }
}

impl fmt::Debug for OpId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A reading of a space's Lamport clock. An operation's is above that of all its author had seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub(crate) u64);

impl Timestamp {
    /// The reading `ticks` earlier, or the first one.
    #[must_use]
    pub fn earlier_by(self, ticks: u64) -> Self {
        Self(self.0.saturating_sub(ticks))
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// The total order of tentative operations. It extends the causal order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Rank(pub Timestamp, pub WriterId);

impl Ord for Rank {
    /// As one number, which takes no branch.
    fn cmp(&self, other: &Self) -> Ordering {
        let number = |Self(timestamp, writer): &Self| u128::from(timestamp.0) << 64 | u128::from(writer.0);
        number(self).cmp(&number(other))
    }
}

impl PartialOrd for Rank {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Stands for a space's name in frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SpaceId(#[serde(with = "postcard::fixint::be")] pub u32);

/// A connection, or whatever else leads to one peer. The network chooses the numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Link(pub u64);
