//! Local consistency: a node applies its own updates, and hears of no others.

use serde::{Deserialize, Serialize};

use crate::criterion::{Criterion, Delivery, Log, Operation, Order, Plan, WaitFree};

/// Nothing is shared: each node has objects of its own. It never waits.
///
/// ```
/// # use cods::{prelude::*, objects::Counter};
/// # let node = Sim::builder().build().node(0);
/// node.space::<Local>().connect::<Counter>("visits").add(1).now()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Local;

impl Criterion for Local {
    const PLAN: Plan = Plan::wait_free(Delivery::Fifo, Order::Local);

    fn name() -> String {
        "local".into()
    }

    fn on_delivery(&mut self, log: &mut Log, operation: &Operation) {
        log.apply(operation);
    }
}

impl WaitFree for Local {}
