//! Cache consistency. Each object goes through the commit order, and a query reads a prefix of it
//! that has the caller's own updates of that object.

use serde::{Deserialize, Serialize};

use crate::criterion::{Criterion, Log, Operation, Plan, Queries, Updates};

/// Each object by itself is sequentially consistent. An update waits for its commit; a query waits
/// only for this node's updates of the same object.
///
/// ```
/// # use cods::{prelude::*, objects::Counter};
/// # let node = Sim::builder().build().node(0);
/// node.space::<CacheConsistent>().connect::<Counter>("visits").add(1).wait()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheConsistent;

impl Criterion for CacheConsistent {
    const PLAN: Plan = Plan::committed(Updates::WhenFinal, Queries::AfterOwnUpdatesOfObject);

    fn name() -> String {
        "cache-consistent".into()
    }

    fn on_commit(&mut self, log: &mut Log, operation: &Operation) {
        log.apply(operation);
    }
}
