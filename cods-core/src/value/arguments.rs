//! A call's arguments: MessagePack values, one after the other.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::payload::{Payload, Sink};
use super::{leaf, scan};
use crate::limits::MAX_DEPTH;

/// A type that can be an argument of an update, a query or a transaction.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an argument here, because it cannot be serialized",
    label = "arguments are sent to every replica",
    note = "add `#[derive(serde::Serialize, serde::Deserialize)]` to `{Self}`, or pass plain data instead"
)]
pub trait Argument: Serialize + DeserializeOwned {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned> Argument for T {}

/// How to write and read a `T`.
///
/// Generated code asks for `T: Argument` only through [`codec`], so that the compiler's errors for
/// one bad type are identical, and it shows one.
#[derive(Debug)]
pub struct Codec<T> {
    /// Appends a value.
    pub put: fn(&mut Encoder, &T),
    /// Reads the next value.
    pub take: fn(&mut Decoder<'_>) -> Result<T, Undecodable>,
}

/// The codec of a type.
#[inline(always)]
pub fn codec<T: Argument>() -> Codec<T> {
    Codec { put: Encoder::put::<T>, take: take::<T> }
}

#[inline(always)]
fn take<T: DeserializeOwned>(decoder: &mut Decoder<'_>) -> Result<T, Undecodable> {
    decoder.take()
}

/// Collects arguments, and the first failure to encode one.
#[derive(Debug, Default)]
pub struct Encoder {
    sink: Sink,
    failure: Option<String>,
}

impl Encoder {
    /// Appends a value.
    #[inline]
    pub fn put<T: Serialize + ?Sized>(&mut self, value: &T) {
        if let Err(failure) = super::encode(value, &mut self.sink) {
            self.failure.get_or_insert(failure);
        }
    }

    /// Starts a sequence or a tuple.
    pub fn begin(&mut self, items: usize) {
        let written = u32::try_from(items).map(|n| rmp::encode::write_array_len(&mut self.sink, n));
        if !matches!(written, Ok(Ok(_))) {
            self.failure.get_or_insert("a sequence is too long".into());
        }
    }

    #[inline(always)]
    pub(crate) fn collect(arguments: impl FnOnce(&mut Self)) -> Result<Payload, String> {
        let mut encoder = Self::default();
        crate::guard::catch(|| arguments(&mut encoder))?;
        match encoder.failure {
            Some(failure) => Err(failure),
            None => Ok(encoder.sink.finish()),
        }
    }
}

/// The arguments are not what the method takes.
#[derive(Debug)]
pub struct Undecodable(pub(crate) String);

fn undecodable(cause: impl ToString) -> Undecodable {
    Undecodable(cause.to_string())
}

/// Reads arguments in order.
#[derive(Debug)]
pub struct Decoder<'a> {
    rest: &'a [u8],
    /// A field that the author's version of an argument has and ours lacks.
    pub(crate) ignored: Option<String>,
}

impl<'a> Decoder<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, ignored: None }
    }

    fn split(&mut self) -> Result<(&'a [u8], usize), Undecodable> {
        let extent = scan::measure(self.rest).filter(|extent| extent.depth <= MAX_DEPTH);
        let extent = extent.ok_or_else(|| undecodable("an argument is missing or malformed"))?;
        let (value, rest) = self.rest.split_at(extent.bytes);
        self.rest = rest;
        Ok((value, extent.depth))
    }

    /// Reads the next value.
    #[inline]
    pub fn take<T: Deserialize<'a>>(&mut self) -> Result<T, Undecodable> {
        let Some((value, rest)) = leaf::take(self.rest) else { return self.take_any() };
        self.rest = rest;
        Ok(value)
    }

    #[inline(never)]
    fn take_any<T: Deserialize<'a>>(&mut self) -> Result<T, Undecodable> {
        let (bytes, depth) = self.split()?;
        if depth == 0 {
            return rmp_serde::from_slice(bytes).map_err(undecodable);
        }
        let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes);
        serde_ignored::deserialize(&mut deserializer, |path| self.ignored = Some(path.to_string()))
            .map_err(undecodable)
    }

    /// Reads a text without copying it.
    #[inline]
    pub fn text(&mut self) -> Result<&'a str, Undecodable> {
        self.take()
    }

    /// Reads `None`, or else a value.
    pub fn option<T>(
        &mut self,
        some: impl FnOnce(&mut Self) -> Result<T, Undecodable>,
    ) -> Result<Option<T>, Undecodable> {
        match self.rest.strip_prefix(&[rmp::Marker::Null.to_u8()]) {
            Some(rest) => {
                self.rest = rest;
                Ok(None)
            }
            None => some(self).map(Some),
        }
    }

    /// Reads a sequence.
    pub fn sequence<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Undecodable>,
    ) -> Result<Vec<T>, Undecodable> {
        let items = rmp::decode::read_array_len(&mut self.rest).map_err(undecodable)?;
        (0..items).map(|_| item(self)).collect()
    }

    /// Reads the start of a tuple.
    pub fn tuple(&mut self, fields: u32) -> Result<(), Undecodable> {
        match rmp::decode::read_array_len(&mut self.rest) {
            Ok(found) if found == fields => Ok(()),
            _ => Err(undecodable(format_args!("expected a tuple of {fields}"))),
        }
    }

    /// Checks that no argument is left over.
    #[inline]
    pub fn finish(&self) -> Result<(), Undecodable> {
        if self.rest.is_empty() { Ok(()) } else { Err(undecodable("there are too many arguments")) }
    }
}
