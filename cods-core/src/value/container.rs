//! A sequence, a map or a struct that is being written.

use std::any::type_name;

use serde::{Serialize, ser};
use xxhash_rust::xxh3::xxh3_64;

use super::fault::CodecError;
use super::overflow::{ItemHashes, ItemRun};
use super::scan;
use super::token::{Head, MIN_PACKED};
use super::write::{Style, Writer, too_long};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Contents {
    Sequence,
    /// A sequence whose length, and so whose order, is part of the type.
    Tuple,
    /// Items whose order means nothing.
    Set,
    /// Pairs whose keys are data.
    Map,
    /// Pairs whose keys are part of the type.
    Fields,
}

pub(crate) struct Container<'w, 'a> {
    writer: &'w mut Writer<'a>,
    contents: Contents,
    /// Where its head starts, and where its first item does.
    start: usize,
    body: usize,
    /// How many items the head announces. It is put right at the end.
    announced: usize,
    items: usize,
    /// How many items are a `u8`.
    bytes: usize,
    /// For the layout: the field that it is the value of.
    place: u32,
    /// For the layout: a hash of its fields' names.
    fields: u32,
    /// The items that have gone to the overflow, and their hashes.
    overflowed: (usize, ItemHashes),
    /// Where the others start, and the writer's sum of types there.
    rest: (usize, u64),
}

impl Contents {
    fn is_map(self) -> bool {
        matches!(self, Self::Map | Self::Fields)
    }
}

impl<'w, 'a> Container<'w, 'a> {
    #[inline]
    pub(super) fn open(
        writer: &'w mut Writer<'a>,
        contents: Contents,
        announced: usize,
    ) -> Result<Self, CodecError> {
        writer.nesting.enter()?;
        let start = writer.out.len();
        writer.head(Head::container(contents.is_map(), announced).ok_or_else(too_long)?);
        let (body, place) = (writer.out.len(), writer.field);
        let (overflowed, rest) = (Default::default(), (body, writer.types));
        Ok(Self {
            writer,
            contents,
            start,
            body,
            announced,
            items: 0,
            bytes: 0,
            place,
            fields: 0,
            overflowed,
            rest,
        })
    }

    pub(super) fn item<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), CodecError> {
        self.items += 1;
        self.bytes += usize::from(matches!(type_name::<T>(), "u8" | "&u8"));
        value.serialize(&mut *self.writer)?;
        self.writer.field = self.place;
        if self.writer.out.len() - self.rest.0 < self.writer.limit { Ok(()) } else { self.overflow() }
    }

    /// A type needs all its fields, and bytes are going to be packed, so those stay.
    #[cold]
    fn overflow(&mut self) -> Result<(), CodecError> {
        let (writer, items) = (&mut *self.writer, self.items - self.overflowed.0);
        let may_go = !matches!(self.contents, Contents::Fields | Contents::Tuple) && self.bytes < self.items;
        if let Some(overflow) = writer.overflow.as_mut().filter(|_| may_go && items > 0) {
            let (is_map, is_ordered) = (self.contents.is_map(), self.contents == Contents::Sequence);
            let types = std::mem::replace(&mut writer.types, self.rest.1).wrapping_sub(self.rest.1);
            let run = ItemRun { start: self.rest.0, items, is_map, is_ordered, types };
            overflow.run(&mut writer.out, run, &mut self.overflowed.1)?;
            (self.overflowed.0, self.rest.0) = (self.items, writer.out.len());
        }
        Ok(())
    }

    #[cold]
    fn close_overflowed(mut self) -> Result<(), CodecError> {
        self.overflow()?;
        let Some(token) =
            self.writer.overflow.as_mut().and_then(|overflow| overflow.close(self.overflowed.1))
        else {
            return self.mend();
        };
        self.writer.out.truncate(self.start);
        self.writer.head(token);
        Ok(())
    }

    fn name(&mut self, name: &str) -> Result<(), CodecError> {
        let start = self.writer.out.len();
        self.writer.text(name)?;
        self.note_field(start);
        Ok(())
    }

    /// The field's name has been written from `start` on.
    fn note_field(&mut self, start: usize) {
        if self.writer.layout.is_some() && self.contents == Contents::Fields {
            self.writer.field = xxh3_64(&self.writer.out[start..]) as u32;
            self.fields = self.fields.wrapping_add(self.writer.field);
        }
    }

    fn skip(&mut self, name: &'static str) -> Result<(), CodecError> {
        if !self.writer.omitted.contains(&name) {
            self.writer.omitted.push(name);
        }
        if self.writer.layout.is_some() {
            let start = self.writer.out.len();
            self.name(name)?;
            self.writer.out.truncate(start);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn close(mut self) -> Result<(), CodecError> {
        self.writer.nesting.leave();
        match (self.contents, &mut self.writer.layout) {
            (Contents::Fields, Some(layout)) => layout.add(self.place, self.fields),
            (Contents::Tuple, _) => self.writer.note_order(self.body),
            _ => {}
        }
        self.writer.last_container = self.body;
        if self.overflowed.0 > 0 {
            return self.close_overflowed();
        }
        let is_ordered = matches!(self.contents, Contents::Sequence | Contents::Tuple);
        if self.writer.style.sorts_maps() && !is_ordered && self.items > 1 {
            self.sort();
        }
        if self.bytes >= MIN_PACKED || self.items != self.announced { self.mend() } else { Ok(()) }
    }

    fn sort(&mut self) {
        let body = self.writer.out.split_off(self.body);
        let (mut rest, mut items) = (&body[..], Vec::with_capacity(self.items));
        while let item = rest
            && (0..=usize::from(self.contents.is_map())).all(|_| scan::take(&mut rest).is_some())
        {
            items.push(&item[..item.len() - rest.len()]);
        }
        items.sort_unstable();
        items.into_iter().for_each(|item| self.writer.out.extend_from_slice(item));
    }

    /// Gives the head the true count, and packs the items if all are bytes.
    fn mend(self) -> Result<(), CodecError> {
        let (out, is_map) = (&mut self.writer.out, self.contents.is_map());
        let packs = self.bytes == self.items
            && self.items >= MIN_PACKED
            && !is_map
            && self.writer.style != Style::Format1;
        if packs {
            let mut from = self.body;
            for to in self.body..self.body + self.items {
                from += 1 + usize::from(out[from] >= 0x80);
                out[to] = out[from - 1];
            }
            out.truncate(self.body + self.items);
        }
        let head = if packs { Head::packed(self.items) } else { Head::container(is_map, self.items) };
        out.splice(self.start..self.body, head.ok_or_else(too_long)?.bytes().iter().copied());
        Ok(())
    }
}

macro_rules! containers {
    ($($trait:ident::$method:ident($($name:ident)?))*) => {$(
        impl ser::$trait for Container<'_, '_> {
            type Ok = ();
            type Error = CodecError;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Result<(), CodecError> {
                $(self.name($name)?;)?
                self.item(value)
            }

            $(fn skip_field(&mut self, $name: &'static str) -> Result<(), CodecError> {
                self.skip($name)
            })?

            fn end(self) -> Result<(), CodecError> {
                self.close()
            }
        }
    )*};
}

containers! {
    SerializeSeq::serialize_element() SerializeTuple::serialize_element()
    SerializeTupleStruct::serialize_field() SerializeTupleVariant::serialize_field()
    SerializeStruct::serialize_field(name) SerializeStructVariant::serialize_field(name)
}

impl ser::SerializeMap for Container<'_, '_> {
    type Ok = ();
    type Error = CodecError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), CodecError> {
        let start = self.writer.out.len();
        key.serialize(&mut *self.writer)?;
        self.writer.field = self.place;
        self.note_field(start);
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), CodecError> {
        self.item(value)
    }

    fn end(self) -> Result<(), CodecError> {
        self.close()
    }
}
