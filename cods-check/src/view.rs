//! Sequences of updates, kept as a prefix tree.

use std::hash::Hash;

use foldhash::HashMap;

/// A sequence of updates in a [`Witness`](crate::Witness). Equal sequences are equal views.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct View(u32);

impl View {
    /// No update: the initial state.
    pub const EMPTY: Self = Self(0);

    /// Views are numbered without gaps, each after its prefixes.
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// Views of updates that are named by a `U`. One that extends another costs only its last update.
#[derive(Debug, Clone)]
pub(crate) struct Tree<U> {
    /// View `n + 1` ends with `links[n]`.
    links: Vec<Link<U>>,
    children: HashMap<(View, U), View>,
}

/// The last update of a view, and the view before it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Link<U> {
    pub parent: View,
    pub update: U,
    pub length: u32,
}

impl<U> Default for Tree<U> {
    fn default() -> Self {
        Self { links: Vec::new(), children: HashMap::default() }
    }
}

impl<U: Copy + Eq + Hash> Tree<U> {
    /// The number of views, with the empty one.
    pub fn size(&self) -> usize {
        self.links.len() + 1
    }

    pub fn extend(&mut self, parent: View, update: U) -> View {
        let length = self.length(parent) + 1;
        *self.children.entry((parent, update)).or_insert_with(|| {
            self.links.push(Link { parent, update, length });
            View(self.links.len() as u32)
        })
    }

    pub fn link(&self, view: View) -> Option<Link<U>> {
        view.index().checked_sub(1).map(|index| self.links[index])
    }

    /// Every view but the empty one, parents first.
    pub fn links(&self) -> impl DoubleEndedIterator<Item = (View, Link<U>)> {
        self.links.iter().enumerate().map(|(index, &link)| (View(index as u32 + 1), link))
    }

    pub fn length(&self, view: View) -> u32 {
        self.link(view).map_or(0, |link| link.length)
    }

    pub fn updates(&self, view: View) -> Vec<U> {
        let links = std::iter::successors(self.link(view), |link| self.link(link.parent));
        let mut updates: Vec<_> = links.map(|link| link.update).collect();
        updates.reverse();
        updates
    }

    /// For each view, by its index, the greatest weight of an update in it.
    pub fn heaviest<W: Ord + Copy + Default>(&self, weight: impl Fn(U) -> W) -> Vec<W> {
        let mut heaviest = vec![W::default()];
        for link in &self.links {
            heaviest.push(heaviest[link.parent.index()].max(weight(link.update)));
        }
        heaviest
    }

    /// The links of these views and of their prefixes, each once.
    pub fn links_within(&self, views: impl IntoIterator<Item = View>) -> Vec<Link<U>> {
        let (mut is_taken, mut links) = (vec![false; self.size()], Vec::new());
        for mut view in views {
            while let Some(link) = self.link(view).filter(|_| !is_taken[view.index()]) {
                is_taken[view.index()] = true;
                links.push(link);
                view = link.parent;
            }
        }
        links
    }
}
