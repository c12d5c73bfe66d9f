//! The table of a space's objects: finding them, binding their types, and waking dormant ones.

use std::sync::Arc;

use foldhash::HashMap;

use super::slot::{Freshness, Live, Saved, Side, Slot};
use crate::guard::catch;
use crate::id::Rank;
use crate::object::context::Context;
use crate::object::kind::{Kind, State};
use crate::object::outlet::Outlet;
use crate::object::run::{self, Failure};
use crate::object::tx::Lender;
use crate::operation::{Action, ObjectKey, Operation, Target};
use crate::value::scan;

/// Why no more operations may be folded into the checkpoints.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Halt {
    /// The program cannot interpret something. It lasts until an upgrade.
    Paused(String),
    /// The program could go on, but its checkpoints would lack something that a newer or fuller
    /// program needs. It lasts until the present checkpoints have been set aside.
    Incomplete(String),
}

#[derive(Default)]
struct Family {
    kind: Option<&'static Kind>,
    slots: HashMap<Arc<str>, usize>,
}

#[derive(Default)]
pub(super) struct Objects {
    pub slots: Vec<Slot>,
    families: HashMap<Arc<str>, Family>,
    /// Holds every slot whose head is not current.
    pub stale: Vec<usize>,
    pub halt: Option<Halt>,
    /// Why a base cannot be trusted.
    pub damage: Option<String>,
    /// The checkpoints have been set aside, so they need not be complete any more.
    pub lenient: bool,
    /// Types bound since the replica last checked them against the group's.
    pub new_kinds: Vec<&'static Kind>,
    /// The weight of the operations that dormant objects hold.
    pub dormant_bytes: usize,
}

impl Objects {
    pub fn pause(&mut self, reason: String) {
        if !matches!(self.halt, Some(Halt::Paused(_))) {
            self.halt = Some(Halt::Paused(reason));
        }
    }

    pub fn flag_incomplete(&mut self, reason: impl FnOnce() -> String) {
        if !self.lenient && self.halt.is_none() {
            self.halt = Some(Halt::Incomplete(reason()));
        }
    }

    #[cold]
    pub fn flag_ignored(&mut self, action: &Action, field: &str) {
        self.flag_incomplete(|| {
            format!("an argument of {action} has a field `{field}` that this program lacks: upgrade it")
        });
    }

    pub fn slot(&mut self, kind: &str, name: &str) -> usize {
        if let Some(slot) = self.families.get(kind).and_then(|family| family.slots.get(name)) {
            return *slot;
        }
        let kind = self.families.get_key_value(kind).map_or_else(|| kind.into(), |(kind, _)| kind.clone());
        let key = ObjectKey { kind, name: name.into() };
        self.families.entry(key.kind.clone()).or_default().slots.insert(key.name.clone(), self.slots.len());
        self.slots.push(Slot::new(key));
        self.slots.len() - 1
    }

    /// Gives the type's name to this type, for as long as the node runs.
    pub fn bind(&mut self, kind: &'static Kind) -> Result<(), String> {
        match self.families.get(&kind.name).and_then(|family| family.kind) {
            Some(bound) if bound.type_id == kind.type_id => Ok(()),
            Some(bound) => Err(format!(
                "`{}` and `{}` are both named `{}`: give one another name with `#[cods::object(name = \"...\")]`, \
                 or wrap its type argument in a struct of its own",
                bound.rust_name, kind.rust_name, kind.name
            )),
            None => {
                let names = || kind.methods.iter().map(|method| method.name);
                if let Some(twice) = names().find(|name| names().filter(|other| other == name).count() > 1) {
                    return Err(format!(
                        "`{}` has two methods named `{twice}`: give one another `name`",
                        kind.name
                    ));
                }
                self.families.entry(kind.name.clone()).or_default().kind = Some(kind);
                self.new_kinds.push(kind);
                Ok(())
            }
        }
    }

    pub fn bound_kind(&self, name: &str) -> Option<&'static Kind> {
        self.families.get(name)?.kind
    }

    pub fn kind_named(&mut self, name: &str) -> Option<&'static Kind> {
        self.bound_kind(name).or_else(|| Kind::registered(name).filter(|kind| self.bind(kind).is_ok()))
    }

    /// Decodes a dormant object if its type is known. Returns whether the object is live.
    #[inline]
    pub fn wake(&mut self, slot: usize) -> bool {
        self.slots[slot].live.is_some() || self.wake_dormant(slot)
    }

    #[cold]
    fn wake_dormant(&mut self, index: usize) -> bool {
        let key = self.slots[index].key.clone();
        let Some(kind) = self.kind_named(&key.kind) else { return false };
        let saved = self.slots[index].saved.take().unwrap_or_default();
        let live = self.revive(kind, &key, &saved);
        let slot = &mut self.slots[index];
        slot.live = live.map(|base| Live { kind, copies: [Some(base.duplicate()), Some(base)] });
        if self.halt.is_some() {
            slot.saved = Some(saved);
        } else {
            self.dormant_bytes -= saved.operations.iter().map(Operation::weight).sum::<usize>();
        }
        if slot.live.is_some() && slot.tentative.all.count > 0 {
            self.mark(index, Freshness::Rewound);
        }
        self.slots[index].live.is_some()
    }

    /// The state that `saved` stands for, as far as this program can tell.
    fn revive(&mut self, kind: &'static Kind, key: &ObjectKey, saved: &Saved) -> Option<Box<dyn State>> {
        let state = match &saved.state {
            Some((version, bytes)) => kind
                .decode(*version, bytes)
                .map_err(|cause| format!("version {version} of {key} cannot be read: {cause}")),
            None => catch(kind.initial).map_err(|cause| format!("the `Default` of {key} panicked: {cause}")),
        };
        let mut state = state.map_err(|reason| self.pause(reason)).ok()?;
        if let Some((_, bytes)) = saved.state.as_ref().filter(|(version, _)| *version == kind.version)
            && let Some(field) = state.encode().ok().and_then(|copy| scan::dropped_field(bytes, &copy))
        {
            self.flag_incomplete(|| format!(
                "{key} has a field `{field}` that this program lacks: upgrade it, or raise the object's `version` if the field is gone for good"
            ));
        }
        // Each operation is tried on `scout` first, so that a panic leaves `state` whole.
        let mut scout = None;
        for operation in &saved.operations {
            let apply = |state: &mut dyn State| {
                let call = (operation.action(), operation.payload());
                run::method(
                    state,
                    run::resolve(kind, call.0)?,
                    call,
                    &Context::of(operation),
                    &mut Outlet::default(),
                )
            };
            match apply(&mut **scout.get_or_insert_with(|| state.duplicate()))
                .and_then(|_| apply(&mut *state))
            {
                Ok(None) => {}
                Ok(Some(field)) => self.flag_ignored(operation.action(), &field),
                Err(Failure::Panicked(_) | Failure::Declined) => scout = None,
                Err(Failure::Uninterpretable(reason)) => {
                    self.pause(reason);
                    break;
                }
            }
        }
        Some(state)
    }

    pub fn keep_dormant(&mut self, slot: usize, operation: Operation) {
        self.dormant_bytes += operation.weight();
        self.slots[slot].written = true;
        self.slots[slot].saved.get_or_insert_default().operations.push(operation);
    }

    /// The slot of an update's object, and its method's index if the object is live.
    #[inline]
    pub fn locate(&mut self, operation: &Operation, object: &ObjectKey) -> (usize, Option<usize>) {
        let target = &operation.target;
        match target.resolved() {
            Some((slot, method)) => (slot, self.wake(slot).then_some(method)),
            None => self.resolve(target, object),
        }
    }

    #[cold]
    fn resolve(&mut self, target: &Target, object: &ObjectKey) -> (usize, Option<usize>) {
        let slot = self.slot(&object.kind, &object.name);
        self.wake(slot);
        match self.slots[slot].live.as_ref().map(|live| run::resolve(live.kind, &target.action)) {
            Some(Ok(method)) => target.remember(slot, method),
            Some(Err(Failure::Uninterpretable(reason))) => self.pause(reason),
            Some(Err(_)) | None => {}
        }
        (slot, target.resolved().map(|(_, method)| method))
    }

    /// Runs an update on one copy of a live object.
    #[inline]
    pub fn run(
        &mut self,
        (slot, method): (usize, usize),
        side: Side,
        operation: &Operation,
        outlet: &mut Outlet<'_>,
    ) -> Result<(), Failure> {
        let live = self.slots[slot].live.as_mut().expect("only a live object has a method index");
        let call = (operation.action(), operation.payload());
        if let Some(field) = run::method(live.get_mut(side), method, call, &Context::of(operation), outlet)? {
            self.flag_ignored(call.0, &field);
        }
        Ok(())
    }

    pub fn mark(&mut self, index: usize, freshness: Freshness) {
        let slot = &mut self.slots[index];
        if slot.live.is_some() {
            slot.freshness = freshness;
            if !std::mem::replace(&mut slot.listed, true) {
                self.stale.push(index);
            }
        }
    }

    /// Notes that the tentative operations in the head are not the right ones any more.
    pub fn outdate(&mut self, index: usize) {
        if self.slots[index].freshness == Freshness::Current {
            self.mark(index, Freshness::Spoilt);
        }
    }

    /// Makes the head equal to the base.
    #[inline]
    pub fn rewind(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        match (slot.freshness, &mut slot.live) {
            (Freshness::Current, _) if slot.tentative.all.count == 0 => {}
            (Freshness::Rewound, _) | (_, None) => {}
            (_, Some(live)) => {
                live.copy_base_to_head();
                self.mark(index, Freshness::Rewound);
            }
        }
    }

    /// A rewound head with nothing to replay is current.
    #[inline]
    pub fn catch_up(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        if slot.freshness == Freshness::Rewound && slot.tentative.all.count == 0 {
            slot.freshness = Freshness::Current;
        }
    }
}

/// At which point of the order a transaction runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Point {
    /// On the heads, among the tentative operations.
    Tentative(Rank),
    /// On the heads, before all tentative operations.
    First,
    /// On the bases.
    Final,
}

/// Lends a transaction each object as it is at one point of the order.
pub(super) struct Desk<'a> {
    pub objects: &'a mut Objects,
    pub point: Point,
    /// Objects whose heads were at another point, which makes the run void.
    pub conflicts: Vec<usize>,
}

impl Desk<'_> {
    fn copy(&mut self, object: usize) -> &mut Option<Box<dyn State>> {
        let side = if self.point == Point::Final { Side::Base } else { Side::Head };
        &mut self.objects.slots[object].live.as_mut().expect("`find` woke it").copies[side as usize]
    }
}

impl Lender for Desk<'_> {
    fn kind_named(&mut self, name: &str) -> Option<&'static Kind> {
        self.objects.kind_named(name)
    }

    fn find(&mut self, kind: &'static Kind, name: &str) -> Result<usize, String> {
        self.objects.bind(kind)?;
        let slot = self.objects.slot(&kind.name, name);
        self.objects.wake(slot);
        match &self.objects.halt {
            Some(Halt::Paused(reason)) if self.objects.slots[slot].saved.is_some() => Err(reason.clone()),
            _ => Ok(slot),
        }
    }

    fn find_dormant(&mut self, key: &ObjectKey) -> usize {
        self.objects.slot(&key.kind, &key.name)
    }

    fn lend(&mut self, object: usize) -> Box<dyn State> {
        let slot = &self.objects.slots[object];
        match self.point {
            Point::Tentative(rank) => {
                if !(slot.replaying
                    || slot.freshness == Freshness::Current && slot.tentative.all.all_before(rank))
                {
                    self.conflicts.push(object);
                }
            }
            Point::First => self.objects.rewind(object),
            Point::Final => {}
        }
        self.copy(object).take().expect("an object is lent once at a time")
    }

    fn take_back(&mut self, object: usize, state: Box<dyn State>) {
        *self.copy(object) = Some(state);
    }
}
