//! The commonest arguments, which need no check that they come back: numbers, texts and bytes. The
//! compiler resolves every test of a type here.

use std::any::{Any, TypeId};

use super::payload::Sink;
use super::token::{Head, MIN_PACKED};

macro_rules! scalars {
    ($($type:ty: $head:ident($wide:ty))*) => {
        /// Whether formats 1 and 2 write a `T` alike, and it surely comes back.
        pub fn is_plain<T: 'static>() -> bool {
            TypeId::of::<T>() == TypeId::of::<String>() $(|| TypeId::of::<T>() == TypeId::of::<$type>())*
        }

        /// Appends the value, if it is plain and not too long.
        #[inline(always)]
        pub(super) fn put(sink: &mut Sink, value: &dyn Any) -> bool {
            $(if let Some(value) = value.downcast_ref::<$type>() {
                sink.push_head(Head::$head(*value as $wide));
                return true;
            })*
            value.downcast_ref::<String>().is_some_and(|text| put_text(sink, text))
        }
    };
}

scalars! {
    u8: unsigned(u64) u16: unsigned(u64) u32: unsigned(u64) u64: unsigned(u64) usize: unsigned(u64)
    i8: signed(i64) i16: signed(i64) i32: signed(i64) i64: signed(i64) isize: signed(i64)
    f32: f32(f32) f64: f64(f64) bool: bool(bool)
}

#[inline(always)]
pub(super) fn put_text(sink: &mut Sink, text: &str) -> bool {
    let Some(head) = Head::text(text.len()) else { return false };
    sink.push_head(head);
    sink.push(text.as_bytes());
    true
}

/// Appends the items, if they are bytes and worth packing.
pub(super) fn put_bytes<T: 'static>(sink: &mut Sink, items: &[T]) -> bool {
    let packs = TypeId::of::<T>() == TypeId::of::<u8>() && items.len() >= MIN_PACKED;
    let Some(head) = Head::packed(items.len()).filter(|_| packs) else { return false };
    sink.push_head(head);
    sink.extend(items.iter().map(|item| (item as &dyn Any).downcast_ref().copied().unwrap_or_default()));
    true
}

/// The bytes as a `T`, if that is `Vec<u8>`.
pub(super) fn as_vec<T: 'static>(bytes: impl FnOnce() -> Option<Vec<u8>>) -> Option<T> {
    let mut value = None;
    let slot = (&mut value as &mut dyn Any).downcast_mut()?;
    *slot = bytes();
    value
}
