//! Update consistency with a bounded log: UC\[k\], mended as `docs/criteria.md` describes.
//!
//! An update more than K ticks old is folded without waiting for it to be stable. One that comes
//! later than that is applied where the replica stands, which starts a new era. Within an era all
//! folding is in timestamp order, so replicas with the same era and the same updates are equal.
//! A replica that hears of a higher era takes over that state as a *correction*, and delivers
//! again the updates that the state lacks. Once updates stop, every correction holds them all, so
//! no era starts and the highest one spreads. FIFO delivery keeps program order in every state.

use serde::{Deserialize, Serialize};

use crate::criterion::{Criterion, Delivery, Era, Log, Operation, Order, Plan, Timestamp, WaitFree};

const PREFIX: &str = "bounded-update:";

/// Replicas converge, and keep at most `K` tentative updates for each member, even while one is
/// away. An update that is delayed by more than `K` ticks of the Lamport clock costs a transfer of
/// the whole space. It never waits.
///
/// ```
/// # use cods::{prelude::*, objects::Counter};
/// # let node = Sim::builder().build().node(0);
/// node.space::<BoundedUpdate<64>>().connect::<Counter>("visits").add(1).now()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BoundedUpdate<const K: usize> {
    /// `K`, as a value, so that a node can follow a space that its program does not name.
    bound: u64,
    /// The highest timestamp delivered.
    now: Timestamp,
    era: Era,
}

impl<const K: usize> Criterion for BoundedUpdate<K> {
    const PLAN: Plan = Plan::wait_free(Delivery::Fifo, Order::Corrected);

    fn name() -> String {
        format!("{PREFIX}{K}")
    }

    fn on_delivery(&mut self, log: &mut Log, operation: &Operation) {
        log.insert(operation);
        if log.is_late(operation) {
            self.era = self.era.next(log.me());
            log.apply(operation);
        }
        self.now = self.now.max(operation.timestamp());
        log.apply_through(self.now.earlier_by(self.bound));
    }

    fn on_stable(&mut self, log: &mut Log, timestamp: Timestamp) {
        log.apply_through(timestamp);
    }

    fn era(&self) -> Era {
        self.era
    }
}

impl<const K: usize> WaitFree for BoundedUpdate<K> {}

impl<const K: usize> Default for BoundedUpdate<K> {
    fn default() -> Self {
        Self { bound: K as u64, now: Timestamp::default(), era: Era::default() }
    }
}

impl BoundedUpdate<0> {
    pub(super) fn named(name: &str) -> Option<Self> {
        Some(Self { bound: name.strip_prefix(PREFIX)?.parse().ok()?, ..Self::default() })
    }
}
