//! The versions of a program's types. A transaction carries its author's, since nobody knows beforehand which
//! types it will use.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::limits::MAX_NAME;

/// By a type's name, or for all of a generic type by its name without the arguments. One that is not listed has
/// version 1. `None` is for a name that several types of different versions have.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Versions(Arc<BTreeMap<Box<str>, Option<u32>>>);

fn without_arguments(name: &str) -> &str {
    name.split_once('<').map_or(name, |(declared, _)| declared)
}

impl Versions {
    /// Of all the types that a program declares.
    pub fn of_declared<'a>(
        plain: impl Iterator<Item = (&'a str, u32)>,
        generic: impl Iterator<Item = (&'a str, u32)>,
    ) -> Self {
        let types = plain.chain(generic.map(|(name, version)| (without_arguments(name), version)));
        let mut versions = BTreeMap::<Box<str>, _>::new();
        for (name, version) in types.filter(|(name, _)| name.len() <= MAX_NAME) {
            let known = versions.entry(name.into()).or_insert(Some(version));
            known.take_if(|known| *known != version);
        }
        versions.retain(|name, version| *version != Some(1) || name.contains('<'));
        Self(versions.into())
    }

    /// The program means this one of the types that have the name.
    pub fn choose(&mut self, name: &str, version: u32) {
        if self.get(name) != Some(version) && name.len() <= MAX_NAME {
            Arc::make_mut(&mut self.0).insert(name.into(), Some(version));
        }
    }

    pub fn get(&self, name: &str) -> Option<u32> {
        self.0.get(name).or_else(|| self.0.get(without_arguments(name))).copied().unwrap_or(Some(1))
    }

    pub fn names_fit(&self) -> bool {
        self.0.keys().all(|name| name.len() <= MAX_NAME)
    }
}

#[cfg(test)]
mod tests {
    use super::Versions;

    #[test]
    fn a_name_has_the_version_of_its_one_type_or_of_the_one_chosen() {
        let plain = [("Plain", 1), ("Valve", 2), ("Stack<u8>", 1), ("Twin", 1), ("Twin", 2), ("Twin", 1)];
        let mut versions = Versions::of_declared(plain.into_iter(), [("Stack", 3)].into_iter());
        let names = ["Plain", "Absent", "Valve", "Stack<[u8]>", "Stack<u8>", "Twin"];
        assert_eq!(names.map(|name| versions.get(name)), [Some(1), Some(1), Some(2), Some(3), Some(1), None]);
        versions.choose("Twin", 1);
        assert_eq!(versions.get("Twin"), Some(1));
    }
}
