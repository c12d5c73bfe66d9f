//! Why a value cannot be written or read, and the stack that deep ones get.

use std::fmt;

use crate::limits::MAX_DEPTH;

/// Nested calls that a value gets on its caller's stack. One that needs more starts again on a
/// stack of its own.
const SHALLOW_CALLS: usize = 128;
/// Options and newtypes are calls too, but no levels.
const DEEP_CALLS: usize = 4 * MAX_DEPTH;
/// Only what is used of it becomes memory. It also covers the recursion that serde does by itself,
/// behind tagged, untagged and flattened types.
const DEEP_STACK_BYTES: usize = 128 << 20;

/// Why a value cannot make the trip to another replica.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Unwritable(String),
    Unreadable(String),
    /// It is read as another value. This names a field that differs, if one does.
    Altered(Option<String>),
    /// It is nested at least this deep.
    TooDeep(usize),
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const ADVICE: &str = "its `Deserialize` does not undo its `Serialize`, as when an untagged enum \
                              has two variants that look alike";
        match self {
            Self::Unwritable(cause) => write!(f, "cannot be serialized: {cause}"),
            Self::Unreadable(cause) => write!(f, "cannot be deserialized: {cause}"),
            Self::Altered(Some(field)) => write!(f, "comes back with another `{field}`: {ADVICE}"),
            Self::Altered(None) => write!(f, "comes back as another value: {ADVICE}"),
            Self::TooDeep(_) => write!(f, "is nested more than {MAX_DEPTH} deep"),
        }
    }
}

/// What serde passes up. It is one word, so that results stay in registers.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
#[allow(clippy::box_collection)]
pub(crate) struct CodecError(Box<String>);

impl CodecError {
    #[cold]
    pub fn new(cause: impl fmt::Display) -> Self {
        Self(Box::new(cause.to_string()))
    }
}

impl serde::ser::Error for CodecError {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::new(cause)
    }
}

impl serde::de::Error for CodecError {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::new(cause)
    }
}

/// How many more calls may nest. It remembers running out, since a type may swallow the error.
#[derive(Debug)]
pub(super) struct Nesting {
    left: usize,
    is_exhausted: bool,
}

impl Nesting {
    pub fn shallow() -> Self {
        Self { left: SHALLOW_CALLS, is_exhausted: false }
    }

    pub fn enter(&mut self) -> Result<(), CodecError> {
        self.is_exhausted |= self.left == 0;
        self.left = self.left.checked_sub(1).ok_or_else(|| CodecError::new("it is nested too deep"))?;
        Ok(())
    }

    pub fn leave(&mut self) {
        self.left += 1;
    }

    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    /// Runs work that a shallow nesting did not suffice for.
    pub fn deep<R>(work: impl FnOnce(Self) -> R) -> R {
        stacker::grow(DEEP_STACK_BYTES, || work(Self { left: DEEP_CALLS, is_exhausted: false }))
    }
}
