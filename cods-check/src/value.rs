//! The values found in history files.

use std::fmt;

/// A JSON or EDN value. EDN's keywords are strings, its sets are sorted lists, and its tags are
/// dropped. It displays as JSON.
///
/// ```
/// use cods_check::Value;
///
/// assert_eq!(Value::from([1, 2]).to_string(), "[1, 2]");
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Value {
    /// `null`, `nil`, or a missing field.
    #[default]
    Null,
    /// A boolean.
    Bool(bool),
    /// A whole number, however it was written.
    Int(i128),
    /// Any other number, in its shortest decimal form.
    Decimal(String),
    /// A string.
    Text(String),
    /// A sequence.
    List(Vec<Value>),
    /// A map, sorted by key.
    Map(Vec<(Value, Value)>),
}

impl Value {
    /// Refuses the range in which distinct whole numbers have been rounded to the same float.
    pub(crate) fn from_float(number: f64) -> Result<Self, String> {
        const EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
        if !number.is_finite() || number.abs() >= EXACT {
            Err(format!("the number {number:e} is too large to compare exactly; write it as a string"))
        } else if number.fract() == 0.0 {
            Ok(Self::Int(number as i128))
        } else {
            Ok(Self::Decimal(number.to_string()))
        }
    }

    /// The value as it is quoted in a message.
    pub(crate) fn brief(&self) -> String {
        shorten(&self.to_string(), 60)
    }
}

/// Cuts `text` to `most` characters and an ellipsis.
pub(crate) fn shorten(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let comma = |index| if index == 0 { "" } else { ", " };
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(flag) => write!(f, "{flag}"),
            Self::Int(number) => write!(f, "{number}"),
            Self::Decimal(digits) => f.write_str(digits),
            Self::Text(text) => write!(f, "{}", serde_json::Value::from(text.as_str())),
            Self::List(items) => {
                f.write_str("[")?;
                for (index, item) in items.iter().enumerate() {
                    write!(f, "{}{item}", comma(index))?;
                }
                f.write_str("]")
            }
            Self::Map(entries) => {
                f.write_str("{")?;
                for (index, (key, value)) in entries.iter().enumerate() {
                    write!(f, "{}{key}: {value}", comma(index))?;
                }
                f.write_str("}")
            }
        }
    }
}

impl From<()> for Value {
    fn from((): ()) -> Self {
        Self::Null
    }
}

impl From<bool> for Value {
    fn from(flag: bool) -> Self {
        Self::Bool(flag)
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Int(number.into())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl<T: Into<Value>, const N: usize> From<[T; N]> for Value {
    fn from(items: [T; N]) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}
