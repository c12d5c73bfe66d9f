//! A criterion with its type erased.

use crate::criterion::{Criterion, Era, Log, Operation, Plan, Timestamp};
use crate::value;

/// What the delivery layer tells a criterion.
#[derive(Clone, Debug)]
pub(crate) enum Event {
    Delivered(Operation),
    Committed(Operation),
    Stable(Timestamp),
}

impl Event {
    #[inline]
    pub fn weight(&self) -> usize {
        match self {
            Self::Delivered(operation) => operation.weight(),
            Self::Committed(_) | Self::Stable(_) => size_of::<Self>(),
        }
    }
}

pub(crate) trait Rule: Send {
    fn plan(&self) -> Plan;
    fn handle(&mut self, log: &mut Log, event: &Event);
    fn era(&self) -> Era;
    fn save(&self) -> Result<Vec<u8>, String>;
    fn load(&mut self, bytes: &[u8]) -> Result<(), String>;
}

impl<C: Criterion> Rule for C {
    fn plan(&self) -> Plan {
        C::PLAN
    }

    fn handle(&mut self, log: &mut Log, event: &Event) {
        match event {
            Event::Delivered(operation) => self.on_delivery(log, operation),
            Event::Committed(operation) => self.on_commit(log, operation),
            Event::Stable(timestamp) => self.on_stable(log, *timestamp),
        }
    }

    fn era(&self) -> Era {
        Criterion::era(self)
    }

    fn save(&self) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        value::encode(self, &mut bytes).map(|()| bytes)
    }

    fn load(&mut self, bytes: &[u8]) -> Result<(), String> {
        value::decode(bytes).map(|state| *self = state)
    }
}
