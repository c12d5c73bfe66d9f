//! What texts and lists are made of: a sequence of elements with ids, which merges concurrent edits as RGA does.
//!
//! An insertion names the element on its left, and goes directly after that, but after whatever is there with a
//! later stamp. So insertions commute, and one writer's run of keystrokes is never split by a concurrent one. A
//! deletion names its elements, and leaves tombstones for concurrent insertions to name.
//!
//! An edit that names an element which is not there lands nearby, by a rule that depends only on the sequence and
//! not on the shape of its tree. It then tells its `Context` that its place in the order matters.

mod cursor;
mod diff;
mod index;
mod items;
mod leaf;
mod run;
#[cfg(test)]
mod tests;
mod tree;

use std::ops::Range;

pub use self::cursor::Cursor;
pub(crate) use self::cursor::Place;
pub use self::diff::Patch;
pub(crate) use self::items::{Items, Size};

use self::run::coalesced;
use self::tree::Tree;
use crate::error::{Error, Result};
use crate::format::sequence::{ElementId, Packer, Run};
use crate::format::{MAX_COUNT, Malformed};
use crate::spec::context::Context;
use crate::spec::sweep;

/// The writer of elements that no replicated operation has inserted.
const UNSHARED: u64 = 0;

/// Where an edit stands in the order, and the first id of what it inserts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub first: ElementId,
    /// Zero for an edit of a plain value, which is after all others.
    pub timestamp: u64,
    /// It is repeated in the version that it was made from, and goes exactly where it says.
    pub is_echo: bool,
}

impl Stamp {
    fn is_ordered(self) -> bool {
        self.timestamp > 0 && !self.is_echo
    }

    /// Whether the edit is later than the insertion of a run's first element, as one is that has seen it.
    fn follows(self, run: &Run) -> bool {
        let is_own = (run.first.writer, run.first.place().0) == (self.first.writer, self.first.place().0);
        self.is_ordered() && (run.stamp < self.timestamp || is_own)
    }
}

/// Whether an edit would have had the same effect at any other place among concurrent ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    Exact,
    /// It has met what its author cannot have meant.
    OrderSensitive,
}

pub(crate) struct Sequence<I> {
    tree: Tree<I>,
    /// How many edits it has had as a plain value.
    unshared: u64,
}

impl<I: Items> Default for Sequence<I> {
    fn default() -> Self {
        Self::new(I::default(), 0)
    }
}

impl<I: Items> Clone for Sequence<I> {
    /// It takes no time, except in a sweep.
    fn clone(&self) -> Self {
        match sweep::horizon().filter(|_| I::MAY_NEST || self.tree.slack() > 0) {
            Some(horizon) => {
                let runs = self.tree.runs().flat_map(|run| run.swept(horizon));
                let tree = Tree::build(coalesced(runs), self.items());
                sweep::note_left(tree.slack());
                let fresh = tree.runs().filter(|run| run.is_fresh());
                fresh.for_each(|run| {
                    sweep::note_ripeness(if run.deleted > 0 { run.deleted } else { run.stamp })
                });
                Self { tree, unshared: self.unshared }
            }
            None => {
                sweep::note_left(self.slack());
                Self { tree: self.tree.clone(), unshared: self.unshared }
            }
        }
    }
}

pub(crate) fn out_of_range(what: impl std::fmt::Debug, len: usize) -> Error {
    Error::invalid(format!("the position {what:?} is out of range: the length is {len}"))
}

/// Looking at it.
impl<I: Items> Sequence<I> {
    /// Its elements get the ids that [`initial_id`](Self::initial_id) gives. The seed tells it from others that
    /// an edit may have been made for.
    pub fn new(items: I, seed: u32) -> Self {
        let run = Run { first: Self::initial_id(seed, 0), len: items.size().items, ..Run::default() };
        Self { tree: Tree::build((run.len > 0).then_some(run), items), unshared: 0 }
    }

    pub fn initial_id(seed: u32, position: usize) -> ElementId {
        // The lines below these are for edits of a plain value.
        ElementId { writer: UNSHARED, line: (1 << 32) + u64::from(seed), offset: position as u64 }
    }

    pub fn size(&self) -> Size {
        self.tree.size()
    }

    pub fn len(&self) -> usize {
        self.size().items
    }

    /// Its items, a few at a time.
    pub fn chunks(&self) -> impl Iterator<Item = &I> {
        self.tree.leaves().map(|leaf| leaf.items())
    }

    fn items(&self) -> I {
        let mut items = I::default();
        self.chunks().for_each(|chunk| items.append(chunk));
        items
    }

    /// The chunk that has the item at this count of some unit, or else the last, and the size of all before it.
    pub fn chunk_at(&self, count: usize, unit: fn(Size) -> usize) -> (&I, Size) {
        let (_, leaf, before) = self.tree.descend(count, unit);
        (leaf.items(), before)
    }

    /// The same for the item at a position, to change it in place.
    pub fn chunk_mut(&mut self, position: usize) -> (&mut I, usize) {
        let (path, _, before) = self.tree.descend(position, Size::items);
        (self.tree.items_mut(&path), position - before.items)
    }

    pub fn tombstones(&self) -> usize {
        self.tree.runs().filter(|run| run.deleted > 0).map(|run| run.len).sum()
    }

    /// The ids of the elements that are not deleted, in order.
    pub fn ids(&self) -> impl Iterator<Item = ElementId> {
        self.tree
            .runs()
            .filter(|run| run.deleted == 0)
            .flat_map(|run| (0..run.len).map(move |index| run.first.plus(index)))
    }

    pub fn check_range(&self, range: &Range<usize>) -> Result<()> {
        match range.start <= range.end && range.end <= self.len() {
            true => Ok(()),
            false if range.start == range.end => Err(out_of_range(range.start, self.len())),
            false => Err(out_of_range(range, self.len())),
        }
    }

    /// The ids of the elements in a range that is within it: each first one, and how many follow in a row.
    pub fn spans(&self, Range { mut start, end }: Range<usize>, mut take: impl FnMut(ElementId, usize)) {
        while start < end {
            let (_, run) = self.tree.element_at(start);
            take(run.first, run.len.min(end - start));
            start += run.len;
        }
    }

    /// The position of an element, unless it is deleted. It is looked for around `hint` first.
    pub fn position_of(&self, id: ElementId, hint: usize) -> Option<usize> {
        self.tree
            .search(id, hint)
            .filter(|(_, run)| run.deleted == 0)
            .map(|(spot, _)| self.tree.position(&spot))
    }

    /// The same, and quick however wrong the hint is.
    pub fn locate(&mut self, id: ElementId, hint: usize) -> Option<usize> {
        self.tree
            .find(id, hint)
            .filter(|(_, run)| run.deleted == 0)
            .map(|(spot, _)| self.tree.position(&spot))
    }
}

/// Editing it.
impl<I: Items> Sequence<I> {
    /// For an edit that inserts so many elements.
    pub fn stamp(&mut self, context: &Context, elements: usize) -> Stamp {
        let (id, index) = (context.id(), context.reserve_elements(elements));
        if id.writer.0 == UNSHARED {
            self.unshared += 1;
            return Stamp {
                first: ElementId { writer: UNSHARED, line: self.unshared, offset: 0 },
                timestamp: 0,
                is_echo: false,
            };
        }
        let (line, offset) =
            if (index, elements) == (0, 1) { (ElementId::TYPED, id.seq) } else { (id.seq, index) };
        Stamp {
            first: ElementId { writer: id.writer.0, line, offset },
            timestamp: context.timestamp().min(MAX_COUNT / 2),
            is_echo: false,
        }
    }

    /// Tells the context how an edit has gone. `slack` is what [`slack`](Self::slack) was before it.
    pub fn conclude(&self, context: &Context, fit: Fit, slack: usize) {
        context.note_edit(fit != Fit::Exact, self.slack().saturating_sub(slack), self.slack());
    }

    /// About how many bytes a sweep would free.
    pub fn slack(&self) -> usize {
        self.tree.slack()
    }

    /// Inserts so many elements. Without items they are tombstones from the start.
    pub fn insert(&mut self, place: &Place, stamp: Stamp, len: usize, items: Option<&I::Slice>) -> Fit {
        let deleted = if items.is_some() { 0 } else { stamp.timestamp.max(1) };
        let run = Run { first: stamp.first, len, stamp: stamp.timestamp, deleted };
        let anchor = match place.left {
            Some(left) => self
                .tree
                .find(left, place.position.saturating_sub(1))
                .map(|(spot, found)| (spot.after(), stamp.follows(&found))),
            None => Some((self.tree.start(), stamp.is_ordered())),
        };
        let (gap, fit) = match anchor {
            Some((gap, true)) => (self.tree.skip_later(gap, &run), Fit::Exact),
            Some((gap, false)) => (gap, Fit::OrderSensitive),
            None => (self.nearest(place), Fit::OrderSensitive),
        };
        self.tree.insert(&gap, run, items);
        fit
    }

    /// Deletes the elements with so many ids in a row, of which the first was at `hint`.
    pub fn delete(&mut self, (mut id, len): (ElementId, usize), hint: usize, stamp: Stamp) -> Fit {
        let (end, mut fit) = (id.plus(len), Fit::Exact);
        while id < end {
            let Some((spot, run)) = self.tree.find(id, hint) else {
                (id, fit) = (self.tree.next_known(id, end), Fit::OrderSensitive);
                continue;
            };
            let count = run.len.min((end.offset - id.offset) as usize);
            if !stamp.follows(&run.tail(count - 1)) {
                fit = Fit::OrderSensitive;
            }
            self.tree.delete(&spot, count, stamp.timestamp.max(1));
            id = id.plus(count);
        }
        fit
    }
}

/// Going to and coming from bytes. Equal sequences have equal bytes, whatever their trees.
impl<I: Items> Sequence<I> {
    pub fn write_ids(&self, out: &mut Vec<u8>) {
        let mut packer = Packer::default();
        Packer::put_number(out, self.unshared as usize);
        coalesced(self.tree.runs()).for_each(|run| packer.put_run(out, &run));
    }

    pub fn read(mut ids: &[u8], items: I) -> Result<Self, Malformed> {
        let (unshared, mut packer, mut runs) =
            (Packer::take_number(&mut ids)? as u64, Packer::default(), Vec::new());
        while !ids.is_empty() {
            runs.push(packer.take_run(&mut ids)?);
        }
        if runs.iter().map(|run| run.visible() as u64).sum::<u64>() != items.size().items as u64 {
            return Err("its ids are not as many as its elements".into());
        }
        let tree = Tree::build(runs, items);
        sweep::note_left(tree.slack());
        Ok(Self { tree, unshared })
    }
}
