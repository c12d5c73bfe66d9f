//! Anonymous transactions.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::handle::Handle;
use super::shared::Shared;
use crate::criterion::Criterion;
use crate::error::{Error, Result};
use crate::format::batch::Part;
use crate::operation::{Action, ObjectKey};
use crate::spec::Object;
use crate::spec::kind::Kind;
use crate::value::arguments::Encoder;
use crate::value::payload::Payload;

/// The updates of one [`Space::atomically`](crate::Space::atomically).
///
/// ```
/// # use cods::{objects::{Counter, Queue}, prelude::*};
/// # let space = Sim::builder().build().node(0).space::<Causal>();
/// let (jobs, total) = (space.connect::<Queue<u32>>("jobs"), space.connect::<Counter>("total"));
/// space.atomically(|batch| {
///     batch.on(&jobs).push(7);
///     batch.on(&total).add(1);
/// }).now()?;
/// assert_eq!((jobs.len().now()?, total.read().now()?), (1, 1));
/// # cods::Result::<()>::Ok(())
/// ```
pub struct Batch<C> {
    contents: BatchContents,
    criterion: PhantomData<fn() -> C>,
}

struct BatchContents {
    shared: Arc<Shared>,
    parts: Vec<Part>,
    bytes: usize,
    kinds: Vec<&'static Kind>,
    has_context: bool,
    failure: Option<Error>,
}

impl BatchContents {
    /// The batch names this object.
    fn name(&mut self, kind: &'static Kind, name: &str) {
        if let Err(error) = self.shared.limits.check_name(name) {
            self.failure.get_or_insert(error);
        }
        if self.kinds.iter().all(|known| known.type_id != kind.type_id) {
            self.kinds.push(kind);
        }
    }
}

impl<C: Criterion> Batch<C> {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        let contents = BatchContents {
            shared,
            parts: Vec::new(),
            bytes: 0,
            kinds: Vec::new(),
            has_context: false,
            failure: None,
        };
        Self { contents, criterion: PhantomData }
    }

    /// The object's updates, each of which adds itself to the batch.
    pub fn on<T: Object, H: Handle<T, C>>(&mut self, handle: &H) -> H::Batched<'_> {
        let (raw, contents) = (handle.__raw(), &mut self.contents);
        if !Arc::ptr_eq(&raw.space.node.shared, &contents.shared) {
            contents.failure.get_or_insert_with(|| {
                Error::invalid(format!("the handle {raw:?} is of another node than the batch"))
            });
        }
        contents.name(raw.kind, &raw.name);
        H::__batched(Parts { contents, kind: raw.kind, name: raw.name.clone() })
    }

    /// Deletes an object, as [`Space::delete`](crate::Space::delete) does.
    pub fn delete<T: Object>(&mut self, name: &str) {
        let (kind, contents) = (Kind::of::<T>(), &mut self.contents);
        contents.name(kind, name);
        let action = Action::Delete(ObjectKey { kind: kind.name.clone(), name: name.into() });
        contents.parts.push(Part { action, payload: Vec::new() });
    }

    pub(crate) fn finish(&mut self) -> Result<Payload> {
        self.contents.failure.take().map_or(Ok(()), Err)?;
        let payload = Part::encode_all(&self.contents.parts);
        self.contents.shared.limits.check_operation(payload.len())?;
        Ok(payload[..].into())
    }

    pub(crate) fn has_context(&self) -> bool {
        self.contents.has_context
    }

    pub(crate) fn kinds(&self) -> &[&'static Kind] {
        &self.contents.kinds
    }
}

impl<C> fmt::Debug for Batch<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.contents.parts.iter().map(|part| part.action.to_string())).finish()
    }
}

/// Adds one object's updates to a batch.
pub struct Parts<'a> {
    contents: &'a mut BatchContents,
    kind: &'static Kind,
    name: Arc<str>,
}

impl Parts<'_> {
    /// Adds an update.
    pub fn push(&mut self, method: usize, arguments: impl FnOnce(&mut Encoder)) {
        let (contents, method) = (&mut *self.contents, &self.kind.methods[method]);
        let payload = contents.shared.encode(arguments).and_then(|payload| {
            contents.bytes += payload.len() + 1;
            contents.shared.limits.check_operation(contents.bytes).map(|()| payload)
        });
        match payload {
            Ok(payload) => {
                let object = ObjectKey { kind: self.kind.name.clone(), name: self.name.clone() };
                let action =
                    Action::Method { object, version: self.kind.version, method: method.name.into() };
                contents.parts.push(Part { action, payload: payload.to_vec() });
                contents.has_context |= method.has_context;
            }
            Err(error) => _ = contents.failure.get_or_insert(error),
        }
    }
}

impl fmt::Debug for Parts<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?} in a batch", self.kind.name, self.name)
    }
}
