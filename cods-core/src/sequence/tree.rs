//! A B-tree of leaves, which counts their items.
//!
//! Clones share nodes, and a change copies only the path to its leaf. So a clone is a value of its own and takes no
//! time, and two versions differ only in the nodes that they do not share. Nodes are never merged: a sweep builds the
//! tree anew.

use std::sync::Arc;

use smallvec::SmallVec;

use super::index::{Index, NodeNumber};
use super::items::{Items, Size};
use super::leaf::{Fill, Gap, Leaf};
use crate::format::sequence::{ElementId, Run};

const MAX_CHILDREN: usize = 24;
/// Leaves on each side of the expected one in which an element is looked for, before an index is worth making.
const NEARBY: usize = 2;

/// The index of a child at each level.
pub(super) type Path = SmallVec<[u8; 16]>;

#[derive(Clone)]
pub(super) enum Node<I> {
    Leaf(Leaf<I>),
    Branch(Vec<Child<I>>),
}

#[derive(Clone)]
pub(super) struct Child<I> {
    pub size: Size,
    number: NodeNumber,
    pub node: Arc<Node<I>>,
}

impl<I> Child<I> {
    /// A leaf has none.
    pub fn children(&self) -> &[Self] {
        if let Node::Branch(children) = &*self.node { children } else { &[] }
    }

    pub fn leaf(&self) -> Option<&Leaf<I>> {
        if let Node::Leaf(leaf) = &*self.node { Some(leaf) } else { None }
    }
}

/// A gap in a leaf.
#[derive(Clone)]
pub(super) struct Spot {
    path: Path,
    gap: Gap,
}

impl Spot {
    /// The gap after the element that this one is before.
    pub fn after(self) -> Self {
        Self { gap: (self.gap.0, self.gap.1 + 1), ..self }
    }
}

/// What is not in the nodes.
#[derive(Default)]
struct Books {
    next_number: NodeNumber,
    /// About how many bytes a sweep would free. It is not zero if a sweep could change anything.
    slack: usize,
    /// It is made when it is first needed, and no clone has it.
    index: Option<Box<Index>>,
}

impl Books {
    fn child<I: Items>(&mut self, node: Node<I>) -> Child<I> {
        let size = match &node {
            Node::Leaf(leaf) => leaf.items().size(),
            Node::Branch(children) => children.iter().fold(Size::default(), |size, child| size + child.size),
        };
        self.next_number += 1;
        let child = Child { size, number: self.next_number - 1, node: Arc::new(node) };
        self.index.iter_mut().for_each(|index| enter(index, &child));
        child
    }

    /// Parents for these.
    fn branches<I: Items>(&mut self, children: Vec<Child<I>>) -> Vec<Child<I>> {
        let width = children.len().div_ceil(children.len().div_ceil(MAX_CHILDREN * 3 / 4));
        children.chunks(width).map(|children| self.child(Node::Branch(children.to_vec()))).collect()
    }

    fn root<I: Items>(&mut self, mut nodes: Vec<Child<I>>) -> Child<I> {
        while nodes.len() > 1 {
            nodes = self.branches(nodes);
        }
        nodes.pop().expect("a tree has a leaf")
    }

    /// Splits the leaf at the end of the path, and gives what takes this node's place if that has to be split too.
    fn split<I: Items>(&mut self, child: &mut Child<I>, path: &[u8]) -> Option<Vec<Child<I>>> {
        match Arc::make_mut(&mut child.node) {
            Node::Leaf(leaf) => {
                let leaves = Leaf::build(leaf.runs().iter().copied(), leaf.items(), Fill::ForEdits);
                Some(leaves.into_iter().map(|leaf| self.child(Node::Leaf(leaf))).collect())
            }
            Node::Branch(children) => {
                let at = usize::from(path[0]);
                let parts = self.split(&mut children[at], &path[1..])?;
                if let Some(index) = &mut self.index {
                    parts.iter().for_each(|part| index.set_parent(part.number, child.number));
                }
                children.splice(at..=at, parts);
                (children.len() > MAX_CHILDREN).then(|| self.branches(std::mem::take(children)))
            }
        }
    }
}

/// Enters what a node has directly.
fn enter<I: Items>(index: &mut Index, child: &Child<I>) {
    child.children().iter().for_each(|below| index.set_parent(below.number, child.number));
    child.leaf().inspect(|leaf| leaf.runs().iter().for_each(|run| index.add_run(run, child.number)));
}

pub(super) struct Tree<I> {
    root: Child<I>,
    books: Books,
}

impl<I: Items> Clone for Tree<I> {
    fn clone(&self) -> Self {
        Self { root: self.root.clone(), books: Books { index: None, ..self.books } }
    }
}

/// Looking at it.
impl<I: Items> Tree<I> {
    pub fn root(&self) -> &Child<I> {
        &self.root
    }

    pub fn size(&self) -> Size {
        self.root.size
    }

    pub fn slack(&self) -> usize {
        self.books.slack + self.books.index.as_deref().map_or(0, Index::bytes)
    }

    fn nodes(&self) -> impl Iterator<Item = &Child<I>> {
        let mut stack = vec![&self.root];
        std::iter::from_fn(move || stack.pop().inspect(|child| stack.extend(child.children().iter().rev())))
    }

    pub fn leaves(&self) -> impl Iterator<Item = &Leaf<I>> {
        self.nodes().filter_map(Child::leaf)
    }

    pub fn runs(&self) -> impl Iterator<Item = Run> {
        self.leaves().flat_map(|leaf| leaf.runs().into_owned())
    }

    fn at(&self, path: &[u8]) -> &Child<I> {
        path.iter().fold(&self.root, |child, at| &child.children()[usize::from(*at)])
    }

    fn leaf(&self, path: &[u8]) -> &Leaf<I> {
        self.at(path).leaf().expect("a path ends at a leaf")
    }

    /// The leaf that has the item at this count of some unit, or else the last, and the size of all before it.
    #[inline]
    pub fn descend(&self, count: usize, unit: impl Fn(Size) -> usize) -> (Path, &Leaf<I>, Size) {
        let (mut path, mut child, mut before) = (Path::new(), &self.root, Size::default());
        loop {
            let children = match &*child.node {
                Node::Leaf(leaf) => return (path, leaf, before),
                Node::Branch(children) => children,
            };
            let mut at = 0;
            while at + 1 < children.len() && unit(before) + unit(children[at].size) <= count {
                (before, at) = (before + children[at].size, at + 1);
            }
            path.push(at as u8);
            child = &children[at];
        }
    }

    /// The path of the next leaf, or of the one before.
    fn step(&self, path: &Path, is_forward: bool) -> Option<Path> {
        let (level, sibling) = (0..path.len()).rev().find_map(|level| {
            let sibling = if is_forward { path[level].checked_add(1) } else { path[level].checked_sub(1) }?;
            (usize::from(sibling) < self.at(&path[..level]).children().len()).then_some((level, sibling))
        })?;
        let mut next = Path::from_slice(&path[..level]);
        next.push(sibling);
        while let Some(last) = self.at(&next).children().len().checked_sub(1) {
            next.push(if is_forward { 0 } else { last as u8 });
        }
        Some(next)
    }

    /// The gap before all elements.
    pub fn start(&self) -> Spot {
        let depth =
            std::iter::successors(self.root.children().first(), |child| child.children().first()).count();
        Spot { path: Path::from_elem(0, depth), gap: (0, 0) }
    }

    /// The gap before the item at a position that it has, and its run from there on.
    #[inline]
    pub fn element_at(&self, position: usize) -> (Spot, Run) {
        let (path, leaf, before) = self.descend(position, Size::items);
        let (gap, run) = leaf.element_at(position - before.items).expect("the position is in range");
        (Spot { path, gap }, run)
    }

    /// How many items come before a gap.
    pub fn position(&self, Spot { path, gap }: &Spot) -> usize {
        let before = |level: usize| {
            self.at(&path[..level]).children()[..path[level].into()].iter().map(|child| child.size.items)
        };
        (0..path.len()).flat_map(before).sum::<usize>() + self.leaf(path).position(*gap)
    }

    fn find_in(&self, path: &Path, id: ElementId) -> Option<(Spot, Run)> {
        self.leaf(path).find(id).map(|(gap, run)| (Spot { path: path.clone(), gap }, run))
    }

    /// Looks for an element at a position, and then in so many leaves on each side.
    #[inline]
    fn find_around(&self, id: ElementId, hint: usize, reach: usize) -> Option<(Spot, Run)> {
        let (path, leaf, _) = self.descend(hint, Size::items);
        if let Some((gap, run)) = leaf.find(id) {
            return Some((Spot { path, gap }, run));
        }
        let mut edges = [(Some(path.clone()), true), (Some(path), false)];
        for _ in 0..reach {
            for (edge, is_forward) in &mut edges {
                *edge = edge.as_ref().and_then(|path| self.step(path, *is_forward));
                if let Some(found) = edge.as_ref().and_then(|path| self.find_in(path, id)) {
                    return Some(found);
                }
            }
            edges.iter().find(|(edge, _)| edge.is_some())?;
        }
        None
    }

    fn look_up(&self, index: &Index, id: ElementId) -> Option<(Spot, Run)> {
        let lineage = SmallVec::<[_; 16]>::from_iter(index.lineage(id));
        let (mut path, mut child) = (Path::new(), &self.root);
        for number in lineage.split_last()?.1.iter().rev() {
            let at = child.children().iter().position(|below| below.number == *number)?;
            path.push(at as u8);
            child = &child.children()[at];
        }
        self.find_in(&path, id)
    }

    /// The gap before an element, and its run from there on. Without an index it takes longer the further that
    /// is from `hint`.
    pub fn search(&self, id: ElementId, hint: usize) -> Option<(Spot, Run)> {
        match &self.books.index {
            Some(index) => self.find_around(id, hint, 0).or_else(|| self.look_up(index, id)),
            None => self.find_around(id, hint, usize::MAX),
        }
    }

    /// From a gap past all that a concurrent insertion of this run has to follow.
    #[inline]
    pub fn skip_later(&self, mut spot: Spot, run: &Run) -> Spot {
        loop {
            let runs = self.leaf(&spot.path).runs();
            while let Some(next) = runs.get(spot.gap.0) {
                if spot.gap.1 < next.len && next.tail(spot.gap.1).precedence() < run.precedence() {
                    return spot;
                }
                spot.gap = (spot.gap.0 + 1, 0);
            }
            let is_later = |path: &Path| {
                self.leaf(path).runs().first().is_some_and(|next| next.precedence() > run.precedence())
            };
            match self.step(&spot.path, true).filter(is_later) {
                Some(path) => spot = Spot { path, gap: (0, 0) },
                None => return spot,
            }
        }
    }
}

impl<I: Items> Tree<I> {
    pub fn build(runs: impl IntoIterator<Item = Run>, items: I) -> Self {
        let mut books = Books::default();
        let runs =
            runs.into_iter().inspect(|run| books.slack += usize::from(run.is_fresh()) * size_of::<Run>());
        let leaves = Leaf::build(runs, &items, Fill::ForRest);
        let leaves = leaves.into_iter().map(|leaf| books.child(Node::Leaf(leaf))).collect();
        Self { root: books.root(leaves), books }
    }

    /// As [`search`](Self::search), and quick however wrong the hint is.
    pub fn find(&mut self, id: ElementId, hint: usize) -> Option<(Spot, Run)> {
        self.find_around(id, hint, if self.books.index.is_some() { 0 } else { NEARBY }).or_else(|| {
            self.make_index();
            self.look_up(self.books.index.as_ref()?, id)
        })
    }

    #[cold]
    fn make_index(&mut self) {
        if self.books.index.is_none() {
            let mut index = Box::default();
            self.nodes().for_each(|child| enter(&mut index, child));
            self.books.index = Some(index);
        }
    }

    /// For an id that [`find`](Self::find) has not found: the next that it might, or else `end`.
    pub fn next_known(&self, id: ElementId, end: ElementId) -> ElementId {
        self.books.index.as_ref().and_then(|index| index.next_after(id)).map_or(end, |next| next.min(end))
    }

    pub fn items_mut(&mut self, path: &Path) -> &mut I {
        leaf_mut(&mut self.root, path, |size| size).0.items_mut()
    }

    #[inline]
    pub fn insert(&mut self, Spot { path, gap }: &Spot, run: Run, items: Option<&I::Slice>) {
        let gained = items.map(I::measure).unwrap_or_default();
        let (leaf, number) = leaf_mut(&mut self.root, path, |size| size + gained);
        let before = leaf.open_bytes();
        leaf.insert(*gap, run, items);
        self.books.slack += (leaf.open_bytes() - before).max(1);
        self.books.index.iter_mut().for_each(|index| index.add_run(&run, number));
        if leaf.is_overfull() {
            self.split(path);
        }
    }

    /// Deletes so many elements of one run.
    pub fn delete(&mut self, Spot { path, gap }: &Spot, count: usize, timestamp: u64) {
        let lost = self.leaf(path).measure(*gap, count);
        let (leaf, _) = leaf_mut(&mut self.root, path, |size| size - lost);
        let before = leaf.open_bytes();
        leaf.delete(*gap, count, timestamp);
        self.books.slack += leaf.open_bytes() - before + size_of::<Run>();
        if leaf.is_overfull() {
            self.split(path);
        }
    }

    #[cold]
    fn split(&mut self, path: &Path) {
        if let Some(parts) = self.books.split(&mut self.root, path) {
            self.root = self.books.root(parts);
        }
    }
}

/// Makes the nodes on a path this tree's own, and changes their sizes. Also gives the leaf's number.
#[inline]
fn leaf_mut<'a, I: Items>(
    mut child: &'a mut Child<I>,
    path: &[u8],
    resize: impl Fn(Size) -> Size,
) -> (&'a mut Leaf<I>, NodeNumber) {
    let mut path = path.iter();
    loop {
        child.size = resize(child.size);
        match Arc::make_mut(&mut child.node) {
            Node::Leaf(leaf) => return (leaf, child.number),
            Node::Branch(children) => {
                child = &mut children[usize::from(*path.next().expect("a path ends at a leaf"))]
            }
        }
    }
}
