//! The operations of [`Objects`](super::Objects).

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::SystemTime;

use cods_core::criterion::Timestamp;
use cods_core::inspect::{Invocation, Model, Step};
use cods_core::{Object, OpId, Transaction};

use super::output::ObjectOutput;
use super::pack::unpack;

type Runner = fn(&mut Model, &ObjectOp) -> Result<ObjectOutput, String>;

/// A call of a method, a named transaction or a batch. See [`Objects`](super::Objects) for an example.
#[derive(Clone)]
pub struct ObjectOp {
    pub(crate) invocation: Arc<Invocation>,
    /// Zero unless a `Context` can show it, so that calls that are alike are equal.
    pub(crate) id: OpId,
    object: Option<Arc<str>>,
    /// For an operation made from a value, whose result is compared with a value.
    typed: Option<Runner>,
}

impl ObjectOp {
    /// A call of the object of type `T` with this name. It returns a `T::Output`.
    ///
    /// # Panics
    ///
    /// If an argument cannot be serialized.
    pub fn method<T: Object<Output: PartialEq + fmt::Debug>>(name: &str, op: T::Op) -> Self {
        Self::returning::<T::Output>(Invocation::of_method::<T>(name, &op))
    }

    /// A call of a named transaction. It returns an `R`.
    ///
    /// # Panics
    ///
    /// If an argument cannot be serialized.
    pub fn transaction<R: PartialEq + fmt::Debug + Send + 'static>(transaction: Transaction<R>) -> Self {
        Self::returning::<R>(Invocation::of_transaction(transaction))
    }

    /// The deletion of the object of type `T` with this name. It returns `()`.
    pub fn deletion<T: Object>(name: &str) -> Self {
        Self::returning::<()>(Ok(Invocation::of_deletion::<T>(name)))
    }

    /// These updates as one event. It returns `()`.
    ///
    /// # Panics
    ///
    /// If one of them is a query, a transaction or a batch.
    pub fn batch(updates: impl IntoIterator<Item = Self>) -> Self {
        let parts = updates.into_iter().map(|update| {
            assert!(
                update.object.is_some() && !update.is_query(),
                "a batch holds only updates, not {update}"
            );
            Arc::unwrap_or_clone(update.invocation)
        });
        Self::returning::<()>(Ok(Invocation::of_batch(parts.collect())))
    }

    /// The same call with this time in its `Context`, in place of the Unix epoch.
    #[must_use]
    pub fn at(self, time: SystemTime) -> Self {
        let micros = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros();
        let invocation = Arc::unwrap_or_clone(self.invocation).at(micros.try_into().unwrap_or(u64::MAX));
        Self { invocation: Arc::new(invocation), ..self }
    }

    fn returning<R: PartialEq + fmt::Debug + Send + 'static>(invocation: Result<Invocation, String>) -> Self {
        let invocation =
            invocation.unwrap_or_else(|cause| panic!("an argument cannot be serialized: {cause}"));
        let typed: Runner = |model, op| {
            let mut result = None::<R>;
            let step = model.step_into(&op.invocation, op.id, Some(&mut result))?;
            Ok(result
                .filter(|_| step != Step::Panicked)
                .map_or_else(ObjectOutput::panicked, ObjectOutput::of))
        };
        Self { typed: Some(typed), ..Self::recorded(invocation) }
    }

    pub(crate) fn recorded(invocation: Invocation) -> Self {
        let object = invocation.object().map(|(kind, name)| format!("{kind} {name:?}").into());
        Self { invocation: Arc::new(invocation), id: OpId::default(), object, typed: None }
    }

    pub(crate) fn issued_as(&mut self, id: OpId, timestamp: Timestamp) {
        if self.invocation.method().is_none_or(|method| method.has_context) {
            self.id = id;
            Arc::make_mut(&mut self.invocation).set_timestamp(timestamp);
        }
    }

    pub(crate) fn is_query(&self) -> bool {
        self.invocation.is_query()
    }

    pub(crate) fn object(&self) -> Option<&str> {
        self.object.as_deref()
    }

    pub(super) fn run(&self, model: &mut Model) -> ObjectOutput {
        let output = match self.typed {
            Some(run) => run(model, self),
            None => model.step(&self.invocation, self.id).map(ObjectOutput::recorded),
        };
        output.unwrap_or_else(ObjectOutput::uninterpretable)
    }
}

impl PartialEq for ObjectOp {
    fn eq(&self, other: &Self) -> bool {
        (&self.invocation, self.id, self.typed.is_some())
            == (&other.invocation, other.id, other.typed.is_some())
    }
}

impl Eq for ObjectOp {}

impl Hash for ObjectOp {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (&self.invocation, self.id).hash(hasher);
    }
}

fn spell(invocation: &Invocation) -> String {
    let arguments = invocation.arguments().into_iter().map(|bytes| unpack(bytes).to_string());
    let inside: Vec<_> =
        arguments.chain(invocation.parts().iter().map(spell)).chain(invocation.questions()).collect();
    let object = invocation.object().map_or_else(String::new, |(_, name)| format!("{name}."));
    format!("{object}{}({})", invocation.name(), inside.join(", "))
}

impl fmt::Display for ObjectOp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&spell(&self.invocation))
    }
}

impl fmt::Debug for ObjectOp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
