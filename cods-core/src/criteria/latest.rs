//! The criterion of a handle whose queries wait for the commit order.

use serde::{Deserialize, Serialize};

use super::criterion::{Criterion, Era, Log, Operation, Plan, Timestamp};

/// Marks the handle that [`Handle::latest`](crate::Handle::latest) gives. It is in the space of `C`, but
/// its queries wait, so its calls have no `.now()`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Latest<C>(C);

impl<C: Criterion> Criterion for Latest<C> {
    const PLAN: Plan = C::PLAN;

    fn name() -> String {
        C::name()
    }

    fn on_delivery(&mut self, log: &mut Log, operation: &Operation) {
        self.0.on_delivery(log, operation);
    }

    fn on_commit(&mut self, log: &mut Log, operation: &Operation) {
        self.0.on_commit(log, operation);
    }

    fn on_stable(&mut self, log: &mut Log, timestamp: Timestamp) {
        self.0.on_stable(log, timestamp);
    }

    fn era(&self) -> Era {
        self.0.era()
    }
}
