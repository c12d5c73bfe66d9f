//! The versions and `Default`s of a group's types.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A type's version and `Default` state, which members compare.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub version: u32,
    /// One from format 1 has none, since its digests mean nothing here.
    pub digest: Option<u64>,
    #[serde(with = "serde_bytes")]
    pub initial: Option<Vec<u8>>,
}

impl Shape {
    /// Larger initial states are compared by digest alone.
    pub const MAX_BYTES: usize = 64 << 10;
}

/// For each version of each object type, the first shape heard of. Clones share them until one changes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Shapes(Arc<BTreeMap<(Arc<str>, u32), Shape>>);

impl Shapes {
    const MAX_COUNT: usize = 4096;

    pub fn get(&self, name: &Arc<str>, version: u32) -> Option<&Shape> {
        self.0.get(&(name.clone(), version))
    }

    /// The latest version of a type that the first release has recorded. If this release was there first, the earliest.
    pub fn version_in_format_1(&self, name: &Arc<str>) -> Option<u32> {
        let mut shapes = self.0.range((name.clone(), 0)..=(name.clone(), u32::MAX)).map(|(_, shape)| shape);
        Some(shapes.clone().rfind(|shape| shape.digest.is_none()).or_else(|| shapes.next())?.version)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&Arc<str>, &Shape)> {
        self.0.iter().map(|((name, _), shape)| (name, shape))
    }

    /// Those of a version that `known` has no shape of.
    pub fn without(&self, known: &Self) -> Self {
        let new = self.iter().filter(|(name, shape)| known.get(name, shape.version).is_none());
        new.map(|(name, shape)| (name.clone(), shape.clone())).collect()
    }

    /// Whether it takes no more.
    pub fn is_full(&self) -> bool {
        self.0.len() >= Self::MAX_COUNT
    }

    /// Whether one is a clone of the other, and neither has changed since.
    pub fn is_shared_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Returns whether it is new.
    pub fn add(&mut self, name: &Arc<str>, shape: &Shape) -> bool {
        let is_new = !self.is_full() && self.get(name, shape.version).is_none();
        if is_new {
            Arc::make_mut(&mut self.0).insert((name.clone(), shape.version), shape.clone());
        }
        is_new
    }
}

impl FromIterator<(Arc<str>, Shape)> for Shapes {
    fn from_iter<I: IntoIterator<Item = (Arc<str>, Shape)>>(shapes: I) -> Self {
        Self(Arc::new(shapes.into_iter().map(|(name, shape)| ((name, shape.version), shape)).collect()))
    }
}

impl Serialize for Shapes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

impl<'de> Deserialize<'de> for Shapes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(Self::from_iter)
    }
}
