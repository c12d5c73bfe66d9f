//! Users' values as bytes: MessagePack with field names, extended so that every serde value comes
//! back. `docs/formats.md` describes it.

pub(crate) mod arguments;
mod compare;
mod container;
mod digest;
mod fault;
mod fidelity;
pub(crate) mod format1;
mod layout;
mod overflow;
pub(crate) mod payload;
pub(crate) mod pieces;
pub(crate) mod plain;
mod read;
pub(crate) mod scan;
#[cfg(test)]
mod tests;
mod token;
pub(crate) mod type_name;
mod write;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::digest::digest;
pub(crate) use self::fault::{CodecError, Fault};
use self::fidelity::Rewrite;
pub(crate) use self::fidelity::write_faithfully;
pub(crate) use self::layout::{Layout, LayoutSummary};
pub(crate) use self::write::{Source, Style, Writer, Written, write};

/// Writes a value, without a check that it comes back.
pub(crate) fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, Fault> {
    Ok(write(&|writer| value.serialize(writer), Style::Usual, None)?.bytes)
}

/// Equal for equal values.
pub(crate) fn canonical<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, Fault> {
    Ok(write(&|writer| value.serialize(writer), Style::Canonical, None)?.bytes)
}

/// Encoded values as one sequence.
pub(crate) fn join(values: &[Vec<u8>]) -> Vec<u8> {
    let head = token::Head::container(false, values.len());
    [head.as_ref().map_or(&[][..], token::Head::bytes), &values.concat()].concat()
}

/// Reads bytes that hold exactly one value, in either format.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    Ok(decode_loosely(bytes)?.0)
}

/// As [`decode`], and gives the bytes again if the type can have passed over a part of them.
pub(crate) fn decode_loosely<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, Option<Encoded<'_>>), Fault> {
    let mut rest = Encoded::new(bytes);
    let read = rest.take()?;
    if rest.bytes.is_empty() { Ok(read) } else { Err(Fault::Unreadable("bytes are left over".into())) }
}

/// Whether two encoded values differ at most in the order of their items.
pub(crate) fn are_alike(one: &[u8], other: &[u8]) -> bool {
    compare::are_alike(one, other, &compare::Blindness::default())
}

/// Equal for encoded values that differ at most in the order of their items.
pub(crate) fn unordered_digest(bytes: &[u8]) -> u64 {
    compare::digest(bytes, &compare::Blindness { order_in_texts: true, ..Default::default() }).unwrap_or(0)
}

fn rewrite<T: Serialize + DeserializeOwned>(bytes: &[u8], style: Style) -> Result<Written, Fault> {
    let value = decode::<T>(bytes)?;
    write(&|writer| value.serialize(writer), style, None)
}

/// Values in one of the two formats.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Encoded<'a> {
    bytes: &'a [u8],
    is_format_1: bool,
}

impl<'a> Encoded<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        let unmarked = format1::unmarked(bytes);
        Self { bytes: unmarked.unwrap_or(bytes), is_format_1: unmarked.is_some() }
    }

    fn take<T: DeserializeOwned>(&mut self) -> Result<(T, Option<Self>), Fault> {
        let whole = self.bytes;
        let (value, is_loose) = if self.is_format_1 {
            let cut_short = || Fault::Unreadable("it is cut short".into());
            let (bytes, depth) = scan::take(&mut self.bytes).ok_or_else(cut_short)?;
            (format1::read_value(bytes, depth).map_err(Fault::Unreadable)?, depth > 0)
        } else {
            read::read(&mut self.bytes)?
        };
        Ok((value, is_loose.then(|| Self { bytes: &whole[..whole.len() - self.bytes.len()], ..*self })))
    }

    /// A field of this one value that `read`, which was read from it, lacks.
    pub fn lost_field(self, read: Source<'_>, rewrite: Rewrite<'_>) -> Option<String> {
        let style = if self.is_format_1 { Style::Format1 } else { Style::Usual };
        let copy = write(read, style, None).ok()?;
        fidelity::lost_field(self.bytes, &copy.bytes, style, &|bytes, style| match self.is_format_1 {
            true => rewrite(&format1::marked(bytes), style),
            false => rewrite(bytes, style),
        })
    }
}
