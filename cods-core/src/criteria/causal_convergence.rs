//! Causal convergence: UC∞ over causal delivery. Lamport order extends the causal order, and what
//! a node has is always causally closed.

use serde::{Deserialize, Serialize};

use crate::criterion::{Criterion, Delivery, Log, Operation, Order, Plan, Timestamp, WaitFree};

/// Replicas converge, and no node sees an update before those that its author had seen. It never
/// waits, and is the usual choice among the criteria that do not.
///
/// ```
/// # use cods::{prelude::*, objects::Counter};
/// # let node = Sim::builder().build().node(0);
/// node.space::<CausalConvergence>().connect::<Counter>("visits").add(1).now()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CausalConvergence;

impl Criterion for CausalConvergence {
    const PLAN: Plan = Plan::wait_free(Delivery::Causal, Order::Timestamp);

    fn name() -> String {
        "causal-convergence".into()
    }

    fn on_delivery(&mut self, log: &mut Log, operation: &Operation) {
        log.insert(operation);
    }

    fn on_stable(&mut self, log: &mut Log, timestamp: Timestamp) {
        log.apply_through(timestamp);
    }
}

impl WaitFree for CausalConvergence {}
