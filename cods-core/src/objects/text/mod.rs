//! A text that merges concurrent edits.

mod edit;

use std::fmt;
use std::ops::Range;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use self::edit::EditWriter;
pub use self::edit::TextEdit;
use crate::sequence::{Cursor, Items, Patch, Sequence, Size, Stamp, out_of_range};
use crate::{Call, Context, Criterion, Error, Handle, Result};

/// A text that many can edit at once. Use it as an object, or as a field of your own.
///
/// Positions count Unicode code points, as `char`s do. An edit is made from positions in the text that its author
/// sees, and names characters by id, so it keeps its place whatever is ordered before it.
///
/// A clone takes no time, and is a value of its own.
///
/// ```
/// use cods::{objects::Text, prelude::*};
///
/// let sim = Sim::builder().nodes(2).build();
/// let [one, other] = [0, 1].map(|node| sim.node(node).space::<CausalConvergence>().connect::<Text>("note"));
/// one.insert(0, "a cat").now()?;
/// sim.settle();
/// one.insert(2, "black ").now()?; // neither has seen the other's edit
/// other.replace(2..5, "dog").now()?;
/// other.insert(5, "!").now()?;
/// sim.settle();
/// assert!(["a black dog!", "a dog!black "].contains(&&*one.read().now()?.to_string()));
/// assert_eq!(one.read().now()?, other.read().now()?);
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Default)]
pub struct Text(Sequence<String>);

/// What became of an edit, for [`Text::echo`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt(Stamp);

#[crate::object(name = "cods::Text", non_exhaustive)]
impl Text {
    /// Applies an edit. Edits commute, so an update of your own that only calls this can say `commutes`.
    #[update(commutes)]
    pub fn edit(&mut self, context: &Context, edit: &TextEdit) -> Receipt {
        let (slack, stamp) = (self.0.slack(), self.0.stamp(context, edit.inserted()));
        let fit = edit.apply(&mut self.0, stamp);
        self.0.conclude(context, fit, slack);
        Receipt(stamp)
    }

    /// The whole text, which takes no time.
    #[query]
    pub fn read(&self) -> Text {
        self.clone()
    }

    /// How many characters it has.
    #[query]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether it has none.
    #[query]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// Making edits. Each method gives [`Error::Invalid`] for a position that is out of range, and changes nothing.
impl Text {
    /// The edit that inserts at a position.
    pub fn insertion(&self, position: usize, text: &str) -> Result<TextEdit> {
        self.replacement(position..position, text)
    }

    /// The edit that removes a range. What others insert in it meanwhile stays.
    pub fn removal(&self, range: Range<usize>) -> Result<TextEdit> {
        self.replacement(range, "")
    }

    /// The edit that does both.
    pub fn replacement(&self, range: Range<usize>, text: &str) -> Result<TextEdit> {
        self.replacements([(range, text)])
    }

    /// One edit for several replacements. Each one's range is in the text that the earlier ones leave.
    pub fn replacements<'a>(
        &self,
        replacements: impl IntoIterator<Item = (Range<usize>, &'a str)>,
    ) -> Result<TextEdit> {
        let (mut writer, mut copy, mut rest) =
            (EditWriter::default(), None, replacements.into_iter().peekable());
        while let Some((range, inserted)) = rest.next() {
            let text = copy.as_ref().unwrap_or(&self.0);
            text.check_range(&range)?;
            writer.splice(text, range.clone(), inserted);
            if rest.peek().is_some() {
                writer.rehearse(copy.get_or_insert_with(|| self.0.clone()), range, inserted);
            }
        }
        Ok(writer.finish())
    }
}

/// For editors.
impl Text {
    /// The changes that turn an older version of this text into it. It costs what has changed.
    ///
    /// ```
    /// # use cods::{objects::Text, prelude::*};
    /// # let note = Sim::builder().build().node(0).space::<CausalConvergence>().connect::<Text>("note");
    /// note.insert(0, "a cat").now()?;
    /// let shown = note.read().now()?;
    /// note.replace(2..3, "r").now()?;
    /// let [patch] = &note.read().now()?.patches_since(&shown)[..] else { unreachable!() };
    /// assert_eq!((patch.position, &*patch.removed, &*patch.inserted), (2, "c", "r"));
    /// # cods::Result::<()>::Ok(())
    /// ```
    pub fn patches_since(&self, older: &Self) -> Vec<Patch<String>> {
        self.0.patches_since(&older.0, |one, other| one == other)
    }

    /// Repeats an edit of your own in your copy of the text, with the receipt that [`edit`](Self::edit) has given
    /// for it. Later patches since this copy then leave it out.
    pub fn echo(&mut self, edit: &TextEdit, receipt: Receipt) {
        edit.apply(&mut self.0, Stamp { is_echo: true, ..receipt.0 });
    }

    /// A cursor at a position, which stays directly after the character on its left.
    pub fn cursor(&self, position: usize) -> Result<Cursor> {
        self.0.cursor(position, false)
    }

    /// A cursor at a position, which stays directly before the character on its right, as the start of a
    /// selection does.
    pub fn cursor_before(&self, position: usize) -> Result<Cursor> {
        self.0.cursor(position, true)
    }

    /// Where a cursor is now.
    pub fn position(&self, cursor: &Cursor) -> usize {
        self.0.position(cursor)
    }

    /// The offset in UTF-8 bytes of a position.
    pub fn utf8_offset(&self, position: usize) -> Result<usize> {
        Ok(self.size_until(position, Size::items)?.utf8)
    }

    /// The offset in UTF-16 code units of a position, as JavaScript counts.
    pub fn utf16_offset(&self, position: usize) -> Result<usize> {
        Ok(self.size_until(position, Size::items)?.utf16)
    }

    /// The position at an offset in UTF-8 bytes. One within a character is an error.
    pub fn position_at_utf8(&self, offset: usize) -> Result<usize> {
        Ok(self.size_until(offset, |size| size.utf8)?.items)
    }

    /// The position at an offset in UTF-16 code units. One within a surrogate pair is an error.
    pub fn position_at_utf16(&self, offset: usize) -> Result<usize> {
        Ok(self.size_until(offset, |size| size.utf16)?.items)
    }

    fn size_until(&self, count: usize, unit: fn(Size) -> usize) -> Result<Size> {
        let (chunk, mut size) = self.0.chunk_at(count, unit);
        let mut characters = chunk.chars();
        while unit(size) < count {
            let next = characters.next().ok_or_else(|| out_of_range(count, unit(size)))?;
            size = size + Size { items: 1, utf8: next.len_utf8(), utf16: next.len_utf16() };
        }
        if unit(size) == count {
            Ok(size)
        } else {
            Err(Error::invalid(format!("the offset {count} is within a character")))
        }
    }

    /// The text in pieces, without copying. `to_string` gives it whole.
    pub fn chunks(&self) -> impl Iterator<Item = &str> {
        self.0.chunks().map(String::as_str).filter(|chunk| !chunk.is_empty())
    }

    /// The characters in a range.
    pub fn slice(&self, range: Range<usize>) -> Result<String> {
        self.0.check_range(&range)?;
        let (mut slice, mut position) = (String::new(), range.start);
        while position < range.end {
            let (chunk, before) = self.0.chunk_at(position, Size::items);
            slice.extend(chunk.chars().take(range.end - before.items).skip(position - before.items));
            position = before.items + chunk.size().items;
        }
        Ok(slice)
    }

    /// How many deleted characters it still keeps the ids of, for concurrent edits to name.
    #[doc(hidden)]
    pub fn tombstones(&self) -> usize {
        self.0.tombstones()
    }
}

/// Editing by position, in the text that this node shows. Under a criterion whose updates wait, that lacks those
/// which have not returned.
impl<C: Criterion> SharedText<C> {
    /// Inserts at a position.
    pub fn insert(&self, position: usize, text: &str) -> Call<Receipt, C> {
        self.replace(position..position, text)
    }

    /// Removes a range.
    pub fn remove(&self, range: Range<usize>) -> Call<Receipt, C> {
        self.replace(range, "")
    }

    /// Does both.
    pub fn replace(&self, range: Range<usize>, text: &str) -> Call<Receipt, C> {
        self.prepare(|shown| shown.replacement(range, text), |handle, edit| handle.edit(&edit))
    }
}

/// A text to start from. Replicas that each make it from the same string can merge their edits of it. An edit
/// that was made for another string removes nothing of it.
impl From<&str> for Text {
    fn from(text: &str) -> Self {
        Self(Sequence::new(text.into(), xxhash_rust::xxh3::xxh3_64(text.as_bytes()) as u32))
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.chunks().try_for_each(|chunk| f.write_str(chunk))
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.to_string(), f)
    }
}

/// By their characters alone.
impl PartialEq for Text {
    fn eq(&self, other: &Self) -> bool {
        self.0.size() == other.0.size()
            && self.chunks().flat_map(str::bytes).eq(other.chunks().flat_map(str::bytes))
    }
}

impl Eq for Text {}

#[derive(Serialize, Deserialize)]
#[serde(
    rename = "Text",
    expecting = "a text with the ids of its characters, which `Text::from` makes of a string"
)]
struct StoredText {
    text: String,
    #[serde(with = "serde_bytes")]
    ids: Vec<u8>,
}

impl Serialize for Text {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut stored = StoredText { text: self.chunks().collect(), ids: Vec::new() };
        self.0.write_ids(&mut stored.ids);
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let StoredText { text, ids } = StoredText::deserialize(deserializer)?;
        Sequence::read(&ids, text)
            .map(Self)
            .map_err(|cause| D::Error::custom(format_args!("this is not a text: {cause}")))
    }
}
