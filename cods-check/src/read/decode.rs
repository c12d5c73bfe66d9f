//! The meaning that a specification gives to events.

use std::error::Error;

use super::event::Event;
use crate::Spec;

/// A specification whose histories can be read from a file. An error is a cause, to which the
/// reader adds the line.
///
/// ```
/// use cods_check::{Criterion, Decode, Event, History, Kind, Spec, Value, Verdict, check};
///
/// type Error = Box<dyn std::error::Error + Send + Sync>;
///
/// struct Toggle;
///
/// impl Spec for Toggle {
///     type State = bool;
///     type Op = &'static str;
///     type Output = Value;
///
///     fn initial(&self) -> bool { false }
///     fn kind(&self, _: &Self::Op) -> Kind { Kind::Update }
///     fn apply(&self, on: &mut bool, _: &Self::Op) -> Value { *on = !*on; Value::from(*on) }
/// }
///
/// impl Decode for Toggle {
///     fn decode_op(&self, event: &Event) -> Result<Self::Op, Error> {
///         if event.f == "flip" { Ok("flip") } else { Err(format!("unknown f {}", event.f).into()) }
///     }
///     fn decode_output(&self, _: &Self::Op, event: &Event) -> Result<Value, Error> {
///         Ok(event.value.clone())
///     }
/// }
///
/// let history = History::read(Toggle, "0 :ok :flip true \n 1 :ok :flip true".as_bytes())?;
/// assert_eq!(check(&history, Criterion::Linearizable), Verdict::Violated);
/// # Ok::<(), cods_check::ReadError>(())
/// ```
pub trait Decode: Spec {
    /// The operation, from the first event of a call.
    ///
    /// # Errors
    ///
    /// If the event names no operation, or has the wrong argument for it.
    fn decode_op(&self, event: &Event) -> Result<Self::Op, Box<dyn Error + Send + Sync>>;

    /// The result, from the `ok` event of a call of `op`.
    ///
    /// # Errors
    ///
    /// If the event's value is not one that `op` can return.
    fn decode_output(
        &self,
        op: &Self::Op,
        event: &Event,
    ) -> Result<Self::Output, Box<dyn Error + Send + Sync>>;
}
