//! Bayou. A node reads the committed prefix, then its tentative updates in Lamport order. Both
//! orders respect causality, which gives weak causal consistency; all nodes end with the commit
//! order, which gives update consistency.

use serde::{Deserialize, Serialize};

use crate::criterion::{Criterion, Log, Operation, Plan, Queries, Updates, WaitFree};

/// Updates are tentative at once, spread from peer to peer, and become final when the primary
/// commits them, however many other members are away. It never waits.
///
/// `Handle::committed` reads without the tentative updates, and `Call::settled` gives an update's
/// committed result.
///
/// ```
/// # use cods::{prelude::*, objects::Counter};
/// # let node = Sim::builder().build().node(0);
/// node.space::<PrimaryCommit>().connect::<Counter>("visits").add(1).now()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PrimaryCommit;

impl Criterion for PrimaryCommit {
    const PLAN: Plan = Plan::committed(Updates::AtOnce, Queries::AtOnce);

    fn name() -> String {
        "primary-commit".into()
    }

    fn on_delivery(&mut self, log: &mut Log, operation: &Operation) {
        log.insert(operation);
    }

    fn on_commit(&mut self, log: &mut Log, operation: &Operation) {
        log.apply(operation);
    }
}

impl WaitFree for PrimaryCommit {}
