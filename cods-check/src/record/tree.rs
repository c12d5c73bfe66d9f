//! Sequences of updates, as a prefix tree.

use foldhash::HashMap;

/// Sequence 0 is the empty one, and sequence `n + 1` is `links[n]`. Updates are indexes of entries.
#[derive(Clone, Default)]
pub(crate) struct Tree {
    /// A parent, which always has a smaller number, and the update after it.
    pub links: Vec<(usize, usize)>,
    children: HashMap<(usize, usize), usize>,
}

impl Tree {
    pub fn extend(&mut self, sequence: usize, update: usize) -> usize {
        *self.children.entry((sequence, update)).or_insert_with(|| {
            self.links.push((sequence, update));
            self.links.len()
        })
    }

    pub fn link(&self, sequence: usize) -> Option<(usize, usize)> {
        sequence.checked_sub(1).map(|index| self.links[index])
    }

    pub fn updates(&self, sequence: usize) -> Vec<usize> {
        let links = std::iter::successors(self.link(sequence), |&(parent, _)| self.link(parent));
        let mut updates: Vec<_> = links.map(|(_, update)| update).collect();
        updates.reverse();
        updates
    }

    /// For each sequence, the greatest weight of an update in it.
    pub fn heaviest<W: Ord + Copy + Default>(&self, weight: impl Fn(usize) -> W) -> Vec<W> {
        let mut heaviest = vec![W::default()];
        for &(parent, update) in &self.links {
            heaviest.push(heaviest[parent].max(weight(update)));
        }
        heaviest
    }

    /// The links of these sequences and of their prefixes.
    pub fn links_within(&self, sequences: impl Iterator<Item = usize>) -> Vec<(usize, usize)> {
        let (mut is_taken, mut links) = (vec![false; self.links.len() + 1], Vec::new());
        for mut sequence in sequences {
            while let Some(link) = self.link(sequence).filter(|_| !is_taken[sequence]) {
                is_taken[sequence] = true;
                links.push(link);
                sequence = link.0;
            }
        }
        links
    }
}
