//! The replay log: each object's base, the tentative operations since, and the heads that queries read.
//!
//! Every object exists twice. Its *base* has run the final operations; its *head* has run the
//! tentative ones too. An operation reaches a base only after a head has shown that it succeeds
//! there, so a base is never left half changed, and a copy of it undoes any failure.
//!
//! An operation that comes in order runs once on each copy, and nothing is cloned. A late one only
//! marks its object; the next reader replays once for all that came in between.

mod audit;
mod bases;
mod claims;
mod divergence;
mod exceptions;
mod finals;
mod heads;
mod health;
mod hints;
mod image;
mod lag;
mod loan;
mod outcome;
mod rerun;
mod shortcut;
mod slack;
mod slot;
mod slots;
mod source;
mod subscribers;
mod table;
mod tally;
mod tentative;
#[cfg(test)]
mod tests;
mod types;
mod viewing;
mod waking;

use std::borrow::Cow;
use std::fmt;
use std::ops::Bound;
use std::sync::{Arc, Weak};
use std::time::Duration;

use self::audit::Audit;
pub(crate) use self::claims::{Claim, Claims};
use self::divergence::{DivergenceCheck, Peer};
pub(crate) use self::exceptions::{Exception, Exceptions};
use self::finals::Finals;
use self::heads::{Heads, Tried};
pub(crate) use self::health::{Halt, Health, PauseCause};
pub(crate) use self::image::{Captured, ObjectWriter, Objects, Obstacle, Selection};
use self::lag::Awaited;
use self::outcome::{KeptResult, NoEffect};
use self::slot::HeadState;
pub(crate) use self::slot::Side;
use self::subscribers::Subscribers;
pub(crate) use self::subscribers::{RawEffect, RawEvent};
use self::table::Table;
pub(crate) use self::types::Types;
use crate::error::{Error, Result};
use crate::format::list::OpList;
use crate::format::objects::StoredObject;
use crate::format::report::Digests;
use crate::format::snapshot::{Image, StoredLog};
use crate::format::{MAX_COUNT, Malformed};
use crate::history::{Ending, Record, Recorder, Seen, Strength};
use crate::host::crashes::CrashWatch;
use crate::host::files::Files;
use crate::id::{OpId, Timestamp, WriterId};
use crate::limits::Scale;
use crate::operation::order::Order;
use crate::operation::{Action, Operation, Target};
use crate::spec::kind::{Kind, State};
use crate::spec::run::Failure;
use crate::spec::sink::ResultSink;
use crate::spec::tx::Touch;
use crate::spec::view::{Transcript, View};
use crate::status::ProblemKind;
use crate::sync::feed::Feed;
use crate::sync::job::Job;
use crate::sync::signal::Signal;

/// Slots in use that one tick looks at, to free what they no longer need.
const SLOTS_PER_TICK: usize = 8192;

/// The objects of a space, as a [`Criterion`](crate::Criterion) drives them.
///
/// Operations are *final* or *tentative*. Queries see the final ones in the order in which they
/// were made final, and then the tentative ones in timestamp order. Give a log each writer's
/// operations in the order they were delivered; giving one twice changes nothing.
pub struct Log {
    me: WriterId,
    table: Table,
    heads: Heads,
    finals: Finals,
    /// Operations made final during a halt, which have not been folded.
    held: Vec<Operation>,
    claims: Claims,
    divergence: DivergenceCheck,
    audit: Audit,
    is_watched: bool,
    subscribers: Subscribers,
    /// Every replica folds in the same order, and never takes that back.
    has_one_order: bool,
    recorder: Option<Recorder>,
}

impl Log {
    /// This node's writer id.
    pub fn me(&self) -> WriterId {
        self.me
    }

    /// Whether an operation that comes after this one in timestamp order is final already.
    pub fn is_late(&self, operation: &Operation) -> bool {
        operation.rank() < self.finals.frontier()
    }

    /// Adds an operation as tentative, at its place in timestamp order.
    #[inline]
    pub fn insert(&mut self, operation: &Operation) {
        self.heads.insert(&mut self.table, operation);
    }

    /// Makes an operation final: it comes after the final ones and before all tentative ones. The
    /// same writer's earlier operations become final first.
    pub fn apply(&mut self, operation: &Operation) {
        let queue = self.heads.queue(operation.writer());
        while operation.place().seq > self.heads.tentative().folded(queue) {
            let tentative = self.heads.tentative();
            if self.health().is_halted() {
                return self.held.push(operation.clone());
            } else if tentative.front(queue).is_none() {
                self.fold_new(queue, operation);
            } else {
                self.fold_front(queue, tentative.first().is_some_and(|(_, first)| first == queue));
            }
        }
    }

    /// Makes the tentative operations up to this timestamp final, in their order.
    pub fn apply_through(&mut self, timestamp: Timestamp) {
        while let Some((_, queue)) = self.heads.tentative().first().filter(|(first, _)| first.0 <= timestamp)
        {
            if self.health().is_halted() {
                let due = self.heads.tentative().operations();
                return self
                    .held
                    .extend(due.take_while(|operation| operation.timestamp() <= timestamp).cloned());
            }
            self.fold_front(queue, true);
        }
    }
}

/// Folding: running an operation on the bases, and telling its caller.
impl Log {
    fn fold_new(&mut self, queue: usize, operation: &Operation) {
        let stand_in = self.table.exceptions().stand_in(operation);
        let (operation, mut kept) = (stand_in.as_ref().unwrap_or(operation), KeptResult::default());
        // The head has only final operations now, so its result is the final one.
        let mut sink = self
            .claims
            .peek(operation.place())
            .map_or_else(ResultSink::default, |claim| kept.sink_for(claim));
        let Some(tried) = self.heads.try_new(&mut self.table, operation, &mut sink) else { return };
        if let Some(claim) = self.claims.take(operation.place()) {
            self.answer(self.awaited(claim, operation, kept), &tried);
        }
        self.fold(queue, Cow::Borrowed(operation), tried);
    }

    #[inline(always)]
    fn fold_front(&mut self, queue: usize, is_first: bool) {
        if let Some((operation, tried)) = self.heads.take_front(&mut self.table, queue, is_first) {
            match self.claims.take(operation.place()) {
                Some(claim) => self.fold_claimed(queue, operation, tried, claim),
                None => self.fold(queue, Cow::Owned(operation), tried),
            }
        }
    }

    #[inline(always)]
    fn fold(&mut self, queue: usize, operation: Cow<'_, Operation>, tried: Tried) {
        let counts = self.note_final(queue, &operation);
        if let Tried::Effective(touches) = tried {
            self.publish(&operation, &touches);
            bases::fold(&mut self.table, operation, &touches);
        }
        if counts {
            self.divergence.note_fold(&mut self.table, &self.finals);
        }
    }

    fn publish(&mut self, operation: &Operation, touches: &[Touch]) {
        if !self.subscribers.is_empty() {
            self.subscribers.publish(&self.table, operation, touches);
        }
    }

    /// Returns whether it counts in the sequence.
    #[inline(always)]
    fn note_final(&mut self, queue: usize, operation: &Operation) -> bool {
        self.heads.note_final(queue, operation.place().seq);
        let (before, counts) = (self.finals.hash(), self.finals.push(operation));
        if let Some(recorder) = self.recorder.as_ref().filter(|_| counts) {
            recorder.note(
                Strength::Both,
                Record::Folded { before, operation: operation.id(), after: self.finals.hash() },
            );
        }
        counts
    }

    #[inline(never)]
    fn fold_claimed(&mut self, queue: usize, operation: Operation, mut tried: Tried, claim: Claim) {
        let mut awaited = self.awaited(claim, &operation, KeptResult::default());
        let counts = self.note_final(queue, &operation);
        if let Tried::Ineffective(no_effect) = &mut tried
            && let NoEffect::Declined(kept) = &mut **no_effect
        {
            awaited.kept = std::mem::take(kept);
        }
        match &tried {
            Tried::Effective(touches) => {
                self.publish(&operation, touches);
                bases::fold_slowly(&mut self.table, operation, touches, Some(awaited.into()))
            }
            Tried::Ineffective(_) => self.answer(awaited, &tried),
        }
        // Results are confirmed in order.
        if self.claims.needs_confirmation() && !self.table.lag().has_answered() && !self.table.lag().is_none()
        {
            bases::settle_all(&mut self.table);
        }
        self.answer_waiting();
        if counts {
            self.divergence.note_fold(&mut self.table, &self.finals);
        }
    }

    /// For an operation that is about to become final.
    fn awaited(&self, claim: Claim, operation: &Operation, kept: KeptResult) -> Awaited {
        Awaited {
            seen: claim.call.map(|_| self.seen(Side::Base)),
            claim,
            timestamp: operation.timestamp(),
            kept,
        }
    }

    /// Tells the callers whose operations have run on the bases.
    #[inline]
    fn answer_waiting(&mut self) {
        if self.table.lag().has_answered() {
            for awaited in self.table.lag_mut().take_answered() {
                self.answer(awaited, &Tried::Effective(Box::default()));
            }
        }
    }

    fn answer(&mut self, Awaited { claim, timestamp, seen, kept }: Awaited, tried: &Tried) {
        let is_void = self.table.exceptions().is_void_id(claim.id);
        // A transaction that could not get an object has returned, but with a stand-in for it.
        let has_panicked =
            matches!(tried, Tried::Ineffective(no_effect) if matches!(**no_effect, NoEffect::Panicked(_)));
        let kept = if has_panicked { KeptResult::default() } else { kept };
        if let (Some(recorder), Some((call, seen))) = (&self.recorder, claim.call.zip(seen)) {
            let ending = match kept.result {
                Some(_) => Ending::Returned(kept.description, seen),
                None if is_void => Ending::Void,
                None => Ending::Panicked(seen),
            };
            recorder.note(Strength::Strong, Record::Ended(call, ending));
        }
        let result = kept.result.ok_or_else(|| match tried {
            Tried::Ineffective(no_effect) if let NoEffect::Panicked(message) = &**no_effect => {
                Error::panicked(message)
            }
            _ if is_void => Error::voided(claim.id),
            _ => Error::ResultLost { id: claim.id },
        });
        self.claims.deliver(claim, timestamp, result);
    }

    /// Folds what a halt, or an image, has held back.
    pub(crate) fn resume(&mut self) {
        std::mem::take(&mut self.held).iter().for_each(|operation| self.apply(operation));
    }
}

/// Serving calls.
impl Log {
    pub(crate) fn new(
        order: Order,
        me: WriterId,
        recorder: Option<Recorder>,
        crash_watch: Option<CrashWatch>,
        scale: Scale,
    ) -> Self {
        Self {
            me,
            table: Table::new(crash_watch, scale),
            heads: Heads::default(),
            finals: Finals::default(),
            held: Vec::new(),
            claims: Claims::new(order == Order::Corrected),
            divergence: DivergenceCheck::new(order.converges()),
            audit: Audit::default(),
            is_watched: false,
            subscribers: Subscribers::default(),
            has_one_order: matches!(order, Order::Timestamp | Order::Commit),
            recorder,
        }
    }

    pub(crate) fn set_me(&mut self, me: WriterId) {
        self.me = me;
    }

    pub(crate) fn claims(&self) -> &Claims {
        &self.claims
    }

    pub(crate) fn claims_mut(&mut self) -> &mut Claims {
        &mut self.claims
    }

    pub(crate) fn types(&self) -> &Types {
        self.table.types()
    }

    pub(crate) fn types_mut(&mut self) -> &mut Types {
        self.table.types_mut()
    }

    /// The slot of an object, whose type is known from now on. It lasts while the name that comes with it is held.
    pub(crate) fn connect(&mut self, kind: &'static Kind, name: &str) -> Result<(usize, Arc<str>), Failure> {
        self.table.connect(kind, name).map(|slot| (slot, self.table[slot].name().clone()))
    }

    /// The target of one method of a connected object.
    #[inline]
    pub(crate) fn target(&mut self, slot: usize, kind: &Kind, method: usize) -> Arc<Target> {
        self.table[slot].target(method).unwrap_or_else(|| {
            self.table.activity(slot);
            self.table[slot].new_target(slot, kind, method)
        })
    }

    /// Runs this node's new operation last of all, and keeps it as tentative if it succeeds.
    #[inline]
    pub(crate) fn attempt(
        &mut self,
        operation: &Operation,
        sink: &mut ResultSink<'_>,
    ) -> Result<(), Failure> {
        self.heads.attempt(&mut self.table, operation, sink)
    }

    /// One copy of an object, up to date.
    #[inline]
    pub(crate) fn state(&mut self, slot: usize, side: Side) -> Result<&mut dyn State> {
        self.table.wake(slot);
        let side = if side == Side::Head { side } else { self.final_side(slot) };
        if side == Side::Head {
            self.heads.freshen(&mut self.table, slot);
        }
        if self.table[slot].live().is_none() || self.health().damage().is_some() {
            let reason =
                self.health().pause_reason().map_or("the object's type is not known", String::as_str);
            return Err(Error::paused(reason));
        }
        Ok(self.table[slot].live_mut().expect("it is live").get_mut(side))
    }

    /// The copy of an object that has the final operations and no others.
    #[inline(never)]
    fn final_side(&mut self, slot: usize) -> Side {
        let (found, has_spanning) = (&self.table[slot], self.heads.tentative().has_spanning());
        if found.is_lagging()
            && found.head() == HeadState::Current
            && found.tallies().count() == 0
            && !has_spanning
        {
            return Side::Head;
        }
        bases::settle(&mut self.table, slot);
        self.answer_waiting();
        Side::Base
    }

    pub(crate) fn seen(&self, side: Side) -> Seen {
        let tentative = (side == Side::Head).then(|| self.heads.tentative().operations());
        let updates =
            tentative.into_iter().flatten().filter(|operation| *operation.action() != Action::Barrier);
        Seen { prefix: self.finals.hash(), tentative: updates.map(Operation::id).collect() }
    }

    pub(crate) fn is_final(&self, place: OpId) -> bool {
        self.heads.tentative().is_final(place)
    }

    pub(crate) fn watch(&mut self, slot: usize, side: Side, signal: Weak<Signal>) {
        self.is_watched = true;
        self.table.activity(slot).watch(side, signal);
    }

    /// Watches all objects of a type, which is known from now on.
    pub(crate) fn watch_type(&mut self, kind: &'static Kind, signal: Weak<Signal>) -> Result<(), Failure> {
        self.is_watched = true;
        self.table.types_mut().bind(kind).map(|()| self.table.watch(kind, signal))
    }

    /// Feeds the events of a type, which is known from now on.
    pub(crate) fn subscribe(
        &mut self,
        kind: &'static Kind,
        feed: Weak<Feed<RawEvent>>,
    ) -> Result<(), Failure> {
        self.table.types_mut().bind(kind).map(|()| self.subscribers.add(kind, feed))
    }

    /// Shows the heads to a closure. The inner error is its panic.
    pub(crate) fn view<R>(
        &mut self,
        is_recorded: bool,
        look: impl FnOnce(&View<'_>) -> R,
    ) -> Result<(Result<R>, Transcript)> {
        viewing::view((&mut self.table, &mut self.heads), is_recorded, look)
    }

    /// Runs the replay that the next reader would. Only that finds a late operation which cannot be run.
    pub(crate) fn refresh(&mut self) {
        self.heads.refresh(&mut self.table);
    }

    /// Tells callers of results that have come, and watchers of changes that only a replay reveals. Frees what
    /// slots do not need.
    #[inline]
    pub(crate) fn tidy(&mut self) {
        if self.is_watched && self.heads.tentative().has_spanning() {
            self.heads.refresh(&mut self.table);
        }
        if let owed @ 1.. = self.table.take_owed(0) {
            bases::tidy(&mut self.table, owed, false);
        }
        self.answer_waiting();
    }

    /// Ends all claims and watches.
    pub(crate) fn abandon(&mut self, reason: &str) {
        self.answer_waiting();
        for Awaited { claim, .. } in self.table.lag_mut().take_unanswered() {
            claim.ticket.resolve(Err(Error::ResultLost { id: claim.id }));
        }
        self.claims.abandon(reason);
        self.subscribers.close();
        self.table.watchers().for_each(|signal| signal.close());
        self.table.slots().active().into_iter().for_each(|slot| self.table.activity(slot).close_watchers());
    }
}

/// Choosing objects to sweep. One counts as left alone after `idle_after` reviews without an edit.
impl Log {
    pub(crate) fn has_slack(&self) -> bool {
        !self.table.slack().is_empty()
    }

    /// Returns whether a later review may find more.
    pub(crate) fn review_slack(&mut self, idle_after: u32) -> bool {
        let (slack, slots) = self.table.slack_mut();
        slack.review(slots, idle_after);
        slack.is_ageing(idle_after)
    }

    /// A member whose `turn` is later lets a busy object gather more.
    pub(crate) fn due_for_sweep(&self, (idle_after, turn): (u32, usize), clock: Timestamp) -> Vec<usize> {
        self.table.slack().due(self.table.slots(), (idle_after, clock.0), |bytes| {
            self.table.scale().threshold(bytes) * (2 + turn) / 2
        })
    }

    /// Gives the object's type, if it is live.
    pub(crate) fn begin_sweep(&mut self, slot: usize) -> Option<&'static Kind> {
        let kind = self.table.slots().get(slot)?.live().map(|live| live.kind());
        self.table.slack_mut().0.forget(slot);
        kind
    }
}

/// Halting, and going on.
impl Log {
    pub(crate) fn health(&self) -> &Health {
        self.table.health()
    }

    pub(crate) fn pause(&mut self, reason: String) {
        self.table.health_mut().pause(reason);
    }

    /// Goes on after [`Halt::Incomplete`], once the image has been set aside.
    pub(crate) fn continue_incomplete(&mut self) {
        self.table.health_mut().set_aside();
        self.resume();
    }

    /// Returns whether they are new. Then [`reconsider`](Self::reconsider), or load an image.
    pub(crate) fn set_exceptions(&mut self, exceptions: Exceptions) -> bool {
        if *self.table.exceptions() != exceptions {
            bases::recall_all(&mut self.table);
        }
        self.table.set_exceptions(exceptions)
    }

    /// Ends a pause at an operation, and tries all that is not final again.
    pub(crate) fn reconsider(&mut self) {
        if self.table.health_mut().unpause() {
            bases::recall_all(&mut self.table);
            self.table.slots().active().into_iter().for_each(|slot| self.table[slot].undo_waking());
        }
        self.heads.reinsert_all(&mut self.table);
        self.resume();
    }

    /// Whether the effect of the operation is in a base for good. `place` is its own, if that is known.
    pub(crate) fn has_applied(&self, id: OpId, place: Option<OpId>) -> bool {
        let is_paused = self.health().pause_reason().is_some() && !self.health().is_set_aside();
        let dormant =
            self.table.slots().iter().map(|(_, slot)| slot).filter(|slot| slot.live().is_none() || is_paused);
        let mut waiting = (dormant.flat_map(|slot| slot.saved()).flat_map(|saved| &saved.operations))
            .chain(&self.held)
            .chain(self.heads.tentative().entries().map(|entry| &entry.operation));
        place.is_none_or(|place| self.is_final(place)) && waiting.all(|operation| operation.id() != id)
    }
}

/// Images, checks and figures.
impl Log {
    /// All but the criterion's state and the objects. From now on no base lacks an operation.
    pub(crate) fn stored(&mut self) -> Result<StoredLog, String> {
        bases::settle_all(&mut self.table);
        self.health().damage().cloned().map_or(Ok(()), Err)?;
        Ok(StoredLog {
            criterion: Vec::new(),
            folded: self.heads.tentative().last_finals().collect(),
            count: self.finals.count(),
            sequence: self.finals.hash(),
            frontier: self.finals.frontier(),
            tentative: self.heads.tentative().operations().cloned().collect(),
            held: OpList(self.held.clone()),
        })
    }

    /// Whether no job has a base, and none has yet to catch up after one.
    pub(crate) fn can_lend(&self) -> bool {
        self.table.lag().is_none()
    }

    /// Lends the selected objects. Unless that is none, [`stored`](Self::stored) has to come first.
    pub(crate) fn objects(&mut self, select: Selection<'_>) -> Objects {
        Objects::of_table(&mut self.table, select)
    }

    /// All objects, at once. [`stored`](Self::stored) has to come first.
    pub(crate) fn encode_objects(&mut self) -> Result<Vec<StoredObject>, String> {
        bases::recall_all(&mut self.table);
        image::encode(&self.table)
    }

    /// Takes back the bases that a job is done with.
    pub(crate) fn end_loan(&mut self) {
        bases::tend(&mut self.table);
    }

    /// Replaces the contents by an image's. Then [`resume`](Self::resume). The image may have forgotten the writers
    /// of operations that `is_retired` picks.
    pub(crate) fn load(&mut self, image: &Image, is_retired: impl Fn(OpId) -> bool) -> Result<(), Malformed> {
        let Image { log, objects } = image;
        if log.count > MAX_COUNT {
            return Err("a count is out of range".into());
        }
        if self.table.lag().has_unanswered() {
            bases::settle_all(&mut self.table);
        }
        self.answer_waiting();
        let reached = (self.finals.count(), self.heads.tentative().last_finals());
        self.subscribers.note_load(reached, (log.count, &log.folded), self.has_one_order);
        self.table.load(objects);
        self.heads.reset(&log.folded);
        (self.audit, self.finals) =
            (Audit::default(), Finals::restore(log.count, log.sequence, log.frontier));
        let tentative = self.heads.tentative();
        let is_forgotten = |place: OpId| tentative.queue_of(place.writer).is_none() && is_retired(place);
        self.claims.drop_folded(|place| tentative.is_final(place) || is_forgotten(place));
        log.tentative.0.iter().for_each(|operation| self.insert(operation));
        self.held.clone_from(&log.held.0);
        Ok(())
    }

    /// How many writers it keeps track of.
    pub(crate) fn writer_count(&self) -> usize {
        self.heads.tentative().writer_count()
    }

    /// Forgets the writers whose last final operation `is_retired` picks.
    pub(crate) fn forget_writers(&mut self, is_retired: impl Fn(OpId) -> bool) {
        if self.held.is_empty() {
            let lasts = self.heads.tentative().last_finals().filter(|last| is_retired(*last));
            lasts.for_each(|last| self.subscribers.note_retired(last));
            self.heads.forget_writers(is_retired);
        }
    }

    /// Goes on with the checks that run in the background.
    pub(crate) fn tick(
        &mut self,
        now: Duration,
        files: impl FnOnce() -> Option<Arc<dyn Files>>,
        jobs: &mut Vec<Job>,
    ) {
        bases::tend(&mut self.table);
        let owed = self.table.take_owed(SLOTS_PER_TICK);
        bases::tidy(&mut self.table, owed, true);
        jobs.extend(self.divergence.tick(&mut self.table, &self.finals, now));
        if self.audit.is_due(&self.table, now) {
            self.heads.redo_overwrites(&mut self.table);
            jobs.extend(self.audit.advance(&mut self.table, files(), now));
        }
    }

    /// The latest digests, with a number that grows with each round.
    pub(crate) fn digests(&self) -> Option<(u64, &Digests)> {
        self.divergence.latest()
    }

    pub(crate) fn compare_digests(&mut self, writer: WriterId, name: String, digests: Digests) {
        self.divergence.receive(&self.table, Peer { writer, name }, digests);
    }

    /// What those checks have found.
    pub(crate) fn problems(&self) -> impl Iterator<Item = (ProblemKind, String)> {
        let unreadable = self.audit.findings().chain(self.types().replaced_defaults());
        let diverged = self.divergence.findings().map(|message| (ProblemKind::Diverged, message));
        unreadable.map(|message| (ProblemKind::Unreadable, message)).chain(diverged)
    }

    pub(crate) fn object_count(&self) -> usize {
        self.table.slots().object_count()
    }

    /// The types that have data here, and that this program does not know.
    pub(crate) fn unused_kinds(&self) -> Vec<&str> {
        let is_unknown = |name: &&str| self.types().get(name).or_else(|| Kind::registered(name)).is_none();
        self.table.slots().kinds().filter(is_unknown).filter(|name| self.has_objects_of(name)).collect()
    }

    /// Whether an object of the type with this name has been updated.
    pub(crate) fn has_objects_of(&self, kind: &str) -> bool {
        self.table.slots().named(kind, Bound::Unbounded).any(|slot| self.table[slot].seems_to_exist())
    }

    pub(crate) fn tentative_count(&self) -> usize {
        self.heads.tentative().count()
    }

    /// Operations run again in replays.
    pub(crate) fn replayed(&self) -> u64 {
        self.heads.replayed()
    }

    pub(crate) fn dormant_bytes(&self) -> usize {
        self.table.dormant_bytes()
    }

    /// The size of the objects that have been deleted since this was last set to zero.
    pub(crate) fn deleted_bytes(&mut self) -> &mut usize {
        self.table.deleted_bytes()
    }

    /// What copies and replays have cost since this was last asked, by estimate.
    #[inline]
    pub(crate) fn take_spent(&mut self) -> Option<Duration> {
        Some(self.table.take_spent()).filter(|spent| *spent > 0).map(Duration::from_nanos)
    }

    /// Whether a replay might have to wait for a job.
    pub(crate) fn has_large_loan(&self) -> bool {
        self.table.lag().has_large_loan()
    }

    /// Whether the operation would cost a dear replay, if it were added or made final now.
    pub(crate) fn would_disturb(&mut self, operation: &Operation, is_final: bool) -> bool {
        self.heads.would_disturb(&mut self.table, operation, is_final)
    }

    /// Whether the operation is tentative or final.
    pub(crate) fn has(&self, place: OpId) -> bool {
        let tentative = self.heads.tentative();
        tentative.queue_of(place.writer).map_or(place.seq == 0, |queue| tentative.has(queue, place.seq))
    }

    pub(crate) fn release_memory(&mut self) {
        self.table.release_memory();
        self.heads.release_memory();
        self.claims.release_memory();
    }
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Log")
            .field("final", &self.finals.count())
            .field("tentative", &self.tentative_count())
            .finish_non_exhaustive()
    }
}
