//! Sequential consistency. The commit order respects each node's program order, and a query reads
//! a prefix of it that has all the caller's earlier updates and none of its later ones.

use serde::{Deserialize, Serialize};

use crate::criterion::{Criterion, Log, Operation, Plan, Queries, Updates};

/// All calls fit one order that respects each node's own. An update waits for its commit; a query
/// is local once this node's updates are in, so it can be stale.
///
/// ```
/// # use cods::{prelude::*, objects::Counter};
/// # let node = Sim::builder().build().node(0);
/// node.space::<Sequential>().connect::<Counter>("visits").add(1).wait()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sequential;

impl Criterion for Sequential {
    const PLAN: Plan = Plan::committed(Updates::WhenFinal, Queries::AfterOwnUpdates);

    fn name() -> String {
        "sequential".into()
    }

    fn on_commit(&mut self, log: &mut Log, operation: &Operation) {
        log.apply(operation);
    }
}
