//! The deserializer. It shows a type what was written, whatever the type asks for, and is as lenient
//! as JSON about bytes and about numbers as keys.

use std::any::type_name;

use serde::de::value::U8Deserializer;
use serde::de::{self, Deserialize, DeserializeSeed, Visitor};

use super::fault::{CodecError, Fault, Nesting};
use super::scan;
use super::token::{NIL, SOME, Token};
use crate::limits::MAX_DEPTH;

/// `serde_json` asks for its `RawValue` as a newtype of this name, and expects the map that it wrote.
const RAW_VALUE: &str = "$serde_json::private::RawValue";

/// Each byte as a value, to read the items of a packed sequence from.
static BYTE_VALUES: [[u8; 2]; 256] = {
    let (mut values, mut byte) = ([[0xcc, 0]; 256], 0);
    while byte < values.len() {
        values[byte][1] = byte as u8;
        byte += 1;
    }
    values
};

/// Takes a value off the bytes. Also tells whether the type can have passed over a part of it.
pub(super) fn read<'de, T: Deserialize<'de>>(bytes: &mut &'de [u8]) -> Result<(T, bool), Fault> {
    let mut value = None;
    let is_loose = drive(bytes, &mut |reader| T::deserialize(reader).map(|read| value = Some(read)))?;
    Ok((value.expect("it is set on success"), is_loose))
}

fn drive<'de>(
    bytes: &mut &'de [u8],
    read: &mut dyn FnMut(&mut Reader<'de>) -> Result<(), CodecError>,
) -> Result<bool, Fault> {
    let whole = *bytes;
    let mut attempt = |nesting| {
        let mut reader = Reader { nesting, ..Reader::new(whole) };
        match read(&mut reader) {
            _ if reader.nesting.is_exhausted() => Err(Fault::TooDeep(MAX_DEPTH + 1)),
            Ok(()) => Ok((reader.rest, reader.is_loose)),
            Err(cause) => Err(Fault::Unreadable(cause.to_string())),
        }
    };
    let is_loose;
    (*bytes, is_loose) = match attempt(Nesting::shallow()) {
        Err(Fault::TooDeep(_)) => match scan::take(&mut &*whole) {
            Some((_, depth)) if depth > MAX_DEPTH => Err(Fault::TooDeep(depth)),
            _ => Nesting::deep(attempt),
        },
        read => read,
    }?;
    Ok(is_loose)
}

pub(super) struct Reader<'de> {
    pub rest: &'de [u8],
    nesting: Nesting,
    /// A type has asked for any value, as one does that buffers or ignores what it gets.
    is_loose: bool,
    /// How many bytes were left at the start of the last key of a map.
    key: usize,
}

fn cut_short() -> CodecError {
    CodecError::new("it is cut short")
}

#[inline(always)]
fn utf8(bytes: &[u8]) -> Result<&str, CodecError> {
    // On a few bytes this takes a third fewer instructions than `from_utf8`, which first seeks an alignment.
    let text = match bytes.len() {
        ..32 => bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()),
        _ => str::from_utf8(bytes).unwrap_or_default(),
    };
    if text.len() == bytes.len() { Ok(text) } else { Err(CodecError::new("a text is not UTF-8")) }
}

impl<'de> Reader<'de> {
    pub fn new(bytes: &'de [u8]) -> Self {
        Self { rest: bytes, nesting: Nesting::shallow(), is_loose: false, key: usize::MAX }
    }

    /// The next token, and whether it is a map's key.
    #[inline(always)]
    fn token(&mut self) -> Result<(Token<'de>, bool), CodecError> {
        let is_key = self.rest.len() == self.key;
        Ok((Token::take(&mut self.rest).ok_or_else(cut_short)?, is_key))
    }

    fn token_apart(&mut self) -> Result<Token<'de>, CodecError> {
        Ok(self.token()?.0)
    }

    #[inline]
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, CodecError>) -> Result<T, CodecError> {
        self.nesting.enter()?;
        let value = read(self);
        self.nesting.leave();
        value
    }

    fn items<V: Visitor<'de>>(
        &mut self,
        left: usize,
        packed: &'de [u8],
        visitor: V,
    ) -> Result<V::Value, CodecError> {
        self.nested(|reader| {
            let mut items = Items { reader, left, packed: packed.iter() };
            let value = visitor.visit_seq(&mut items)?;
            items.finish().map(|()| value)
        })
    }

    #[inline(never)]
    fn visit<V: Visitor<'de>>(&mut self, token: Token<'de>, visitor: V) -> Result<V::Value, CodecError> {
        match token {
            Token::Nil => visitor.visit_unit(),
            Token::Some => self.nested(|reader| visitor.visit_some(reader)),
            Token::Bool(value) => visitor.visit_bool(value),
            Token::Unsigned(value) => visitor.visit_u64(value),
            Token::Signed(value) => visitor.visit_i64(value),
            Token::WideUnsigned(bytes) => visitor.visit_u128(u128::from_be_bytes(*bytes)),
            Token::WideSigned(bytes) => visitor.visit_i128(i128::from_be_bytes(*bytes)),
            Token::F32(value) => visitor.visit_f32(value),
            Token::F64(value) => visitor.visit_f64(value),
            Token::Text(bytes) => visitor.visit_borrowed_str(utf8(bytes)?),
            Token::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
            Token::Packed(bytes) => self.items(0, bytes, visitor),
            Token::Array(left) => self.items(left, &[], visitor),
            Token::Map(left) => self.nested(|reader| {
                let mut pairs = Items { reader, left, packed: [].iter() };
                let value = visitor.visit_map(&mut pairs)?;
                pairs.finish().map(|()| value)
            }),
            Token::Foreign => Err(CodecError::new("it holds an unknown extension")),
        }
    }

    fn next<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value, CodecError> {
        let token = self.token_apart()?;
        self.visit(token, visitor)
    }
}

/// JSON has only texts for keys, so a type may write a number and read a text, or the reverse.
#[cold]
fn key_as_number(text: &[u8]) -> Token<'_> {
    let key = str::from_utf8(text).unwrap_or_default();
    key.parse().map(Token::Unsigned).or_else(|_| key.parse().map(Token::Signed)).unwrap_or(Token::Text(text))
}

macro_rules! integers {
    ($($method:ident $visit:ident)*) => {$(
        #[allow(irrefutable_let_patterns)]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
            match self.token()? {
                (Token::Unsigned(value), _) if let Ok(value) = value.try_into() => visitor.$visit(value),
                (Token::Signed(value), _) if let Ok(value) = value.try_into() => visitor.$visit(value),
                (Token::Text(text), true) => self.visit(key_as_number(text), visitor),
                (token, _) => self.visit(token, visitor),
            }
        }
    )*};
}

macro_rules! like {
    ($model:ident: $($method:ident($($type:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $type,)* visitor: V) -> Result<V::Value, CodecError> {
            self.$model(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Reader<'de> {
    type Error = CodecError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
        self.is_loose = true;
        self.next(visitor)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
        self.is_loose = true;
        scan::take(&mut self.rest).ok_or_else(cut_short)?;
        visitor.visit_unit()
    }

    integers! {
        deserialize_u8 visit_u8 deserialize_u16 visit_u16 deserialize_u32 visit_u32 deserialize_u64 visit_u64
        deserialize_i8 visit_i8 deserialize_i16 visit_i16 deserialize_i32 visit_i32 deserialize_i64 visit_i64
        deserialize_u128 visit_u128 deserialize_i128 visit_i128
    }

    #[inline(always)]
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
        match self.token()? {
            (Token::Text(bytes), _) => visitor.visit_borrowed_str(utf8(bytes)?),
            (Token::Unsigned(key), true) => visitor.visit_string(key.to_string()),
            (Token::Signed(key), true) => visitor.visit_string(key.to_string()),
            (Token::Bool(key), true) => visitor.visit_string(key.to_string()),
            (token, _) => self.visit(token, visitor),
        }
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
        match self.token_apart()? {
            Token::Packed(bytes) => visitor.visit_borrowed_bytes(bytes),
            token => self.visit(token, visitor),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
        match self.token_apart()? {
            Token::Bytes(bytes) => self.visit(Token::Packed(bytes), visitor),
            token => self.visit(token, visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
        if let [marker @ (NIL | SOME), rest @ ..] = self.rest {
            self.rest = rest;
            if *marker == NIL {
                return visitor.visit_none();
            }
        }
        self.nested(|reader| visitor.visit_some(reader))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, CodecError> {
        if name == RAW_VALUE {
            self.next(visitor)
        } else {
            self.nested(|reader| visitor.visit_newtype_struct(reader))
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, CodecError> {
        let has_contents = self.rest.first() == Some(&0x81);
        self.rest = &self.rest[usize::from(has_contents)..];
        self.nested(|reader| visitor.visit_enum(Variant { reader, has_contents }))
    }

    like!(deserialize_str: deserialize_string());
    like!(deserialize_bytes: deserialize_byte_buf());
    like!(deserialize_seq: deserialize_tuple(usize) deserialize_tuple_struct(&'static str, usize));
    like!(next: deserialize_bool() deserialize_f32() deserialize_f64() deserialize_char() deserialize_unit());
    like!(next: deserialize_unit_struct(&'static str) deserialize_map() deserialize_identifier());
    like!(next: deserialize_struct(&'static str, &'static [&'static str]));
}

/// What is left of a sequence or a map.
struct Items<'r, 'de> {
    reader: &'r mut Reader<'de>,
    left: usize,
    packed: std::slice::Iter<'de, u8>,
}

impl Items<'_, '_> {
    fn finish(&self) -> Result<(), CodecError> {
        match self.left + self.packed.len() {
            0 => Ok(()),
            left => Err(CodecError::new(format_args!("a sequence or a map has {left} items too many"))),
        }
    }

    /// An item takes a byte at least, so a damaged count reserves little.
    fn count(&self) -> usize {
        self.left.min(self.reader.rest.len()) + self.packed.len()
    }
}

impl<'de> de::SeqAccess<'de> for Items<'_, 'de> {
    type Error = CodecError;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, CodecError> {
        let mut after = None;
        if let Some(byte) = self.packed.next() {
            // The constant keeps other types from being compiled for this deserializer too.
            if const { size_of::<S::Value>() == 1 } && type_name::<S::Value>() == "u8" {
                return seed.deserialize(U8Deserializer::new(*byte)).map(Some);
            }
            after = Some(std::mem::replace(&mut self.reader.rest, &BYTE_VALUES[usize::from(*byte)]));
        } else if let Some(left) = self.left.checked_sub(1) {
            self.left = left;
        } else {
            return Ok(None);
        }
        let item = seed.deserialize(&mut *self.reader);
        self.reader.rest = after.unwrap_or(self.reader.rest);
        item.map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.count())
    }
}

impl<'de> de::MapAccess<'de> for Items<'_, 'de> {
    type Error = CodecError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, CodecError> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        (self.left, self.reader.key) = (left, self.reader.rest.len());
        let key = seed.deserialize(&mut *self.reader);
        self.reader.key = usize::MAX;
        key.map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, CodecError> {
        seed.deserialize(&mut *self.reader)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.count())
    }
}

/// A variant is its name, or a map from that to its contents.
struct Variant<'r, 'de> {
    reader: &'r mut Reader<'de>,
    has_contents: bool,
}

impl<'r, 'de> Variant<'r, 'de> {
    fn contents(self) -> Result<&'r mut Reader<'de>, CodecError> {
        if self.has_contents { Ok(self.reader) } else { Err(CodecError::new("a variant lacks its contents")) }
    }
}

impl<'de> de::EnumAccess<'de> for Variant<'_, 'de> {
    type Error = CodecError;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), CodecError> {
        Ok((seed.deserialize(&mut *self.reader)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, 'de> {
    type Error = CodecError;

    fn unit_variant(self) -> Result<(), CodecError> {
        if self.has_contents { <()>::deserialize(self.reader) } else { Ok(()) }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, CodecError> {
        seed.deserialize(self.contents()?)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, CodecError> {
        de::Deserializer::deserialize_seq(self.contents()?, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, CodecError> {
        self.contents()?.next(visitor)
    }
}
