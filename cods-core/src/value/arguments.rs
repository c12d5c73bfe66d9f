//! A call's arguments: values, one after the other.

use std::any::Any;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::fault::Fault;
use super::fidelity::write_faithfully;
use super::payload::{Payload, Sink};
use super::read::Reader;
use super::token::{Head, NIL, SOME, Token};
use super::write::{Source, Style, too_long, write};
use super::{Encoded, plain};

/// A type that can be an argument of an update, a query or a transaction.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an argument here, because it cannot be serialized",
    label = "arguments are sent to every replica",
    note = "add `#[derive(serde::Serialize, serde::Deserialize)]` to `{Self}`, or pass plain data instead"
)]
pub trait Argument: Serialize + DeserializeOwned + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + 'static> Argument for T {}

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
pub fn codec<T: Argument>() -> Codec<T> {
    Codec { put: put::<T>, take: take::<T> }
}

#[inline(always)]
fn put<T: Argument>(encoder: &mut Encoder, value: &T) {
    let is_done = plain::put(&mut encoder.sink, value)
        || (value as &dyn Any).downcast_ref::<Vec<u8>>().is_some_and(|bytes| encoder.put_bytes(bytes));
    if !is_done {
        encoder.put_as::<T, T>(value);
    }
}

fn take<T: Argument>(decoder: &mut Decoder<'_>) -> Result<T, Undecodable> {
    decoder.take()
}

/// Encoded arguments, or the first fault of one.
#[derive(Clone, Debug)]
pub(crate) struct Arguments {
    payload: Payload,
    fault: Option<Box<Fault>>,
}

impl Arguments {
    /// The payload, if every argument comes back as it went in.
    #[inline(always)]
    pub fn faithful(self) -> Result<Payload, Fault> {
        self.fault.map_or(Ok(self.payload), |fault| Err(*fault))
    }

    /// The payload, if every argument comes back at all. Format 1 asked for no more.
    pub fn readable(mut self) -> Result<Payload, Fault> {
        self.fault.take_if(|fault| matches!(**fault, Fault::Altered(_)));
        self.faithful()
    }
}

/// Collects arguments.
#[derive(Debug, Default)]
pub struct Encoder {
    sink: Sink,
    fault: Option<Box<Fault>>,
    /// It writes as format 1 did, and checks nothing.
    is_format_1: bool,
}

impl Encoder {
    #[inline(always)]
    pub(crate) fn collect(arguments: impl FnOnce(&mut Self)) -> Arguments {
        let mut encoder = Self::default();
        if let Err(message) = crate::sync::guard::catch(|| arguments(&mut encoder)) {
            encoder.fail(Fault::Unwritable(message));
        }
        Arguments { payload: encoder.sink.finish(), fault: encoder.fault }
    }

    /// For a key: two are equal if format 1 wrote them alike.
    pub(crate) fn collect_key(key: impl FnOnce(&mut Self)) -> Result<Payload, Fault> {
        let arguments = Self::collect(|encoder| {
            encoder.is_format_1 = true;
            key(encoder);
        });
        arguments.faithful()
    }

    #[cold]
    fn fail(&mut self, fault: Fault) {
        if self.fault.as_deref().is_none_or(|first| matches!(first, Fault::Altered(_))) {
            self.fault = Some(Box::new(fault));
        }
    }

    /// Appends a value that is read as an `Owned`.
    #[inline(never)]
    pub fn put_as<T: Serialize + ?Sized, Owned: Argument>(&mut self, value: &T) {
        self.put_erased(&|writer| value.serialize(writer), &super::rewrite::<Owned>);
    }

    fn put_erased(&mut self, value: Source<'_>, rewrite: super::fidelity::Rewrite<'_>) {
        let written = match self.is_format_1 {
            true => write(value, Style::Format1, None)
                .map(|written| written.bytes)
                .map_err(|fault| (fault, Vec::new())),
            false => write_faithfully(value, rewrite),
        };
        let bytes = written.unwrap_or_else(|(fault, bytes)| {
            self.fail(fault);
            bytes
        });
        self.sink.push(&bytes);
    }

    /// Appends a text.
    #[inline(always)]
    pub fn text(&mut self, text: &str) {
        if !plain::put_text(&mut self.sink, text) {
            self.fail(Fault::Unwritable(too_long().to_string()));
        }
    }

    fn put_bytes<T: 'static>(&mut self, items: &[T]) -> bool {
        !self.is_format_1 && plain::put_bytes(&mut self.sink, items)
    }

    /// Appends a sequence.
    pub fn items<T: 'static>(&mut self, items: &[T], put: fn(&mut Self, &T)) {
        if !self.put_bytes(items) {
            self.begin(items.len());
            items.iter().for_each(|item| put(self, item));
        }
    }

    /// Starts a sequence or a tuple.
    pub fn begin(&mut self, items: usize) {
        match Head::container(false, items) {
            Some(head) => self.sink.push_head(head),
            None => self.fail(Fault::Unwritable(too_long().to_string())),
        }
    }

    /// Appends an option.
    pub fn option<T>(&mut self, option: Option<T>, some: impl FnOnce(&mut Self, T)) {
        let Some(value) = option else { return self.sink.push(&[NIL]) };
        let start = self.sink.bytes().len();
        some(self, value);
        if matches!(self.sink.bytes().get(start), Some(&(NIL | SOME))) && !self.is_format_1 {
            // The value is some escapes and a nil, so one more escape can as well come before the nil.
            self.sink.replace_last(SOME);
            self.sink.push(&[NIL]);
        }
    }
}

/// The arguments are not what the method takes.
#[derive(Debug)]
pub struct Undecodable(pub(crate) String);

#[cold]
fn undecodable(cause: impl ToString) -> Undecodable {
    Undecodable(cause.to_string())
}

/// Reads arguments in order.
#[derive(Debug)]
pub struct Decoder<'a> {
    rest: Encoded<'a>,
    /// It looks for fields that this program lacks.
    is_watchful: bool,
    lost_field: Option<String>,
}

impl<'a> Decoder<'a> {
    /// One that finds the fields that the author's arguments have and ours lack.
    #[inline]
    pub(crate) fn new(payload: &'a [u8]) -> Self {
        Self { rest: Encoded::new(payload), is_watchful: true, lost_field: None }
    }

    /// For arguments that have been read before, or that this program wrote.
    #[inline]
    pub(crate) fn trusting(payload: &'a [u8]) -> Self {
        Self { is_watchful: false, ..Self::new(payload) }
    }

    /// One that starts at the argument with this index, and that argument's bytes.
    pub(crate) fn at(payload: &'a [u8], index: usize) -> Option<(Self, &'a [u8])> {
        let mut decoder = Self::trusting(payload);
        decoder.rest.bytes = super::scan::values(decoder.rest.bytes).nth(index)?;
        let bytes = decoder.rest.bytes;
        Some((decoder, bytes))
    }

    pub(crate) fn into_lost_field(self) -> Option<String> {
        self.lost_field
    }

    /// Reads the next value.
    pub fn take<T: Argument>(&mut self) -> Result<T, Undecodable> {
        if plain::is_plain::<T>() {
            return self.take_plain();
        }
        plain::as_vec(|| self.take_packed()).map_or_else(|| self.take_any(), Ok)
    }

    #[inline(always)]
    fn take_plain<T: serde::Deserialize<'a>>(&mut self) -> Result<T, Undecodable> {
        let mut reader = Reader::new(self.rest.bytes);
        let value = T::deserialize(&mut reader).map_err(undecodable)?;
        self.rest.bytes = reader.rest;
        Ok(value)
    }

    fn take_packed(&mut self) -> Option<Vec<u8>> {
        let mut rest = self.rest.bytes;
        let (Token::Packed(bytes) | Token::Bytes(bytes)) = Token::take(&mut rest)? else { return None };
        self.rest.bytes = rest;
        Some(bytes.to_vec())
    }

    #[inline(never)]
    fn take_any<T: Argument>(&mut self) -> Result<T, Undecodable> {
        let (value, loose) =
            self.rest.take::<T>().map_err(|fault| undecodable(format_args!("one {fault}")))?;
        if let Some(original) = loose.filter(|_| self.is_watchful && self.lost_field.is_none()) {
            self.lost_field = original.lost_field(&|writer| value.serialize(writer), &super::rewrite::<T>);
        }
        Ok(value)
    }

    /// Reads a text without copying it.
    #[inline]
    pub fn text(&mut self) -> Result<&'a str, Undecodable> {
        self.take_plain()
    }

    /// Reads `None`, or else a value.
    pub fn option<T>(
        &mut self,
        some: impl FnOnce(&mut Self) -> Result<T, Undecodable>,
    ) -> Result<Option<T>, Undecodable> {
        if let [marker @ (NIL | SOME), rest @ ..] = self.rest.bytes {
            self.rest.bytes = rest;
            if *marker == NIL {
                return Ok(None);
            }
        }
        some(self).map(Some)
    }

    /// Reads a sequence.
    pub fn sequence<T: 'static>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Undecodable>,
    ) -> Result<Vec<T>, Undecodable> {
        if let Some(bytes) = plain::as_vec(|| self.take_packed()) {
            return Ok(bytes);
        }
        let Some(Token::Array(items)) = Token::take(&mut self.rest.bytes) else {
            return Err(undecodable("expected a sequence"));
        };
        (0..items).map(|_| item(self)).collect()
    }

    /// Reads the start of a tuple.
    pub fn tuple(&mut self, fields: usize) -> Result<(), Undecodable> {
        match Token::take(&mut self.rest.bytes) {
            Some(Token::Array(found)) if found == fields => Ok(()),
            _ => Err(undecodable(format_args!("expected a tuple of {fields}"))),
        }
    }

    /// Checks that no argument is left over.
    #[inline]
    pub fn finish(&self) -> Result<(), Undecodable> {
        if self.rest.bytes.is_empty() { Ok(()) } else { Err(undecodable("there are too many arguments")) }
    }
}
