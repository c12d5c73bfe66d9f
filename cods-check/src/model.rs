//! The built-in specifications.

use std::fmt;
use std::mem;
use std::str::FromStr;
use std::sync::Arc;

use crate::{Decode, Event, Kind, Spec, UnknownName, Value};

const MAX_WINDOW: usize = 1024;

/// A built-in specification. Each key is an instance of the model.
///
/// Pure updates return null. `cas`, `acquire` and `release` return whether they succeeded, and
/// change nothing if not.
///
/// ```
/// use cods_check::{Model, Spec, Value};
///
/// let model: Model = "window:2".parse()?;
/// let mut state = model.initial();
/// model.apply(&mut state, &model.op("write", 5)?);
/// assert_eq!(model.query(&state, &model.op("read", ())?), Value::from([0, 5]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Model {
    /// Starts as null: `write` v, `read`, `cas` [old, new].
    Register,
    /// Starts as this many zeros: `write` v, `read` the last values, oldest first.
    Window(usize),
    /// `add` v, `remove` v, `read` the members, sorted.
    Set,
    /// `enqueue` v, `dequeue` and `peek` the head or null, `remove-head` v if v is the head.
    Queue,
    /// Starts as 0: `add` n, `read`.
    Counter,
    /// Starts as the empty string: `put` s, `append` s, `get`.
    Kv,
    /// Starts free: `acquire`, `release`.
    Mutex,
}

/// An operation of a [`Model`], made by [`Model::op`].
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ModelOp {
    /// The key as JSON, so that `1` and `"1"` differ.
    key: Option<Arc<str>>,
    verb: Verb,
    argument: Value,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Verb {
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

/// The state of every key of a [`Model`].
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ModelState(Vec<(Option<Arc<str>>, Value)>);

impl Model {
    /// The operation named `f`. One that takes no argument ignores `value`. The error says what
    /// was expected.
    pub fn op(self, f: &str, value: impl Into<Value>) -> Result<ModelOp, String> {
        let Some(&verb) = self.verbs().iter().find(|verb| verb.name() == f) else {
            let known: Vec<_> = self.verbs().iter().map(|verb| verb.name()).collect();
            let (f, known) = (Value::from(f).brief(), known.join(", "));
            return Err(format!("unknown f {f}: the {self} model has {known}"));
        };
        let argument = if verb.takes_argument() { value.into() } else { Value::Null };
        let expected = match (verb, &argument) {
            (Verb::Cas, Value::List(pair)) if pair.len() == 2 => None,
            (Verb::Cas, _) => Some("[old, new]"),
            (Verb::Add, Value::Int(_)) | (Verb::Put | Verb::Append, Value::Text(_)) => None,
            (Verb::Add, _) => Some("a whole number"),
            (Verb::Put | Verb::Append, _) => Some("a string"),
            (Verb::Enqueue, Value::Null) => Some("a value (null stands for an empty queue)"),
            _ => None,
        };
        match expected {
            Some(shape) => Err(format!("{f} takes {shape}, not {}", argument.brief())),
            None => Ok(ModelOp { key: None, verb, argument }),
        }
    }

    fn verbs(self) -> &'static [Verb] {
        use Verb::*;
        match self {
            Self::Register => &[Write, Read, Cas],
            Self::Window(_) => &[Shift, Read],
            Self::Set => &[Insert, Remove, Read],
            Self::Queue => &[Enqueue, Dequeue, Peek, RemoveHead],
            Self::Counter => &[Add, Read],
            Self::Kv => &[Put, Append, Get],
            Self::Mutex => &[Acquire, Release],
        }
    }

    fn start(self) -> Value {
        match self {
            Self::Register => Value::Null,
            Self::Window(size) => Value::List(vec![Value::Int(0); size]),
            Self::Set | Self::Queue => Value::List(Vec::new()),
            Self::Counter => Value::Int(0),
            Self::Kv => Value::Text(String::new()),
            Self::Mutex => Value::Bool(false),
        }
    }

    /// What is wrong with `value` as the result of a read of the whole object.
    fn misfit(self, value: &Value) -> Option<String> {
        match (self, value) {
            (Self::Window(size), Value::List(items)) if items.len() == size => None,
            (Self::Window(size), _) => Some(format!("a list of {size} values")),
            (Self::Set, Value::List(_)) | (Self::Counter, Value::Int(_)) => None,
            (Self::Kv, Value::Text(_)) | (Self::Register | Self::Queue | Self::Mutex, _) => None,
            (Self::Set, _) => Some("a list of members".to_owned()),
            (Self::Counter, _) => Some("a whole number".to_owned()),
            (Self::Kv, _) => Some("a string".to_owned()),
        }
    }
}

impl Verb {
    fn name(self) -> &'static str {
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

    fn takes_argument(self) -> bool {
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

    fn look(&self, object: &Value) -> Value {
        match (self.verb, object) {
            (Verb::Peek, Value::List(queue)) => queue.first().cloned().unwrap_or_default(),
            _ => object.clone(),
        }
    }

    fn run(&self, object: &mut Value) -> Value {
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
    fn suggested_states(&self, output: &Value) -> Vec<Value> {
        match (self.verb, &self.argument) {
            (Verb::Peek | Verb::Dequeue, _) => vec![Value::List(vec![output.clone()])],
            (Verb::Acquire | Verb::Release, _) => vec![Value::Bool(false), Value::Bool(true)],
            (Verb::Cas, Value::List(pair)) if *output == Value::Bool(true) => vec![pair[0].clone()],
            (Verb::Read | Verb::Get, _) => vec![output.clone()],
            _ => Vec::new(),
        }
    }
}

impl Spec for Model {
    type State = ModelState;
    type Op = ModelOp;
    type Output = Value;

    fn initial(&self) -> ModelState {
        ModelState(Vec::new())
    }

    fn apply(&self, state: &mut ModelState, op: &ModelOp) -> Value {
        let place = state.find(op).unwrap_or_else(|place| {
            state.0.insert(place, (op.key.clone(), self.start()));
            place
        });
        op.run(&mut state.0[place].1)
    }

    fn query(&self, state: &ModelState, op: &ModelOp) -> Value {
        match state.find(op) {
            Ok(place) => op.look(&state.0[place].1),
            Err(_) => op.look(&self.start()),
        }
    }

    fn kind(&self, op: &ModelOp) -> Kind {
        match op.verb {
            Verb::Read | Verb::Get | Verb::Peek => Kind::Query,
            Verb::Cas | Verb::Dequeue | Verb::Acquire | Verb::Release => Kind::Update,
            Verb::Write | Verb::Put => Kind::Overwrite,
            _ => Kind::PureUpdate,
        }
    }

    fn object<'op>(&self, op: &'op ModelOp) -> Option<&'op str> {
        Some(op.key.as_deref().unwrap_or_default())
    }

    fn some_state_gives(&self, results: &[(&ModelOp, &Value)]) -> Option<bool> {
        let mut suggestions = results.iter().map(|(op, output)| op.suggested_states(output));
        // Only a `cas` that returned false suggests nothing.
        let states = suggestions.find(|states| !states.is_empty())?;
        Some(states.iter().any(|state| {
            self.misfit(state).is_none()
                && results.iter().all(|(op, output)| op.run(&mut state.clone()) == **output)
        }))
    }

    fn rules_out(&self, state: &ModelState, op: &ModelOp, output: &Value) -> bool {
        let (Verb::Get, Value::Text(read)) = (op.verb, output) else {
            return false;
        };
        let object = state.find(op).map(|place| &state.0[place].1);
        matches!(object, Ok(Value::Text(text)) if !read.starts_with(text))
    }

    fn is_memory(&self) -> bool {
        *self == Self::Register
    }
}

impl ModelState {
    fn find(&self, op: &ModelOp) -> Result<usize, usize> {
        self.0.binary_search_by(|(key, _)| key.cmp(&op.key))
    }
}

impl Decode for Model {
    fn decode_op(&self, event: &Event) -> Result<ModelOp, String> {
        Ok(self.op(&event.f, event.value.clone())?.on(event.key.clone()))
    }

    fn decode_output(&self, op: &ModelOp, event: &Event) -> Result<Value, String> {
        let value = &event.value;
        if op.verb.takes_argument() && *value != Value::Null && *value != op.argument {
            let (f, invoked, completed) = (op.verb.name(), op.argument.brief(), value.brief());
            return Err(format!("{f} was invoked with {invoked} but completes with {completed}"));
        }
        match op.verb {
            Verb::Cas | Verb::Acquire | Verb::Release => Ok(Value::Bool(true)),
            Verb::Peek | Verb::Dequeue => Ok(value.clone()),
            Verb::Read | Verb::Get => match (self.misfit(value), value.clone()) {
                (Some(shape), _) => Err(format!("{} returns {shape}, not {}", event.f, value.brief())),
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

impl fmt::Display for ModelOp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.verb.name())?;
        if self.verb.takes_argument() {
            write!(f, " {}", self.argument)?;
        }
        self.key.as_ref().map_or(Ok(()), |key| write!(f, " on {key}"))
    }
}

const NAMED: [(&str, Model); 6] = [
    ("register", Model::Register),
    ("set", Model::Set),
    ("queue", Model::Queue),
    ("counter", Model::Counter),
    ("kv", Model::Kv),
    ("mutex", Model::Mutex),
];

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Self::Window(size) = self {
            return write!(f, "window:{size}");
        }
        NAMED.iter().filter(|(_, model)| model == self).try_for_each(|(name, _)| f.write_str(name))
    }
}

impl FromStr for Model {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, UnknownName> {
        let size = name.strip_prefix("window:").and_then(|size| size.parse().ok());
        let window = size.filter(|size| (1..=MAX_WINDOW).contains(size)).map(Self::Window);
        let named = NAMED.iter().find(|(known, _)| *known == name).map(|&(_, model)| model);
        window.or(named).ok_or_else(|| UnknownName {
            name: name.to_owned(),
            known: format!(
                "{}, window:K with K from 1 to {MAX_WINDOW}",
                NAMED.map(|(name, _)| name).join(", ")
            ),
        })
    }
}
