//! Users' values as JSON, without their types.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

/// One value, as text.
///
/// What JSON lacks is written thus: bytes as a list of numbers, a key that is no string as its JSON in a string,
/// NaN and the infinities as strings, and a `Some` around a null as a list of one.
pub struct Json(String);

impl Json {
    /// `None` if the bytes are no value.
    pub fn of_encoded(bytes: &[u8]) -> Option<Self> {
        cods_core::inspect::decode(bytes)
    }

    pub fn text(text: &str) -> Self {
        Self(serde_json::Value::from(text).to_string())
    }

    /// Of a number or a `bool`.
    pub fn plain(value: impl fmt::Display) -> Self {
        Self(value.to_string())
    }

    pub fn null() -> Self {
        Self::plain("null")
    }

    pub fn list(items: impl IntoIterator<Item = Self>) -> Self {
        Self::enclose(['[', ']'], items.into_iter().map(|item| item.0))
    }

    pub fn object<'a>(fields: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        Self::enclose(
            ['{', '}'],
            fields.into_iter().map(|(name, value)| format!("{}:{value}", Self::text(name))),
        )
    }

    fn enclose([open, close]: [char; 2], parts: impl Iterator<Item = String>) -> Self {
        let mut text = String::from(open);
        for (index, part) in parts.enumerate() {
            text.extend([if index > 0 { "," } else { "" }, &part]);
        }
        text.push(close);
        Self(text)
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Spelling)
    }
}

struct Spelling;

macro_rules! plainly {
    ($($method:ident $ty:ty),*) => {
        $(fn $method<E: de::Error>(self, value: $ty) -> Result<Json, E> { Ok(Json::plain(value)) })*
    };
}

macro_rules! if_finite {
    ($($method:ident $ty:ty),*) => {
        $(fn $method<E: de::Error>(self, value: $ty) -> Result<Json, E> {
            Ok(if value.is_finite() { Json(format!("{value:?}")) } else { Json::text(&value.to_string()) })
        })*
    };
}

impl<'de> Visitor<'de> for Spelling {
    type Value = Json;

    plainly!(visit_bool bool, visit_i64 i64, visit_u64 u64, visit_i128 i128, visit_u128 u128);
    if_finite!(visit_f32 f32, visit_f64 f64);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Json, E> {
        Ok(Json::null())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Json, E> {
        Ok(Json::text(text))
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Json, E> {
        Ok(Json::list(bytes.iter().map(Json::plain)))
    }

    fn visit_some<D: Deserializer<'de>>(self, inner: D) -> Result<Json, D::Error> {
        Ok(Json::list([Json::deserialize(inner)?]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        let mut failure = None;
        let list = Json::list(std::iter::from_fn(|| {
            items.next_element().map_err(|cause| failure = Some(cause)).ok()?
        }));
        failure.map_or(Ok(list), Err)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Json, A::Error> {
        let mut failure = None;
        let entries = std::iter::from_fn(|| {
            entries.next_entry::<Json, Json>().map_err(|cause| failure = Some(cause)).ok()?
        });
        let quoted = |key: Json| if key.0.starts_with('"') { key } else { Json::text(&key.0) };
        let map = Json::enclose(['{', '}'], entries.map(|(key, value)| format!("{}:{value}", quoted(key))));
        failure.map_or(Ok(map), Err)
    }
}
