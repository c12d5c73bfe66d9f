use std::collections::BTreeMap;
use std::hash::Hash;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

/// A map, which starts empty.
///
/// ```
/// # use cods::{objects::Map, prelude::*};
/// # let space = Sim::builder().build().node(0).space::<CausalConvergence>();
/// let stock = space.connect::<Map<String, u32>>("stock");
/// stock.put("bolts".into(), 40).now()?;
/// assert_eq!(stock.get(&"bolts".into()).now()?, Some(40));
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(bound(deserialize = "K: Deserialize<'de> + Eq + Hash, V: Deserialize<'de>"))]
pub struct Map<K, V> {
    /// No method shows its order, which differs between replicas.
    entries: HashMap<K, V>,
}

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self { entries: HashMap::default() }
    }
}

impl<K: Eq + Hash, V: PartialEq> PartialEq for Map<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.entries == other.entries
    }
}

impl<K: Eq + Hash, V: Eq> Eq for Map<K, V> {}

#[crate::object(name = "cods::Map", non_exhaustive)]
impl<K: Clone + Ord + Hash, V: Clone> Map<K, V> {
    /// Sets a key's value.
    #[update(key = key, overwrites)]
    pub fn put(&mut self, key: K, value: V) {
        self.entries.insert(key, value);
    }

    /// Takes a key out.
    #[update(key = key, overwrites)]
    pub fn remove(&mut self, key: &K) {
        self.entries.remove(key);
    }

    /// A key's value.
    #[query]
    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key)
    }

    /// Whether a key is in.
    #[query]
    pub fn contains_key(&self, key: &K) -> bool {
        self.entries.contains_key(key)
    }

    /// How many keys are in.
    #[query]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether none is.
    #[query]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// All keys with their values.
    #[query]
    pub fn read(&self) -> BTreeMap<K, V> {
        self.entries.iter().map(|(key, value)| (key.clone(), value.clone())).collect()
    }
}
