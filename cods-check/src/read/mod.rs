//! Reads Jepsen's events from JSON, EDN or log lines.

mod decode;
mod edn;
mod error;
mod event;
mod forms;
mod json;
mod log;
mod pairing;
mod scan;
mod text;

use std::io::Read;

pub use self::decode::Decode;
pub use self::error::ReadError;
pub use self::event::{Event, EventType};
use crate::History;

impl<S: Decode> History<S> {
    /// Reads a file in any of the forms that [`read_events`] accepts.
    ///
    /// # Errors
    ///
    /// As [`read_events`] and [`from_events`](Self::from_events).
    pub fn read(spec: S, input: impl Read) -> Result<Self, ReadError> {
        Self::from_events(spec, &read_events(input)?)
    }
}

/// Reads the events of a file, but for those of the nemesis. The content tells the compression,
/// the encoding and the format.
///
/// ```
/// use cods_check::{Value, read_events};
///
/// let edn = "; a comment\n[{:process 0, :type :ok, :f :cas, :value [1 2]}]";
/// let events = read_events(edn.as_bytes())?;
/// assert_eq!((events[0].line, events[0].f.as_str()), (2, "cas"));
/// assert_eq!(events[0].value, Value::from([1, 2]));
/// # Ok::<(), cods_check::ReadError>(())
/// ```
///
/// # Errors
///
/// If the input cannot be read, is beyond a limit of size or nesting, or has a malformed event or
/// no event at all.
pub fn read_events(input: impl Read) -> Result<Vec<Event>, ReadError> {
    let text = text::decode(input)?;
    let events = match log::is_log(&text.content) {
        true => log::events(&text.content)?,
        false => forms::events(&text.content)?,
    };
    // Bytes of another encoding do no harm in what is ignored, but could make two values equal.
    let is_damaged = |event: &&Event| {
        let fields = format!("{}{}{}", event.process, event.value, event.key);
        fields.contains(char::REPLACEMENT_CHARACTER)
    };
    if text.is_lossy
        && let Some(event) = events.iter().find(is_damaged)
    {
        return Err(ReadError::at(event.line, "not valid UTF-8 or UTF-16; save the file as UTF-8"));
    }
    if events.is_empty() {
        let cause = "no events: expected JSON or EDN maps with process, type, f and value, \
                     or Jepsen's log lines";
        return Err(ReadError::at(text.content.lines().count().max(1), cause));
    }
    Ok(events)
}
