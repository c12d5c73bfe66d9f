use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// A set, which starts empty.
///
/// ```
/// # use cods::{objects::Set, prelude::*};
/// # let space = Sim::builder().build().node(0).space::<StrongUpdate>();
/// let primes = space.connect::<Set<u32>>("primes");
/// primes.insert(7).now()?;
/// assert!(primes.contains(&7).now()?);
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(bound(deserialize = "T: Deserialize<'de> + Ord"))]
pub struct Set<T> {
    members: BTreeSet<T>,
}

impl<T> Default for Set<T> {
    fn default() -> Self {
        Self { members: BTreeSet::new() }
    }
}

#[crate::object(name = "cods::Set", non_exhaustive)]
impl<T: Clone + Ord> Set<T> {
    /// Adds a value.
    #[update(key = value, overwrites)]
    pub fn insert(&mut self, value: T) {
        self.members.replace(value);
    }

    /// Takes a value out.
    #[update(key = value, overwrites)]
    pub fn remove(&mut self, value: &T) {
        self.members.remove(value);
    }

    /// Whether a value is in.
    #[query]
    pub fn contains(&self, value: &T) -> bool {
        self.members.contains(value)
    }

    /// How many values are in.
    #[query]
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// Whether none is.
    #[query]
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    /// All values.
    #[query]
    pub fn read(&self) -> &BTreeSet<T> {
        &self.members
    }
}
