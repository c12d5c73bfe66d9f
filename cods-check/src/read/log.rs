//! Jepsen's log lines, such as `INFO  jepsen.util - 4  :ok  :cas  [1 2]`.

use super::edn;
use super::error::ReadError;
use super::event::{Event, EventType, resembles_event};

/// Whether any line is an event. If so, maps in the file are part of other log messages.
pub(super) fn is_log(text: &str) -> bool {
    text.lines().any(|line| message(line).is_some())
}

pub(super) fn events(text: &str) -> Result<Vec<Event>, ReadError> {
    let mut events = Vec::new();
    for (line, content) in (1..).zip(text.lines()) {
        if let Some(message) = message(content) {
            events.push(event(line, message).map_err(|cause| ReadError::at(line, cause))?);
        } else if is_event_map(content) {
            let cause = "the file has events both as maps and as log lines; keep one form";
            return Err(ReadError::at(line, cause));
        }
    }
    Ok(events)
}

/// Jepsen's analysis quotes events too, but indented or within another map.
fn is_event_map(line: &str) -> bool {
    let fields = line.trim_start_matches(['[', '(']).strip_prefix('{').unwrap_or_default();
    let name = fields.trim_start_matches([' ', ':', '"']).split([' ', '"']).next();
    matches!(name, Some("process" | "type" | "f" | "value" | "key" | "index" | "time"))
        && resembles_event(line)
}

fn event(line: usize, message: &str) -> Result<Event, String> {
    let (process, rest) = word(message);
    let (event_type, rest) = word(rest);
    let (f, rest) = word(rest);
    let event_type = named_type(event_type).ok_or("the type must be :invoke, :ok, :fail or :info")?;
    let f = f.strip_prefix(':').ok_or("expected an operation, such as :read, after the type")?;
    // What follows the value is an error message.
    let value = edn::first_value(rest)?;
    let (process, f) = (process.to_owned(), f.to_owned());
    Ok(Event { line, process, event_type, f, value, key: Default::default(), is_final: false })
}

/// The line from the process's number on, if it is an event of a client.
///
/// The number starts the line, or follows the logger's name and its `-` or `:`.
fn message(line: &str) -> Option<&str> {
    let mut rest = line.trim_start();
    let (mut previous, mut from_jepsen) = ("-", false);
    while !rest.is_empty() && !rest.starts_with(['{', '"', ';']) {
        let (process, after) = word(rest);
        if previous.ends_with(['-', ':']) && process.parse::<i64>().is_ok() {
            let (event_type, _) = word(after);
            // From Jepsen's own logger, a mistyped event is an error and not another message.
            if named_type(event_type).is_some() || from_jepsen && event_type.starts_with(':') {
                return Some(rest);
            }
        }
        if process.contains(['{', '"']) || process == ":nemesis" {
            break;
        }
        from_jepsen |= process.starts_with("jepsen.util");
        (previous, rest) = (process, after);
    }
    None
}

fn named_type(keyword: &str) -> Option<EventType> {
    EventType::named(keyword.strip_prefix(':')?)
}

fn word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    (word, rest.trim_start())
}
