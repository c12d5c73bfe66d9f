//! Strong causal consistency. A node applies updates as causal delivery brings them, so what it
//! has seen only grows at the end, and always includes the past of all it has seen.

use serde::{Deserialize, Serialize};

use crate::criterion::{Criterion, Delivery, Log, Operation, Order, Plan, WaitFree};

/// No node sees an update before those that its author had seen. Concurrent updates apply in any
/// order, so replicas may stay different for ever. It never waits.
///
/// ```
/// # use cods::{prelude::*, objects::Counter};
/// # let node = Sim::builder().build().node(0);
/// node.space::<Causal>().connect::<Counter>("visits").add(1).now()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Causal;

impl Criterion for Causal {
    const PLAN: Plan = Plan::wait_free(Delivery::Causal, Order::Arrival);

    fn name() -> String {
        "causal".into()
    }

    fn on_delivery(&mut self, log: &mut Log, operation: &Operation) {
        log.apply(operation);
    }
}

impl WaitFree for Causal {}
