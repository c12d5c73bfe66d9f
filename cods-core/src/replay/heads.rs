//! The tentative operations, and keeping the heads in step with them.
//!
//! A current head is its base after the tentative operations in rank order, or, by a hint, in an order
//! that gives the same. Whatever would break that marks the head, and the next reader replays.

use super::bases;
use super::hints::{Key, KeyIndex, key_of};
use super::outcome::{KeptResult, NoEffect, Outcome};
use super::rerun;
use super::slot::{HeadState, Side};
use super::source::{RunAt, discard, span};
use super::table::Table;
use super::tentative::{Footprint, Tentative, TentativeOp};

use crate::id::{OpId, WriterId};
use crate::operation::{Action, ObjectKey, Operation};
use crate::spec::run::Failure;
use crate::spec::sink::ResultSink;
use crate::spec::tx::Touch;

/// How an operation that may become final ends there.
pub(super) enum Tried {
    /// It succeeds. A transaction or a batch uses these objects.
    Effective(Box<[Touch]>),
    Ineffective(Box<NoEffect>),
}

impl Tried {
    fn of(outcome: Outcome, touches: Box<[Touch]>) -> Self {
        outcome.no_effect().map_or(Self::Effective(touches), Self::Ineffective)
    }
}

#[derive(Default)]
pub(super) struct Heads {
    tentative: Tentative,
    keys: KeyIndex,
    /// A tentative transaction has not run, so nobody knows which objects it changes.
    has_unrun: bool,
    /// Operations run again in replays.
    replayed: u64,
}

/// Adding operations.
impl Heads {
    pub fn tentative(&self) -> &Tentative {
        &self.tentative
    }

    pub fn replayed(&self) -> u64 {
        self.replayed
    }

    pub fn queue(&mut self, writer: WriterId) -> usize {
        self.tentative.queue(writer)
    }

    /// Adds an operation at its place in rank order, unless it is there or final.
    #[inline]
    pub fn insert(&mut self, table: &mut Table, operation: &Operation) {
        let queue = self.tentative.queue(operation.writer());
        if !self.tentative.has(queue, operation.place().seq) {
            self.insert_new(table, queue, operation);
        }
    }

    #[inline(never)]
    fn insert_new(&mut self, table: &mut Table, queue: usize, operation: &Operation) {
        if let Some(stand_in) = table.exceptions().stand_in(operation) {
            return self.insert_new(table, queue, &stand_in);
        }
        let mut key = None;
        let (footprint, outcome) = match operation.action() {
            Action::Method { object, .. } => self.place_update(table, operation, object, &mut key),
            _ => self.place_spanning(table, operation),
        };
        self.link(table, queue, TentativeOp { operation: operation.clone(), footprint, outcome }, key);
    }

    /// Leaves the update's key, if it has had to work that out.
    fn place_update(
        &mut self,
        table: &mut Table,
        operation: &Operation,
        object: &ObjectKey,
        key: &mut Option<Key>,
    ) -> (Footprint, Outcome) {
        let (index, method) = table.locate(operation, object);
        let (Some(method), Some(live)) = (method, table[index].live()) else {
            return (Footprint::One { slot: index, hints: None }, Outcome::NotRun);
        };
        let hints = &live.kind().methods[method];
        if !hints.overwrites {
            self.redo_overwrites(table);
        }
        let (slot, rank) = (&table[index], operation.rank());
        let is_last = slot.tallies().all_before(rank);
        let may_run = slot.head() == HeadState::Current
            && (is_last || {
                *key = key_of(index, hints, operation);
                self.keys.may_go_last(&self.tentative, slot.tallies(), hints, (rank, *key))
            });
        if may_run && !is_last {
            table[index].note_reordering();
        }
        let ran =
            may_run.then(|| table.run((index, method), Side::Head, operation, &mut ResultSink::default()));
        let hints = if matches!(ran, Some(Ok(()))) { table.hints_of_last_run(hints) } else { Some(hints) };
        // A replay sorts out whatever did not simply succeed.
        let outcome = match ran {
            Some(Ok(())) if is_last || hints.is_some() => Outcome::Done,
            Some(Err(failure)) if failure.pauses() => {
                table.health_mut().pause_at(operation, failure);
                Outcome::NotRun
            }
            Some(_) | None => {
                table.outdate(index);
                Outcome::NotRun
            }
        };
        (Footprint::One { slot: index, hints }, outcome)
    }

    fn place_spanning(&mut self, table: &mut Table, operation: &Operation) -> (Footprint, Outcome) {
        self.redo_overwrites(table);
        if !self.has_unrun && table.stale().is_empty() && self.tentative.all_before(operation.rank()) {
            let mut kept = KeptResult::default();
            let (spanned, conflicts) =
                span(table, operation, RunAt::Tentative(operation.rank()), &mut kept.sink(), false);
            if !conflicts.is_empty() || spanned.result.is_err() {
                discard(table, &spanned);
            }
            if conflicts.is_empty() {
                let outcome = Outcome::of(spanned.result, kept, operation, table.health_mut());
                return (Footprint::Many(spanned.touches.into()), outcome);
            }
        }
        self.has_unrun = true;
        (Footprint::Many(Box::default()), Outcome::NotRun)
    }

    /// Runs this node's new operation last of all, and keeps it as tentative if it succeeds.
    #[inline]
    pub fn attempt(
        &mut self,
        table: &mut Table,
        operation: &Operation,
        sink: &mut ResultSink<'_>,
    ) -> Result<(), Failure> {
        let footprint = match operation.action() {
            Action::Method { object, .. } => self.attempt_update(table, operation, object, sink)?,
            _ => self.attempt_spanning(table, operation, sink)?,
        };
        let queue = self.tentative.queue(operation.writer());
        self.link(
            table,
            queue,
            TentativeOp { operation: operation.clone(), footprint, outcome: Outcome::Done },
            None,
        );
        Ok(())
    }

    #[inline]
    fn attempt_update(
        &mut self,
        table: &mut Table,
        operation: &Operation,
        object: &ObjectKey,
        sink: &mut ResultSink<'_>,
    ) -> Result<Footprint, Failure> {
        let (slot, method) = table.locate(operation, object);
        self.freshen(table, slot);
        check_unpaused(table)?;
        let method =
            method.ok_or_else(|| Failure::Uninterpretable(format!("the type of {object} is not known")))?;
        table
            .run((slot, method), Side::Head, operation, sink)
            .inspect_err(|_| table.mark(slot, HeadState::Stale))?;
        Ok(Footprint::One {
            slot,
            hints: table[slot].live().and_then(|live| table.hints_of_last_run(&live.kind().methods[method])),
        })
    }

    fn attempt_spanning(
        &mut self,
        table: &mut Table,
        operation: &Operation,
        sink: &mut ResultSink<'_>,
    ) -> Result<Footprint, Failure> {
        // A round is repeated only if it woke a dormant object, and each wakes once.
        loop {
            self.refresh(table);
            check_unpaused(table)?;
            let (spanned, conflicts) =
                span(table, operation, RunAt::Tentative(operation.rank()), sink, false);
            if conflicts.is_empty() && spanned.result.is_ok() {
                return Ok(Footprint::Many(spanned.touches.into()));
            }
            let has_woken = conflicts.iter().any(|slot| table[*slot].head() != HeadState::Current);
            discard(table, &spanned);
            if !has_woken {
                let is_early =
                    || Failure::Uninterpretable("an operation from the future is tentative".into());
                return Err(spanned.result.err().unwrap_or_else(is_early));
            }
        }
    }

    #[inline(always)]
    fn link(&mut self, table: &mut Table, queue: usize, entry: TentativeOp, key: Option<Key>) {
        let rank = entry.operation.rank();
        match &entry.footprint {
            Footprint::One { slot, hints } => {
                table.activity(*slot).tallies.add(*hints, rank);
                table.announce(*slot);
            }
            Footprint::Many(touches) => {
                for touch in touches {
                    table.activity(touch.object).tallies.add(None, rank);
                    if touch.wrote && matches!(entry.outcome, Outcome::Done) {
                        table.announce(touch.object);
                    }
                }
            }
        }
        self.keys.add(&entry, key);
        self.tentative.push(queue, entry);
    }

    /// Starts again with no tentative operation, after each writer's last final one.
    pub fn reset(&mut self, folded: &[OpId]) {
        self.keys.forget();
        (self.tentative, self.has_unrun) = (Tentative::after(folded), false);
    }

    /// Takes all operations out, and adds them again.
    pub fn reinsert_all(&mut self, table: &mut Table) {
        for slot in table.slots().active() {
            if std::mem::take(&mut table.activity(slot).tallies).count() > 0 {
                table.announce(slot);
                table.mark(slot, HeadState::Stale);
            }
        }
        self.keys.forget();
        self.has_unrun = false;
        self.tentative.drain().iter().for_each(|operation| self.insert(table, operation));
    }

    pub fn release_memory(&mut self) {
        self.tentative.release_memory();
    }

    pub fn forget_writers(&mut self, picks: impl Fn(OpId) -> bool) {
        self.tentative.forget_writers(picks);
    }
}

/// Making heads current.
impl Heads {
    /// Runs the overwrites again that a late update has run after. Until then only updates that
    /// overwrite may run on a head, nothing may read one, and nothing may become final. So a burst of
    /// late updates of one key costs one such run.
    #[inline]
    pub fn redo_overwrites(&mut self, table: &mut Table) {
        if self.keys.has_redos() {
            self.redo(table);
        }
    }

    #[inline(never)]
    fn redo(&mut self, table: &mut Table) {
        while let Some(place) = self.keys.next_redo() {
            if let Some(operation) = self.tentative.find(place)
                && let Some((slot, method)) = operation.target.resolved()
                && table[slot].head() == HeadState::Current
                && table.run((slot, method), Side::Head, operation, &mut ResultSink::default()).is_err()
            {
                table.outdate(slot);
            }
        }
    }

    /// Makes one object's head current.
    #[inline]
    pub fn freshen(&mut self, table: &mut Table, slot: usize) {
        self.redo_overwrites(table);
        // Without transactions, objects do not affect each other.
        if table[slot].head() != HeadState::Current || self.tentative.has_spanning() {
            self.refresh(table);
        }
    }

    /// Makes all heads current.
    pub fn refresh(&mut self, table: &mut Table) {
        self.redo_overwrites(table);
        table.prune_stale();
        if !table.stale().is_empty() || self.has_unrun {
            self.keys.forget();
            self.replayed += rerun::replay(table, &mut self.tentative);
            self.has_unrun = false;
        }
    }

    /// Whether the operation would cost a dear replay, if it were added or made final now.
    pub fn would_disturb(&self, table: &mut Table, operation: &Operation, is_final: bool) -> bool {
        let (rank, queue) = (operation.rank(), self.tentative.queue_of(operation.writer()));
        let is_known = queue.is_some_and(|queue| self.tentative.has(queue, operation.place().seq));
        let is_first = self.tentative.first().is_none_or(|(first, _)| first >= rank);
        if if is_final { is_first } else { is_known || self.tentative.all_before(rank) } {
            return false;
        }
        let Action::Method { object, .. } = operation.action() else {
            return *operation.action() != Action::Barrier && rerun::is_dear(table, &table.slots().active());
        };
        let (index, method) = table.locate(operation, object);
        let (slot, tallies) = (&table[index], table[index].tallies());
        let is_hinted = method.zip(slot.live()).is_none_or(|(method, live)| {
            let hints = &live.kind().methods[method];
            hints.commutes && tallies.uncommuting().is_empty()
                || hints.overwrites && tallies.unkeyed().is_empty()
        });
        let is_in_order = if is_final { tallies.count() <= 1 } else { tallies.all_before(rank) };
        slot.head() == HeadState::Current && !is_in_order && !is_hinted && rerun::is_dear(table, &[index])
    }
}

/// Letting operations become final. One does only after the heads have shown how it ends.
impl Heads {
    /// For an operation that was never tentative. Its result goes to the sink. `None` means that the log has
    /// halted.
    pub fn try_new(
        &mut self,
        table: &mut Table,
        operation: &Operation,
        sink: &mut ResultSink<'_>,
    ) -> Option<Tried> {
        self.redo_overwrites(table);
        try_first(table, operation, Some(sink))
    }

    /// Takes out the front of a queue, unless the log halts. `is_first` says that it ranks lowest of all.
    #[inline(always)]
    pub fn take_front(
        &mut self,
        table: &mut Table,
        queue: usize,
        is_first: bool,
    ) -> Option<(Operation, Tried)> {
        self.redo_overwrites(table);
        let stands = self.outcome_stands(table, queue, is_first);
        let tried = if stands { None } else { Some(self.try_front(table, queue)?) };
        let entry = self.tentative.pop(queue)?;
        match &entry.footprint {
            Footprint::One { slot, hints } => table.activity(*slot).tallies.remove(*hints),
            Footprint::Many(touches) => {
                touches.iter().for_each(|touch| table.activity(touch.object).tallies.remove(None))
            }
        }
        self.keys.remove(&entry, &self.tentative);
        let touches = if let Footprint::Many(touches) = entry.footprint { touches } else { Box::default() };
        Some((entry.operation, tried.unwrap_or_else(|| Tried::of(entry.outcome, touches))))
    }

    pub fn note_final(&mut self, queue: usize, seq: u64) {
        self.tentative.set_folded(queue, seq);
    }

    #[inline(never)]
    fn try_front(&mut self, table: &mut Table, queue: usize) -> Option<Tried> {
        let entry = self.tentative.front(queue)?;
        match &entry.footprint {
            Footprint::One { slot, .. } => table.outdate(*slot),
            Footprint::Many(touches) => {
                for touch in touches.iter().filter(|touch| touch.wrote) {
                    table.outdate(touch.object);
                    table.announce(touch.object);
                }
            }
        }
        try_first(table, &entry.operation, None)
    }

    /// Whether the front of a queue ran on the heads as it will on the bases, and moving it before
    /// all tentative operations leaves the heads as they are.
    #[inline(always)]
    fn outcome_stands(&mut self, table: &mut Table, queue: usize, is_first: bool) -> bool {
        let Some(entry) = self.tentative.front(queue) else { return false };
        let current = |slot: usize| {
            Some(&table[slot]).filter(|slot| slot.live().is_some() && slot.head() == HeadState::Current)
        };
        match &entry.footprint {
            _ if matches!(entry.outcome, Outcome::NotRun) => false,
            Footprint::One { slot, hints } => match current(*slot).map(|found| found.tallies()) {
                Some(tallies) if is_first || tallies.count() == 1 => true,
                Some(tallies) if let Some(hints) = hints => {
                    let may_go =
                        self.keys.may_go_first(&self.tentative, *slot, tallies, hints, &entry.operation);
                    table[*slot].note_reordering();
                    may_go
                }
                _ => false,
            },
            Footprint::Many(touches) => touches.iter().all(|touch| {
                current(touch.object).is_some_and(|slot| is_first || slot.tallies().count() == 1)
            }),
        }
    }
}

fn check_unpaused(table: &Table) -> Result<(), Failure> {
    table.health().pause_reason().map_or(Ok(()), |reason| Err(Failure::Uninterpretable(reason.clone())))
}

/// Tries an operation on rewound heads. `None` means that the log has halted. Without a sink, the result of a
/// transaction that declines is kept.
#[inline]
fn try_first(table: &mut Table, operation: &Operation, sink: Option<&mut ResultSink<'_>>) -> Option<Tried> {
    let mut kept = KeptResult::default();
    let (result, touches) = match operation.action() {
        Action::Method { object, .. } => match table.locate(operation, object) {
            (slot, Some(method)) if !table.health().is_halted() => {
                bases::rewind(table, slot);
                let result = match sink {
                    Some(sink) => table.run((slot, method), Side::Head, operation, sink),
                    None => table.run((slot, method), Side::Head, operation, &mut ResultSink::default()),
                };
                if result.is_err() || table.health().is_halted() {
                    table.activity(slot);
                    table.mark(slot, HeadState::Stale);
                }
                table.announce(slot);
                (result, Box::default())
            }
            _ => (Ok(()), Box::default()),
        },
        _ => match sink {
            Some(sink) => try_spanning_first(table, operation, sink),
            None => try_spanning_first(table, operation, &mut kept.sink()),
        },
    };
    let outcome = Outcome::of(result, kept, operation, table.health_mut());
    (!table.health().is_halted()).then(|| Tried::of(outcome, touches))
}

fn try_spanning_first(
    table: &mut Table,
    operation: &Operation,
    sink: &mut ResultSink<'_>,
) -> (Result<(), Failure>, Box<[Touch]>) {
    let (spanned, _) = span(table, operation, RunAt::First(bases::rewind), sink, false);
    let mut left_out = spanned.left_out.iter().map(|(_, part)| &part.action);
    if let Some(Action::Method { object, .. }) = left_out.find(|action| !matches!(action, Action::Delete(_)))
    {
        table.health_mut().note_incomplete(|| {
            format!("a batch updates {object}, whose type this program has not used: connect to it")
        });
    }
    if spanned.result.is_err() || table.health().is_halted() {
        discard(table, &spanned);
    }
    for touch in spanned.touches.iter().filter(|touch| touch.wrote && spanned.result.is_ok()) {
        table.announce(touch.object);
    }
    (spanned.result, spanned.touches.into())
}
