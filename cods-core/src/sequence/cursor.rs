//! Places between elements, which stay where they are while others edit.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Sequence;
use super::items::Items;
use super::tree::Spot;
use crate::error::Result;
use crate::format::Malformed;
use crate::format::sequence::{ElementId, Packer};

/// Keystrokes that are further apart than this are no guide to each other's places.
const MAX_TYPED_DISTANCE: u64 = 256;

/// A place as its author saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub left: Option<ElementId>,
    pub right: Option<ElementId>,
    pub position: usize,
}

impl Place {
    pub fn write(&self, packer: &mut Packer, out: &mut Vec<u8>) {
        Packer::put_number(out, self.position);
        packer.put_id(out, self.left);
        packer.put_id(out, self.right);
    }

    pub fn read(packer: &mut Packer, bytes: &mut &[u8]) -> Result<Self, Malformed> {
        Ok(Self {
            position: Packer::take_number(bytes)?,
            left: packer.take_id(bytes)?,
            right: packer.take_id(bytes)?,
        })
    }
}

/// A place between two characters of a [`Text`](crate::objects::Text), which stays with one of them through all
/// edits, on every replica. If that one is deleted, it stays where that was. To serde it is a short string.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cursor {
    pub(crate) place: Place,
    pub(crate) follows_right: bool,
}

impl Serialize for Cursor {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut bytes = vec![u8::from(self.follows_right)];
        self.place.write(&mut Packer::default(), &mut bytes);
        serializer.serialize_str(&URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl<'de> Deserialize<'de> for Cursor {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = URL_SAFE_NO_PAD.decode(String::deserialize(deserializer)?).unwrap_or_default();
        let read = bytes.split_first().and_then(|(side, mut rest)| {
            let place = Place::read(&mut Packer::default(), &mut rest)
                .ok()
                .filter(|_| rest.is_empty() && *side < 2)?;
            Some(Self { place, follows_right: *side == 1 })
        });
        read.ok_or_else(|| serde::de::Error::custom("this is not a cursor"))
    }
}

impl<I: Items> Sequence<I> {
    /// The place between the items before `left` and those from `right` on, which are in range.
    #[inline]
    pub fn place_between(&self, left: usize, right: usize) -> Place {
        let before = left.checked_sub(1).map(|last| self.tree.element_at(last).1);
        let next =
            before.filter(|run| run.len > 1 + right - left).map(|run| run.first.plus(1 + right - left));
        let next = next.or_else(|| (right < self.len()).then(|| self.tree.element_at(right).1.first));
        Place { left: before.map(|run| run.first), right: next, position: left }
    }

    pub fn cursor(&self, position: usize, follows_right: bool) -> Result<Cursor> {
        self.check_range(&(position..position))
            .map(|()| Cursor { place: self.place_between(position, position), follows_right })
    }

    pub fn position(&self, Cursor { place, follows_right }: &Cursor) -> usize {
        let found = match (follows_right, place.left, place.right) {
            (false, None, _) => return 0,
            (true, _, None) => return self.len(),
            (false, Some(left), _) => self.tree.search(left, place.position).map(|(spot, _)| spot.after()),
            (true, _, Some(right)) => self.tree.search(right, place.position).map(|(spot, _)| spot),
        };
        self.tree.position(&found.unwrap_or_else(|| self.nearest(place)))
    }

    /// The best gap for a place that has lost its element: by its other element, else by those that were
    /// inserted just before or after them, else by its position.
    #[cold]
    pub(super) fn nearest(&self, place: &Place) -> Spot {
        let before = |id| self.tree.search(id, place.position).map(|(spot, _)| spot);
        let by_kin = |id: ElementId| {
            let kin = self.tree.runs().filter(|run| run.first.is_kin(id));
            let closest =
                kin.map(|run| id.offset.clamp(run.first.offset, run.first.offset + run.len as u64 - 1));
            let (distance, offset) = closest.map(|offset| (offset.abs_diff(id.offset), offset)).min()?;
            let spot = before(ElementId { offset, ..id })
                .filter(|_| !id.is_typed() || distance <= MAX_TYPED_DISTANCE)?;
            Some(if offset < id.offset { spot.after() } else { spot })
        };
        let by_position = || match place.position.min(self.len()).checked_sub(1) {
            Some(last) => self.tree.element_at(last).0.after(),
            None => self.tree.start(),
        };
        (place.right.and_then(before))
            .or_else(|| place.left.and_then(before).map(Spot::after))
            .or_else(|| place.left.into_iter().chain(place.right).find_map(by_kin))
            .unwrap_or_else(by_position)
    }
}
