//! Which fields the structs inside a value have, by which two programs can tell that they differ.

use std::collections::BTreeMap;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

/// Fields that are noted. A flattened map makes fields of its keys, so there has to be a limit.
const MAX_FIELDS: usize = 1024;

/// Hashes of the name of each field met, and of the place of its struct: the field that holds it.
#[derive(Debug, Default)]
pub(crate) struct Layout(HashSet<(u32, u32)>);

impl Layout {
    pub(super) fn add(&mut self, place: u32, field: u32) {
        if self.0.len() < MAX_FIELDS {
            self.0.insert((place, field));
        }
    }

    pub fn summary(&self) -> LayoutSummary {
        let mut places = BTreeMap::new();
        self.0.iter().for_each(|(place, field)| *places.entry(*place).or_default() ^= field);
        LayoutSummary(places)
    }
}

/// For each place, a hash of the fields met there.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LayoutSummary(BTreeMap<u32, u32>);

impl LayoutSummary {
    /// Whether both have met a struct in one place, and with different fields.
    pub fn contradicts(&self, other: &Self) -> bool {
        self.0.iter().any(|(place, fields)| other.0.get(place).is_some_and(|theirs| theirs != fields))
    }
}
