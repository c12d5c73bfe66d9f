//! The sequential specification of a whole space, for the checker: plain objects, one copy each,
//! and none of the replay log.

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use super::Invocation;
use crate::format::batch::Part;
use crate::id::{OpId, Timestamp};
use crate::operation::{Action, ObjectKey};
use crate::spec::context::Context;
use crate::spec::kind::{Kind, State};
use crate::spec::run::{self, Author, Failure};
use crate::spec::sink::{ResultForm, ResultSink};
use crate::spec::transaction::Transaction;
use crate::spec::tx::ObjectSource;
use crate::spec::view::{Hitch, Read, View, ViewSource};
use crate::spec::{Method, Object};
use crate::value::arguments::{Arguments, Decoder, Encoder};
use crate::value::scan;

/// Reads a result, an argument or a state.
pub fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    crate::value::decode(bytes).ok()
}

fn payload(arguments: Arguments) -> Result<Vec<u8>, String> {
    Ok(arguments.faithful().map_err(|fault| format!("an argument {fault}"))?.to_vec())
}

impl Invocation {
    /// A call of a method of the object with this name.
    ///
    /// # Errors
    ///
    /// If an argument cannot be serialized.
    pub fn of_method<T: Object>(name: &str, op: &T::Op) -> Result<Self, String> {
        let (kind, mut index) = (Kind::of::<T>(), 0);
        let payload = payload(Encoder::collect(|arguments| index = T::encode(op, arguments)))?;
        let object = ObjectKey { kind: kind.name.clone(), name: name.into() };
        let action =
            Action::Method { object, version: kind.version, method: kind.methods[index].name.into() };
        Ok(Self { action, payload, kinds: vec![kind], time: None, timestamp: Timestamp(0) })
    }

    /// A call of a named transaction.
    ///
    /// # Errors
    ///
    /// If an argument cannot be serialized.
    pub fn of_transaction<R>(transaction: Transaction<R>) -> Result<Self, String> {
        let action = Action::Transaction { name: transaction.definition.name.into(), versions: None };
        Ok(Self {
            action,
            payload: payload(transaction.arguments)?,
            kinds: Vec::new(),
            time: None,
            timestamp: Timestamp(0),
        })
    }

    /// The deletion of the object with this name.
    pub fn of_deletion<T: Object>(name: &str) -> Self {
        let kind = Kind::of::<T>();
        let action = Action::Delete(ObjectKey { kind: kind.name.clone(), name: name.into() });
        Self { action, payload: Vec::new(), kinds: vec![kind], time: None, timestamp: Timestamp(0) }
    }

    /// A batch of these updates.
    pub fn of_batch(updates: Vec<Self>) -> Self {
        let kinds = updates.iter().flat_map(|update| update.kinds.iter().copied()).collect();
        let parts: Vec<_> =
            updates.into_iter().map(|Self { action, payload, .. }| Part { action, payload }).collect();
        Self {
            action: Action::Batch,
            payload: Part::encode_all(&parts),
            kinds,
            time: None,
            timestamp: Timestamp(0),
        }
    }

    /// The same call, made at this many microseconds after the Unix epoch.
    #[must_use]
    pub fn at(self, micros: u64) -> Self {
        Self { time: Some(micros), ..self }
    }

    /// The canonical encoding of its object's `Default`.
    pub fn initial_state(&self) -> Option<Vec<u8>> {
        (self.resolve()?.0.initial)().canonical().ok()
    }

    /// The type and the name of its object, unless it is a transaction, a batch or a view.
    pub fn object(&self) -> Option<(&str, &str)> {
        let (Action::Method { object, .. } | Action::Delete(object)) = &self.action else { return None };
        Some((&object.kind, &object.name))
    }

    /// Whether it changes nothing.
    pub fn is_query(&self) -> bool {
        self.action == Action::Barrier || self.method().is_some_and(|method| method.is_query)
    }

    /// What a view read, in words.
    pub fn questions(&self) -> Vec<String> {
        let spell = |(_, read)| match read {
            Read::State(name) => name,
            Read::Exists(name) => format!("{name} exists"),
            Read::NextName { prefix, after: None } => format!("first of {prefix}*"),
            Read::NextName { after: Some(name), .. } => format!("next after {name}"),
        };
        self.reads().into_iter().flatten().map(spell).collect()
    }

    /// Its method's name, its transaction's, or that of the library's call.
    pub fn name(&self) -> &str {
        match &self.action {
            Action::Method { method: name, .. } | Action::Transaction { name, .. } => name,
            Action::Delete(_) => "delete",
            Action::Batch => "atomically",
            Action::Barrier => "view",
        }
    }

    /// Its method, with the hints.
    pub fn method(&self) -> Option<&'static Method> {
        self.resolve().map(|(kind, index)| &kind.methods[index])
    }

    /// Each argument, encoded. A batch or a view has none.
    pub fn arguments(&self) -> Vec<&[u8]> {
        let payload =
            if matches!(self.action, Action::Batch | Action::Barrier) { &[] } else { &self.payload[..] };
        scan::values(payload).collect()
    }

    /// The updates of a batch.
    pub fn parts(&self) -> Vec<Self> {
        let parts = (self.action == Action::Batch).then(|| Part::decode_all(&self.payload).ok());
        let part = |Part { action, payload }| Self {
            action,
            payload,
            kinds: self.kinds.clone(),
            time: self.time,
            timestamp: self.timestamp,
        };
        parts.flatten().unwrap_or_default().into_iter().map(part).collect()
    }

    pub(crate) fn resolve(&self) -> Option<(&'static Kind, usize)> {
        let Action::Method { object, method, .. } = &self.action else { return None };
        let kind = self.kinds.iter().find(|kind| kind.name == object.kind)?;
        Some((kind, kind.methods.iter().position(|known| known.name == &**method)?))
    }
}

struct ModelObject {
    key: ObjectKey,
    kind: &'static Kind,
    /// Absent only while a transaction has it.
    state: Option<Box<dyn State>>,
    exists: bool,
}

impl ModelObject {
    fn state(&self) -> &dyn State {
        self.state.as_deref().expect("no transaction is running")
    }
}

/// The objects of a space, all at `Default` to begin with.
#[derive(Default)]
pub struct Model {
    entries: Vec<ModelObject>,
    kinds: Vec<&'static Kind>,
    has_met_conflict: bool,
}

/// What a step gave.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// This result, in canonical MessagePack.
    Returned(Vec<u8>),
    /// A panic, with no effect.
    Panicked,
}

impl Model {
    /// Runs a call as the operation `id`. A failure leaves nothing behind.
    ///
    /// # Errors
    ///
    /// If the call cannot be interpreted.
    pub fn step(&mut self, invocation: &Invocation, id: OpId) -> Result<Step, String> {
        self.step_into(invocation, id, None)
    }

    /// As [`step`](Self::step). The result itself goes to `slot`, an `Option` of the object's output
    /// enum or of the transaction's result.
    ///
    /// # Errors
    ///
    /// If the call cannot be interpreted.
    pub fn step_into(
        &mut self,
        invocation: &Invocation,
        id: OpId,
        slot: Option<&mut dyn Any>,
    ) -> Result<Step, String> {
        if let Some(reads) = invocation.reads() {
            let view = View::new(self, true);
            reads.iter().for_each(|(kind, read)| view.repeat(kind, read));
            return view
                .finish()
                .map(|transcript| Step::Returned(transcript.result()))
                .map_err(|_| "a view failed".into());
        }
        let context = Context::new(id, invocation.time, invocation.timestamp);
        let mut description = Vec::new();
        let mut sink = ResultSink { slot, form: ResultForm::Wrapped, description: Some(&mut description) };
        let call = (&invocation.action, &invocation.payload[..]);
        self.kinds.clone_from(&invocation.kinds);
        let result = match (invocation.resolve(), invocation.object()) {
            (Some((kind, index)), Some((_, name))) => {
                let object = ObjectSource::find(self, kind, name).map_err(Failure::into_reason)?;
                let (mut state, existed) = ObjectSource::lend(self, object);
                let backup = (!kind.methods[index].is_query).then(|| state.duplicate());
                let result =
                    run::method(&mut *state, index, (call.0, Decoder::trusting(call.1)), &context, &mut sink)
                        .map(drop);
                let exists = existed || backup.is_some() && result.is_ok() && index != kind.sweep();
                ObjectSource::take_back(
                    self,
                    object,
                    backup.filter(|_| result.is_err()).unwrap_or(state),
                    exists,
                );
                result
            }
            _ => run::spanning(self, call, &context, &mut sink, true).result,
        };
        self.has_met_conflict |= context.notes().is_some_and(|notes| notes.is_order_sensitive);
        match result {
            Ok(()) | Err(Failure::Declined) => Ok(Step::Returned(description)),
            Err(Failure::Panicked(_)) => Ok(Step::Panicked),
            Err(failure) => Err(failure.into_reason()),
        }
    }

    /// Whether an edit of a text or a list has said that its place in the order matters, since this model was made
    /// or cloned. A node then ignores the update's hints.
    pub fn has_met_conflict(&self) -> bool {
        self.has_met_conflict
    }

    /// An object, unless no call has touched it.
    pub fn get<T: Object>(&self, name: &str) -> Option<&T> {
        let mut named = self.entries.iter().filter(|entry| &*entry.key.name == name);
        named.find_map(|entry| (entry.state() as &dyn Any).downcast_ref())
    }

    /// The names of the objects of this type that exist, sorted.
    pub fn names<T: Object>(&self) -> Vec<&str> {
        let mut names = Vec::from_iter(self.existing(Kind::of::<T>()).map(|(_, entry)| &*entry.key.name));
        names.sort_unstable();
        names
    }

    fn existing(&self, kind: &'static Kind) -> impl Iterator<Item = (usize, &ModelObject)> {
        self.entries
            .iter()
            .enumerate()
            .filter(|(_, entry)| entry.exists && entry.kind.type_id == kind.type_id)
    }

    /// The canonical encoding of each object that exists, or is not at its `Default`, by a readable name.
    ///
    /// # Errors
    ///
    /// If a state cannot be serialized.
    pub fn states(&self) -> Result<BTreeMap<String, Vec<u8>>, String> {
        let mut states = BTreeMap::new();
        for entry in &self.entries {
            let bytes = entry.state().canonical().map_err(|fault| format!("{} {fault}", entry.key))?;
            if entry.exists || (entry.kind.initial)().canonical().as_ref() != Ok(&bytes) {
                states.insert(entry.key.to_string(), bytes);
            }
        }
        Ok(states)
    }

    /// The model after a trip through serialization, as in a snapshot or a restart.
    ///
    /// # Errors
    ///
    /// If a state cannot be written or read back.
    pub fn reloaded(&self) -> Result<Self, String> {
        let reload = |entry: &ModelObject| {
            let state = entry
                .kind
                .encode(entry.state())
                .and_then(|bytes| entry.kind.decode(entry.kind.version, &bytes));
            let state = state.map_err(|fault| format!("{} {fault}", entry.key))?;
            Ok(ModelObject { key: entry.key.clone(), state: Some(state), ..*entry })
        };
        Ok(Self {
            entries: self.entries.iter().map(reload).collect::<Result<_, String>>()?,
            ..Self::default()
        })
    }
}

impl ObjectSource for Model {
    fn kind_named(&mut self, name: &str) -> Option<&'static Kind> {
        self.kinds.iter().copied().find(|kind| &*kind.name == name)
    }

    fn find(&mut self, kind: &'static Kind, name: &str) -> Result<usize, Failure> {
        let known = self
            .entries
            .iter()
            .position(|entry| entry.kind.type_id == kind.type_id && &*entry.key.name == name);
        Ok(known.unwrap_or_else(|| {
            let key = ObjectKey { kind: kind.name.clone(), name: name.into() };
            self.entries.push(ModelObject { key, kind, state: Some((kind.initial)()), exists: false });
            self.entries.len() - 1
        }))
    }

    fn find_dormant(&mut self, key: &ObjectKey) -> usize {
        unreachable!("an invocation brings its types, that of {key} too")
    }

    fn initial(&mut self, kind: &'static Kind) -> Result<Box<dyn State>, String> {
        Ok((kind.initial)())
    }

    fn older_initial(&mut self, _: &'static Kind, _: Author) -> Result<Option<Box<dyn State>>, Failure> {
        Ok(None)
    }

    fn lend(&mut self, object: usize) -> (Box<dyn State>, bool) {
        let entry = &mut self.entries[object];
        (entry.state.take().expect("an object is lent once at a time"), entry.exists)
    }

    fn take_back(&mut self, object: usize, state: Box<dyn State>, exists: bool) {
        (self.entries[object].state, self.entries[object].exists) = (Some(state), exists);
    }
}

impl ViewSource for Model {
    fn find(&mut self, kind: &'static Kind, name: &str, _: bool) -> Result<Option<usize>, Hitch> {
        Ok(self.existing(kind).find(|(_, entry)| &*entry.key.name == name).map(|(object, _)| object))
    }

    fn next_name(
        &mut self,
        kind: &'static Kind,
        prefix: &str,
        after: Option<&str>,
    ) -> Result<Option<Arc<str>>, Hitch> {
        let names = self.existing(kind).map(|(_, entry)| &entry.key.name);
        Ok(names.filter(|name| name.starts_with(prefix) && Some(&***name) > after).min().cloned())
    }

    fn absent(&mut self, kind: &'static Kind) -> Result<Box<dyn State>, Hitch> {
        Ok((kind.initial)())
    }

    fn lend(&mut self, object: usize) -> Box<dyn State> {
        ObjectSource::lend(self, object).0
    }

    fn take_back(&mut self, object: usize, state: Box<dyn State>) {
        self.entries[object].state = Some(state);
    }
}

impl Clone for Model {
    fn clone(&self) -> Self {
        let copy = |entry: &ModelObject| ModelObject {
            key: entry.key.clone(),
            state: Some(entry.state().duplicate()),
            ..*entry
        };
        Self { entries: self.entries.iter().map(copy).collect(), ..Self::default() }
    }
}

impl fmt::Debug for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.entries.iter().map(|entry| &entry.key)).finish()
    }
}
