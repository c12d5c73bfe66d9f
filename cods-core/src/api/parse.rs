//! Ids from the text that they display as.

use std::str::FromStr;

use crate::error::{Error, Result};
use crate::id::{OpId, WriterId};

impl FromStr for WriterId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let number =
            u64::from_str_radix(text, 16).ok().filter(|_| text.len() == 16 && !text.starts_with('+'));
        number.map(Self).ok_or_else(|| {
            Error::invalid(format!("`{text}` is not a writer id, which is 16 hexadecimal digits"))
        })
    }
}

impl FromStr for OpId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts =
            text.split_once('.').and_then(|(writer, seq)| Some((writer.parse().ok()?, seq.parse().ok()?)));
        parts.map(|(writer, seq)| Self { writer, seq }).ok_or_else(|| {
            Error::invalid(format!(
                "`{text}` is not an operation id, which is 16 hexadecimal digits, a dot and a number"
            ))
        })
    }
}
