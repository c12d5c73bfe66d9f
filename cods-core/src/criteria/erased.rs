//! A criterion with its type erased.

use crate::criterion::{Criterion, Era, Log, Operation, Plan, Timestamp};
use crate::value;

pub(crate) trait AnyCriterion: Send {
    fn plan(&self) -> Plan;
    fn deliver(&mut self, log: &mut Log, operation: &Operation);
    fn commit(&mut self, log: &mut Log, operation: &Operation);
    fn stabilise(&mut self, log: &mut Log, timestamp: Timestamp);
    fn era(&self) -> Era;
    fn save(&self) -> Result<Vec<u8>, String>;
    fn load(&mut self, bytes: &[u8]) -> Result<(), String>;
}

impl<C: Criterion> AnyCriterion for C {
    fn plan(&self) -> Plan {
        C::PLAN
    }

    fn deliver(&mut self, log: &mut Log, operation: &Operation) {
        self.on_delivery(log, operation);
    }

    fn commit(&mut self, log: &mut Log, operation: &Operation) {
        self.on_commit(log, operation);
    }

    fn stabilise(&mut self, log: &mut Log, timestamp: Timestamp) {
        self.on_stable(log, timestamp);
    }

    fn era(&self) -> Era {
        Criterion::era(self)
    }

    fn save(&self) -> Result<Vec<u8>, String> {
        value::encode(self).map_err(|fault| format!("the criterion's state {fault}"))
    }

    fn load(&mut self, bytes: &[u8]) -> Result<(), String> {
        value::decode(bytes)
            .map(|state| *self = state)
            .map_err(|fault| format!("the criterion's state {fault}"))
    }
}
