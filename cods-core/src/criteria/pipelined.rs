//! Pipelined consistency. A node applies updates as FIFO delivery brings them, so its own order of
//! all updates respects each writer's, and explains all that it reads.

use serde::{Deserialize, Serialize};

use crate::criterion::{Criterion, Delivery, Log, Operation, Order, Plan, WaitFree};

/// Each node sees every writer's updates in the order they were made (PRAM). Replicas may stay
/// different for ever. It never waits.
///
/// ```
/// # use cods::{prelude::*, objects::Counter};
/// # let node = Sim::builder().build().node(0);
/// node.space::<Pipelined>().connect::<Counter>("visits").add(1).now()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Pipelined;

impl Criterion for Pipelined {
    const PLAN: Plan = Plan::wait_free(Delivery::Fifo, Order::Arrival);

    fn name() -> String {
        "pipelined".into()
    }

    fn on_delivery(&mut self, log: &mut Log, operation: &Operation) {
        log.apply(operation);
    }
}

impl WaitFree for Pipelined {}
