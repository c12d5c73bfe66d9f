//! The built-in specifications.

mod decode;
mod op;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

pub use self::op::ModelOp;
use self::op::Verb;
use crate::{Kind, Spec, UnknownName, Value};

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
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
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

/// An operation that a [`Model`] does not have. It displays what was expected.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidOp(String);

/// The state of every key of a [`Model`].
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ModelState(Vec<(Option<Arc<str>>, Value)>);

impl Model {
    /// The operation named `f`. One that takes no argument ignores `value`.
    ///
    /// # Errors
    ///
    /// If the model has no such operation, or `value` has the wrong shape for it.
    pub fn op(self, f: &str, value: impl Into<Value>) -> Result<ModelOp, InvalidOp> {
        let Some(&verb) = self.verbs().iter().find(|verb| verb.name() == f) else {
            let known: Vec<_> = self.verbs().iter().map(|verb| verb.name()).collect();
            let (f, known) = (Value::from(f).brief(), known.join(", "));
            return Err(InvalidOp(format!("unknown f {f}: the {self} model has {known}")));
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
            Some(shape) => Err(InvalidOp(format!("{f} takes {shape}, not {}", argument.brief()))),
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
