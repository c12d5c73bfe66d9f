//! What has changed between two versions of a sequence, by position.
//!
//! The nodes that they share are passed over, and the leaves between those are matched by their elements' ids. So
//! it costs what has changed, and is right for any two versions, also across a replay or a snapshot.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::Sequence;
use super::items::Items;
use super::tree::Child;
use crate::format::sequence::{ElementId, Run};

/// One change of a [`Text`](crate::objects::Text) or a [`List`](crate::objects::List), whose parts are `String`s or
/// `Vec`s. Patches apply in their order, and go from left to right.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Patch<P> {
    /// Where it starts, once the earlier patches have been applied. All before that is as in the newer version.
    pub position: usize,
    /// What was there.
    pub removed: P,
    /// What takes its place.
    pub inserted: P,
}

impl<P> Patch<P> {
    pub(crate) fn map<Q>(self, convert: impl Fn(P) -> Q) -> Patch<Q> {
        Patch { position: self.position, removed: convert(self.removed), inserted: convert(self.inserted) }
    }
}

/// The items of some leaves, and a place in them.
#[derive(Default)]
struct Stretch<I> {
    runs: Vec<Run>,
    items: I,
    count: usize,
    position: usize,
    offset: usize,
}

impl<I: Items> Stretch<I> {
    fn of(leaves: &[&Child<I>]) -> Self {
        let mut stretch = Self::default();
        for (leaf, size) in leaves.iter().filter_map(|child| Some((child.leaf()?, child.size))) {
            stretch.runs.extend(leaf.runs().iter().filter(|run| run.deleted == 0));
            stretch.items.append(leaf.items());
            stretch.count += size.items;
        }
        stretch
    }

    /// Passes the items up to a position, and gives them.
    fn take_until(&mut self, position: usize) -> &I::Slice {
        let start = self.offset;
        (self.offset, self.position) =
            (self.items.advance(self.count, start, position - self.position), position);
        self.items.part(start..self.offset)
    }
}

struct Differ<I, F> {
    patches: Vec<Patch<I>>,
    /// In the newer version: how far it has got, and where the last patch ends.
    position: usize,
    end: Option<usize>,
    /// Whether elements with equal ids hold the same.
    are_alike: F,
}

impl<I: Items, F: Fn(&I::Slice, &I::Slice) -> bool> Differ<I, F> {
    fn replace(&mut self, removed: &I::Slice, inserted: &I::Slice) {
        let count = I::measure(inserted).items;
        if count + I::measure(removed).items == 0 {
            return;
        }
        if self.end != Some(self.position) {
            self.patches.push(Patch { position: self.position, ..Patch::default() });
        }
        if let Some(last) = self.patches.last_mut() {
            last.removed.append(removed);
            last.inserted.append(inserted);
        }
        self.position += count;
        self.end = Some(self.position);
    }

    /// Compares nodes of one height.
    fn nodes(&mut self, old: &[&Child<I>], new: &[&Child<I>]) {
        let places: HashMap<_, _> =
            new.iter().zip(0..).map(|(child, at)| (Arc::as_ptr(&child.node), at)).collect();
        let (mut old_from, mut new_from) = (0, 0);
        for (old_at, child) in old.iter().enumerate() {
            if let Some(&new_at) = places.get(&Arc::as_ptr(&child.node)).filter(|at| **at >= new_from) {
                self.unshared(&old[old_from..old_at], &new[new_from..new_at]);
                self.position += child.size.items;
                (old_from, new_from) = (old_at + 1, new_at + 1);
            }
        }
        self.unshared(&old[old_from..], &new[new_from..]);
    }

    fn unshared(&mut self, old: &[&Child<I>], new: &[&Child<I>]) {
        match old.iter().chain(new).next() {
            Some(child) if child.leaf().is_some() => self.leaves(Stretch::of(old), Stretch::of(new)),
            Some(_) => self.nodes(&below(old), &below(new)),
            None => {}
        }
    }

    fn leaves(&mut self, mut old: Stretch<I>, mut new: Stretch<I>) {
        let (known, mut position) = (positioned(&new.runs), 0);
        for mut run in std::mem::take(&mut old.runs) {
            while run.len > 0 {
                let (len, found) = find(&known, &run);
                if let Some(found) = found.filter(|found| *found >= new.position) {
                    self.replace(old.take_until(position), new.take_until(found));
                    self.keep(&mut old, &mut new, len);
                }
                (run, position) = (run.tail(len), position + len);
            }
        }
        self.replace(old.take_until(old.count), new.take_until(new.count));
    }

    /// For so many elements that both have.
    fn keep(&mut self, old: &mut Stretch<I>, new: &mut Stretch<I>, len: usize) {
        let starts = [(old.position, old.offset), (new.position, new.offset)];
        if (self.are_alike)(old.take_until(old.position + len), new.take_until(new.position + len)) {
            self.position += len;
            return;
        }
        [(old.position, old.offset), (new.position, new.offset)] = starts;
        for _ in 0..len {
            match (old.take_until(old.position + 1), new.take_until(new.position + 1)) {
                (old, new) if (self.are_alike)(old, new) => self.position += 1,
                (old, new) => self.replace(old, new),
            }
        }
    }
}

/// By its first id, the position and the length of each run.
type Positions = BTreeMap<ElementId, (usize, usize)>;

fn positioned(runs: &[Run]) -> Positions {
    let place = |position: &mut usize, run: &Run| {
        Some((run.first, (std::mem::replace(position, *position + run.len), run.len)))
    };
    runs.iter().scan(0, place).collect()
}

/// How many of a run's first elements are all there in a row, with their position, or all not there.
fn find(known: &Positions, run: &Run) -> (usize, Option<usize>) {
    let containing = known.range(..=run.first).next_back().and_then(|(first, (position, len))| {
        Run { first: *first, len: *len, ..Run::default() }
            .index_of(run.first)
            .map(|index| (len - index, position + index))
    });
    let next = || run.index_of(*known.range(run.first..).next()?.0);
    containing.map_or_else(
        || (next().unwrap_or(run.len), None),
        |(len, position)| (len.min(run.len), Some(position)),
    )
}

fn below<'a, I>(nodes: &[&'a Child<I>]) -> Vec<&'a Child<I>> {
    nodes.iter().flat_map(|child| child.children()).collect()
}

fn height<I>(nodes: &[&Child<I>]) -> usize {
    std::iter::successors(nodes.first().copied(), |child| child.children().first()).count()
}

impl<I: Items> Sequence<I> {
    pub fn patches_since(
        &self,
        older: &Self,
        are_alike: impl Fn(&I::Slice, &I::Slice) -> bool,
    ) -> Vec<Patch<I>> {
        let (mut old, mut new) = (vec![older.tree.root()], vec![self.tree.root()]);
        while height(&old) != height(&new) {
            let taller = if height(&old) > height(&new) { &mut old } else { &mut new };
            *taller = below(taller);
        }
        let mut differ = Differ { patches: Vec::new(), position: 0, end: None, are_alike };
        differ.nodes(&old, &new);
        differ.patches
    }
}
