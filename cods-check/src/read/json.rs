//! An event written in JSON.

use serde_json::Value as Json;

use super::error::ReadError;
use super::event::{Event, from_fields};
use crate::Value;

pub(super) fn event(line: usize, form: &str) -> Result<Option<Event>, ReadError> {
    let map: Json = serde_json::from_str(form).map_err(|error| {
        // The parser counts from the start of the event.
        let message = error.to_string();
        let cause = message.split(" at line ").next().unwrap_or_default();
        ReadError::at(line + error.line().saturating_sub(1), format!("invalid JSON: {cause}"))
    })?;
    from_fields(line, |name| map.get(name).map(value).transpose()).map_err(|cause| ReadError::at(line, cause))
}

fn value(json: &Json) -> Result<Value, String> {
    Ok(match json {
        Json::Null => Value::Null,
        Json::Bool(flag) => Value::Bool(*flag),
        Json::Number(number) => match number.as_i128() {
            Some(whole) => Value::Int(whole),
            None => Value::from_float(number.as_f64().unwrap_or(f64::NAN))?,
        },
        Json::String(text) => Value::Text(text.clone()),
        Json::Array(items) => Value::List(items.iter().map(value).collect::<Result<_, _>>()?),
        Json::Object(map) => {
            let entries = map.iter().map(|(key, item)| Ok((key.as_str().into(), value(item)?)));
            let mut entries = entries.collect::<Result<Vec<_>, String>>()?;
            entries.sort();
            Value::Map(entries)
        }
    })
}
