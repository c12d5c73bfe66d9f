//! What the events of a file mean to the built-in specifications.

use std::error::Error;

use super::Model;
use super::op::{ModelOp, Verb};
use crate::{Decode, Event, Value};

impl Decode for Model {
    fn decode_op(&self, event: &Event) -> Result<ModelOp, Box<dyn Error + Send + Sync>> {
        Ok(self.op(&event.f, event.value.clone())?.on(event.key.clone()))
    }

    fn decode_output(&self, op: &ModelOp, event: &Event) -> Result<Value, Box<dyn Error + Send + Sync>> {
        let value = &event.value;
        if op.verb.takes_argument() && *value != Value::Null && *value != op.argument {
            let (f, invoked, completed) = (op.verb.name(), op.argument.brief(), value.brief());
            return Err(format!("{f} was invoked with {invoked} but completes with {completed}").into());
        }
        match op.verb {
            Verb::Cas | Verb::Acquire | Verb::Release => Ok(Value::Bool(true)),
            Verb::Peek | Verb::Dequeue => Ok(value.clone()),
            Verb::Read | Verb::Get => match (self.misfit(value), value.clone()) {
                (Some(shape), _) => Err(format!("{} returns {shape}, not {}", event.f, value.brief()).into()),
                (None, Value::List(mut members)) if *self == Self::Set => {
                    members.sort();
                    members.dedup();
                    Ok(Value::List(members))
                }
                (None, value) => Ok(value),
            },
            _ => Ok(Value::Null),
        }
    }
}
