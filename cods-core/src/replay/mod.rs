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
mod heads;
mod health;
mod hints;
mod image;
mod outcome;
mod rerun;
mod slot;
mod source;
mod table;
mod tally;
mod tentative;
#[cfg(test)]
mod tests;
mod types;

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use self::audit::Audit;
use self::bases::Finals;
pub(crate) use self::claims::{Claim, Claims};
use self::divergence::DivergenceCheck;
pub(crate) use self::exceptions::{Exception, Exceptions};
use self::heads::{Heads, Tried};
pub(crate) use self::health::{Halt, Health};
use self::outcome::{KeptResult, NoEffect};
pub(crate) use self::slot::Side;
use self::table::Table;
use self::types::Types;
use crate::error::{Error, Result};
use crate::format::list::OpList;
use crate::format::report::Digests;
use crate::format::snapshot::Image;
use crate::format::{self, MAX_COUNT, Malformed};
use crate::history::{Ending, Record, Recorder, Seen, Strength};
use crate::host::crashes::CrashWatch;
use crate::id::{OpId, Timestamp, WriterId};
use crate::operation::order::Order;
use crate::operation::{Action, Operation, Target};
use crate::spec::kind::{Kind, State};
use crate::spec::run::Failure;
use crate::spec::sink::ResultSink;
use crate::status::ProblemKind;
use crate::sync::signal::Signal;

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
    #[inline]
    fn fold_new(&mut self, queue: usize, operation: &Operation) {
        let stand_in = self.table.exceptions().stand_in(operation);
        let operation = stand_in.as_ref().unwrap_or(operation);
        if let Some(tried) = self.heads.try_new(&mut self.table, operation) {
            self.fold(queue, operation, tried);
        }
    }

    #[inline(always)]
    fn fold_front(&mut self, queue: usize, is_first: bool) {
        if let Some((operation, tried)) = self.heads.take_front(&mut self.table, queue, is_first) {
            self.fold(queue, &operation, tried);
        }
    }

    #[inline(always)]
    fn fold(&mut self, queue: usize, operation: &Operation, tried: Tried) {
        match self.claims.take(operation.place()) {
            Some(claim) => self.fold_claimed(operation, tried, claim),
            None if tried.is_none() => bases::run(&mut self.table, operation, &mut ResultSink::default()),
            None => {}
        }
        self.heads.note_final(queue, operation.place().seq);
        let before = self.finals.hash();
        if self.finals.push(operation) {
            if let Some(recorder) = &self.recorder {
                recorder.note(
                    Strength::Both,
                    Record::Folded { before, operation: operation.id(), after: self.finals.hash() },
                );
            }
            self.divergence.note_fold(&self.table, &self.finals);
        }
    }

    #[inline(never)]
    fn fold_claimed(&mut self, operation: &Operation, tried: Tried, claim: Claim) {
        let (id, is_void) = (operation.id(), self.table.exceptions().is_void(operation));
        let mut failure = if is_void { Error::voided(id) } else { Error::ResultLost { id } };
        let mut kept = KeptResult::default();
        match tried.map(|no_effect| *no_effect) {
            None => {
                let description = claim.call.map(|_| &mut kept.description);
                let mut sink = ResultSink { slot: Some(&mut kept.result), form: claim.form, description };
                bases::run(&mut self.table, operation, &mut sink);
            }
            Some(NoEffect::Declined(declined)) => kept = declined,
            Some(NoEffect::Panicked(message)) => failure = Error::panicked(message),
        }
        if let (Some(recorder), Some(call)) = (&self.recorder, claim.call) {
            let ending = match kept.result {
                Some(_) => Ending::Returned(kept.description, self.seen(Side::Base)),
                None if is_void => Ending::Void,
                None => Ending::Panicked(self.seen(Side::Base)),
            };
            recorder.note(Strength::Strong, Record::Ended(call, ending));
        }
        self.claims.deliver(claim, operation.timestamp(), kept.result.ok_or(failure));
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
    ) -> Self {
        Self {
            me,
            table: Table::new(crash_watch),
            heads: Heads::default(),
            finals: Finals::default(),
            held: Vec::new(),
            claims: Claims::new(order == Order::Corrected),
            divergence: DivergenceCheck::new(order.converges()),
            audit: Audit::default(),
            is_watched: false,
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

    /// The slot of an object, whose type is known from now on.
    pub(crate) fn connect(&mut self, kind: &'static Kind, name: &str) -> Result<usize, Failure> {
        self.table.connect(kind, name)
    }

    /// The target of one method of a connected object.
    #[inline]
    pub(crate) fn target(&mut self, slot: usize, kind: &Kind, method: usize) -> Arc<Target> {
        self.table[slot].target(slot, kind, method)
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
        self.table[slot].watch(side, signal);
    }

    /// Tells watchers of changes that only a replay reveals.
    #[inline]
    pub(crate) fn reveal_changes(&mut self) {
        if self.is_watched && self.heads.tentative().has_spanning() {
            self.heads.refresh(&mut self.table);
        }
    }

    /// Ends all claims and watches.
    pub(crate) fn abandon(&mut self, reason: &str) {
        self.claims.abandon(reason);
        (0..self.table.slots().len()).for_each(|slot| self.table[slot].close_watchers());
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
        self.table.set_exceptions(exceptions)
    }

    /// Ends a pause at an operation, and tries all that is not final again.
    pub(crate) fn reconsider(&mut self) {
        if self.table.health_mut().unpause() {
            (0..self.table.slots().len()).for_each(|slot| self.table[slot].undo_waking());
        }
        self.heads.reinsert_all(&mut self.table);
        self.resume();
    }

    /// Whether the effect of the operation is in a base for good. `place` is its own, if that is known.
    pub(crate) fn has_applied(&self, id: OpId, place: Option<OpId>) -> bool {
        let is_paused = self.health().pause_reason().is_some() && !self.health().is_set_aside();
        let dormant = self.table.slots().iter().filter(|slot| slot.live().is_none() || is_paused);
        let mut waiting = (dormant.flat_map(|slot| slot.saved()).flat_map(|saved| &saved.operations))
            .chain(&self.held)
            .chain(self.heads.tentative().entries().map(|entry| &entry.operation));
        place.is_none_or(|place| self.is_final(place)) && waiting.all(|operation| operation.id() != id)
    }
}

/// Images, checks and figures.
impl Log {
    /// Appends the log's image.
    pub(crate) fn save(&self, out: &mut Vec<u8>) -> Result<(), String> {
        let image = Image {
            folded: self.heads.tentative().last_finals().collect(),
            count: self.finals.count(),
            sequence: self.finals.hash(),
            frontier: self.finals.frontier(),
            objects: image::save(&self.table)?,
            tentative: self.heads.tentative().operations().cloned().collect(),
            held: OpList(self.held.clone()),
        };
        format::put(out, &image);
        Ok(())
    }

    /// Replaces the contents by an image's, or by nothing. Then [`resume`](Self::resume).
    pub(crate) fn load(&mut self, bytes: Option<&[u8]>) -> Result<(), Malformed> {
        let image: Image<'_> = bytes.map(format::from_bytes).transpose()?.unwrap_or_default();
        if image.count > MAX_COUNT {
            return Err("a count is out of range".into());
        }
        image::load(&mut self.table, image.objects);
        self.heads.reset(&image.folded);
        (self.audit, self.finals) =
            (Audit::default(), Finals::restore(image.count, image.sequence, image.frontier));
        self.claims.drop_folded(|place| self.heads.tentative().is_final(place));
        image.tentative.0.iter().for_each(|operation| self.insert(operation));
        self.held = image.held.0;
        Ok(())
    }

    /// Goes on with the checks that run in the background.
    pub(crate) fn tick(&mut self, now: Duration) {
        self.divergence.tick(&self.table, &self.finals, now);
        if self.audit.is_due(&self.table, now) {
            self.heads.redo_overwrites(&mut self.table);
            self.audit.advance(&mut self.table, now);
        }
    }

    /// The latest digests, with a number that grows with each round.
    pub(crate) fn digests(&self) -> Option<(u64, &Digests)> {
        self.divergence.latest()
    }

    pub(crate) fn compare_digests(&mut self, member: &str, digests: Digests) {
        self.divergence.receive(&self.table, member, digests);
    }

    /// What those checks have found.
    pub(crate) fn problems(&self) -> impl Iterator<Item = (ProblemKind, String)> {
        let unreadable = self.audit.findings().chain(self.types().replaced_defaults());
        let diverged = self.divergence.findings().map(|message| (ProblemKind::Diverged, message));
        unreadable.map(|message| (ProblemKind::Unreadable, message)).chain(diverged)
    }

    pub(crate) fn object_count(&self) -> usize {
        self.table.slots().iter().filter(|slot| slot.is_written() || slot.tallies().count() > 0).count()
    }

    /// The types that have data here, and that this program does not know.
    pub(crate) fn unused_kinds(&self) -> BTreeSet<&str> {
        let names =
            self.table.slots().iter().filter(|slot| slot.live().is_none()).map(|slot| &*slot.key().kind);
        names.filter(|name| self.types().get(name).or_else(|| Kind::registered(name)).is_none()).collect()
    }

    /// Whether an object of the type with this name has been updated.
    pub(crate) fn has_objects_of(&self, kind: &str) -> bool {
        self.table.of_kind(kind).any(|slot| slot.is_written() || slot.tallies().count() > 0)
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

    pub(crate) fn release_memory(&mut self) {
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
