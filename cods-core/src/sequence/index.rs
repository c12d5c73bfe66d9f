//! Finding an element's leaf by its id, for edits whose positions have gone far out of date.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::format::sequence::{ElementId, Run};

/// Names a node of one tree.
pub(super) type NodeNumber = u32;

/// An element is in the leaf of the highest id here that is not above its own, if it is anywhere.
#[derive(Default)]
pub(super) struct Index {
    leaves: BTreeMap<ElementId, NodeNumber>,
    /// By number.
    parents: Vec<Option<NodeNumber>>,
}

impl Index {
    pub fn add_run(&mut self, run: &Run, leaf: NodeNumber) {
        self.leaves.extract_if(run.first..run.first.plus(run.len), |_, _| true).for_each(drop);
        self.leaves.insert(run.first, leaf);
    }

    pub fn set_parent(&mut self, node: NodeNumber, parent: NodeNumber) {
        self.parents.resize(self.parents.len().max(node as usize + 1), None);
        self.parents[node as usize] = Some(parent);
    }

    /// The nodes from the element's leaf up to the root.
    pub fn lineage(&self, id: ElementId) -> impl Iterator<Item = NodeNumber> {
        let leaf =
            self.leaves.range(..=id).next_back().filter(|(first, _)| first.is_kin(id)).map(|(_, leaf)| *leaf);
        std::iter::successors(leaf, |node| *self.parents.get(*node as usize)?)
    }

    /// For an id that no element has: none has one between it and this.
    pub fn next_after(&self, id: ElementId) -> Option<ElementId> {
        self.leaves.range((Bound::Excluded(id), Bound::Unbounded)).next().map(|(first, _)| *first)
    }

    /// About how many bytes it takes.
    pub fn bytes(&self) -> usize {
        self.leaves.len() * size_of::<Run>()
    }
}
