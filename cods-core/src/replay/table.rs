//! The table of a space's objects: finding them, waking dormant ones, and running updates on them.

use std::sync::Arc;

use foldhash::HashMap;

use super::exceptions::Exceptions;
use super::health::Health;
use super::slot::{HeadState, Saved, Side, Slot};
use super::types::Types;
use crate::host::crashes::CrashWatch;
use crate::operation::{ObjectKey, Operation};
use crate::spec::context::Context;
use crate::spec::kind::{Kind, State};
use crate::spec::run::{self, Failure};
use crate::spec::sink::ResultSink;
use crate::value::arguments::Decoder;

/// A set of slots, in the order in which they were added.
#[derive(Default)]
struct SlotSet {
    list: Vec<usize>,
    is_listed: Vec<bool>,
}

impl SlotSet {
    fn add(&mut self, slot: usize) {
        if slot >= self.is_listed.len() {
            self.is_listed.resize(slot + 1, false);
        }
        if !std::mem::replace(&mut self.is_listed[slot], true) {
            self.list.push(slot);
        }
    }

    fn retain(&mut self, keep: impl Fn(usize) -> bool) {
        self.list.retain(|slot| {
            self.is_listed[*slot] = keep(*slot);
            self.is_listed[*slot]
        });
    }
}

/// It knows nothing of the order of operations.
#[derive(Default)]
pub(super) struct Table {
    slots: Vec<Slot>,
    /// By the type's name, and then by the object's.
    by_name: HashMap<Arc<str>, HashMap<Arc<str>, usize>>,
    /// Holds every slot whose head is not current.
    stale: SlotSet,
    /// The weight of the operations that dormant objects hold.
    dormant_bytes: usize,
    types: Types,
    exceptions: Exceptions,
    health: Health,
    crash_watch: Option<CrashWatch>,
}

impl std::ops::Index<usize> for Table {
    type Output = Slot;

    fn index(&self, slot: usize) -> &Slot {
        &self.slots[slot]
    }
}

impl std::ops::IndexMut<usize> for Table {
    fn index_mut(&mut self, slot: usize) -> &mut Slot {
        &mut self.slots[slot]
    }
}

impl Table {
    pub fn new(crash_watch: Option<CrashWatch>) -> Self {
        Self { crash_watch, ..Self::default() }
    }

    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    pub fn of_kind(&self, kind: &str) -> impl Iterator<Item = &Slot> {
        self.by_name.get(kind).into_iter().flatten().map(|(_, slot)| &self.slots[*slot])
    }

    pub fn types(&self) -> &Types {
        &self.types
    }

    pub fn types_mut(&mut self) -> &mut Types {
        &mut self.types
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    pub fn health_mut(&mut self) -> &mut Health {
        &mut self.health
    }

    pub fn exceptions(&self) -> &Exceptions {
        &self.exceptions
    }

    /// Returns whether they are new.
    pub fn set_exceptions(&mut self, exceptions: Exceptions) -> bool {
        std::mem::replace(&mut self.exceptions, exceptions) != self.exceptions
    }

    pub fn crash_watch(&self) -> Option<&CrashWatch> {
        self.crash_watch.as_ref()
    }

    pub fn dormant_bytes(&self) -> usize {
        self.dormant_bytes
    }

    /// The slot of an object, which is made if it is new.
    pub fn open(&mut self, kind: &str, name: &str) -> usize {
        if let Some(slot) = self.by_name.get(kind).and_then(|slots| slots.get(name)) {
            return *slot;
        }
        let kind = self.by_name.get_key_value(kind).map_or_else(|| kind.into(), |(kind, _)| kind.clone());
        let key = ObjectKey { kind, name: name.into() };
        self.by_name.entry(key.kind.clone()).or_default().insert(key.name.clone(), self.slots.len());
        self.slots.push(Slot::new(key));
        self.slots.len() - 1
    }

    /// The slot of an object, whose type is known from now on.
    pub fn connect(&mut self, kind: &'static Kind, name: &str) -> Result<usize, Failure> {
        self.types.bind(kind)?;
        let slot = self.open(&kind.name, name);
        self.wake(slot);
        Ok(slot)
    }

    /// Replaces all objects by dormant ones.
    pub fn load(&mut self, objects: impl Iterator<Item = (ObjectKey, Saved)>) {
        self.slots.iter_mut().for_each(Slot::reset);
        (self.stale, self.health, self.dormant_bytes) = Default::default();
        for (key, saved) in objects {
            self.dormant_bytes += saved.weight();
            let slot = self.open(&key.kind, &key.name);
            self.slots[slot].load(saved);
        }
    }

    /// Decodes a dormant object if its type is known. Returns whether the object is live.
    #[inline]
    pub fn wake(&mut self, slot: usize) -> bool {
        self.slots[slot].live().is_some() || self.wake_dormant(slot)
    }

    #[cold]
    fn wake_dormant(&mut self, slot: usize) -> bool {
        let key = self.slots[slot].key().clone();
        let Some(kind) = self.types.resolve(&key.kind) else { return false };
        let saved = self.slots[slot].take_saved();
        let Some(base) = self.revive(kind, &key, &saved) else {
            self.slots[slot].restore(saved);
            return false;
        };
        if !self.health.is_halted() {
            self.dormant_bytes -= saved.weight();
        }
        self.slots[slot].wake(kind, base, saved, self.health.is_halted());
        if self.slots[slot].tallies().count() > 0 {
            self.mark(slot, HeadState::Rewound);
        }
        true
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
        let (mut state, lost_field) = state.map_err(|reason| self.health.pause(reason)).ok()?;
        if let Some(field) = lost_field {
            self.health.note_incomplete(|| format!(
                "{key} has a field `{field}` that this program lacks: upgrade it, or raise the object's `version` if the field is gone for good"
            ));
        }
        // Each operation is tried on a copy first, so that a panic leaves `state` whole.
        let mut copy = None;
        for operation in saved.operations.iter().filter(|operation| !self.exceptions.is_void(operation)) {
            let apply = |state: &mut dyn State| {
                self.exceptions.check(operation)?;
                let (action, context) = (operation.action(), Context::of(operation));
                let (method, call) =
                    (run::resolve(kind, action)?, (action, Decoder::new(operation.payload())));
                let run = || run::method(state, method, call, &context, &mut ResultSink::default());
                CrashWatch::during(self.crash_watch.as_ref(), || operation.id(), run)
            };
            match apply(&mut **copy.get_or_insert_with(|| state.duplicate())).and_then(|_| apply(&mut *state))
            {
                Ok(None) => {}
                Ok(Some(field)) => self.health.note_lost_field(operation.action(), &field),
                Err(failure) if failure.pauses() => {
                    self.health.pause_at(operation, failure);
                    break;
                }
                Err(_) => copy = None,
            }
        }
        Some(state)
    }

    pub fn keep_dormant(&mut self, slot: usize, operation: Operation) {
        self.dormant_bytes += operation.weight();
        self.slots[slot].keep(operation);
    }

    /// The slot of an update's object, and its method's index if the object is live.
    #[inline]
    pub fn locate(&mut self, operation: &Operation, object: &ObjectKey) -> (usize, Option<usize>) {
        match operation.target.resolved() {
            Some((slot, method)) => (slot, self.wake(slot).then_some(method)),
            None => self.resolve(operation, object),
        }
    }

    #[cold]
    fn resolve(&mut self, operation: &Operation, object: &ObjectKey) -> (usize, Option<usize>) {
        let (target, slot) = (&operation.target, self.open(&object.kind, &object.name));
        self.wake(slot);
        match self.slots[slot].live().map(|live| run::resolve(live.kind(), &target.action)) {
            Some(Ok(method)) => target.remember(slot, method),
            Some(Err(failure)) => self.health.pause_at(operation, failure),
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
        sink: &mut ResultSink<'_>,
    ) -> Result<(), Failure> {
        let live = self.slots[slot].live_mut().expect("only a live object has a method index");
        self.exceptions.check(operation)?;
        // An operation reaches a base only after a head.
        let decoder = if side == Side::Head { Decoder::new } else { Decoder::trusting };
        let call = (operation.action(), decoder(operation.payload()));
        let run = || run::method(live.get_mut(side), method, call, &Context::of(operation), sink);
        if let Some(field) = CrashWatch::during(self.crash_watch.as_ref(), || operation.id(), run)? {
            self.health.note_lost_field(operation.action(), &field);
        }
        Ok(())
    }

    /// Every slot whose head is not current, and perhaps some others.
    pub fn stale(&self) -> &[usize] {
        &self.stale.list
    }

    /// Leaves only the slots whose heads are not current in [`stale`](Self::stale).
    pub fn prune_stale(&mut self) {
        self.stale.retain(|slot| self.slots[slot].head() != HeadState::Current);
    }

    pub fn mark(&mut self, slot: usize, head: HeadState) {
        if self.slots[slot].live().is_some() {
            self.slots[slot].set_head(head);
            self.stale.add(slot);
        }
    }

    /// Notes that the tentative operations in the head are not the right ones any more.
    pub fn outdate(&mut self, slot: usize) {
        if self.slots[slot].head() == HeadState::Current {
            self.mark(slot, HeadState::Stale);
        }
    }

    /// Makes the head equal to the base.
    #[inline]
    pub fn rewind(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        match (slot.head(), slot.tallies().count(), slot.live_mut()) {
            (HeadState::Current, 0, _) | (HeadState::Rewound, ..) | (.., None) => {}
            (.., Some(live)) => {
                live.copy_base_to_head();
                self.mark(index, HeadState::Rewound);
            }
        }
    }
}
