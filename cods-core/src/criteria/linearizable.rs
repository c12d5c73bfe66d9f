//! Linearizability. An update takes effect at its commit, between its call and its return. A query
//! waits for the commit of an operation issued after its call, which follows all that had returned
//! by then.

use serde::{Deserialize, Serialize};

use crate::criterion::{Criterion, Log, Operation, Plan, Queries, Updates};

/// The objects behave as if there were one copy. Every call waits for the commit order, and no
/// query is stale.
///
/// ```
/// # use cods::{prelude::*, objects::Counter};
/// # let node = Sim::builder().build().node(0);
/// node.space::<Linearizable>().connect::<Counter>("visits").add(1).wait()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Linearizable;

impl Criterion for Linearizable {
    const PLAN: Plan = Plan::committed(Updates::WhenFinal, Queries::AfterBarrier);

    fn name() -> String {
        "linearizable".into()
    }

    fn on_commit(&mut self, log: &mut Log, operation: &Operation) {
        log.apply(operation);
    }
}
