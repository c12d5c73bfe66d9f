//! Strong update consistency, by UC∞. Every node reads the updates that it has in Lamport order,
//! so two nodes with the same updates are in the same state. A stable prefix can never change, and
//! is folded.

use serde::{Deserialize, Serialize};

use crate::criterion::{Criterion, Delivery, Log, Operation, Order, Plan, Timestamp, WaitFree};

/// Replicas that have the same updates are in the same state: the one that a single order of them
/// gives. A late update is put in its place, and later ones run again. It never waits.
///
/// ```
/// # use cods::{prelude::*, objects::Counter};
/// # let node = Sim::builder().build().node(0);
/// node.space::<StrongUpdate>().connect::<Counter>("visits").add(1).now()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StrongUpdate;

impl Criterion for StrongUpdate {
    const PLAN: Plan = Plan::wait_free(Delivery::Fifo, Order::Timestamp);

    fn name() -> String {
        "strong-update".into()
    }

    fn on_delivery(&mut self, log: &mut Log, operation: &Operation) {
        log.insert(operation);
    }

    fn on_stable(&mut self, log: &mut Log, timestamp: Timestamp) {
        log.apply_through(timestamp);
    }
}

impl WaitFree for StrongUpdate {}
