//! How a space's operations are delivered and ordered.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::id::{SpaceId, WriterId};

/// In which order a criterion is given operations. Each comes exactly once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// Each writer's in the order it issued them.
    Fifo,
    /// Each after all that its author had received.
    Causal,
}

/// What decides an operation's final place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Order {
    /// The node alone. Nothing is sent.
    Local,
    /// Each replica for itself, so replicas need not converge.
    Arrival,
    /// Its timestamp. The criterion hears when one is stable.
    Timestamp,
    /// As `Timestamp`, but replicas may depart from it. Then all take over the state of the one
    /// with the highest [`Era`].
    Corrected,
    /// The group's commit order. The criterion hears of each commit.
    Commit,
}

impl Order {
    pub(crate) fn has_stability(self) -> bool {
        matches!(self, Self::Timestamp | Self::Corrected)
    }

    pub(crate) fn converges(self) -> bool {
        !matches!(self, Self::Local | Self::Arrival)
    }
}

/// Under [`Order::Corrected`], names the last departure from timestamp order in a state's past.
///
/// Replicas with equal eras and the same operations must have equal states.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Era {
    pub(crate) departures: u64,
    pub(crate) leader: WriterId,
}

impl Era {
    /// An era that is higher than this one, and that only `leader` can start.
    #[must_use]
    pub fn next(self, leader: WriterId) -> Self {
        Self { departures: self.departures.saturating_add(1), leader }
    }
}

/// All that a node must know to keep, relay and commit a space that it does not use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Descriptor {
    pub name: String,
    pub order: Order,
}

impl Descriptor {
    pub fn id(&self) -> SpaceId {
        SpaceId(xxh3_64(self.name.as_bytes()) as u32)
    }
}
