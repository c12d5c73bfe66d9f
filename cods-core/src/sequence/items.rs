//! What the elements of a sequence hold: characters in a string, or values in a vector.

use std::ops::{Add, Deref, Range, Sub};

/// Of elements that are not deleted. Only characters have the lengths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Size {
    pub items: usize,
    pub utf8: usize,
    pub utf16: usize,
}

impl Size {
    pub fn items(self) -> usize {
        self.items
    }

    pub fn of_text(text: &str) -> Self {
        let count = |picks: fn(u8) -> bool| text.bytes().filter(|byte| picks(*byte)).count();
        let items = text.chars().count();
        Self {
            items,
            utf8: text.len(),
            utf16: if items == text.len() { items } else { items + count(|byte| byte >= 0xf0) },
        }
    }
}

impl Add for Size {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            items: self.items + other.items,
            utf8: self.utf8 + other.utf8,
            utf16: self.utf16 + other.utf16,
        }
    }
}

impl Sub for Size {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            items: self.items - other.items,
            utf8: self.utf8 - other.utf8,
            utf16: self.utf16 - other.utf16,
        }
    }
}

/// Items in a row. An *offset* is an index into their slice, and a position counts items.
pub(crate) trait Items: Clone + Default + Deref<Target = Self::Slice> {
    type Slice: ?Sized + ToOwned<Owned = Self>;

    /// How many a leaf may have.
    const MAX_LEAF: usize;
    /// An item can have a text or a list in it.
    const MAY_NEST: bool;

    fn measure(slice: &Self::Slice) -> Size;
    /// The offset of the item so many after the one at `from`. `count` is how many there are in all.
    fn advance(&self, count: usize, from: usize, items: usize) -> usize;
    fn part(&self, offsets: Range<usize>) -> &Self::Slice;
    fn splice(&mut self, offsets: Range<usize>, inserted: Option<&Self::Slice>);
    fn append(&mut self, slice: &Self::Slice);

    fn size(&self) -> Size {
        Self::measure(self)
    }
}

impl Items for String {
    type Slice = str;

    const MAX_LEAF: usize = 1024;
    const MAY_NEST: bool = false;

    fn measure(slice: &str) -> Size {
        Size::of_text(slice)
    }

    fn advance(&self, count: usize, from: usize, items: usize) -> usize {
        if count == self.len() {
            return from + items;
        }
        let mut rest = self[from..].chars();
        items.checked_sub(1).and_then(|last| rest.nth(last));
        self.len() - rest.as_str().len()
    }

    fn part(&self, offsets: Range<usize>) -> &str {
        &self[offsets]
    }

    #[inline]
    fn splice(&mut self, offsets: Range<usize>, inserted: Option<&str>) {
        let start = offsets.start;
        (!offsets.is_empty()).then(|| self.drain(offsets));
        inserted.inspect(|text| self.insert_str(start, text));
    }

    fn append(&mut self, slice: &str) {
        self.push_str(slice);
    }
}

impl<T: Clone> Items for Vec<T> {
    type Slice = [T];

    const MAX_LEAF: usize = 32;
    const MAY_NEST: bool = true;

    fn measure(slice: &[T]) -> Size {
        Size { items: slice.len(), ..Size::default() }
    }

    fn advance(&self, _: usize, from: usize, items: usize) -> usize {
        from + items
    }

    fn part(&self, offsets: Range<usize>) -> &[T] {
        &self[offsets]
    }

    fn splice(&mut self, offsets: Range<usize>, inserted: Option<&[T]>) {
        Vec::splice(self, offsets, inserted.into_iter().flatten().cloned());
    }

    fn append(&mut self, slice: &[T]) {
        self.extend_from_slice(slice);
    }
}
