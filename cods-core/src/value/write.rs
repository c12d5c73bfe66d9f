//! The serializer. It calls itself human-readable, as the buffer does through which serde reads
//! tagged, untagged and flattened types.

use std::any::type_name;

use serde::Serialize;
use serde::ser::{self, Impossible};
use xxhash_rust::xxh3::xxh3_64;

use super::container::{Container, Contents};
use super::fault::{CodecError, Fault, Nesting};
use super::layout::Layout;
use super::overflow::{Fill, Overflow, SAMPLE_BYTES};
use super::scan;
use super::token::{Head, MIN_PACKED, NIL, SOME};
use crate::limits::MAX_DEPTH;

/// The ways to write a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Style {
    /// To send or store.
    Usual,
    /// The same with bytes as a sequence, as in JSON, for types that write one and expect the other.
    BytesAsSequence,
    /// Equal for equal values: maps and hash sets are sorted.
    Canonical,
    /// The same, and sequences that may be hash sets are sorted too. It is only ever hashed.
    Digest,
    /// Byte for byte what format 1 had. It is only ever compared.
    Format1,
}

impl Style {
    pub(super) fn sorts_maps(self) -> bool {
        matches!(self, Self::Canonical | Self::Digest)
    }

    /// Serde shows a hash set as a plain sequence, and hides even its type in a flattened variant.
    fn sorts(self, collection: &str) -> bool {
        let is_set = || {
            collection
                .split('<')
                .next()
                .is_some_and(|outer| outer.ends_with("HashSet") || outer.ends_with("BinaryHeap"))
        };
        let is_buffered = || collection.contains("<serde::") && collection.ends_with("::Content>");
        self.sorts_maps() && (is_set() || self == Self::Digest && is_buffered())
    }
}

/// An encoded value.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Written {
    pub bytes: Vec<u8>,
    /// A sum over what a comparison of bytes misses: the types of its parts, as `1u8` and `1u16`, and
    /// the order in its tuples.
    pub types: u64,
    /// The names of fields that it has, and has left out.
    pub omitted: Vec<&'static str>,
}

/// A value whose type has been erased.
pub(crate) type Source<'a> = &'a dyn Fn(&mut Writer<'_>) -> Result<(), CodecError>;

/// Writes a value, and adds its fields to the layout, if there is one.
pub(crate) fn write(value: Source<'_>, style: Style, layout: Option<&mut Layout>) -> Result<Written, Fault> {
    write_with(value, style, layout, None)
}

/// The overflow comes with the length from which it takes over.
pub(super) fn write_with(
    value: Source<'_>,
    style: Style,
    mut layout: Option<&mut Layout>,
    mut overflow: Option<(usize, &mut dyn Overflow)>,
) -> Result<Written, Fault> {
    let is_whole = overflow.is_none();
    let mut attempt = |nesting| {
        overflow.iter_mut().for_each(|(_, overflow)| overflow.clear());
        let mut writer = Writer {
            out: Vec::with_capacity(128),
            style,
            types: 0,
            omitted: Vec::new(),
            nesting,
            layout: layout.as_deref_mut(),
            field: 0,
            last_container: 0,
            limit: overflow.as_ref().map_or(usize::MAX, |(limit, _)| *limit),
            overflow: overflow.as_mut().map(|(_, overflow)| &mut **overflow as _),
        };
        match value(&mut writer) {
            _ if writer.nesting.is_exhausted() => Err(Fault::TooDeep(MAX_DEPTH + 1)),
            Ok(()) => Ok(Written { bytes: writer.out, types: writer.types, omitted: writer.omitted }),
            Err(cause) => Err(Fault::Unwritable(cause.to_string())),
        }
    };
    match attempt(Nesting::shallow()) {
        Err(Fault::TooDeep(_)) => {
            Nesting::deep(attempt).and_then(|written| match scan::depth(&written.bytes) {
                depth if is_whole && depth > MAX_DEPTH => Err(Fault::TooDeep(depth)),
                _ => Ok(written),
            })
        }
        written => written,
    }
}

pub(crate) struct Writer<'a> {
    pub(super) out: Vec<u8>,
    pub(super) style: Style,
    pub(super) types: u64,
    pub(super) omitted: Vec<&'static str>,
    pub(super) nesting: Nesting,
    pub(super) layout: Option<&'a mut Layout>,
    /// For the layout: a hash of the name of the field that is being written.
    pub(super) field: u32,
    /// Where the items of the container that was closed last start.
    pub(super) last_container: usize,
    /// What has so many bytes goes to the overflow.
    pub(super) limit: usize,
    pub(super) overflow: Option<&'a mut dyn Overflow>,
}

/// FNV-1a, which the compiler works out for a name that it knows.
const fn type_hash(name: &str) -> u64 {
    let (mut hash, mut bytes) = (0xcbf2_9ce4_8422_2325_u64, name.as_bytes());
    while let [byte, rest @ ..] = bytes {
        (hash, bytes) = ((hash ^ *byte as u64).wrapping_mul(0x100_0000_01b3), rest);
    }
    hash
}

pub(super) fn too_long() -> CodecError {
    CodecError::new("a text, a sequence or a map has more than 2^32 items")
}

impl<'a> Writer<'a> {
    fn note_type(&mut self, hash: u64) {
        self.types = self.types.wrapping_add(hash);
    }

    /// Notes a tuple whose items start at `body`, unless it holds a container, which may be a hash table.
    pub(super) fn note_order(&mut self, body: usize) {
        if self.last_container < body {
            self.note_type(xxh3_64(&self.out[body..]));
        }
    }

    #[inline]
    pub(super) fn head(&mut self, head: Head) {
        let ((padded, length), start) = (head.padded(), self.out.len());
        self.out.extend_from_slice(padded);
        self.out.truncate(start + length);
    }

    #[inline]
    fn sized(&mut self, head: Option<Head>, body: &[u8]) -> Result<(), CodecError> {
        self.head(head.ok_or_else(too_long)?);
        self.out.extend_from_slice(body);
        Ok(())
    }

    /// Writes a text or bytes.
    #[inline(always)]
    fn contents(&mut self, head: fn(usize) -> Option<Head>, body: &[u8]) -> Result<(), CodecError> {
        if body.len() < self.limit {
            self.sized(head(body.len()), body)
        } else {
            self.long_contents(head, body)
        }
    }

    #[cold]
    fn long_contents(&mut self, head: fn(usize) -> Option<Head>, body: &[u8]) -> Result<(), CodecError> {
        // A text must not be cut inside a character.
        let is_boundary = |end: &usize| body.get(*end).is_none_or(|byte| byte & 0xc0 != 0x80);
        let end = (SAMPLE_BYTES..SAMPLE_BYTES + 4).find(is_boundary).unwrap_or(SAMPLE_BYTES).min(body.len());
        let mut parts = body.chunks(self.limit);
        let fill = &mut |out: &mut Vec<u8>| out.extend_from_slice(parts.next().unwrap_or_default());
        self.overflow_token(head, body.len(), &body[..end], fill)
    }

    fn overflow_token(
        &mut self,
        head: fn(usize) -> Option<Head>,
        length: usize,
        sample: &[u8],
        fill: Fill<'_>,
    ) -> Result<(), CodecError> {
        let (whole, short) = head(length).zip(head(sample.len())).ok_or_else(too_long)?;
        let overflow = self.overflow.as_mut().ok_or_else(too_long)?;
        overflow.token(&mut self.out, whole, [short.bytes(), sample].concat(), fill)
    }

    /// Writes so many bytes as a sequence.
    fn packed(&mut self, length: usize, mut bytes: impl Iterator<Item = u8>) -> Result<(), CodecError> {
        let (limit, counted) =
            (self.limit, if length < self.limit { length } else { length.min(SAMPLE_BYTES) });
        self.note_type(const { type_hash("u8") }.wrapping_mul(counted as u64));
        self.note_type(const { type_hash("[]") });
        self.last_container = self.out.len() + 1;
        if length < limit {
            self.head(Head::packed(length).ok_or_else(too_long)?);
            self.out.extend(bytes);
            return Ok(());
        }
        let sample: Vec<_> = bytes.by_ref().take(counted).collect();
        let mut first = Some(&sample);
        self.overflow_token(Head::packed, length, &sample, &mut |out| match first.take() {
            Some(sample) => out.extend_from_slice(sample),
            None => out.extend(bytes.by_ref().take(limit)),
        })
    }

    pub(super) fn text(&mut self, text: &str) -> Result<(), CodecError> {
        self.sized(Head::text(text.len()), text.as_bytes())
    }

    fn wide(&mut self, narrow: Option<Head>, is_signed: bool, bytes: [u8; 16]) -> Result<(), CodecError> {
        match narrow {
            _ if self.style == Style::Format1 => self.sized(Head::binary(16), &bytes),
            Some(_) => self.sized(narrow, &[]),
            None => self.sized(Some(Head::wide(is_signed)), &bytes),
        }
    }

    fn nested<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), CodecError> {
        self.nesting.enter()?;
        let written = value.serialize(&mut *self);
        self.nesting.leave();
        written
    }

    /// A variant with contents is a map with one key.
    fn variant(&mut self, name: &str, variant: &str) -> Result<(), CodecError> {
        self.note_type(type_hash(name));
        self.out.push(0x81);
        if self.layout.is_some() {
            self.field ^= xxh3_64(variant.as_bytes()) as u32;
        }
        self.text(variant)
    }

    #[inline]
    fn open(
        &mut self,
        name: &str,
        contents: Contents,
        items: usize,
    ) -> Result<Container<'_, 'a>, CodecError> {
        self.note_type(type_hash(name));
        Container::open(self, contents, items)
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty) $head:ident)*) => {$(
        fn $method(self, value: $type) -> Result<(), CodecError> {
            self.note_type(const { type_hash(stringify!($type)) });
            self.head(Head::$head(value.into()));
            Ok(())
        }
    )*};
}

impl<'w, 'a> ser::Serializer for &'w mut Writer<'a> {
    type Ok = ();
    type Error = CodecError;
    type SerializeSeq = Container<'w, 'a>;
    type SerializeTuple = Container<'w, 'a>;
    type SerializeTupleStruct = Container<'w, 'a>;
    type SerializeTupleVariant = Container<'w, 'a>;
    type SerializeMap = Container<'w, 'a>;
    type SerializeStruct = Container<'w, 'a>;
    type SerializeStructVariant = Container<'w, 'a>;

    scalars! {
        serialize_bool(bool) bool serialize_f32(f32) f32 serialize_f64(f64) f64
        serialize_u8(u8) unsigned serialize_u16(u16) unsigned serialize_u32(u32) unsigned
        serialize_u64(u64) unsigned serialize_i8(i8) signed serialize_i16(i16) signed
        serialize_i32(i32) signed serialize_i64(i64) signed
    }

    fn serialize_u128(self, value: u128) -> Result<(), CodecError> {
        self.note_type(const { type_hash("u128") });
        self.wide(value.try_into().ok().map(Head::unsigned), false, value.to_be_bytes())
    }

    fn serialize_i128(self, value: i128) -> Result<(), CodecError> {
        self.note_type(const { type_hash("i128") });
        let narrow = value.try_into().map(Head::unsigned).or_else(|_| value.try_into().map(Head::signed));
        self.wide(narrow.ok(), true, value.to_be_bytes())
    }

    fn serialize_char(self, value: char) -> Result<(), CodecError> {
        self.note_type(const { type_hash("char") });
        self.text(value.encode_utf8(&mut [0; 4]))
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Result<(), CodecError> {
        self.contents(Head::text, value.as_bytes())
    }

    fn serialize_bytes(self, value: &[u8]) -> Result<(), CodecError> {
        self.note_type(const { type_hash("bytes") });
        let head = if self.style == Style::BytesAsSequence { Head::packed } else { Head::binary };
        self.contents(head, value)
    }

    fn serialize_none(self) -> Result<(), CodecError> {
        self.out.push(NIL);
        Ok(())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), CodecError> {
        self.note_type(const { type_hash("Some") });
        let start = self.out.len();
        self.nested(value)?;
        if matches!(self.out.get(start), Some(&(NIL | SOME))) && self.style != Style::Format1 {
            self.out.insert(start, SOME);
        }
        Ok(())
    }

    fn serialize_unit(self) -> Result<(), CodecError> {
        self.note_type(const { type_hash("()") });
        self.serialize_none()
    }

    fn serialize_unit_struct(self, name: &'static str) -> Result<(), CodecError> {
        self.note_type(type_hash(name));
        self.out.push(if self.style == Style::Format1 { 0x90 } else { NIL });
        Ok(())
    }

    fn serialize_unit_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
    ) -> Result<(), CodecError> {
        self.note_type(type_hash(name));
        self.text(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Result<(), CodecError> {
        self.note_type(type_hash(name));
        self.nested(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<(), CodecError> {
        self.variant(name, variant)?;
        self.nested(value)
    }

    fn serialize_seq(self, items: Option<usize>) -> Result<Container<'w, 'a>, CodecError> {
        self.open("[]", Contents::Sequence, items.unwrap_or(0))
    }

    /// The standard collections come this way, which shows their type even behind a pointer. The
    /// compiler's names only choose among ways to write; they are never written.
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<(), CodecError> {
        let items = items.into_iter();
        let (least, most) = items.size_hint();
        let is_set = self.style.sorts(type_name::<I>());
        if matches!(type_name::<I::Item>(), "u8" | "&u8")
            && least >= MIN_PACKED
            && most == Some(least)
            && self.style != Style::Format1
            && !is_set
        {
            return self.packed(least, items.map(|item| item.serialize(Byte).unwrap_or_default()));
        }
        let mut container =
            self.open("[]", if is_set { Contents::Set } else { Contents::Sequence }, least)?;
        for item in items {
            container.item(&item)?;
        }
        container.close()
    }

    fn serialize_tuple(self, items: usize) -> Result<Container<'w, 'a>, CodecError> {
        self.open("(,)", Contents::Tuple, items)
    }

    fn serialize_tuple_struct(
        self,
        name: &'static str,
        items: usize,
    ) -> Result<Container<'w, 'a>, CodecError> {
        self.open(name, Contents::Tuple, items)
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        items: usize,
    ) -> Result<Container<'w, 'a>, CodecError> {
        self.variant(name, variant)?;
        Container::open(self, Contents::Tuple, items)
    }

    /// A struct with a flattened field comes as a map of unknown length.
    fn serialize_map(self, pairs: Option<usize>) -> Result<Container<'w, 'a>, CodecError> {
        self.open("{}", if pairs.is_some() { Contents::Map } else { Contents::Fields }, pairs.unwrap_or(0))
    }

    fn serialize_struct(self, name: &'static str, fields: usize) -> Result<Container<'w, 'a>, CodecError> {
        self.open(name, Contents::Fields, fields)
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        fields: usize,
    ) -> Result<Container<'w, 'a>, CodecError> {
        self.variant(name, variant)?;
        Container::open(self, Contents::Fields, fields)
    }

    fn is_human_readable(&self) -> bool {
        self.style != Style::Format1
    }
}

/// Gets the byte out of a `u8` that generic code holds.
struct Byte;

macro_rules! refused {
    ($($method:ident$(<$generic:ident>)?($($type:ty),*) -> $output:ty;)*) => {$(
        fn $method$(<$generic: Serialize + ?Sized>)?(self, $(_: $type),*) -> Result<$output, std::fmt::Error> {
            Err(std::fmt::Error)
        }
    )*};
}

type Never = Impossible<u8, std::fmt::Error>;

impl ser::Serializer for Byte {
    type Ok = u8;
    type Error = std::fmt::Error;
    type SerializeSeq = Never;
    type SerializeTuple = Never;
    type SerializeTupleStruct = Never;
    type SerializeTupleVariant = Never;
    type SerializeMap = Never;
    type SerializeStruct = Never;
    type SerializeStructVariant = Never;

    fn serialize_u8(self, byte: u8) -> Result<u8, std::fmt::Error> {
        Ok(byte)
    }

    refused! {
        serialize_bool(bool) -> u8; serialize_char(char) -> u8; serialize_str(&str) -> u8;
        serialize_i8(i8) -> u8; serialize_i16(i16) -> u8; serialize_i32(i32) -> u8; serialize_i64(i64) -> u8;
        serialize_u16(u16) -> u8; serialize_u32(u32) -> u8; serialize_u64(u64) -> u8;
        serialize_f32(f32) -> u8; serialize_f64(f64) -> u8; serialize_bytes(&[u8]) -> u8;
        serialize_none() -> u8; serialize_some<T>(&T) -> u8; serialize_unit() -> u8;
        serialize_unit_struct(&'static str) -> u8; serialize_newtype_struct<T>(&'static str, &T) -> u8;
        serialize_unit_variant(&'static str, u32, &'static str) -> u8;
        serialize_newtype_variant<T>(&'static str, u32, &'static str, &T) -> u8;
        serialize_seq(Option<usize>) -> Never; serialize_map(Option<usize>) -> Never;
        serialize_tuple(usize) -> Never; serialize_tuple_struct(&'static str, usize) -> Never;
        serialize_struct(&'static str, usize) -> Never;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> Never;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> Never;
    }
}
