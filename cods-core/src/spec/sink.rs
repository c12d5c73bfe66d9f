//! Where a method's result goes.

use std::any::Any;

use serde::Serialize;

use crate::sync::ticket::Boxed;
use crate::value::canonical;

/// The type in which a caller wants a result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ResultForm {
    /// As the method returns it.
    #[default]
    Plain,
    /// In the object's output enum.
    Wrapped,
}

/// Takes a result for whoever waits for it. Most runs of a method have nobody waiting.
#[derive(Debug, Default)]
pub struct ResultSink<'a> {
    /// An `Option` of the wanted type, or an `Option<Boxed>`.
    pub(crate) slot: Option<&'a mut dyn Any>,
    pub(crate) form: ResultForm,
    /// Takes the result's canonical encoding, for a history.
    pub(crate) description: Option<&'a mut Vec<u8>>,
}

impl ResultSink<'_> {
    /// Hands over a result.
    #[inline(always)]
    pub fn put<R: Send + 'static, W: Send + 'static>(
        &mut self,
        result: R,
        wrap: fn(R) -> W,
        describe: fn(&R) -> Vec<u8>,
    ) {
        if let Some(description) = &mut self.description {
            **description = describe(&result);
        }
        match (&mut self.slot, self.form) {
            (None, _) => {}
            (Some(slot), ResultForm::Plain) => fill(*slot, result),
            (Some(slot), ResultForm::Wrapped) => fill(*slot, wrap(result)),
        }
    }
}

#[inline]
fn fill<R: Send + 'static>(slot: &mut dyn Any, result: R) {
    if let Some(slot) = slot.downcast_mut::<Option<R>>() {
        *slot = Some(result);
    } else if let Some(slot) = slot.downcast_mut::<Option<Boxed>>() {
        *slot = Some(Box::new(result));
    }
}

pub(crate) fn describe<R: Serialize>(result: &R) -> Vec<u8> {
    canonical(result).or_else(|fault| canonical(&fault.to_string())).unwrap_or_default()
}

/// Copies a result, so that both a call and its `settled()` can return it.
pub type Copier<R> = Option<fn(&R) -> R>;

/// Tells whether a transaction's result is a failure.
pub type FailureTest<R> = Option<fn(&R) -> bool>;
