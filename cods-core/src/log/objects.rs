//! The table of a space's objects: finding them, binding their types, and waking dormant ones.

use std::sync::Arc;

use foldhash::HashMap;

use super::exceptions::Exceptions;
use super::slot::{Freshness, Live, Saved, Side, Slot};
use super::types::Types;
use crate::crashes::CrashWatch;
use crate::id::{OpId, Rank};
use crate::object::context::Context;
use crate::object::kind::{Kind, State};
use crate::object::outlet::Outlet;
use crate::object::run::{self, Failure};
use crate::object::tx::Lender;
use crate::operation::{Action, ObjectKey, Operation};
use crate::value::arguments::Decoder;

/// Why no more operations may be folded into the checkpoints.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Halt {
    /// The program cannot interpret something. It lasts until an upgrade, or until the operation
    /// that it is `at` is void.
    Paused { reason: String, at: Option<OpId>, is_unreadable_format_1: bool },
    /// The program could go on, but its checkpoints would lack something that a newer or fuller
    /// program needs. It lasts until the present checkpoints have been set aside.
    Incomplete(String),
}

#[derive(Default)]
pub(super) struct Objects {
    pub slots: Vec<Slot>,
    /// By the type's name, and then by the object's.
    by_name: HashMap<Arc<str>, HashMap<Arc<str>, usize>>,
    pub types: Types,
    pub exceptions: Exceptions,
    pub crash_watch: Option<CrashWatch>,
    /// Holds every slot whose head is not current.
    pub stale: Vec<usize>,
    pub halt: Option<Halt>,
    /// Why a base cannot be trusted.
    pub damage: Option<String>,
    /// The checkpoints have been set aside, so they need not be complete any more.
    pub lenient: bool,
    /// The weight of the operations that dormant objects hold.
    pub dormant_bytes: usize,
}

impl Objects {
    pub fn new(crash_watch: Option<CrashWatch>) -> Self {
        Self { crash_watch, ..Self::default() }
    }

    fn halt_for_good(&mut self, halt: Halt) {
        if !matches!(self.halt, Some(Halt::Paused { .. })) {
            self.halt = Some(halt);
        }
    }

    pub fn pause(&mut self, reason: String) {
        self.halt_for_good(Halt::Paused { reason, at: None, is_unreadable_format_1: false });
    }

    #[cold]
    pub fn pause_at(&mut self, operation: &Operation, failure: Failure) {
        let is_unreadable_format_1 = matches!(failure, Failure::Undecodable(_))
            && crate::format1::unmarked(operation.payload()).is_some();
        let (reason, at) = (failure.into_reason(), Some(operation.id()));
        self.halt_for_good(Halt::Paused { reason, at, is_unreadable_format_1 });
    }

    pub fn flag_incomplete(&mut self, reason: impl FnOnce() -> String) {
        if !self.lenient && self.halt.is_none() {
            self.halt = Some(Halt::Incomplete(reason()));
        }
    }

    #[cold]
    pub fn flag_lost(&mut self, action: &Action, field: &str) {
        self.flag_incomplete(|| {
            format!("an argument of {action} has a field `{field}` that this program lacks: upgrade it")
        });
    }

    pub fn slot(&mut self, kind: &str, name: &str) -> usize {
        if let Some(slot) = self.by_name.get(kind).and_then(|slots| slots.get(name)) {
            return *slot;
        }
        let kind = self.by_name.get_key_value(kind).map_or_else(|| kind.into(), |(kind, _)| kind.clone());
        let key = ObjectKey { kind, name: name.into() };
        self.by_name.entry(key.kind.clone()).or_default().insert(key.name.clone(), self.slots.len());
        self.slots.push(Slot::new(key));
        self.slots.len() - 1
    }

    /// Decodes a dormant object if its type is known. Returns whether the object is live.
    #[inline]
    pub fn wake(&mut self, slot: usize) -> bool {
        self.slots[slot].live.is_some() || self.wake_dormant(slot)
    }

    #[cold]
    fn wake_dormant(&mut self, index: usize) -> bool {
        let key = self.slots[index].key.clone();
        let Some(kind) = self.types.resolve(&key.kind) else { return false };
        let saved = self.slots[index].saved.take().unwrap_or_default();
        let live = self.revive(kind, &key, &saved);
        let slot = &mut self.slots[index];
        (slot.was_decoded, slot.is_unaudited) = (saved.state.is_some(), !saved.operations.is_empty());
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
                .decode_whole(*version, bytes)
                .map_err(|fault| format!("version {version} of {key} {fault}")),
            None => (self.types.initial(kind).map(|state| (state, None)))
                .map_err(|cause| format!("the `Default` of {key} failed: {cause}")),
        };
        let (mut state, lost_field) = state.map_err(|reason| self.pause(reason)).ok()?;
        if let Some(field) = lost_field {
            self.flag_incomplete(|| format!(
                "{key} has a field `{field}` that this program lacks: upgrade it, or raise the object's `version` if the field is gone for good"
            ));
        }
        // Each operation is tried on `scout` first, so that a panic leaves `state` whole.
        let mut scout = None;
        for operation in &saved.operations {
            if self.exceptions.is_void(operation) {
                continue;
            }
            let apply = |state: &mut dyn State| {
                self.exceptions.check(operation)?;
                let (action, context) = (operation.action(), Context::of(operation));
                let (method, call) =
                    (run::resolve(kind, action)?, (action, Decoder::new(operation.payload())));
                let run = || run::method(state, method, call, &context, &mut Outlet::default());
                CrashWatch::during(self.crash_watch.as_ref(), || operation.id(), run)
            };
            match apply(&mut **scout.get_or_insert_with(|| state.duplicate()))
                .and_then(|_| apply(&mut *state))
            {
                Ok(None) => {}
                Ok(Some(field)) => self.flag_lost(operation.action(), &field),
                Err(failure) if failure.pauses() => {
                    self.pause_at(operation, failure);
                    break;
                }
                Err(_) => scout = None,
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
            None => self.resolve(operation, object),
        }
    }

    #[cold]
    fn resolve(&mut self, operation: &Operation, object: &ObjectKey) -> (usize, Option<usize>) {
        let (target, slot) = (&operation.target, self.slot(&object.kind, &object.name));
        self.wake(slot);
        match self.slots[slot].live.as_ref().map(|live| run::resolve(live.kind, &target.action)) {
            Some(Ok(method)) => target.remember(slot, method),
            Some(Err(failure)) => self.pause_at(operation, failure),
            None => {}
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
        self.exceptions.check(operation)?;
        // An operation reaches a base only after a head.
        let decoder = if side == Side::Head { Decoder::new } else { Decoder::trusting };
        let call = (operation.action(), decoder(operation.payload()));
        let run = || run::method(live.get_mut(side), method, call, &Context::of(operation), outlet);
        if let Some(field) = CrashWatch::during(self.crash_watch.as_ref(), || operation.id(), run)? {
            self.flag_lost(operation.action(), &field);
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
        self.objects.types.resolve(name)
    }

    fn find(&mut self, kind: &'static Kind, name: &str) -> Result<usize, Failure> {
        self.objects.types.bind(kind)?;
        let slot = self.objects.slot(&kind.name, name);
        self.objects.wake(slot);
        match &self.objects.halt {
            Some(Halt::Paused { reason, .. }) if self.objects.slots[slot].saved.is_some() => {
                Err(Failure::Uninterpretable(reason.clone()))
            }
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
