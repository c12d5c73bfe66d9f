//! A recording as a file for the `cods-check` command.

use std::fmt::Write as _;
use std::io::Write;

use cods_core::inspect::{Invocation, Step};

use super::entry::{End, Entry};
use super::error::RecordError;
use super::recording::Recording;
use crate::objects::unpack;
use crate::{Criterion, Model, Value};

impl Recording {
    /// Writes the history for `criterion` as JSON Lines, and returns the `--model` to read it with.
    ///
    /// The objects must be of one built-in type, each a `key`, and be called through these methods:
    ///
    /// | type | methods |
    /// |---|---|
    /// | `Register` | all; the value's `Default` is written as null |
    /// | `Window` | all; the value's `Default` is written as 0 |
    /// | `Counter` | all |
    /// | `Set` | `insert`, `remove`, `read` |
    /// | `Queue` | `push`, `pop`, `head`, `remove_head` |
    ///
    /// ```
    /// use cods::{objects::Counter, prelude::*};
    /// use cods_check::{Criterion, Model, Recorder};
    ///
    /// let recorder = Recorder::new();
    /// let sim = Sim::builder().record(recorder.clone()).build();
    /// sim.node(0).space::<Causal>().connect::<Counter>("visits").add(1).now()?;
    /// let mut file = Vec::new();
    /// let model = recorder.recording::<Causal>()?.write_json(Criterion::Causal, &mut file)?;
    /// assert_eq!(model, Model::Counter);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If there is any other call, or none, in which case nothing is written; or if writing fails.
    pub fn write_json(&self, criterion: Criterion, mut file: impl Write) -> Result<Model, RecordError> {
        let no_model = |reason| RecordError::NoModel { reason };
        let first = self.entries.first().ok_or_else(|| no_model("there are no calls".into()))?;
        let dialect = Dialect::of(&first.op.invocation).map_err(no_model)?;
        let survivors = self.without_lost(criterion);
        let (recording, mut text) = (survivors.as_ref().unwrap_or(self), String::new());
        for event in recording.events(criterion) {
            let entry = &recording.entries[event.entry];
            let (f, key, argument) = dialect.call(&entry.op.invocation).map_err(no_model)?;
            let (kind, result) =
                if event.is_completion { dialect.end(entry, f, criterion) } else { ("invoke", None) };
            let (process, value) = (Value::from(&*event.process), result.unwrap_or(argument));
            let mark = if entry.is_final { r#", "final": true"# } else { "" };
            _ = writeln!(
                text,
                r#"{{"process": {process}, "type": "{kind}", "f": "{f}", "key": {key}, "value": {value}{mark}}}"#
            );
        }
        file.write_all(text.as_bytes())?;
        file.flush()?;
        Ok(dialect.model)
    }
}

/// How the calls of one built-in type read in a model.
struct Dialect {
    kind: String,
    model: Model,
    /// Each method, with the model's name for it.
    verbs: &'static [(&'static str, &'static str)],
    /// The type's initial value and the model's. They are swapped, which keeps values distinct.
    initial: (Value, Value),
}

impl Dialect {
    fn of(invocation: &Invocation) -> Result<Self, String> {
        let (kind, _) = object(invocation)?;
        let field = match invocation.initial_state().map(|bytes| unpack(&bytes)) {
            Some(Value::Map(mut fields)) => fields.pop().unwrap_or_default().1,
            _ => Value::Null,
        };
        let same = (Value::Null, Value::Null);
        let (model, verbs, initial): (_, &[_], _) = match (kind.split('<').next(), field) {
            (Some("cods::Register"), value) => {
                let verbs = &[("write", "write"), ("read", "read"), ("compare_and_set", "cas")];
                (Model::Register, verbs, (value, Value::Null))
            }
            (Some("cods::Window"), Value::List(values)) if !values.is_empty() => {
                let initial = (values[0].clone(), Value::Int(0));
                (Model::Window(values.len()), &[("write", "write"), ("read", "read")], initial)
            }
            (Some("cods::Counter"), _) => (Model::Counter, &[("add", "add"), ("read", "read")], same),
            (Some("cods::Set"), _) => {
                (Model::Set, &[("insert", "add"), ("remove", "remove"), ("read", "read")], same)
            }
            (Some("cods::Queue"), _) => {
                let verbs = &[
                    ("push", "enqueue"),
                    ("pop", "dequeue"),
                    ("head", "peek"),
                    ("remove_head", "remove-head"),
                ];
                (Model::Queue, verbs, same)
            }
            _ => return Err(format!("the command has no model of `{kind}`")),
        };
        Ok(Self { kind: kind.to_owned(), model, verbs, initial })
    }

    /// The `f`, the `key` and the `value` of an invocation.
    fn call(&self, invocation: &Invocation) -> Result<(&'static str, Value, Value), String> {
        let ((kind, name), method) = (object(invocation)?, invocation.name());
        if kind != self.kind {
            return Err(format!("a file holds objects of one type, not `{}` and `{kind}`", self.kind));
        }
        let verb = self.verbs.iter().find(|(known, _)| *known == method);
        let (_, f) = verb.ok_or_else(|| format!("the command's {} model has no `{method}`", self.model))?;
        let mut arguments: Vec<_> =
            invocation.arguments().into_iter().map(|bytes| self.value(unpack(bytes))).collect();
        let value =
            if arguments.len() > 1 { Value::List(arguments) } else { arguments.pop().unwrap_or_default() };
        self.model.op(f, value.clone()).map_err(|error| error.to_string())?;
        Ok((f, name.into(), value))
    }

    /// The `type` of a completion, and its `value` unless that is the argument.
    fn end(&self, entry: &Entry, f: &str, criterion: Criterion) -> (&'static str, Option<Value>) {
        let result = match &entry.end {
            End::Returned(Step::Returned(bytes)) => unpack(bytes),
            End::Returned(Step::Panicked) | End::Unknown => return ("info", None),
            End::Void => return ("fail", None),
        };
        match (f, result, self.model) {
            // A file cannot say that a `cas` returned false. Where replicas order updates differently,
            // it may still succeed on another.
            ("cas", Value::Bool(false), _) => {
                (if criterion.implies(Criterion::Cache) { "fail" } else { "info" }, None)
            }
            ("read", Value::List(values), Model::Window(_)) => {
                ("ok", Some(Value::List(values.into_iter().map(|value| self.value(value)).collect())))
            }
            ("read" | "peek" | "dequeue", result, _) => ("ok", Some(self.value(result))),
            _ => ("ok", None),
        }
    }

    fn value(&self, value: Value) -> Value {
        let (ours, theirs) = &self.initial;
        match value {
            value if value == *ours => theirs.clone(),
            value if value == *theirs => as_json(ours.clone()),
            value => as_json(value),
        }
    }
}

fn object(invocation: &Invocation) -> Result<(&str, &str), String> {
    invocation
        .object()
        .ok_or_else(|| format!("the command has no model of `{}`, which spans objects", invocation.name()))
}

/// JSON has only strings for keys, so any other key is written as its text.
fn as_json(value: Value) -> Value {
    let key = |key| if let Value::Text(_) = key { key } else { Value::Text(key.to_string()) };
    match value {
        Value::List(items) => Value::List(items.into_iter().map(as_json).collect()),
        Value::Map(entries) => {
            Value::Map(entries.into_iter().map(|(name, item)| (key(name), as_json(item))).collect())
        }
        other => other,
    }
}
