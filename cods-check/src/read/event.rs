//! An event, and the fields that make one.

use crate::Value;

/// One event of a file, before any model has given it a meaning.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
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
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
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

/// The event whose fields `field` gives, or `None` for the nemesis and for a map that has nothing
/// of an event, such as a structured log line.
pub(super) fn from_fields(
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
    pub(super) fn named(name: &str) -> Option<Self> {
        match name {
            "invoke" => Some(Self::Invoke),
            "ok" => Some(Self::Ok),
            "fail" => Some(Self::Fail),
            "info" => Some(Self::Info),
            _ => None,
        }
    }
}

/// Whether passing over this line could silently lose an event.
pub(super) fn resembles_event(line: &str) -> bool {
    let fields = [["\"process\"", ":process "], ["\"type\"", ":type "], ["\"f\"", ":f "]];
    let found = fields.iter().filter(|names| names.iter().any(|name| line.contains(name)));
    found.count() >= 2 && !line.starts_with("# ") && !line.starts_with("//")
}
