//! What a call does to a plain copy of the objects.

use std::fmt;

use cods_core::inspect::{Model, Step};

use super::failure::{Cause, Finding};
use crate::objects::{Encoded, describe};
use crate::{ObjectOp, ObjectOutput};

/// What a call returned, and the state that it left.
#[derive(Clone, PartialEq)]
pub(super) struct Effect {
    pub result: Step,
    pub state: Encoded,
}

impl fmt::Display for Effect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, leaving {}", ObjectOutput::recorded(self.result.clone()), describe(&self.state))
    }
}

pub(super) fn encode(model: &Model) -> Result<Encoded, Finding> {
    model.states().map_err(|cause| Cause::Serialization.with(cause))
}

pub(super) fn step(model: &mut Model, op: &ObjectOp) -> Result<Step, Finding> {
    model.step(&op.invocation, op.id).map_err(|cause| Cause::Serialization.with(cause))
}

pub(super) fn effect(model: &mut Model, op: &ObjectOp) -> Result<Effect, Finding> {
    Ok(Effect { result: step(model, op)?, state: encode(model)? })
}

pub(super) fn nondeterministic(op: &ObjectOp, one: &Effect, other: &Effect) -> Finding {
    Cause::Nondeterministic.with(format_args!(
        "after the same updates, {op} gave\n  {one}\nand\n  {other}\n\
         take time and chance from a `&Context`, and do not let the order of a hash table show"
    ))
}
