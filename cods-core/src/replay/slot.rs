//! One object's place in a space: its two copies, and what is known about them.

use std::sync::{Arc, Weak};

use super::shortcut::Shortcut;
use super::tally::Tallies;
use crate::format::objects::{ObjectNumber, Saved};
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum HeadState {
    /// What it should.
    #[default]
    Current,
    /// Anything.
    Stale,
    /// The same as the base: a replay can start from it.
    Rewound,
    /// What the running replay has got to.
    Replaying,
}

/// What is so of a slot or not, whatever else is.
#[derive(Clone, Copy, Debug)]
pub(super) enum Mark {
    /// It has changed since it was last checked to survive serialization.
    Unaudited,
    /// Its state has been through serialization.
    Decoded,
    /// A hint has put an operation on its head out of order.
    Reordered,
    /// A job has its base.
    Lent,
    /// Final operations wait until some job has returned a base.
    Deferred,
}

/// An object that has been decoded.
pub(super) struct Live {
    kind: &'static Kind,
    /// By `Side`. One is absent only while a transaction, a view or a job has it.
    copies: [Option<Box<dyn State>>; 2],
}

impl Live {
    pub fn kind(&self) -> &'static Kind {
        self.kind
    }

    pub fn get(&self, side: Side) -> &dyn State {
        self.copies[side as usize].as_deref().expect("the copy is not lent")
    }

    #[inline]
    pub fn get_mut(&mut self, side: Side) -> &mut dyn State {
        self.copies[side as usize].as_deref_mut().expect("the copy is not lent")
    }

    pub fn lend(&mut self, side: Side) -> Box<dyn State> {
        self.copies[side as usize].take().expect("a copy is lent once at a time")
    }

    pub fn put(&mut self, side: Side, state: Box<dyn State>) {
        self.copies[side as usize] = Some(state);
    }
}

enum Contents {
    /// Not decoded yet, perhaps for want of the type with this name. `None` in a slot that is free.
    Dormant(Option<Box<(Arc<str>, Saved)>>),
    Live(Live),
}

/// What only an object that is in use needs.
#[derive(Default)]
pub(super) struct Activity {
    /// Its tentative operations.
    pub tallies: Tallies,
    pub shortcut: Shortcut,
    /// How often its base has been copied.
    pub copies: u32,
    watchers: Vec<(Side, Weak<Signal>)>,
    /// By method, made on first use.
    targets: Vec<Option<Arc<Target>>>,
    /// If it woke during a halt, this is the base to store and pass on, and not the live one.
    woke_from: Option<Box<Saved>>,
}

impl Activity {
    pub fn watch(&mut self, side: Side, signal: Weak<Signal>) {
        self.watchers.retain(|(_, signal)| signal.strong_count() > 0);
        self.watchers.push((side, signal));
    }

    pub fn close_watchers(&mut self) {
        self.watchers.drain(..).filter_map(|(_, signal)| signal.upgrade()).for_each(|signal| signal.close());
    }

    /// Drops what nobody uses. Returns whether nothing is left.
    fn tidy(&mut self) -> bool {
        self.watchers.retain(|(_, signal)| signal.strong_count() > 0);
        for target in &mut self.targets {
            target.take_if(|target| Arc::strong_count(target) == 1);
        }
        self.tallies.count() == 0
            && self.shortcut.is_unused()
            && self.watchers.is_empty()
            && self.woke_from.is_none()
            && self.targets.iter().all(Option::is_none)
    }
}

/// Whoever keeps a slot's index keeps its [name](Self::name) too, and the slot is not freed until all have let
/// go of that. So a slot outlives snapshots and deletions: only its contents are replaced.
///
/// There may be millions, so it is small.
pub(super) struct Slot {
    name: Arc<str>,
    contents: Contents,
    activity: Option<Box<Activity>>,
    number: ObjectNumber,
    /// About how many bytes it was last written in, or zero.
    size: u32,
    head: HeadState,
    /// By `Side`, whether an update has reached the object since it was last deleted.
    exists: [bool; 2],
    marks: u8,
}

/// Looking at it.
impl Slot {
    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    pub fn key(&self) -> ObjectKey {
        ObjectKey { kind: self.shared_kind_name().cloned().unwrap_or_default(), name: self.name.clone() }
    }

    pub fn kind_name(&self) -> &str {
        self.shared_kind_name().map_or("", |name| name)
    }

    fn shared_kind_name(&self) -> Option<&Arc<str>> {
        match &self.contents {
            Contents::Live(live) => Some(&live.kind.name),
            Contents::Dormant(dormant) => Some(&dormant.as_ref()?.0),
        }
    }

    pub fn is_free(&self) -> bool {
        matches!(self.contents, Contents::Dormant(None))
    }

    pub fn live(&self) -> Option<&Live> {
        if let Contents::Live(live) = &self.contents { Some(live) } else { None }
    }

    /// What to store and pass on, unless that is the live base.
    pub fn saved(&self) -> Option<&Saved> {
        match &self.contents {
            Contents::Dormant(dormant) => Some(&dormant.as_ref()?.1),
            Contents::Live(_) => self.activity.as_ref()?.woke_from.as_deref(),
        }
    }

    /// A dormant object has no head that could be wrong.
    pub fn head(&self) -> HeadState {
        self.head
    }

    pub fn tallies(&self) -> &Tallies {
        self.activity.as_ref().map_or(&Tallies::NONE, |activity| &activity.tallies)
    }

    /// A dormant object is taken to exist if any update has reached it.
    pub fn exists(&self, side: Side) -> bool {
        self.exists[side as usize]
    }

    /// Whether it exists, as far as can be told without a replay.
    pub fn seems_to_exist(&self) -> bool {
        match self.live() {
            Some(_) if self.head == HeadState::Current => self.exists(Side::Head),
            _ => self.exists(Side::Base) || self.tallies().count() > 0,
        }
    }

    /// Whether a snapshot needs it.
    pub fn is_stored(&self) -> bool {
        self.saved()
            .map_or(self.exists(Side::Base), |saved| saved.state.is_some() || !saved.operations.is_empty())
    }

    pub fn size(&self) -> usize {
        self.size as usize
    }

    pub fn is(&self, mark: Mark) -> bool {
        self.marks & 1 << mark as u8 != 0
    }

    /// Whether its base is away, or has to wait for one that is.
    pub fn is_lagging(&self) -> bool {
        self.is(Mark::Lent) || self.is(Mark::Deferred)
    }

    /// Whether its base can be read as it is.
    pub fn is_settled(&self) -> bool {
        !self.is_lagging() && self.activity.as_ref().is_none_or(|activity| !activity.shortcut.has_skipped())
    }
}

impl Slot {
    pub fn free() -> Self {
        let (name, activity, number, size, head, exists, marks) = Default::default();
        Self { name, contents: Contents::Dormant(None), activity, number, size, head, exists, marks }
    }

    pub fn new(ObjectKey { kind, name }: ObjectKey) -> Self {
        Self { name, contents: Contents::Dormant(Some(Box::new((kind, Saved::default())))), ..Self::free() }
    }

    pub fn live_mut(&mut self) -> Option<&mut Live> {
        if let Contents::Live(live) = &mut self.contents { Some(live) } else { None }
    }

    pub fn activity(&mut self) -> Option<&mut Activity> {
        self.activity.as_deref_mut()
    }

    /// Only [`Slots`](super::slots::Slots) calls it, since that lists the slots that have one.
    pub fn activate(&mut self, on_first_use: impl FnOnce()) -> &mut Activity {
        self.activity.get_or_insert_with(|| {
            on_first_use();
            Box::default()
        })
    }

    /// Drops what nobody uses. Returns whether the slot needs its activity no more. One for an object that
    /// does not exist needs it for as long as `others` are not the only ones to hold its name.
    pub fn deactivate(&mut self, others: usize) -> bool {
        let is_idle = self.activity().is_none_or(Activity::tidy) && !self.is_lagging();
        let is_held = Arc::strong_count(&self.name) > 1 + others;
        let is_done = is_idle && if self.seems_to_exist() { self.exists(Side::Base) } else { !is_held };
        self.activity.take_if(|_| is_done);
        is_done
    }

    /// Only the table calls it, since that lists the heads that are not current.
    pub fn set_head(&mut self, head: HeadState) {
        self.head = head;
        self.activity().into_iter().for_each(|activity| activity.shortcut.drop_copy());
    }

    pub fn set_exists(&mut self, side: Side, exists: bool) {
        self.exists[side as usize] = exists;
    }

    pub fn set(&mut self, mark: Mark, is_set: bool) {
        self.marks = self.marks & !(1 << mark as u8) | u8::from(is_set) << mark as u8;
    }

    pub fn set_size(&mut self, size: usize) {
        self.size = u32::try_from(size.max(1)).unwrap_or(u32::MAX);
    }

    /// The number under which the store has its base.
    pub fn number_mut(&mut self) -> &mut ObjectNumber {
        &mut self.number
    }

    /// A hint has spared a replay.
    #[inline]
    pub fn note_reordering(&mut self) {
        self.set(Mark::Reordered, true);
        self.activity().into_iter().for_each(|activity| activity.shortcut.interrupt());
    }

    /// Frees the head, so that a large state never exists three times. [`rewind`](Self::rewind) must follow.
    pub fn drop_head(&mut self) {
        self.live_mut().into_iter().for_each(|live| live.copies[Side::Head as usize] = None);
    }

    /// Gives the head a copy of the base.
    pub fn rewind(&mut self) {
        self.live_mut().into_iter().for_each(|live| live.put(Side::Head, live.get(Side::Base).duplicate()));
        self.set_exists(Side::Head, self.exists(Side::Base));
        self.set(Mark::Reordered, false);
    }

    /// Takes a dormant object's contents, to wake it or to [`restore`](Self::restore) them.
    pub fn take_saved(&mut self) -> Saved {
        match &mut self.contents {
            Contents::Dormant(Some(dormant)) => std::mem::take(&mut dormant.1),
            _ => Saved::default(),
        }
    }

    pub fn restore(&mut self, saved: Saved) {
        self.set_size(saved.size());
        self.contents = Contents::Dormant(Some(Box::new((self.key().kind, saved))));
        (self.exists, self.head) = ([self.is_stored(); 2], HeadState::Current);
    }

    /// `base` is what `saved` stands for. With `keeps_saved`, that is still what is stored, and the slot must
    /// have its activity.
    pub fn wake(
        &mut self,
        kind: &'static Kind,
        (base, exists): (Box<dyn State>, bool),
        saved: Saved,
        keeps_saved: bool,
    ) {
        self.set(Mark::Unaudited, !saved.operations.is_empty());
        self.set(Mark::Decoded, saved.state.is_some());
        // What is stored must not need old methods, or an old version's `migrate`, for ever.
        let is_migrated = saved.state.as_ref().is_some_and(|(version, _)| *version != kind.version);
        if is_migrated || !saved.operations.is_empty() {
            self.number = ObjectNumber::default();
        }
        self.size = if saved.state.is_some() { self.size } else { 0 };
        match self.activity().filter(|_| keeps_saved) {
            Some(activity) => activity.woke_from = Some(Box::new(saved)),
            None => drop(saved),
        }
        self.contents = Contents::Live(Live { kind, copies: [Some(base.duplicate()), Some(base)] });
        self.exists = [exists; 2];
    }

    /// Makes it dormant again, if it has kept what it woke from.
    pub fn undo_waking(&mut self) {
        if let Some(saved) = self.activity().and_then(|activity| activity.woke_from.take()) {
            self.restore(*saved);
        }
    }

    /// Keeps a final operation that cannot run yet. The slot must have its activity.
    pub fn keep(&mut self, operation: Operation) {
        (self.exists[Side::Base as usize], self.number) = (true, ObjectNumber::default());
        self.set_size(self.size() + operation.payload().len());
        match (&mut self.contents, &mut self.activity) {
            (Contents::Dormant(Some(dormant)), _) => dormant.1.operations.push(operation),
            (_, Some(activity)) => activity.woke_from.get_or_insert_default().operations.push(operation),
            (_, None) => {}
        }
    }

    /// A final operation is about to change the base, now or later.
    #[inline]
    pub fn note_written(&mut self) {
        // The head has just run it too, and has nothing to replay.
        if self.head == HeadState::Rewound && self.tallies().count() == 0 {
            self.head = HeadState::Current;
        }
        self.number = ObjectNumber::default();
        self.announce(Side::Base);
    }

    /// Empties it for a snapshot, keeping what belongs to this node's callers.
    pub fn reset(&mut self) {
        let mut activity = self.activity.take();
        if let Some(old) = &mut activity {
            let (watchers, targets) = (std::mem::take(&mut old.watchers), std::mem::take(&mut old.targets));
            **old = Activity { watchers, targets, ..Activity::default() };
        }
        *self = Self { activity, ..Self::new(self.key()) };
        self.announce(Side::Base);
        self.announce(Side::Head);
    }

    /// The target of one of its methods, if it has been made.
    pub fn target(&self, method: usize) -> Option<Arc<Target>> {
        self.activity.as_ref()?.targets.get(method)?.clone()
    }

    /// `index` is the slot's own, which must have its activity.
    #[cold]
    pub fn new_target(&mut self, index: usize, kind: &Kind, method: usize) -> Arc<Target> {
        let (object, name) = (self.key(), kind.methods[method].name.into());
        let target = Target::new(Action::Method { object, version: kind.version, method: name });
        target.remember(index, method, &self.name);
        if let Some(activity) = self.activity() {
            activity.targets.resize(kind.methods.len(), None);
            activity.targets[method] = Some(target.clone());
        }
        target
    }

    /// One copy has changed, or may have.
    #[inline]
    pub fn announce(&mut self, side: Side) {
        self.set(Mark::Unaudited, true);
        if let Some(activity) = self.activity().filter(|activity| !activity.watchers.is_empty()) {
            activity.watchers.retain(|(watched, signal)| {
                let signal = signal.upgrade();
                signal.iter().filter(|_| *watched == side).for_each(|signal| signal.notify());
                signal.is_some()
            });
        }
    }
}
