//! A list that merges concurrent edits.
//!
//! An item sits in an element of a sequence. A move inserts a new element and deletes the item's present one, so an
//! item is always in just one. Edits of one item do not commute: one that finds its item changed says so to its
//! `Context`, and they then take effect in the order of the updates.

mod edit;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64;

use self::edit::{Change, Seen};
pub use self::edit::{ItemId, ListEdit};
use crate::format::Malformed;
use crate::format::sequence::{ElementId, Packer};
use crate::sequence::{Cursor, Fit, Patch, Sequence, Size, Stamp, out_of_range};
use crate::{Call, Connect, Context, Criterion, Handle, Result};

#[derive(Clone)]
struct Item<T> {
    id: ItemId,
    /// If odd, it tells the last edit that moved or replaced the item. If even, it is twice the latest timestamp
    /// of the changes in place, which so commute and can overwrite each other.
    revision: u64,
    value: T,
}

/// A list that many can edit at once. Use it as an object, or as a field of your own.
///
/// An edit is made from positions in the list that its author sees, and names items by id, so it keeps its meaning
/// whatever is ordered before it. Of concurrent moves of one item, or replacements, the last in the order wins. A
/// removal wins over both.
///
/// A clone takes no time, and is a value of its own.
///
/// ```
/// use cods::{objects::List, prelude::*};
///
/// let sim = Sim::builder().nodes(2).build();
/// let [one, other] = [0, 1].map(|node| sim.node(node).space::<CausalConvergence>().connect::<List<char>>("tasks"));
/// "abc".chars().try_for_each(|task| one.push(task).now().map(drop))?;
/// sim.settle();
/// one.relocate(0, 2).now()?; // neither has seen the other's edit
/// other.replace(0, 'A').now()?;
/// sim.settle();
/// assert_eq!(String::from_iter(one.read().now()?.iter()), "bcA");
/// # cods::Result::<()>::Ok(())
/// ```
pub struct List<T> {
    sequence: Sequence<Vec<Item<T>>>,
    /// The element of each item that has been moved.
    moved: Arc<BTreeMap<ItemId, ElementId>>,
}

#[crate::object(name = "cods::List", non_exhaustive)]
impl<T: Clone> List<T> {
    /// Applies an edit, and gives the id of its item. Edits commute, so an update of your own that only calls
    /// this can say `commutes`.
    #[update(commutes)]
    pub fn edit(&mut self, context: &Context, edit: ListEdit<T>) -> ItemId {
        let (slack, stamp) = (self.sequence.slack(), self.sequence.stamp(context, 1));
        let (id, fit) = match edit.0 {
            Change::Insert(at, value) => {
                let item = Item { id: ItemId(stamp.first), revision: 0, value };
                (item.id, self.sequence.insert(&at.place, stamp, 1, Some(&[item])))
            }
            Change::Remove(seen) => (seen.id, self.take(&seen, stamp).1),
            Change::Move(seen, to) => (seen.id, self.put_at(&seen, &to, stamp)),
            Change::Replace(seen, value) => (seen.id, self.overwrite(&seen, value, stamp)),
        };
        self.sequence.conclude(context, fit, slack);
        id
    }

    /// The whole list, which takes no time.
    #[query]
    pub fn read(&self) -> List<T> {
        self.clone()
    }

    /// The item at a position.
    #[query]
    pub fn get(&self, position: usize) -> Option<&T> {
        Some(&self.item(position).ok()?.value)
    }

    /// How many items it has.
    #[query]
    pub fn len(&self) -> usize {
        self.sequence.len()
    }

    /// Whether it has none.
    #[query]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

fn revision(Stamp { first, .. }: Stamp) -> u64 {
    xxh3_64([first.writer, first.line, first.offset].map(u64::to_be_bytes).as_flattened()) >> 32 | 1
}

fn fit(seen: &Seen, found: Option<u64>) -> Fit {
    if found == Some(seen.revision) { Fit::Exact } else { Fit::OrderSensitive }
}

/// Applying edits.
impl<T: Clone> List<T> {
    fn element_of(&self, id: ItemId) -> ElementId {
        self.moved.get(&id).copied().unwrap_or(id.0)
    }

    fn locate(&mut self, id: ItemId, hint: usize) -> Option<usize> {
        let position = self.sequence.locate(self.element_of(id), hint)?;
        self.item(position).is_ok_and(|item| item.id == id).then_some(position)
    }

    fn take(&mut self, seen: &Seen, stamp: Stamp) -> (Option<Item<T>>, Fit) {
        let Some(position) = self.locate(seen.id, seen.position) else { return (None, Fit::OrderSensitive) };
        let item = self.item(position).ok().cloned();
        let deletion = self.sequence.delete((self.element_of(seen.id), 1), position, stamp);
        if self.moved.contains_key(&seen.id) {
            Arc::make_mut(&mut self.moved).remove(&seen.id);
        }
        let fit = deletion.max(fit(seen, item.as_ref().map(|item| item.revision)));
        (item, fit)
    }

    /// Its author's later edits may name the new element, so there is one even if the item is gone.
    fn put_at(&mut self, seen: &Seen, to: &Cursor, stamp: Stamp) -> Fit {
        let (item, fit) = self.take(seen, stamp);
        let item = item.map(|item| [Item { revision: revision(stamp), ..item }]);
        if item.is_some() {
            Arc::make_mut(&mut self.moved).insert(seen.id, stamp.first);
        }
        fit.max(self.sequence.insert(&to.place, stamp, 1, item.as_ref().map(|item| &item[..])))
    }

    fn overwrite(&mut self, seen: &Seen, value: T, stamp: Stamp) -> Fit {
        let old = self.item_mut(seen.id, seen.position).map(|item| {
            item.value = value;
            std::mem::replace(&mut item.revision, revision(stamp))
        });
        fit(seen, old)
    }

    fn item_mut(&mut self, id: ItemId, hint: usize) -> Option<&mut Item<T>> {
        let position = self.locate(id, hint)?;
        let (chunk, index) = self.sequence.chunk_mut(position);
        chunk.get_mut(index)
    }
}

/// Making edits. Each method gives [`Error::Invalid`](crate::Error::Invalid) for a position that is out of range,
/// and changes nothing.
impl<T: Clone> List<T> {
    fn item(&self, position: usize) -> Result<&Item<T>> {
        let (chunk, before) = self.sequence.chunk_at(position, Size::items);
        chunk.get(position - before.items).ok_or_else(|| out_of_range(position, self.len()))
    }

    fn seen(&self, position: usize) -> Result<Seen> {
        self.item(position).map(|item| Seen { id: item.id, position, revision: item.revision })
    }

    /// The edit that inserts an item at a position.
    pub fn insertion(&self, position: usize, value: T) -> Result<ListEdit<T>> {
        Ok(ListEdit(Change::Insert(self.sequence.cursor(position, false)?, value)))
    }

    /// The edit that removes the item at a position.
    pub fn removal(&self, position: usize) -> Result<ListEdit<T>> {
        Ok(ListEdit(Change::Remove(self.seen(position)?)))
    }

    /// The edit that gives the item at a position another value.
    pub fn replacement(&self, position: usize, value: T) -> Result<ListEdit<T>> {
        Ok(ListEdit(Change::Replace(self.seen(position)?, value)))
    }

    /// The edit that moves the item at one position so that it has the other.
    pub fn relocation(&self, from: usize, to: usize) -> Result<ListEdit<T>> {
        let (seen, _) = (self.seen(from)?, self.item(to)?);
        Ok(ListEdit(Change::Move(seen, self.sequence.cursor(to + usize::from(to > from), false)?)))
    }
}

/// Items by id.
impl<T: Clone> List<T> {
    fn items(&self) -> impl Iterator<Item = &Item<T>> {
        self.sequence.chunks().flatten()
    }

    /// Its items, in order.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.items().map(|item| &item.value)
    }

    /// The same with their ids.
    pub fn entries(&self) -> impl Iterator<Item = (ItemId, &T)> {
        self.items().map(|item| (item.id, &item.value))
    }

    /// The id of the item at a position.
    pub fn id(&self, position: usize) -> Option<ItemId> {
        Some(self.item(position).ok()?.id)
    }

    /// Where an item is now, unless it has been removed.
    pub fn position(&self, id: ItemId) -> Option<usize> {
        self.sequence.position_of(self.element_of(id), 0).filter(|position| self.id(*position) == Some(id))
    }

    /// An item to change in place, in an update of your own: one field of it, or a text in it.
    pub fn get_mut(&mut self, context: &Context, id: ItemId) -> Option<&mut T> {
        let item = self.item_mut(id, 0);
        // Its insertion may be yet to come, and a replacement may belong after this change.
        let is_rewritten = item.as_ref().is_some_and(|item| item.revision % 2 == 1);
        context.note_edit(item.is_none() || is_rewritten, 0, 0);
        let item = item?;
        if !is_rewritten {
            // A replacement that comes late can then tell that it may belong before.
            item.revision = item.revision.max(context.timestamp().saturating_mul(2) & !1);
        }
        Some(&mut item.value)
    }

    /// The changes that turn an older version of this list into it. A move is a removal and an insertion. It
    /// costs what has changed.
    pub fn patches_since(&self, older: &Self) -> Vec<Patch<Vec<(ItemId, T)>>>
    where
        T: PartialEq,
    {
        let are_alike = |one: &[Item<T>], other: &[Item<T>]| {
            one.iter().zip(other).all(|(one, other)| one.value == other.value)
        };
        let entries = |items: Vec<Item<T>>| items.into_iter().map(|item| (item.id, item.value)).collect();
        self.sequence
            .patches_since(&older.sequence, are_alike)
            .into_iter()
            .map(|patch| patch.map(entries))
            .collect()
    }

    /// How many places of removed and moved items it still keeps, for concurrent edits to name.
    #[doc(hidden)]
    pub fn tombstones(&self) -> usize {
        self.sequence.tombstones()
    }
}

/// Editing by position, in the list that this node shows. Under a criterion whose updates wait, that lacks those
/// which have not returned. Each call gives the id of its item.
impl<T, C: Criterion> SharedList<T, C>
where
    T: Clone + Serialize + serde::de::DeserializeOwned + Send + Sync + 'static,
    List<T>: Connect,
{
    /// Inserts an item at a position.
    pub fn insert(&self, position: usize, value: T) -> Call<ItemId, C> {
        self.prepare(|shown| shown.insertion(position, value), Self::edit)
    }

    /// Inserts an item after the last.
    pub fn push(&self, value: T) -> Call<ItemId, C> {
        self.prepare(|shown| shown.insertion(shown.len(), value), Self::edit)
    }

    /// Removes the item at a position.
    pub fn remove(&self, position: usize) -> Call<ItemId, C> {
        self.prepare(|shown| shown.removal(position), Self::edit)
    }

    /// Gives the item at a position another value.
    pub fn replace(&self, position: usize, value: T) -> Call<ItemId, C> {
        self.prepare(|shown| shown.replacement(position, value), Self::edit)
    }

    /// Moves the item at one position so that it has the other.
    pub fn relocate(&self, from: usize, to: usize) -> Call<ItemId, C> {
        self.prepare(|shown| shown.relocation(from, to), Self::edit)
    }
}

impl<T: Clone> Clone for List<T> {
    fn clone(&self) -> Self {
        Self { sequence: self.sequence.clone(), moved: self.moved.clone() }
    }
}

impl<T: Clone> Default for List<T> {
    fn default() -> Self {
        Self::from_iter([])
    }
}

/// A list to start from. Replicas that each make it from the same items can merge their edits of it. Lists
/// of one length get the same ids, so to change a shared list, edit it and do not assign another.
impl<T: Clone> FromIterator<T> for List<T> {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        let values = Vec::from_iter(values);
        let seed = values.len() as u32;
        let item = |(position, value)| Item {
            id: ItemId(Sequence::<String>::initial_id(seed, position)),
            revision: 0,
            value,
        };
        Self {
            sequence: Sequence::new(values.into_iter().enumerate().map(item).collect(), seed),
            moved: Arc::default(),
        }
    }
}

impl<T: Clone + fmt::Debug> fmt::Debug for List<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

/// By their values alone.
impl<T: Clone + PartialEq> PartialEq for List<T> {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().eq(other.iter())
    }
}

impl<T: Clone + Eq> Eq for List<T> {}

#[derive(Serialize, Deserialize)]
#[serde(rename = "List")]
struct StoredList<V> {
    items: Vec<V>,
    /// Those of the sequence's elements.
    #[serde(with = "serde_bytes")]
    ids: Vec<u8>,
    /// For each item that has been moved, replaced or changed in place: its position, its revision, and its id.
    #[serde(with = "serde_bytes")]
    edited: Vec<u8>,
}

impl<T: Clone + Serialize> Serialize for List<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (mut stored, mut packer) = (
            StoredList { items: self.iter().collect(), ids: Vec::new(), edited: Vec::new() },
            Packer::default(),
        );
        self.sequence.write_ids(&mut stored.ids);
        for (position, item) in self
            .items()
            .enumerate()
            .filter(|(_, item)| item.revision > 0 || self.moved.contains_key(&item.id))
        {
            [position, item.revision as usize]
                .into_iter()
                .for_each(|number| Packer::put_number(&mut stored.edited, number));
            packer.put_id(&mut stored.edited, Some(item.id.0));
        }
        stored.serialize(serializer)
    }
}

impl<T: Clone> List<T> {
    fn restore(StoredList { items, ids, edited }: StoredList<T>) -> Result<Self, Malformed> {
        let elements = Sequence::read(&ids, vec![(); items.len()])?;
        let item = |(id, value)| Item { id: ItemId(id), revision: 0, value };
        let (mut items, mut moved) = (Vec::from_iter(elements.ids().zip(items).map(item)), BTreeMap::new());
        let (mut packer, edited) = (Packer::default(), &mut &edited[..]);
        while !edited.is_empty() {
            let item = items.get_mut(Packer::take_number(edited)?).ok_or("an edited item is not in it")?;
            item.revision = Packer::take_number(edited)? as u64;
            let element =
                std::mem::replace(&mut item.id.0, packer.take_id(edited)?.ok_or("an item has no id")?);
            moved.extend((element != item.id.0).then_some((item.id, element)));
        }
        Ok(Self { sequence: Sequence::read(&ids, items)?, moved: moved.into() })
    }
}

impl<'de, T: Clone + Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::restore(StoredList::deserialize(deserializer)?)
            .map_err(|cause| D::Error::custom(format_args!("this is not a list: {cause}")))
    }
}
