//! Serializability: sequential consistency over what does not abort. An update that has not left
//! its node by the deadline can be aborted for certain, so it leaves only after a barrier has shown
//! that the commit order is within reach.

use serde::{Deserialize, Serialize};

use crate::criterion::{Criterion, Log, Operation, Plan, Queries, Updates};

/// As [`Sequential`](super::Sequential), but a node that is cut off aborts its updates and keeps
/// answering queries. An update takes two round trips.
///
/// ```
/// # use cods::{prelude::*, objects::Counter};
/// # let node = Sim::builder().build().node(0);
/// node.space::<Serializable>().connect::<Counter>("visits").add(1).wait()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Serializable;

impl Criterion for Serializable {
    const PLAN: Plan = Plan::committed(Updates::WhenFinalOrAborted, Queries::AfterOwnUpdatesReturn);

    fn name() -> String {
        "serializable".into()
    }

    fn on_commit(&mut self, log: &mut Log, operation: &Operation) {
        log.apply(operation);
    }
}
