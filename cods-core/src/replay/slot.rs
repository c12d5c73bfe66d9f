//! One object's place in a space: its two copies, and what is known about them.

use std::sync::{Arc, Weak};

use super::tally::Tallies;
use crate::operation::{Action, ObjectKey, Operation, Target};
use crate::spec::kind::{Kind, State};
use crate::sync::signal::Signal;

/// One of an object's two copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    /// The final operations, and nothing else.
    Base,
    /// What queries read: the base, then the tentative operations.
    Head,
}

/// What a head holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HeadState {
    /// What it should.
    Current,
    /// Anything.
    Stale,
    /// The same as the base: a replay can start from it.
    Rewound,
    /// What the running replay has got to.
    Replaying,
}

/// A base that needs no knowledge of its type: encoded bytes, and the final operations since.
#[derive(Clone, Debug, Default)]
pub(super) struct Saved {
    /// The type's version and the state; `None` is the type's `Default`.
    pub state: Option<(u32, Vec<u8>)>,
    pub operations: Vec<Operation>,
}

impl Saved {
    pub fn weight(&self) -> usize {
        self.operations.iter().map(Operation::weight).sum()
    }
}

/// An object that has been decoded.
pub(super) struct Live {
    kind: &'static Kind,
    /// By `Side`. One is absent only while a transaction has it.
    copies: [Option<Box<dyn State>>; 2],
    head: HeadState,
    was_decoded: bool,
    /// If it woke during a halt, this is the base to store and pass on, and not the live one.
    woke_from: Option<Box<Saved>>,
}

impl Live {
    pub fn kind(&self) -> &'static Kind {
        self.kind
    }

    /// Whether its state has been through serialization.
    pub fn was_decoded(&self) -> bool {
        self.was_decoded
    }

    pub fn get(&self, side: Side) -> &dyn State {
        self.copies[side as usize].as_deref().expect("no transaction is running")
    }

    #[inline]
    pub fn get_mut(&mut self, side: Side) -> &mut dyn State {
        self.copies[side as usize].as_deref_mut().expect("no transaction is running")
    }

    pub fn lend(&mut self, side: Side) -> Box<dyn State> {
        self.copies[side as usize].take().expect("an object is lent once at a time")
    }

    pub fn put(&mut self, side: Side, state: Box<dyn State>) {
        self.copies[side as usize] = Some(state);
    }

    pub fn copy_base_to_head(&mut self) {
        // Freed first, so that a large state never exists three times.
        self.copies[Side::Head as usize] = None;
        self.put(Side::Head, self.get(Side::Base).duplicate());
    }
}

enum SlotContents {
    /// Not decoded yet, perhaps for want of its type.
    Dormant(Saved),
    Live(Live),
}

/// Handles refer to slots by index, so a slot outlives snapshots: only its contents are replaced.
pub(super) struct Slot {
    key: ObjectKey,
    contents: SlotContents,
    tallies: Tallies,
    /// A final operation has reached it. Others need no place in a snapshot.
    is_written: bool,
    /// It has changed since it was last checked to survive serialization.
    is_unaudited: bool,
    watchers: Vec<(Side, Weak<Signal>)>,
    /// By method, made on first use.
    targets: Vec<Option<Arc<Target>>>,
}

impl Slot {
    pub fn new(key: ObjectKey) -> Self {
        Self {
            key,
            contents: SlotContents::Dormant(Saved::default()),
            tallies: Tallies::default(),
            is_written: false,
            is_unaudited: false,
            watchers: Vec::new(),
            targets: Vec::new(),
        }
    }

    pub fn key(&self) -> &ObjectKey {
        &self.key
    }

    pub fn live(&self) -> Option<&Live> {
        if let SlotContents::Live(live) = &self.contents { Some(live) } else { None }
    }

    pub fn live_mut(&mut self) -> Option<&mut Live> {
        if let SlotContents::Live(live) = &mut self.contents { Some(live) } else { None }
    }

    /// What to store and pass on, unless that is the live base.
    pub fn saved(&self) -> Option<&Saved> {
        match &self.contents {
            SlotContents::Dormant(saved) => Some(saved),
            SlotContents::Live(live) => live.woke_from.as_deref(),
        }
    }

    /// A dormant object has no head that could be wrong.
    pub fn head(&self) -> HeadState {
        self.live().map_or(HeadState::Current, |live| live.head)
    }

    /// Only the table calls it, since that lists the heads that are not current.
    pub fn set_head(&mut self, head: HeadState) {
        self.live_mut().into_iter().for_each(|live| live.head = head);
    }

    /// Its tentative operations.
    pub fn tallies(&self) -> &Tallies {
        &self.tallies
    }

    pub fn tallies_mut(&mut self) -> &mut Tallies {
        &mut self.tallies
    }

    pub fn is_written(&self) -> bool {
        self.is_written
    }

    /// Takes a dormant object's contents, to wake it or to [`restore`](Self::restore) them.
    pub fn take_saved(&mut self) -> Saved {
        if let SlotContents::Dormant(saved) = &mut self.contents {
            std::mem::take(saved)
        } else {
            Saved::default()
        }
    }

    pub fn restore(&mut self, saved: Saved) {
        self.contents = SlotContents::Dormant(saved);
    }

    /// Gives it the contents that a snapshot has.
    pub fn load(&mut self, saved: Saved) {
        self.restore(saved);
        self.is_written = true;
    }

    /// `base` is what `saved` stands for. With `keeps_saved`, that is still what is stored.
    pub fn wake(&mut self, kind: &'static Kind, base: Box<dyn State>, saved: Saved, keeps_saved: bool) {
        self.is_unaudited = !saved.operations.is_empty();
        self.contents = SlotContents::Live(Live {
            kind,
            copies: [Some(base.duplicate()), Some(base)],
            head: HeadState::Current,
            was_decoded: saved.state.is_some(),
            woke_from: keeps_saved.then(|| Box::new(saved)),
        });
    }

    /// Makes it dormant again, if it has kept what it woke from.
    pub fn undo_waking(&mut self) {
        if let Some(saved) = self.live_mut().and_then(|live| live.woke_from.take()) {
            self.restore(*saved);
        }
    }

    /// Keeps a final operation that cannot run yet.
    pub fn keep(&mut self, operation: Operation) {
        self.is_written = true;
        match &mut self.contents {
            SlotContents::Dormant(saved) => saved.operations.push(operation),
            SlotContents::Live(live) => live.woke_from.get_or_insert_default().operations.push(operation),
        }
    }

    /// A final operation is about to run on the base.
    #[inline]
    pub fn note_written(&mut self) {
        // The head has just run it too, and has nothing to replay.
        if self.head() == HeadState::Rewound && self.tallies.count() == 0 {
            self.set_head(HeadState::Current);
        }
        self.is_written = true;
        self.announce(Side::Base);
    }

    /// Empties it for a snapshot, keeping what belongs to this node's callers.
    pub fn reset(&mut self) {
        let (watchers, targets) = (std::mem::take(&mut self.watchers), std::mem::take(&mut self.targets));
        *self = Self { watchers, targets, ..Self::new(self.key.clone()) };
        self.announce(Side::Base);
        self.announce(Side::Head);
    }

    /// Whether it has changed since this was last asked.
    pub fn take_unaudited(&mut self) -> bool {
        std::mem::take(&mut self.is_unaudited)
    }

    /// The target of one of its methods. `index` is the slot's own.
    #[inline]
    pub fn target(&mut self, index: usize, kind: &Kind, method: usize) -> Arc<Target> {
        match self.targets.get(method) {
            Some(Some(target)) => target.clone(),
            _ => self.new_target(index, kind, method),
        }
    }

    #[cold]
    fn new_target(&mut self, index: usize, kind: &Kind, method: usize) -> Arc<Target> {
        let (object, name) = (self.key.clone(), kind.methods[method].name.into());
        let target = Target::new(Action::Method { object, version: kind.version, method: name });
        target.remember(index, method);
        self.targets.resize(kind.methods.len(), None);
        self.targets[method].insert(target).clone()
    }

    pub fn watch(&mut self, side: Side, signal: Weak<Signal>) {
        self.watchers.retain(|(_, signal)| signal.strong_count() > 0);
        self.watchers.push((side, signal));
    }

    pub fn close_watchers(&mut self) {
        self.watchers.drain(..).filter_map(|(_, signal)| signal.upgrade()).for_each(|signal| signal.close());
    }

    /// One copy has changed, or may have.
    #[inline]
    pub fn announce(&mut self, side: Side) {
        self.is_unaudited = true;
        if !self.watchers.is_empty() {
            self.watchers.retain(|(watched, signal)| {
                let signal = signal.upgrade();
                signal.iter().filter(|_| *watched == side).for_each(|signal| signal.notify());
                signal.is_some()
            });
        }
    }
}
