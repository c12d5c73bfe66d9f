//! The table of a space's objects: finding them, waking dormant ones, and running updates on them.

use std::sync::{Arc, Weak};

use super::exceptions::Exceptions;
use super::health::Health;
use super::lag::Lag;
use super::slack::Slack;
use super::slot::{Activity, HeadState, Mark, Side, Slot};
use super::slots::Slots;
use super::types::Types;
use super::waking::Waking;
use crate::format::objects::{Saved, StoredObject};
use crate::host::crashes::CrashWatch;
use crate::limits::Scale;
use crate::operation::{Action, ObjectKey, Operation};
use crate::spec::Method;
use crate::spec::context::{Context, Notes};
use crate::spec::kind::Kind;
use crate::spec::run::{self, Author, Failure};
use crate::spec::sink::ResultSink;
use crate::spec::sweep;
use crate::sync::signal::Signal;
use crate::value::arguments::Decoder;

/// An object of this size is too large to copy or to serialize under the lock, if that can be helped.
const LARGE_BYTES: usize = 256 << 10;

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

    fn has(&self, slot: usize) -> bool {
        self.is_listed.get(slot) == Some(&true)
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
    slots: Slots,
    lag: Lag,
    scale: Scale,
    /// What copies and replays have cost since that was last asked, in nanoseconds by estimate.
    spent: u64,
    /// The size of the bases that have been deleted since the last checkpoint.
    deleted_bytes: usize,
    /// Holds every slot whose head is not current.
    stale: SlotSet,
    /// The weight of the operations that dormant objects hold.
    dormant_bytes: usize,
    /// How many stored objects have been decoded.
    wakings: u64,
    slack: Slack,
    /// The last update that ran on a head said that its place in the order matters.
    was_order_sensitive: bool,
    types: Types,
    exceptions: Exceptions,
    health: Health,
    crash_watch: Option<CrashWatch>,
    /// Those that watch all objects of the type with this name.
    watchers: Vec<(Arc<str>, Weak<Signal>)>,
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
    pub fn new(crash_watch: Option<CrashWatch>, scale: Scale) -> Self {
        Self { crash_watch, scale, ..Self::default() }
    }

    pub fn slots(&self) -> &Slots {
        &self.slots
    }

    #[inline(always)]
    pub fn activity(&mut self, slot: usize) -> &mut Activity {
        self.slots.activity(slot)
    }

    pub fn lag(&self) -> &Lag {
        &self.lag
    }

    pub fn lag_mut(&mut self) -> &mut Lag {
        &mut self.lag
    }

    pub fn scale(&self) -> Scale {
        self.scale
    }

    pub fn large_bytes(&self) -> usize {
        self.scale.threshold(LARGE_BYTES)
    }

    /// Whether a live object is large. One that was not is measured again, on a copy that must be there.
    pub fn measure(&mut self, slot: usize, side: Side) -> bool {
        let (limit, slot) = (self.large_bytes(), &mut self.slots[slot]);
        if let Some(live) = slot.live().filter(|_| slot.size() <= limit) {
            slot.set_size(live.get(side).size(limit).unwrap_or(limit + 1));
        }
        slot.size() > limit
    }

    pub fn spend(&mut self, cost: u64) {
        self.spent = self.spent.saturating_add(self.scale.cost(cost));
    }

    pub fn take_spent(&mut self) -> u64 {
        std::mem::take(&mut self.spent)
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

    pub fn wakings(&self) -> u64 {
        self.wakings
    }

    pub fn deleted_bytes(&mut self) -> &mut usize {
        &mut self.deleted_bytes
    }

    /// One copy of an object has been changed by a transaction, or deleted.
    pub fn set_exists(&mut self, slot: usize, side: Side, exists: bool) {
        if !exists && side == Side::Base && self[slot].exists(side) {
            self.deleted_bytes += self[slot].name().len() + self[slot].size();
            self[slot].set_size(0);
        }
        if !exists {
            self.activity(slot);
        }
        self[slot].set_exists(side, exists);
    }

    /// The slot of an object, which is made if it is new.
    pub fn open(&mut self, kind: &str, name: &str) -> usize {
        let (slot, is_new) = self.slots.open(kind, name, || Arc::from(name));
        if is_new {
            self.activity(slot);
        }
        slot
    }

    /// The slot of an object, whose type is known from now on.
    pub fn connect(&mut self, kind: &'static Kind, name: &str) -> Result<usize, Failure> {
        self.types.bind(kind)?;
        let slot = self.open(&kind.name, name);
        self.wake(slot);
        Ok(slot)
    }

    /// Replaces all objects by dormant ones.
    pub fn load(&mut self, objects: &[StoredObject]) {
        for slot in Vec::from_iter(self.slots.iter().map(|(slot, _)| slot)) {
            self.slots[slot].reset();
            self.activity(slot);
        }
        (self.stale, self.health, self.dormant_bytes, self.lag) = Default::default();
        self.watchers().for_each(|signal| signal.notify());
        for StoredObject { key, saved, number } in objects {
            self.dormant_bytes += saved.weight();
            let (slot, _) = self.slots.open(&key.kind, &key.name, || key.name.as_ref().into());
            self.slots[slot].restore(saved.clone());
            *self.slots[slot].number_mut() = *number;
            if !self.slots[slot].is_stored() {
                self.activity(slot);
            }
        }
    }

    /// Decodes a dormant object if its type is known. Returns whether the object is live.
    #[inline]
    pub fn wake(&mut self, slot: usize) -> bool {
        self.slots[slot].live().is_some() || self.wake_dormant(slot)
    }

    #[cold]
    fn wake_dormant(&mut self, slot: usize) -> bool {
        let key = self.slots[slot].key();
        let Some(kind) = self.types.resolve(&key.kind) else { return false };
        let saved = self.slots[slot].take_saved();
        let (types, exceptions, crash_watch) = (&mut self.types, &self.exceptions, self.crash_watch.as_ref());
        let waking = Waking { types, exceptions, crash_watch, health: &mut self.health };
        let (Some(base), slack) = sweep::meeting(|| waking.revive(kind, &key, &saved)) else {
            self.slots[slot].restore(saved);
            return false;
        };
        if !self.health.is_halted() {
            self.dormant_bytes -= saved.weight();
        }
        self.wakings += u64::from(base.1);
        self.note_slack(slot, slack);
        if self.health.is_halted() || !base.1 {
            self.activity(slot);
        }
        self.slots[slot].wake(kind, base, saved, self.health.is_halted());
        if self.slots[slot].tallies().count() > 0 {
            self.mark(slot, HeadState::Rewound);
        }
        true
    }

    /// For a final operation on an object whose type is not known. A deletion needs none.
    pub fn keep_dormant(&mut self, slot: usize, operation: Operation) {
        self.activity(slot);
        if matches!(operation.action(), Action::Delete(_)) {
            self.set_exists(slot, Side::Base, false);
            self.dormant_bytes -= self.slots[slot].take_saved().weight();
            self.slots[slot].restore(Saved::default());
        } else if self.slots[slot].is_stored() || !operation.action().is_sweep() {
            self.dormant_bytes += operation.weight();
            self.slots[slot].keep(operation);
        }
    }

    /// The slot of an update's object, and its method's index if the object is live.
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
            Some(Ok(method)) => target.remember(slot, method, self.slots[slot].name()),
            Some(Err(failure)) => self.health.pause_at(operation, failure),
            None => {}
        }
        (slot, target.resolved().map(|(_, method)| method))
    }

    #[inline]
    pub fn run(
        &mut self,
        (index, method): (usize, usize),
        side: Side,
        operation: &Operation,
        sink: &mut ResultSink<'_>,
    ) -> Result<(), Failure> {
        self.exceptions.check(operation)?;
        let kind = self.slots[index].live().expect("only a live object has a method index").kind();
        let is_sweep = method == kind.sweep();
        let is_older =
            matches!(operation.action(), Action::Method { version, .. } if *version < kind.version);
        self.was_order_sensitive =
            is_older && !is_sweep && self.start_as_author((index, kind), side, operation)?;
        let slot = &mut self.slots[index];
        let live = slot.live_mut().expect("only a live object has a method index");
        // An operation reaches a base only after a head.
        let decoder = if side == Side::Head { Decoder::new } else { Decoder::trusting };
        let (call, context) = ((operation.action(), decoder(operation.payload())), Context::of(operation));
        let run = || run::method(live.get_mut(side), method, call, &context, sink);
        if let Some(field) = CrashWatch::during(self.crash_watch.as_ref(), || operation.id(), run)? {
            self.health.note_lost_field(operation.action(), &field);
        }
        slot.set_exists(side, slot.exists(side) || !is_sweep);
        context.notes().into_iter().for_each(|notes| self.take_notes(index, side, notes, is_sweep));
        Ok(())
    }

    /// Gives an object that does not exist the state that an older update expects. Returns whether that can differ
    /// from this program's, in which case it matters which update is the first, whatever the hints say.
    #[cold]
    fn start_as_author(
        &mut self,
        (slot, kind): (usize, &Kind),
        side: Side,
        operation: &Operation,
    ) -> Result<bool, Failure> {
        let Some(author) = Author::of(operation.action(), operation.payload()) else { return Ok(false) };
        let (older, slot) = (self.types.older_initial(kind, author), &mut self.slots[slot]);
        if slot.exists(side) {
            return Ok(!matches!(older, Ok(None)));
        }
        Ok(older?.zip(slot.live_mut()).map(|(older, live)| live.put(side, older.duplicate())).is_some())
    }

    #[inline(never)]
    pub fn take_notes(&mut self, slot: usize, side: Side, notes: Notes, is_sweep: bool) {
        self.was_order_sensitive |= notes.is_order_sensitive;
        match side {
            Side::Head if is_sweep => self.slack.note_sweep(slot, self.slots[slot].name(), notes),
            Side::Head => self.slack.note(slot, self.slots[slot].name(), notes),
            // Only now does it show that the head should not have trusted a hint.
            Side::Base if notes.is_order_sensitive && self.slots[slot].is(Mark::Reordered) => {
                self.outdate(slot);
                self.announce(slot);
            }
            Side::Base => {}
        }
    }

    /// An object has got texts or lists with so much slack otherwise than by an edit.
    pub fn note_slack(&mut self, slot: usize, slack: usize) {
        if slack > 0 {
            self.slack.note(slot, self.slots[slot].name(), Notes { slack, ..Notes::default() });
        }
    }

    /// The hints that hold for the update that has just run on a head.
    pub fn hints_of_last_run(&self, hints: &'static Method) -> Option<&'static Method> {
        (!self.was_order_sensitive).then_some(hints)
    }

    pub fn slack(&self) -> &Slack {
        &self.slack
    }

    pub fn slack_mut(&mut self) -> (&mut Slack, &Slots) {
        (&mut self.slack, &self.slots)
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

    pub fn watch(&mut self, kind: &Kind, signal: Weak<Signal>) {
        self.watchers.retain(|(_, signal)| signal.strong_count() > 0);
        self.watchers.push((kind.name.clone(), signal));
    }

    /// Those of whole types.
    pub fn watchers(&self) -> impl Iterator<Item = Arc<Signal>> {
        self.watchers.iter().filter_map(|(_, signal)| signal.upgrade())
    }

    /// A head has changed, or may have.
    #[inline]
    pub fn announce(&mut self, slot: usize) {
        self.slots[slot].announce(Side::Head);
        if !self.watchers.is_empty() {
            self.announce_to_type(slot);
        }
    }

    #[inline(never)]
    fn announce_to_type(&mut self, slot: usize) {
        self.watchers.retain(|(_, signal)| signal.strong_count() > 0);
        let watchers = self.watchers.iter().filter(|(kind, _)| **kind == *self.slots[slot].kind_name());
        watchers.filter_map(|(_, signal)| signal.upgrade()).for_each(|signal| signal.notify());
    }

    /// How many slots to look at with [`tidy_next`](Self::tidy_next).
    #[inline]
    pub fn take_owed(&mut self, at_least: usize) -> usize {
        self.slots.take_owed(at_least)
    }

    /// Frees what the next active slot does not need. Nobody may hold an index without the slot's name.
    pub fn tidy_next(&mut self) {
        let is_listed =
            self.slots.next_active().is_some_and(|slot| self.stale.has(slot) && !self[slot].is_stored());
        self.slots.tidy_next(is_listed);
    }

    pub fn release_memory(&mut self) {
        self.prune_stale();
        self.stale.is_listed.truncate(self.slots.end());
        self.stale.is_listed.shrink_to_fit();
        self.stale.list.shrink_to_fit();
        self.slots.release_memory();
    }
}
