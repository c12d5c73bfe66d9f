//! The results of the operations of [`Objects`](super::Objects).

use std::any::Any;
use std::fmt;
use std::hash::{Hash, Hasher};

use cods_core::inspect::Step;

use super::pack::unpack;

/// What an [`ObjectOp`](super::ObjectOp) returned. See [`Objects`](super::Objects) for an example.
#[derive(PartialEq, Eq, Hash)]
pub struct ObjectOutput(Repr);

#[derive(PartialEq, Eq, Hash)]
enum Repr {
    Encoded(Step),
    Typed(Box<dyn Typed>),
    Uninterpretable(String),
}

impl ObjectOutput {
    /// A value of the object's output enum, or the result of a transaction.
    pub fn of<R: PartialEq + fmt::Debug + Send + 'static>(result: R) -> Self {
        Self(Repr::Typed(Box::new(result)))
    }

    /// The call panicked, and so had no effect.
    pub fn panicked() -> Self {
        Self::recorded(Step::Panicked)
    }

    pub(crate) fn recorded(step: Step) -> Self {
        Self(Repr::Encoded(step))
    }

    pub(super) fn uninterpretable(cause: String) -> Self {
        Self(Repr::Uninterpretable(cause))
    }
}

trait Typed: Any + fmt::Debug + Send {
    fn equals(&self, other: &dyn Any) -> bool;
}

impl<R: PartialEq + fmt::Debug + Send + 'static> Typed for R {
    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}

impl PartialEq for dyn Typed {
    fn eq(&self, other: &Self) -> bool {
        self.equals(other)
    }
}

impl Eq for dyn Typed {}

/// Output enums have no `Hash`, and nothing else is sure to be the same for equal values.
impl Hash for dyn Typed {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl fmt::Display for ObjectOutput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Repr::Encoded(Step::Returned(bytes)) => write!(f, "{}", unpack(bytes)),
            Repr::Encoded(Step::Panicked) => f.write_str("a panic"),
            Repr::Typed(value) => write!(f, "{value:?}"),
            Repr::Uninterpretable(cause) => write!(f, "nothing, since {cause}"),
        }
    }
}

impl fmt::Debug for ObjectOutput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
