//! Reads Jepsen's events from JSON, EDN or log lines.

mod edn;
mod forms;
mod json;
mod log;
mod pairing;
mod text;

use std::fmt;
use std::io::Read;

use crate::{Spec, Value};

/// The deepest nesting of lists and maps within an event, the event included.
const MAX_DEPTH: usize = 64;

/// One event of a file, before any model has given it a meaning.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// The line on which it starts, from 1.
    pub line: usize,
    /// The process's number or name.
    pub process: String,
    /// The `type` field.
    pub event_type: EventType,
    /// The operation's name.
    pub f: String,
    /// The argument or the result.
    pub value: Value,
    /// The object addressed, or null.
    pub key: Value,
    /// Whether the process repeats this query for ever.
    pub is_final: bool,
}

/// Whether an event opens a call, or how it completes one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EventType {
    /// The call starts.
    Invoke,
    /// It took effect.
    Ok,
    /// It did not.
    Fail,
    /// It may have, or may yet.
    Info,
}

/// A specification whose histories can be read from a file. An error is a cause, to which the
/// reader adds the line.
///
/// ```
/// use cods_check::{Criterion, Decode, Event, History, Kind, Spec, Value, Verdict, check};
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
///     fn decode_op(&self, event: &Event) -> Result<Self::Op, String> {
///         if event.f == "flip" { Ok("flip") } else { Err(format!("unknown f {}", event.f)) }
///     }
///     fn decode_output(&self, _: &Self::Op, event: &Event) -> Result<Value, String> {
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
    fn decode_op(&self, event: &Event) -> Result<Self::Op, String>;

    /// The result, from the `ok` event of a call of `op`.
    fn decode_output(&self, op: &Self::Op, event: &Event) -> Result<Self::Output, String>;
}

/// Why a file is not a history.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub struct ReadError {
    /// The line at fault, from 1, unless the bytes could not be had at all.
    pub line: Option<usize>,
    /// What is wrong.
    pub cause: String,
}

impl ReadError {
    fn at(line: usize, cause: impl fmt::Display) -> Self {
        Self { line: Some(line), cause: cause.to_string() }
    }
}

impl fmt::Display for ReadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        f.write_str(&self.cause)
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

/// The event whose fields `field` gives, or `None` for the nemesis and for a map that has nothing
/// of an event, such as a structured log line.
fn event(
    line: usize,
    field: impl Fn(&str) -> Result<Option<Value>, String>,
) -> Result<Option<Event>, String> {
    let (process, event_type, f) = (field("process")?, field("type")?, field("f")?);
    let known_type = match &event_type {
        Some(Value::Text(name)) => EventType::named(name),
        _ => None,
    };
    if f.is_none() && (process.is_none() || event_type.is_none()) && field("value")?.is_none() {
        return Ok(None);
    }
    let wrong = |name: &str, expected: &str, found: Option<Value>| match found {
        Some(found) => format!("{name} must be {expected}, not {}", found.brief()),
        None => format!("the event has no {name}"),
    };
    let process = match process {
        Some(Value::Text(name)) if name.trim_start_matches(':') == "nemesis" => return Ok(None),
        Some(Value::Text(name)) if !name.is_empty() => name,
        Some(Value::Int(number)) => number.to_string(),
        other => return Err(wrong("process", "a whole number or a name", other)),
    };
    let event_type = known_type.ok_or_else(|| wrong("type", "invoke, ok, fail or info", event_type))?;
    let f = match f {
        Some(Value::Text(f)) => f,
        other => return Err(wrong("f", "a name", other)),
    };
    let is_final = match field("final")?.or(field("final?")?) {
        None | Some(Value::Null) => false,
        Some(Value::Bool(flag)) => flag,
        other => return Err(wrong("final", "true or false", other)),
    };
    let (value, key) = (field("value")?.unwrap_or_default(), field("key")?.unwrap_or_default());
    Ok(Some(Event { line, process, event_type, f, value, key, is_final }))
}

impl EventType {
    fn named(name: &str) -> Option<Self> {
        match name {
            "invoke" => Some(Self::Invoke),
            "ok" => Some(Self::Ok),
            "fail" => Some(Self::Fail),
            "info" => Some(Self::Info),
            _ => None,
        }
    }
}

fn too_deep() -> String {
    format!("nested more than {MAX_DEPTH} levels deep")
}
