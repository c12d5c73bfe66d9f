//! An edit of a list as it travels: by the ids of items.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::format::MAX_COUNT;
use crate::format::sequence::ElementId;
use crate::id::OpId;
use crate::sequence::Cursor;
use crate::{Error, Result, WriterId};

/// Names an item of a [`List`](super::List) for good, wherever it is moved. As text, and to serde, it is a short word.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ItemId(pub(super) ElementId);

impl fmt::Display for ItemId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (seq, index) = self.0.place();
        write!(f, "{}", OpId { writer: WriterId(self.0.writer), seq })?;
        if self.0.is_typed() { Ok(()) } else { write!(f, "-{index}") }
    }
}

impl fmt::Debug for ItemId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for ItemId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (operation, index) =
            text.split_once('-').map_or((text, None), |(operation, index)| (operation, Some(index)));
        let id = operation.parse().ok().and_then(|OpId { writer, seq }| {
            let (line, offset) =
                index.map_or(Some((ElementId::TYPED, seq)), |index| Some((seq, index.parse().ok()?)))?;
            (seq.max(offset) < MAX_COUNT).then_some(ElementId { writer: writer.0, line, offset })
        });
        id.map(Self).ok_or_else(|| Error::invalid(format!("{text:?} is not the id of an item")))
    }
}

impl Serialize for ItemId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for ItemId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// An item as the edit's author saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seen {
    pub id: ItemId,
    pub position: usize,
    pub revision: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Change<T> {
    Insert(Cursor, T),
    Remove(Seen),
    Move(Seen, Cursor),
    Replace(Seen, T),
}

/// A change of a [`List`](super::List) that keeps its meaning whatever else is edited meanwhile. The list's
/// [`insertion`](super::List::insertion) and its like make one, and [`edit`](super::List::edit) applies it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
#[must_use = "an edit changes nothing until an update applies it"]
pub struct ListEdit<T>(pub(super) Change<T>);
