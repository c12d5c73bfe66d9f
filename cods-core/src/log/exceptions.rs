//! Operations that must not run: void ones, which are passed over, and those at which the log pauses.

use std::collections::BTreeMap;

use super::Log;
use super::objects::Halt;
use super::slot::Freshness;
use crate::id::OpId;
use crate::object::run::Failure;
use crate::operation::{Action, Operation, Target};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exception {
    /// It keeps killing the process.
    Fatal,
    /// The members are agreeing to void it.
    Held,
    Void,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Exceptions(pub BTreeMap<OpId, Exception>);

impl Exceptions {
    #[inline]
    fn of(&self, operation: &Operation) -> Option<Exception> {
        if self.0.is_empty() { None } else { self.0.get(&operation.id()).copied() }
    }

    #[inline]
    pub(super) fn is_void(&self, operation: &Operation) -> bool {
        self.of(operation) == Some(Exception::Void)
    }

    /// What takes the place of a void operation.
    #[inline]
    pub(super) fn stand_in(&self, operation: &Operation) -> Option<Operation> {
        (self.is_void(operation) && *operation.action() != Action::Barrier).then(|| Operation {
            target: Target::new(Action::Barrier),
            payload: Default::default(),
            ..operation.clone()
        })
    }

    #[inline]
    pub(super) fn check(&self, operation: &Operation) -> Result<(), Failure> {
        match self.of(operation) {
            None | Some(Exception::Void) => Ok(()),
            Some(exception) => Err(refusal(exception, operation)),
        }
    }
}

#[cold]
fn refusal(exception: Exception, operation: &Operation) -> Failure {
    let (id, action) = (operation.id(), operation.action());
    Failure::Uninterpretable(match exception {
        Exception::Fatal => format!(
            "the process has died twice in operation {id}, {action}: mend the program, or call `void` or `retry` on the space with that id"
        ),
        _ => format!("operation {id}, {action}, is to be void once every member has agreed"),
    })
}

impl Log {
    /// Returns whether they are new. Then [`reconsider`](Self::reconsider), or load an image.
    pub(crate) fn set_exceptions(&mut self, exceptions: Exceptions) -> bool {
        std::mem::replace(&mut self.objects.exceptions, exceptions) != self.objects.exceptions
    }

    /// Ends a pause at an operation, and tries all that is not final again.
    pub(crate) fn reconsider(&mut self) {
        let objects = &mut self.objects;
        let resumes = objects.halt.take_if(|halt| matches!(halt, Halt::Paused { at: Some(_), .. })).is_some();
        for index in 0..objects.slots.len() {
            let slot = &mut objects.slots[index];
            // One that woke during the halt has kept what it woke from.
            if resumes && slot.saved.is_some() {
                (slot.live, slot.freshness) = (None, Freshness::Current);
            }
            if std::mem::take(&mut slot.tentative).all.count > 0 {
                slot.announce(super::Side::Head);
                objects.mark(index, Freshness::Spoilt);
            }
        }
        self.keys.forget();
        self.has_unrun = false;
        self.tentative.drain().iter().for_each(|operation| self.insert(operation));
        self.resume();
    }

    /// Whether the effect of the operation is in a base for good. `place` is its own, if that is known.
    pub(crate) fn has_applied(&self, id: OpId, place: Option<OpId>) -> bool {
        let is_paused = matches!(self.objects.halt, Some(Halt::Paused { .. })) && !self.objects.lenient;
        let dormant = self.objects.slots.iter().filter(|slot| slot.live.is_none() || is_paused);
        let mut waiting = (dormant.flat_map(|slot| &slot.saved).flat_map(|saved| &saved.operations))
            .chain(&self.held)
            .chain(self.tentative.entries().map(|entry| &entry.operation));
        place.is_none_or(|place| self.is_final(place)) && waiting.all(|operation| operation.id() != id)
    }
}
