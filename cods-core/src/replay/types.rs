//! Which type each name means in a space, and the state that its objects start from.

use std::sync::Arc;

use foldhash::HashMap;

use crate::format::group::{Shape, Shapes};
use crate::spec::kind::{Kind, State};
use crate::spec::run::Failure;
use crate::sync::guard::catch;

struct Binding {
    kind: &'static Kind,
    /// What objects start from, if the type's `Default` has not stayed what it was.
    recorded: Option<Shape>,
}

#[derive(Default)]
pub(crate) struct Types {
    bound: HashMap<Arc<str>, Binding>,
    /// Bound since the replica last checked them against the group's.
    unchecked: Vec<&'static Kind>,
    /// Those that the node's store had at its start, and those of the group when this log was loaded.
    stored_shapes: Arc<Shapes>,
    group_shapes: Shapes,
}

impl Types {
    pub fn set_shapes(&mut self, stored: &Arc<Shapes>, group: &Shapes) {
        (self.stored_shapes, self.group_shapes) = (stored.clone(), group.clone());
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
        let usable =
            |shapes: &Shapes| shapes.get(&kind.name).filter(|shape| kind.can_start_from(shape)).cloned();
        let recorded = match kind.shape() {
            Ok(_) => usable(&self.stored_shapes).filter(|shape| !kind.starts_like(shape)),
            // A group of the first release may have taken it.
            Err(reason) => Some(usable(&self.group_shapes).ok_or_else(|| Failure::Panicked(reason.into()))?),
        };
        self.unchecked.push(kind);
        self.bound.insert(kind.name.clone(), Binding { kind, recorded });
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
