//! What a criterion asks of the shared machinery: delivery, order, and waiting.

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

/// When an update returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Updates {
    /// At once, with its result as the last tentative operation.
    AtOnce,
    /// When it has its final place.
    WhenFinal,
    /// As `WhenFinal`, but it is issued only after a barrier has shown that the commit order can
    /// be reached. If that takes until the deadline, it aborts.
    WhenFinalOrAborted,
}

/// When a query is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Queries {
    /// At once.
    AtOnce,
    /// When this node's earlier updates of the same object are final.
    AfterOwnUpdatesOfObject,
    /// When this node's earlier updates are final.
    AfterOwnUpdates,
    /// When this node's earlier updates have returned, whatever they returned. It never fails.
    AfterOwnUpdatesReturn,
    /// When everything committed before the call has arrived.
    AfterBarrier,
}

/// A criterion's choice of delivery, order and waiting.
///
/// ```
/// use cods::criterion::{Delivery, Order, Plan, Queries, Updates};
///
/// const WEAK: Plan = Plan::wait_free(Delivery::Causal, Order::Timestamp);
/// const STRONG: Plan = Plan::committed(Updates::WhenFinal, Queries::AfterOwnUpdates);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    pub(crate) delivery: Delivery,
    pub(crate) order: Order,
    pub(crate) updates: Updates,
    pub(crate) queries: Queries,
}

impl Plan {
    /// No call ever waits.
    pub const fn wait_free(delivery: Delivery, order: Order) -> Self {
        Self { delivery, order, updates: Updates::AtOnce, queries: Queries::AtOnce }
    }

    /// Operations follow the commit order, and calls wait for it.
    pub const fn committed(updates: Updates, queries: Queries) -> Self {
        // An update that is applied before its commit can be a cause of later ones.
        let delivery = if matches!(updates, Updates::AtOnce) { Delivery::Causal } else { Delivery::Fifo };
        Self { delivery, order: Order::Commit, updates, queries }
    }

    pub(crate) const fn is_wait_free(self) -> bool {
        matches!((self.updates, self.queries), (Updates::AtOnce, Queries::AtOnce))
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
