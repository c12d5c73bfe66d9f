//! A call's arguments: MessagePack values, one after the other.

use serde::Serialize;
use serde::de::DeserializeOwned;
use smallvec::SmallVec;

use super::scan;
use crate::limits::MAX_DEPTH;

/// Encoded arguments. The usual ones need no allocation.
pub(crate) type Payload = SmallVec<[u8; 32]>;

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
    Codec { put: Encoder::put::<T>, take: |decoder| decoder.take() }
}

/// Collects arguments, and the first failure to encode one.
#[derive(Debug, Default)]
pub struct Encoder {
    bytes: Payload,
    failure: Option<String>,
}

/// The encoder writes a few bytes at a time, for which `SmallVec`'s own `Write` is slow.
struct Sink<'a>(&'a mut Payload);

impl std::io::Write for Sink<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        if bytes.len() <= 16 {
            bytes.iter().for_each(|byte| self.0.push(*byte))
        } else {
            self.0.extend_from_slice(bytes)
        }
        Ok(())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Encoder {
    /// Appends a value.
    #[inline]
    pub fn put<T: Serialize + ?Sized>(&mut self, value: &T) {
        if let Err(failure) = super::encode(value, &mut Sink(&mut self.bytes)) {
            self.failure.get_or_insert(failure);
        }
    }

    /// Starts a sequence or a tuple.
    pub fn begin(&mut self, items: usize) {
        let written = u32::try_from(items).map(|n| rmp::encode::write_array_len(&mut self.bytes, n));
        if !matches!(written, Ok(Ok(_))) {
            self.failure.get_or_insert("a sequence is too long".into());
        }
    }

    #[inline]
    pub(crate) fn collect(arguments: impl FnOnce(&mut Self)) -> Result<Payload, String> {
        let mut encoder = Self::default();
        crate::guard::catch(|| arguments(&mut encoder))?;
        encoder.failure.map_or(Ok(encoder.bytes), Err)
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

    #[inline]
    fn split(&mut self) -> Result<(&'a [u8], usize), Undecodable> {
        let extent = scan::measure(self.rest).filter(|extent| extent.depth <= MAX_DEPTH);
        let extent = extent.ok_or_else(|| undecodable("an argument is missing or malformed"))?;
        let (value, rest) = self.rest.split_at(extent.bytes);
        self.rest = rest;
        Ok((value, extent.depth))
    }

    /// Reads the next value.
    #[inline]
    pub fn take<T: DeserializeOwned>(&mut self) -> Result<T, Undecodable> {
        let (bytes, depth) = self.split()?;
        if depth == 0 { rmp_serde::from_slice(bytes).map_err(undecodable) } else { self.take_nested(bytes) }
    }

    #[inline(never)]
    fn take_nested<T: DeserializeOwned>(&mut self, bytes: &[u8]) -> Result<T, Undecodable> {
        let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes);
        serde_ignored::deserialize(&mut deserializer, |path| self.ignored = Some(path.to_string()))
            .map_err(undecodable)
    }

    /// Reads a text without copying it.
    #[inline]
    pub fn text(&mut self) -> Result<&'a str, Undecodable> {
        rmp_serde::from_slice(self.split()?.0).map_err(undecodable)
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
