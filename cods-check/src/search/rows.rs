//! A set of equally long rows of numbers, stored end to end.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

/// Numbers each distinct row from 0. Rows are compared in full, so a collision loses nothing.
pub(super) struct Rows {
    width: usize,
    cells: Vec<u32>,
    index: HashTable<u32>,
}

impl Rows {
    pub fn new(width: usize, capacity: usize) -> Self {
        let cells = Vec::with_capacity((width * capacity).min(1 << 16));
        Self { width, cells, index: HashTable::with_capacity(capacity) }
    }

    /// The row's number, and whether it is new.
    pub fn insert(&mut self, row: &[u32]) -> (u32, bool) {
        let Self { width, cells, index } = self;
        let at = |id: &u32| &cells[*id as usize * *width..][..*width];
        let hash = |row: &[u32]| FixedState::default().hash_one(row);
        let next = index.len() as u32;
        match index.entry(hash(row), |id| at(id) == row, |id| hash(at(id))) {
            Entry::Occupied(entry) => (*entry.get(), false),
            Entry::Vacant(entry) => {
                entry.insert(next);
                cells.extend_from_slice(row);
                (next, true)
            }
        }
    }

    pub fn get(&self, id: u32) -> &[u32] {
        &self.cells[id as usize * self.width..][..self.width]
    }

    /// What one more row costs, with its share of the index.
    pub fn row_bytes(&self) -> usize {
        4 * self.width + 16
    }
}
