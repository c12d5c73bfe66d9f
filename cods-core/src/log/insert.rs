//! Adding a tentative operation.

use super::Log;
use super::hints::{Key, key_of};
use super::objects::{Desk, Halt, Point};
use super::slot::{Freshness, Side};
use super::tentative::{Entry, Footprint, Outcome, Setback};
use crate::crashes::CrashWatch;
use crate::object::context::Context;
use crate::object::outlet::{Boxed, Outlet};
use crate::object::run::{self, Failure, Spanned};
use crate::operation::{Action, ObjectKey, Operation};

impl Log {
    /// Adds an operation as tentative, at its place in timestamp order.
    #[inline]
    pub fn insert(&mut self, operation: &Operation) {
        let queue = self.tentative.queue(operation.writer());
        if !self.tentative.has(queue, operation.place().seq) {
            self.insert_new(queue, operation);
        }
    }

    #[inline(never)]
    fn insert_new(&mut self, queue: usize, operation: &Operation) {
        if let Some(stand_in) = self.objects.exceptions.stand_in(operation) {
            return self.insert_new(queue, &stand_in);
        }
        let mut key = None;
        let (footprint, outcome) = match operation.action() {
            Action::Method { object, .. } => self.place_update(operation, object, &mut key),
            _ => self.place_spanning(operation),
        };
        self.link(queue, Entry { operation: operation.clone(), footprint, outcome }, key);
    }

    /// Leaves the update's key, if it has had to work that out.
    #[inline]
    fn place_update(
        &mut self,
        operation: &Operation,
        object: &ObjectKey,
        key: &mut Option<Key>,
    ) -> (Footprint, Outcome) {
        let (index, method) = self.objects.locate(operation, object);
        let (Some(method), Some(live)) = (method, &self.objects.slots[index].live) else {
            return (Footprint::One { slot: index, hints: None }, Outcome::NotRun);
        };
        let hints = &live.kind.methods[method];
        if !hints.overwrites {
            self.pay_owed();
        }
        let (slot, rank) = (&self.objects.slots[index], operation.rank());
        let may_run = slot.freshness == Freshness::Current
            && (slot.tentative.all.all_before(rank) || {
                *key = key_of(index, hints, operation);
                self.keys.may_go_last(&self.tentative, &slot.tentative, hints, (rank, *key))
            });
        let ran =
            may_run.then(|| self.objects.run((index, method), Side::Head, operation, &mut Outlet::default()));
        // A replay sorts out whatever did not simply succeed.
        let outcome = match ran {
            Some(Ok(())) => Outcome::Done,
            Some(Err(failure)) if failure.pauses() => {
                self.objects.pause_at(operation, failure);
                Outcome::NotRun
            }
            Some(Err(_)) | None => {
                self.objects.outdate(index);
                Outcome::NotRun
            }
        };
        (Footprint::One { slot: index, hints: Some(hints) }, outcome)
    }

    fn place_spanning(&mut self, operation: &Operation) -> (Footprint, Outcome) {
        self.pay_owed();
        if !self.has_unrun && self.objects.stale.is_empty() && self.tentative.all_before(operation.rank()) {
            let mut kept = Kept::default();
            let (spanned, conflicts) =
                self.span(operation, Point::Tentative(operation.rank()), &mut kept.outlet(), false);
            if conflicts.is_empty() && spanned.result.is_ok() {
                return (Footprint::Many(spanned.touches.into()), Outcome::Done);
            }
            self.spoil_written(&spanned);
            if conflicts.is_empty()
                && let Err(failure) = spanned.result
            {
                return (Footprint::Many(spanned.touches.into()), self.outcome_of(operation, failure, kept));
            }
        }
        self.has_unrun = true;
        (Footprint::Many(Box::default()), Outcome::NotRun)
    }

    /// Runs this node's new operation last of all, and keeps it as tentative if it succeeds.
    #[inline]
    pub(crate) fn attempt(&mut self, operation: &Operation, outlet: &mut Outlet<'_>) -> Result<(), Failure> {
        let footprint = match operation.action() {
            Action::Method { object, .. } => self.attempt_update(operation, object, outlet)?,
            _ => self.attempt_spanning(operation, outlet)?,
        };
        let queue = self.tentative.queue(operation.writer());
        self.link(queue, Entry { operation: operation.clone(), footprint, outcome: Outcome::Done }, None);
        Ok(())
    }

    #[inline]
    fn attempt_update(
        &mut self,
        operation: &Operation,
        object: &ObjectKey,
        outlet: &mut Outlet<'_>,
    ) -> Result<Footprint, Failure> {
        let (slot, method) = self.objects.locate(operation, object);
        self.freshen(slot);
        self.check_running()?;
        let method =
            method.ok_or_else(|| Failure::Uninterpretable(format!("the type of {object} is not known")))?;
        self.objects
            .run((slot, method), Side::Head, operation, outlet)
            .inspect_err(|_| self.objects.mark(slot, Freshness::Spoilt))?;
        let hints = self.objects.slots[slot].live.as_ref().map(|live| &live.kind.methods[method]);
        Ok(Footprint::One { slot, hints })
    }

    fn attempt_spanning(
        &mut self,
        operation: &Operation,
        outlet: &mut Outlet<'_>,
    ) -> Result<Footprint, Failure> {
        // A round is void only if it woke a dormant object, and each wakes once.
        loop {
            self.refresh();
            self.check_running()?;
            let (spanned, conflicts) =
                self.span(operation, Point::Tentative(operation.rank()), outlet, false);
            if conflicts.is_empty() && spanned.result.is_ok() {
                return Ok(Footprint::Many(spanned.touches.into()));
            }
            let has_woken =
                conflicts.iter().any(|slot| self.objects.slots[*slot].freshness != Freshness::Current);
            self.spoil_written(&spanned);
            if !has_woken {
                return Err(spanned.result.err().unwrap_or_else(|| {
                    Failure::Uninterpretable("an operation from the future is tentative".into())
                }));
            }
        }
    }

    #[inline]
    fn check_running(&self) -> Result<(), Failure> {
        match &self.objects.halt {
            Some(Halt::Paused { reason, .. }) => Err(Failure::Uninterpretable(reason.clone())),
            _ => Ok(()),
        }
    }

    /// Runs a transaction or a batch. Also returns the objects that make the run void.
    pub(super) fn span(
        &mut self,
        operation: &Operation,
        point: Point,
        outlet: &mut Outlet<'_>,
        undoable: bool,
    ) -> (Spanned, Vec<usize>) {
        if let Err(failure) = self.objects.exceptions.check(operation) {
            return (
                Spanned { result: Err(failure), touches: Vec::new(), lost_field: None, left_out: Vec::new() },
                Vec::new(),
            );
        }
        let crash_watch = self.objects.crash_watch.clone();
        let mut desk = Desk { objects: &mut self.objects, point, conflicts: Vec::new() };
        let call = (operation.action(), operation.payload());
        let run = || run::spanning(&mut desk, call, &Context::of(operation), outlet, undoable);
        let spanned = CrashWatch::during(crash_watch.as_ref(), || operation.id(), run);
        let conflicts = desk.conflicts;
        if let Some(field) = &spanned.lost_field {
            self.objects.flag_lost(call.0, field);
        }
        (spanned, conflicts)
    }

    pub(super) fn spoil_written(&mut self, spanned: &Spanned) {
        for touch in spanned.touches.iter().filter(|touch| touch.wrote) {
            self.objects.mark(touch.object, Freshness::Spoilt);
        }
    }

    pub(super) fn outcome_of(&mut self, operation: &Operation, failure: Failure, kept: Kept) -> Outcome {
        match failure {
            Failure::Panicked(message) => Outcome::Failed(Box::new(Setback::Panicked(message))),
            Failure::Declined => Outcome::Failed(Box::new(Setback::Declined(kept.result, kept.description))),
            Failure::Uninterpretable(_) | Failure::Undecodable(_) => {
                self.objects.pause_at(operation, failure);
                Outcome::NotRun
            }
        }
    }

    #[inline(always)]
    fn link(&mut self, queue: usize, entry: Entry, key: Option<Key>) {
        let rank = entry.operation.rank();
        match &entry.footprint {
            Footprint::One { slot, hints } => {
                let slot = &mut self.objects.slots[*slot];
                slot.tentative.add(*hints, rank);
                slot.announce(Side::Head);
            }
            Footprint::Many(touches) => {
                for touch in touches {
                    let slot = &mut self.objects.slots[touch.object];
                    slot.tentative.add(None, rank);
                    if touch.wrote && matches!(entry.outcome, Outcome::Done) {
                        slot.announce(Side::Head);
                    }
                }
            }
        }
        self.keys.add(&entry, key);
        self.tentative.push(queue, entry);
    }
}

/// A transaction's result, kept in case it is an `Err` that its caller has yet to hear of.
#[derive(Default)]
pub(super) struct Kept {
    result: Option<Boxed>,
    description: Vec<u8>,
}

impl Kept {
    pub fn outlet(&mut self) -> Outlet<'_> {
        Outlet { slot: Some(&mut self.result), description: Some(&mut self.description), ..Outlet::default() }
    }
}
