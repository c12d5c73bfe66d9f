//! The operations of the built-in specifications, and what each does to one object.

use std::sync::Arc;
use std::{fmt, mem};

use crate::Value;

/// An operation of a [`Model`](super::Model), made by [`Model::op`](super::Model::op).
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ModelOp {
    /// The key as JSON, so that `1` and `"1"` differ.
    pub(super) key: Option<Arc<str>>,
    pub(super) verb: Verb,
    pub(super) argument: Value,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Verb {
    Read,
    Get,
    Write,
    Put,
    Cas,
    Shift,
    Insert,
    Remove,
    Enqueue,
    Dequeue,
    Peek,
    RemoveHead,
    Add,
    Append,
    Acquire,
    Release,
}

impl Verb {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Get => "get",
            Self::Write | Self::Shift => "write",
            Self::Put => "put",
            Self::Cas => "cas",
            Self::Insert | Self::Add => "add",
            Self::Remove => "remove",
            Self::Enqueue => "enqueue",
            Self::Dequeue => "dequeue",
            Self::Peek => "peek",
            Self::RemoveHead => "remove-head",
            Self::Append => "append",
            Self::Acquire => "acquire",
            Self::Release => "release",
        }
    }

    pub(super) fn takes_argument(self) -> bool {
        use Verb::*;
        !matches!(self, Read | Get | Peek | Dequeue | Acquire | Release)
    }
}

impl ModelOp {
    /// The same operation on the instance named `key`.
    #[must_use]
    pub fn on(self, key: impl Into<Value>) -> Self {
        let key = key.into();
        Self { key: (key != Value::Null).then(|| key.to_string().into()), ..self }
    }

    pub(super) fn look(&self, object: &Value) -> Value {
        match (self.verb, object) {
            (Verb::Peek, Value::List(queue)) => queue.first().cloned().unwrap_or_default(),
            _ => object.clone(),
        }
    }

    pub(super) fn run(&self, object: &mut Value) -> Value {
        match (self.verb, &self.argument, object) {
            (Verb::Read | Verb::Get | Verb::Peek, _, object) => return self.look(object),
            (Verb::Write | Verb::Put, value, object) => object.clone_from(value),
            (Verb::Cas, Value::List(pair), object) => {
                let found = *object == pair[0];
                if found {
                    object.clone_from(&pair[1]);
                }
                return Value::Bool(found);
            }
            (Verb::Shift, value, Value::List(window)) => {
                window.push(value.clone());
                window.remove(0);
            }
            (Verb::Insert | Verb::Remove, value, Value::List(set)) => {
                match (self.verb, set.binary_search(value)) {
                    (Verb::Insert, Err(place)) => set.insert(place, value.clone()),
                    (Verb::Remove, Ok(place)) => drop(set.remove(place)),
                    _ => {}
                }
            }
            (Verb::Enqueue, value, Value::List(queue)) => queue.push(value.clone()),
            (Verb::Dequeue, _, Value::List(queue)) if !queue.is_empty() => return queue.remove(0),
            (Verb::RemoveHead, value, Value::List(queue)) if queue.first() == Some(value) => {
                queue.remove(0);
            }
            (Verb::Add, Value::Int(term), Value::Int(sum)) => *sum = sum.wrapping_add(*term),
            (Verb::Append, Value::Text(tail), Value::Text(text)) => text.push_str(tail),
            (Verb::Acquire, _, Value::Bool(held)) => return Value::Bool(!mem::replace(held, true)),
            (Verb::Release, _, Value::Bool(held)) => return Value::Bool(mem::replace(held, false)),
            _ => {}
        }
        Value::Null
    }

    /// The states of its object that could give `output`, one for each case that other results
    /// can tell apart.
    pub(super) fn suggested_states(&self, output: &Value) -> Vec<Value> {
        match (self.verb, &self.argument) {
            (Verb::Peek | Verb::Dequeue, _) => vec![Value::List(vec![output.clone()])],
            (Verb::Acquire | Verb::Release, _) => vec![Value::Bool(false), Value::Bool(true)],
            (Verb::Cas, Value::List(pair)) if *output == Value::Bool(true) => vec![pair[0].clone()],
            (Verb::Read | Verb::Get, _) => vec![output.clone()],
            _ => Vec::new(),
        }
    }
}

impl fmt::Display for ModelOp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.verb.name())?;
        if self.verb.takes_argument() {
            write!(f, " {}", self.argument)?;
        }
        self.key.as_ref().map_or(Ok(()), |key| write!(f, " on {key}"))
    }
}
