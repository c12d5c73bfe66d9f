//! What a criterion asks of the shared machinery: delivery, order, and waiting.

use crate::operation::order::{Delivery, Order};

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
