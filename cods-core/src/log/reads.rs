//! What handles need from the log: their slots, states to read, and change signals.

use std::sync::{Arc, Weak};

use super::Log;
use super::objects::Halt;
use super::slot::Side;
use crate::error::{Error, Result};
use crate::ledger::Shapes;
use crate::object::kind::{Kind, State};
use crate::operation::{Action, Target};
use crate::record::Seen;
use crate::signal::Signal;

impl Log {
    pub(crate) fn set_shapes(&mut self, stored: &Arc<Shapes>, group: &Shapes) {
        self.objects.types.set_shapes(stored, group);
    }

    /// Makes a type known from now on.
    pub(crate) fn bind(&mut self, kind: &'static Kind) -> Result<()> {
        self.objects.types.bind(kind).map_err(|failure| Error::invalid(failure.into_reason()))
    }

    /// The slot of an object, whose type is known from now on.
    pub(crate) fn connect(&mut self, kind: &'static Kind, name: &str) -> Result<usize> {
        self.bind(kind)?;
        let slot = self.objects.slot(&kind.name, name);
        self.objects.wake(slot);
        Ok(slot)
    }

    #[inline]
    pub(crate) fn has_new_kinds(&self) -> bool {
        self.objects.types.has_unchecked()
    }

    pub(crate) fn take_new_kinds(&mut self) -> Vec<&'static Kind> {
        self.objects.types.take_unchecked()
    }

    pub(crate) fn bound_kind(&self, name: &str) -> Option<&'static Kind> {
        self.objects.types.get(name)
    }

    /// The target of one method of a connected object.
    #[inline]
    pub(crate) fn target(&mut self, index: usize, kind: &Kind, method: usize) -> Arc<Target> {
        match self.objects.slots[index].targets.get(method) {
            Some(Some(target)) => target.clone(),
            _ => self.new_target(index, kind, method),
        }
    }

    #[cold]
    fn new_target(&mut self, index: usize, kind: &Kind, method: usize) -> Arc<Target> {
        let (slot, name) = (&mut self.objects.slots[index], kind.methods[method].name.into());
        let target =
            Target::new(Action::Method { object: slot.key.clone(), version: kind.version, method: name });
        target.remember(index, method);
        slot.targets.resize(kind.methods.len(), None);
        slot.targets[method].insert(target).clone()
    }

    /// One copy of an object, up to date.
    #[inline]
    pub(crate) fn state(&mut self, slot: usize, side: Side) -> Result<&mut dyn State> {
        self.objects.wake(slot);
        if side == Side::Head {
            self.freshen(slot);
        }
        match (&mut self.objects.slots[slot].live, &self.objects.halt) {
            (Some(live), _) if self.objects.damage.is_none() => Ok(live.get_mut(side)),
            (_, Some(Halt::Paused { reason, .. })) => Err(Error::paused(reason.clone())),
            _ => Err(Error::paused("the object's type is not known")),
        }
    }

    pub(crate) fn seen(&self, side: Side) -> Seen {
        let tentative =
            self.tentative.operations().filter(|_| side == Side::Head).map(|operation| operation.id());
        Seen { prefix: self.sequence, tentative: tentative.collect() }
    }

    pub(crate) fn watch(&mut self, slot: usize, side: Side, signal: Weak<Signal>) {
        self.watched = true;
        let watchers = &mut self.objects.slots[slot].watchers;
        watchers.retain(|(_, signal)| signal.strong_count() > 0);
        watchers.push((side, signal));
    }

    pub(crate) fn close_watchers(&mut self) {
        let watchers = self.objects.slots.iter_mut().flat_map(|slot| slot.watchers.drain(..));
        watchers
            .filter_map(|(_, signal)| signal.upgrade())
            .for_each(|signal| signal.update(|state| state.closed = true));
    }

    pub(crate) fn last_own(&mut self, slot: usize) -> &mut u64 {
        &mut self.objects.slots[slot].last_own
    }

    pub(crate) fn object_count(&self) -> usize {
        self.objects.slots.iter().filter(|slot| slot.written || slot.tentative.all.count > 0).count()
    }

    /// The types that have data here, and that this program does not know.
    pub(crate) fn unused_kinds(&self) -> std::collections::BTreeSet<&str> {
        let dormant = self.objects.slots.iter().filter(|slot| slot.live.is_none());
        let names = dormant.map(|slot| &*slot.key.kind);
        names.filter(|name| self.bound_kind(name).or_else(|| Kind::registered(name)).is_none()).collect()
    }
}
