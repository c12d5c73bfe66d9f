//! An encoding that is equal for equal values: MessagePack with maps and hash sets sorted.
//!
//! Serde shows a hash set as a plain sequence, so it is recognised by the compiler's name for its
//! type. That name only decides whether to sort; it is never written.

use std::any::type_name;

use serde::Serialize;
use serde::ser::{self, Error as _};

type Error = rmp_serde::encode::Error;

pub(crate) fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, String> {
    let mut out = Vec::new();
    write(value, &mut out).map_err(|error| error.to_string())?;
    Ok(out)
}

fn write<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) -> Result<(), Error> {
    value.serialize(Canonical { out, type_name: type_name::<T>() })
}

fn is_unordered(type_name: &str) -> bool {
    let outer = type_name.split('<').next().unwrap_or_default();
    outer.ends_with("HashSet") || outer.ends_with("BinaryHeap")
}

struct Canonical<'a> {
    out: &'a mut Vec<u8>,
    type_name: &'static str,
}

impl<'a> Canonical<'a> {
    fn open(self, layout: Layout) -> Result<Container<'a>, Error> {
        Ok(Container { start: self.out.len(), out: self.out, ends: Vec::new(), layout })
    }

    /// An enum's variant is a map with one key.
    fn variant(self, name: &str) -> Result<Self, Error> {
        rmp::encode::write_map_len(self.out, 1)?;
        rmp::encode::write_str(self.out, name)?;
        Ok(self)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Sequence,
    Set,
    Map,
}

struct Container<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    /// Where each item, or each key with its value, ends, counted from `start`.
    ends: Vec<usize>,
    layout: Layout,
}

impl Container<'_> {
    fn item<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        write(value, self.out)?;
        self.ends.push(self.out.len() - self.start);
        Ok(())
    }

    fn close(self) -> Result<(), Error> {
        let body = self.out.split_off(self.start);
        let count = u32::try_from(self.ends.len()).map_err(Error::custom)?;
        match self.layout {
            Layout::Map => rmp::encode::write_map_len(self.out, count)?,
            _ => rmp::encode::write_array_len(self.out, count)?,
        };
        let starts = std::iter::once(&0).chain(&self.ends);
        let mut items: Vec<_> = starts.zip(&self.ends).map(|(from, to)| &body[*from..*to]).collect();
        if self.layout != Layout::Sequence {
            items.sort_unstable();
        }
        items.into_iter().for_each(|item| self.out.extend_from_slice(item));
        Ok(())
    }
}

macro_rules! leaves {
    ($($method:ident($($name:ident: $type:ty),*))*) => {$(
        fn $method(self, $($name: $type),*) -> Result<(), Error> {
            ser::Serializer::$method(&mut rmp_serde::Serializer::new(self.out), $($name),*)
        }
    )*};
}

impl<'a> ser::Serializer for Canonical<'a> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Container<'a>;
    type SerializeTuple = Container<'a>;
    type SerializeTupleStruct = Container<'a>;
    type SerializeTupleVariant = Container<'a>;
    type SerializeMap = Container<'a>;
    type SerializeStruct = Container<'a>;
    type SerializeStructVariant = Container<'a>;

    leaves! {
        serialize_bool(v: bool) serialize_char(v: char) serialize_str(v: &str) serialize_bytes(v: &[u8])
        serialize_i8(v: i8) serialize_i16(v: i16) serialize_i32(v: i32) serialize_i64(v: i64)
        serialize_u8(v: u8) serialize_u16(v: u16) serialize_u32(v: u32) serialize_u64(v: u64)
        serialize_i128(v: i128) serialize_u128(v: u128) serialize_f32(v: f32) serialize_f64(v: f64)
        serialize_none() serialize_unit() serialize_unit_struct(name: &'static str)
        serialize_unit_variant(name: &'static str, index: u32, variant: &'static str)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        write(value, self.out)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        write(value, self.out)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        write(value, self.variant(variant)?.out)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Container<'a>, Error> {
        let layout = if is_unordered(self.type_name) { Layout::Set } else { Layout::Sequence };
        self.open(layout)
    }

    /// The standard collections come this way, which shows their type even behind a pointer.
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<(), Error> {
        let mut container = Canonical { type_name: type_name::<I>(), ..self }.serialize_seq(None)?;
        items.into_iter().try_for_each(|item| container.item(&item))?;
        container.close()
    }

    fn serialize_tuple(self, _: usize) -> Result<Container<'a>, Error> {
        self.open(Layout::Sequence)
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<Container<'a>, Error> {
        self.open(Layout::Sequence)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Container<'a>, Error> {
        self.variant(variant)?.open(Layout::Sequence)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Container<'a>, Error> {
        self.open(Layout::Map)
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Container<'a>, Error> {
        self.open(Layout::Map)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Container<'a>, Error> {
        self.variant(variant)?.open(Layout::Map)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! containers {
    ($($trait:ident::$method:ident($($key:ident)?))*) => {$(
        impl ser::$trait for Container<'_> {
            type Ok = ();
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, $($key: &'static str,)? value: &T) -> Result<(), Error> {
                $(write($key, self.out)?;)?
                self.item(value)
            }

            fn end(self) -> Result<(), Error> {
                self.close()
            }
        }
    )*};
}

containers! {
    SerializeSeq::serialize_element() SerializeTuple::serialize_element()
    SerializeTupleStruct::serialize_field() SerializeTupleVariant::serialize_field()
    SerializeStruct::serialize_field(key) SerializeStructVariant::serialize_field(key)
}

impl ser::SerializeMap for Container<'_> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        write(key, self.out)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.item(value)
    }

    fn end(self) -> Result<(), Error> {
        self.close()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Nested {
        Tables { map: HashMap<u32, HashSet<u32>>, shared: std::sync::Arc<HashSet<u32>> },
    }

    fn nested() -> Nested {
        let map = (0..50).map(|key| (key, (0..key).collect())).collect();
        Nested::Tables { map, shared: std::sync::Arc::new((0..50).collect()) }
    }

    #[test]
    fn the_order_of_hash_tables_does_not_show() {
        assert_eq!(encode(&nested()), encode(&nested()));
        assert_eq!(crate::value::decode(&encode(&nested()).unwrap()), Ok(nested()));
    }

    #[test]
    fn the_order_of_a_sequence_shows() {
        let sets = |first, second| vec![HashSet::from([first]), HashSet::from([second])];
        assert_ne!(encode(&sets(1, 2)), encode(&sets(2, 1)));
    }
}
