//! The slots of a space: finding one by name, and freeing those of objects that do not exist.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use super::slot::{Activity, Side, Slot};
use crate::operation::ObjectKey;

/// Slots are allocated and given back so many at a time.
const PAGE: usize = 64;

/// A slot whose object may not exist has an activity, and every slot that has one is in `active`.
#[derive(Default)]
pub(super) struct Slots {
    pages: Vec<Option<Box<[Slot; PAGE]>>>,
    /// The pages that have a free slot, or are gone.
    roomy: BTreeSet<usize>,
    count: usize,
    /// By the type's name, and then by the object's.
    by_name: BTreeMap<Arc<str>, BTreeMap<Arc<str>, u32>>,
    active: VecDeque<u32>,
    /// How many have been added to those since they were last looked at.
    activated: usize,
}

impl std::ops::Index<usize> for Slots {
    type Output = Slot;

    fn index(&self, slot: usize) -> &Slot {
        &self.pages[slot / PAGE].as_ref().expect("a slot in use is not freed")[slot % PAGE]
    }
}

impl std::ops::IndexMut<usize> for Slots {
    #[inline(always)]
    fn index_mut(&mut self, slot: usize) -> &mut Slot {
        &mut self.pages[slot / PAGE].as_mut().expect("a slot in use is not freed")[slot % PAGE]
    }
}

/// Looking at them.
impl Slots {
    /// No index is this high.
    pub fn end(&self) -> usize {
        self.pages.len() * PAGE
    }

    pub fn get(&self, slot: usize) -> Option<&Slot> {
        Some(&self.pages.get(slot / PAGE)?.as_ref()?[slot % PAGE]).filter(|slot| !slot.is_free())
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Slot)> {
        (0..self.end()).filter_map(|index| Some((index, self.get(index)?)))
    }

    /// Those that have an activity.
    pub fn active(&self) -> Vec<usize> {
        self.active.iter().map(|slot| *slot as usize).collect()
    }

    /// How many objects seem to exist.
    pub fn object_count(&self) -> usize {
        self.count - self.active.iter().filter(|slot| !self[**slot as usize].seems_to_exist()).count()
    }

    pub fn kinds(&self) -> impl Iterator<Item = &str> {
        self.by_name.keys().map(|kind| &**kind)
    }

    pub fn find(&self, kind: &str, name: &str) -> Option<usize> {
        Some(*self.by_name.get(kind)?.get(name)? as usize)
    }

    /// Those of one type, by name.
    pub fn named(&self, kind: &str, from: Bound<&str>) -> impl Iterator<Item = usize> {
        let slots = self.by_name.get(kind).into_iter();
        slots
            .flat_map(move |slots| slots.range::<str, _>((from, Bound::Unbounded)))
            .map(|(_, slot)| *slot as usize)
    }
}

impl Slots {
    /// The slot of an object, which is made if it is new. The caller gives a new one contents or an activity.
    pub fn open(&mut self, kind: &str, name: &str, shared_name: impl FnOnce() -> Arc<str>) -> (usize, bool) {
        if let Some(slot) = self.find(kind, name) {
            return (slot, false);
        }
        let kind = self.by_name.get_key_value(kind).map_or_else(|| kind.into(), |(kind, _)| kind.clone());
        let (key, slot) = (ObjectKey { kind, name: shared_name() }, self.allocate());
        self.by_name.entry(key.kind.clone()).or_default().insert(key.name.clone(), slot as u32);
        self[slot] = Slot::new(key);
        (slot, true)
    }

    /// The lowest, so that later pages become empty.
    fn allocate(&mut self) -> usize {
        self.count += 1;
        loop {
            let number = self.roomy.first().copied().unwrap_or(self.pages.len());
            if number == self.pages.len() {
                self.pages.push(None);
                self.roomy.insert(number);
            }
            let page =
                self.pages[number].get_or_insert_with(|| Box::new(std::array::from_fn(|_| Slot::free())));
            match page.iter().position(Slot::is_free) {
                Some(index) => return number * PAGE + index,
                None => _ = self.roomy.remove(&number),
            }
        }
    }

    #[inline(always)]
    pub fn activity(&mut self, slot: usize) -> &mut Activity {
        let page = self.pages[slot / PAGE].as_mut().expect("a slot in use is not freed");
        page[slot % PAGE].activate(|| {
            self.active.push_back(slot as u32);
            self.activated += 1;
        })
    }

    /// How many active slots have to be looked at to keep up with those that are being added.
    pub fn take_owed(&mut self, at_least: usize) -> usize {
        let is_due = self.activated > PAGE || at_least > 0;
        if is_due {
            (2 * std::mem::take(&mut self.activated)).max(at_least).min(self.active.len())
        } else {
            0
        }
    }

    /// The active slot that has been left alone for longest.
    pub fn next_active(&self) -> Option<usize> {
        Some(*self.active.front()? as usize)
    }

    /// Drops the activity of that slot if it is not needed, and the whole slot if its object does not exist.
    pub fn tidy_next(&mut self, is_needed: bool) {
        let Some(index) = self.active.pop_front() else { return };
        let slot = &mut self[index as usize];
        if is_needed || !slot.deactivate(1) {
            self.active.push_back(index);
        } else if !slot.exists(Side::Base) && !slot.exists(Side::Head) {
            self.free(index as usize);
        } else if !slot.seems_to_exist() {
            self.activity(index as usize);
        }
    }

    fn free(&mut self, slot: usize) {
        let (key, number) = (std::mem::replace(&mut self[slot], Slot::free()).key(), slot / PAGE);
        if self
            .by_name
            .get_mut(&key.kind)
            .is_some_and(|slots| slots.remove(&key.name).is_some() && slots.is_empty())
        {
            self.by_name.remove(&key.kind);
        }
        self.count -= 1;
        self.roomy.insert(number);
        self.pages[number].take_if(|page| page.iter().all(Slot::is_free));
        while self.pages.pop_if(|page| page.is_none()).is_some() {
            self.roomy.remove(&self.pages.len());
        }
    }

    pub fn release_memory(&mut self) {
        crate::limits::shrink(&mut self.active);
        self.pages.shrink_to(2 * self.pages.len());
    }
}
