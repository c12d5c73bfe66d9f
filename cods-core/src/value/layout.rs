//! Which fields the structs inside a value have, by which two programs can tell that they differ.

use std::collections::BTreeMap;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// Structs that are noted. A flattened map makes fields of its keys, so there has to be a limit.
const MAX_STRUCTS: usize = 1024;

/// For each kind of struct met, hashes of its place (the field that holds it) and of its fields' names.
#[derive(Debug, Default)]
pub(crate) struct Layout(HashSet<(u32, u32)>);

impl Layout {
    pub(super) fn add(&mut self, place: u32, fields: u32) {
        if self.0.len() < MAX_STRUCTS {
            self.0.insert((place, fields));
        }
    }

    pub fn summary(&self) -> LayoutSummary {
        let mut places = BTreeMap::new();
        for (place, fields) in &self.0 {
            *places.entry(*place).or_default() ^= xxh3_64(&fields.to_le_bytes()) as u32;
        }
        LayoutSummary(places)
    }
}

/// For each place, a hash of the structs met there.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LayoutSummary(BTreeMap<u32, u32>);

impl LayoutSummary {
    /// Whether both have met a struct in one place, and with different fields.
    pub fn contradicts(&self, other: &Self) -> bool {
        self.0.iter().any(|(place, fields)| other.0.get(place).is_some_and(|theirs| theirs != fields))
    }
}
