//! Which type each name means in a space, and the state that its objects start from.
//!
//! That state depends on the operation that creates an object, and not on the node that runs it: it is the `Default`
//! of the author's version, migrated. So it does not matter whether a node is upgraded before or after.

use std::sync::Arc;

use foldhash::HashMap;

use crate::format::shapes::{Shape, Shapes};
use crate::operation::versions::Versions;
use crate::spec::kind::{Kind, State};
use crate::spec::run::{Author, Failure};
use crate::sync::guard::catch;

struct Binding {
    kind: &'static Kind,
    /// What objects start from, if the type's `Default` has not stayed what it was.
    recorded: Option<Shape>,
    /// By version, what an earlier program's objects start from, unless they start as this one's do.
    older: HashMap<u32, Option<Box<dyn State>>>,
}

#[derive(Default)]
pub(crate) struct Types {
    bound: HashMap<Arc<str>, Binding>,
    /// Bound since the replica last checked them against the group's.
    unchecked: Vec<&'static Kind>,
    versions: Versions,
    /// Those that the node's store had at its start, and those of the group.
    stored_shapes: Shapes,
    group_shapes: Shapes,
}

impl Types {
    pub fn new(stored_shapes: Shapes, group_shapes: Shapes) -> Self {
        Self { versions: Kind::declared_versions(), stored_shapes, group_shapes, ..Self::default() }
    }

    pub fn has_group_shapes(&self, shapes: &Shapes) -> bool {
        self.group_shapes.is_shared_with(shapes)
    }

    pub fn set_group_shapes(&mut self, shapes: Shapes) {
        self.group_shapes = shapes;
    }

    pub fn versions(&self) -> &Versions {
        &self.versions
    }

    /// Gives the type's name to this type, for as long as the node runs. A type that no node can use
    /// fails as a panic does, and one that only this node cannot is uninterpretable.
    pub fn bind(&mut self, kind: &'static Kind) -> Result<(), Failure> {
        match self.get(&kind.name) {
            Some(bound) if bound.type_id == kind.type_id => return Ok(()),
            Some(bound) => {
                return Err(Failure::Uninterpretable(format!(
                    "`{}` and `{}` are both named `{}`: give one another name with `#[cods::object(name = \"...\")]`, \
                     or wrap its type argument in a struct of its own",
                    bound.rust_name, kind.rust_name, kind.name
                )));
            }
            None => {}
        }
        let names = || kind.methods.iter().map(|method| method.name);
        if let Some(twice) = names().find(|name| names().filter(|other| other == name).count() > 1) {
            let reason = format!("`{}` has two methods named `{twice}`: give one another `name`", kind.name);
            return Err(Failure::Uninterpretable(reason));
        }
        let usable = |shapes: &Shapes| kind.usable_shape(shapes).cloned();
        let recorded = match kind.shape() {
            Ok(_) => usable(&self.stored_shapes).filter(|shape| !kind.starts_like(shape)),
            // A group of the first release may have taken it.
            Err(reason) => Some(usable(&self.group_shapes).ok_or_else(|| Failure::Panicked(reason.into()))?),
        };
        self.unchecked.push(kind);
        self.versions.choose(&kind.name, kind.version);
        self.bound.insert(kind.name.clone(), Binding { kind, recorded, older: HashMap::default() });
        Ok(())
    }

    pub fn get(&self, name: &str) -> Option<&'static Kind> {
        Some(self.bound.get(name)?.kind)
    }

    /// The type of that name, if the program has used or registered one.
    pub fn resolve(&mut self, name: &str) -> Option<&'static Kind> {
        self.get(name).or_else(|| Kind::registered(name).filter(|kind| self.bind(kind).is_ok()))
    }

    pub fn has_unchecked(&self) -> bool {
        !self.unchecked.is_empty()
    }

    pub fn take_unchecked(&mut self) -> Vec<&'static Kind> {
        std::mem::take(&mut self.unchecked)
    }

    /// The state of an object that no update has reached.
    pub(super) fn initial(&self, kind: &Kind) -> Result<Box<dyn State>, String> {
        match self.bound.get(&kind.name).and_then(|binding| binding.recorded.as_ref()) {
            Some(shape) => kind.start_from(shape),
            None => catch(kind.initial),
        }
    }

    /// That state as the author of an operation had it, if this program's is another.
    pub(super) fn older_initial(
        &mut self,
        kind: &Kind,
        author: Author,
    ) -> Result<Option<&dyn State>, Failure> {
        let version = match author {
            Author::Version(version) => Some(version),
            Author::Format1(version) => version.or_else(|| self.group_shapes.version_in_format_1(&kind.name)),
        };
        let Some(version) = version.filter(|version| *version < kind.version) else { return Ok(None) };
        if self.bound.get(&kind.name).is_some_and(|binding| !binding.older.contains_key(&version)) {
            let older = match self.group_shapes.get(&kind.name, version) {
                Some(shape) => self.migrate_initial(kind, shape),
                // The first release kept only the latest shape.
                None if matches!(author, Author::Format1(_)) || self.group_shapes.is_full() => {
                    return Ok(None);
                }
                None => return Err(missing_shape(kind, version)),
            };
            self.bound
                .entry(kind.name.clone())
                .and_modify(|binding| _ = binding.older.insert(version, older));
        }
        Ok(self.bound.get(&kind.name).and_then(|binding| binding.older.get(&version)?.as_deref()))
    }

    /// A `migrate` need not accept a state that no program has stored. All nodes of this version then take their own.
    fn migrate_initial(&self, kind: &Kind, shape: &Shape) -> Option<Box<dyn State>> {
        let warn = |cause: &String| {
            tracing::warn!(
                "objects that version {} of `{}` creates start from this program's `Default`, and not from that version's: {cause}",
                shape.version,
                kind.name
            );
        };
        let older = kind.start_from(shape).inspect_err(warn).ok()?;
        (!self.initial(kind).is_ok_and(|own| own.canonical() == older.canonical())).then_some(older)
    }

    /// Finds a `Default` that changes too slowly to show at first use, as one with the time in seconds.
    pub fn recheck_default(&mut self, kind: &'static Kind) {
        if let Some(binding) = self.bound.get_mut(&kind.name).filter(|binding| binding.recorded.is_none())
            && kind.has_default_changed()
        {
            binding.recorded = kind.shape().ok().filter(|shape| kind.can_start_from(shape)).cloned();
        }
    }

    pub fn replaced_defaults(&self) -> Vec<String> {
        let replaced = self.bound.iter().filter(|(_, binding)| binding.recorded.is_some());
        let mut messages: Vec<_> = replaced
            .map(|(name, _)| {
                format!(
                    "the `Default` of `{name}` is not what it was at first use, so new objects start from the recorded one, \
                     and new nodes may be refused: make it constant, and raise the object's `version`"
                )
            })
            .collect();
        messages.sort();
        messages
    }
}

fn missing_shape(kind: &Kind, version: u32) -> Failure {
    Failure::MissingShape(format!(
        "an operation of version {version} of `{}` starts an object from that version's `Default`, which this node has not heard of yet: \
         if that lasts, start the earlier program on one node and connect to the type, or void the operation",
        kind.name
    ))
}
