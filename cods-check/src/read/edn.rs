//! An event, or a value, written in EDN.

use std::borrow::Cow;

use clojure_reader::edn::{self, Edn};
use clojure_reader::error::{Code, Error};

use super::error::ReadError;
use super::event::{Event, from_fields};
use super::scan::{MAX_DEPTH, extent, too_deep};
use crate::Value;

pub(super) fn event(line: usize, form: &str) -> Result<Option<Event>, ReadError> {
    let form = expand_escapes(form);
    let parsed = edn::read_string(&form)
        .map_err(|error| ReadError::at(line + error.line.unwrap_or(1).saturating_sub(1), describe(&error)))?;
    let field = |name: &str| {
        let Edn::Map(map) = &parsed else {
            return Ok(None);
        };
        let found = map.iter().find(|(key, _)| matches!(key, Edn::Key(key) if key == name));
        found.map(|(_, item)| value(item, 1)).transpose()
    };
    from_fields(line, field).map_err(|cause| ReadError::at(line, cause))
}

/// The value that starts `text`, or null if it is empty.
pub(super) fn first_value(text: &str) -> Result<Value, String> {
    let form = &text[..extent(text)?];
    value(&edn::read_string(&expand_escapes(form)).map_err(|error| describe(&error))?, 1)
}

fn value(edn: &Edn, depth: usize) -> Result<Value, String> {
    if depth > MAX_DEPTH {
        return Err(too_deep());
    }
    let inner = |edn| value(edn, depth + 1);
    Ok(match edn {
        Edn::Nil => Value::Null,
        Edn::Bool(flag) => Value::Bool(*flag),
        Edn::Int(number) => Value::from(*number),
        Edn::Double(number) => Value::from_float(number.0)?,
        Edn::Key(text) | Edn::Str(text) | Edn::Symbol(text) => Value::from(&**text),
        Edn::Tagged(_, tagged) => inner(tagged)?,
        Edn::Vector(items) | Edn::List(items) => {
            Value::List(items.iter().map(inner).collect::<Result<_, _>>()?)
        }
        Edn::Set(members) => Value::List(sorted(members.iter().map(inner))?),
        Edn::Map(map) => Value::Map(sorted(map.iter().map(|(k, v)| Ok((inner(k)?, inner(v)?))))?),
        other => Value::Text(other.to_string()),
    })
}

fn sorted<T: Ord>(items: impl Iterator<Item = Result<T, String>>) -> Result<Vec<T>, String> {
    let mut items = items.collect::<Result<Vec<_>, _>>()?;
    items.sort();
    Ok(items)
}

/// Rewrites the escapes that Clojure prints in strings and the parser lacks: `\b`, `\f`, `\uXXXX`.
fn expand_escapes(form: &str) -> Cow<'_, str> {
    if !form.contains('\\') {
        return Cow::Borrowed(form);
    }
    let (mut expanded, mut rest, mut in_string) = (String::new(), form, false);
    while let Some(first) = rest.chars().next() {
        in_string ^= first == '"';
        let escaped = rest[first.len_utf8()..].chars().next().filter(|_| first == '\\');
        let length = first.len_utf8() + escaped.map_or(0, char::len_utf8);
        // A character may take two `\u` escapes.
        let decoded = [2, 6, 12].into_iter().find_map(|length| {
            escaped.filter(|c| in_string && "bfu".contains(*c))?;
            let text: String = serde_json::from_str(&format!("\"{}\"", rest.get(..length)?)).ok()?;
            Some((text, length))
        });
        let (text, length) = match &decoded {
            Some((text, length)) => match text.as_str() {
                "\"" => ("\\\"", *length),
                "\\" => ("\\\\", *length),
                text => (text, *length),
            },
            None => (&rest[..length], length),
        };
        expanded.push_str(text);
        rest = &rest[length..];
    }
    Cow::Owned(expanded)
}

fn describe(error: &Error) -> String {
    let cause = match error.code {
        Code::HashMapDuplicateKey => "a map has the same key twice",
        Code::SetDuplicateKey => "a set has the same member twice",
        Code::InvalidEscape => "a string has an unknown escape",
        Code::InvalidNumber | Code::InvalidRadix(_) => "a number is malformed or too large",
        Code::UnexpectedEOF => "a value is missing",
        Code::UnmatchedDelimiter(_) => "brackets do not match",
        _ => "a keyword, a tag or a character is malformed",
    };
    format!("invalid EDN: {cause}")
}
