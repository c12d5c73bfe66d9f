//! Operations that must not run: void ones, which are passed over, and those at which the log pauses.

use std::collections::BTreeMap;

use crate::id::OpId;
use crate::operation::{Action, Operation, Target};
use crate::spec::run::Failure;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exception {
    /// It keeps killing the process.
    Fatal,
    /// The members are agreeing to void it.
    Held,
    Void,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Exceptions(BTreeMap<OpId, Exception>);

/// Of two for one operation, the later counts.
impl FromIterator<(OpId, Exception)> for Exceptions {
    fn from_iter<I: IntoIterator<Item = (OpId, Exception)>>(exceptions: I) -> Self {
        Self(exceptions.into_iter().collect())
    }
}

impl Exceptions {
    fn of(&self, operation: &Operation) -> Option<Exception> {
        if self.0.is_empty() { None } else { self.0.get(&operation.id()).copied() }
    }

    pub(super) fn is_void(&self, operation: &Operation) -> bool {
        self.of(operation) == Some(Exception::Void)
    }

    pub(super) fn is_void_id(&self, id: OpId) -> bool {
        self.0.get(&id) == Some(&Exception::Void)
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
