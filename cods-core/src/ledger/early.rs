//! Operations that have come before their causes.

use std::collections::BTreeMap;

use crate::format::Malformed;
use crate::format::run::Arrival;
use crate::id::WriterId;

#[derive(Debug, Default)]
pub(super) struct Early {
    by_writer: BTreeMap<WriterId, BTreeMap<u64, Arrival>>,
    weight: usize,
}

impl Early {
    pub fn is_empty(&self) -> bool {
        self.by_writer.is_empty()
    }

    /// Drops the arrival if it would take the weight past the limit.
    #[inline(never)]
    pub fn hold(&mut self, arrival: Arrival, limit: usize) {
        if self.weight + arrival.weight() <= limit {
            self.weight += arrival.weight();
            let replaced =
                self.by_writer.entry(arrival.place.writer).or_default().insert(arrival.place.seq, arrival);
            self.weight -= replaced.map_or(0, |replaced| replaced.weight());
        }
    }

    /// Offers each writer's in order, until one is not taken.
    pub fn retry(
        &mut self,
        mut offer: impl FnMut(&mut Arrival) -> Result<bool, Malformed>,
    ) -> Result<(), Malformed> {
        for waiting in self.by_writer.values_mut() {
            while let Some(mut first) = waiting.first_entry()
                && let weight = first.get().weight()
                && offer(first.get_mut())?
            {
                first.remove();
                self.weight -= weight;
            }
        }
        self.by_writer.retain(|_, waiting| !waiting.is_empty());
        Ok(())
    }
}
