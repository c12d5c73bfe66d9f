//! Making an operation final: running it on the bases, and telling its caller.

use xxhash_rust::xxh3::xxh3_64;

use super::Log;
use super::insert::Kept;
use super::objects::Point;
use super::slot::{Freshness, Side};
use super::tentative::{Entry, Footprint, Outcome, Setback};
use crate::error::Error;
use crate::id::Timestamp;
use crate::object::outlet::{Boxed, Outlet};
use crate::object::run::Failure;
use crate::operation::{Action, Extras, Operation, Part, Symbol, Target};
use crate::record::{Ending, Record, Seen};

impl Log {
    /// Makes an operation final: it comes after the final ones and before all tentative ones. The
    /// same writer's earlier operations become final first.
    #[inline]
    pub fn apply(&mut self, operation: &Operation) {
        let queue = self.tentative.queue(operation.writer());
        let seq = operation.place().seq;
        while seq > self.tentative.queues[queue].folded {
            if self.objects.halt.is_some() {
                return self.held.push(operation.clone());
            }
            if self.tentative.queues[queue].entries.is_empty() {
                self.fold_new(queue, operation);
            } else {
                self.fold_tentative(queue, self.tentative.first().is_some_and(|(_, first)| first == queue));
            }
        }
    }

    /// Makes the tentative operations up to this timestamp final, in their order.
    #[inline]
    pub fn apply_through(&mut self, timestamp: Timestamp) {
        while let Some((_, queue)) = self.tentative.first().filter(|(first, _)| first.0 <= timestamp) {
            if self.objects.halt.is_some() {
                let owed =
                    self.tentative.operations().take_while(|operation| operation.timestamp() <= timestamp);
                return self.held.extend(owed.cloned());
            }
            self.fold_tentative(queue, true);
        }
    }

    #[inline]
    fn fold_new(&mut self, queue: usize, operation: &Operation) {
        self.pay_owed();
        let stand_in = self.objects.exceptions.stand_in(operation);
        let operation = stand_in.as_ref().unwrap_or(operation);
        if let Some(setback) = self.scout(operation) {
            self.fold(queue, operation, setback);
        }
    }

    /// Folds the front of a queue, unless the log halts.
    #[inline(always)]
    fn fold_tentative(&mut self, queue: usize, is_first: bool) {
        self.pay_owed();
        let scouted = if self.outcome_stands(queue, is_first) {
            None
        } else {
            let Some(setback) = self.scout_front(queue) else { return };
            Some(setback)
        };
        let Some(entry) = self.tentative.pop(queue) else { return };
        self.unlink(&entry);
        let known = if let Outcome::Failed(setback) = entry.outcome { Some(setback) } else { None };
        self.fold(queue, &entry.operation, scouted.unwrap_or(known));
    }

    /// As [`scout`](Self::scout), for the front of a queue.
    #[inline(never)]
    fn scout_front(&mut self, queue: usize) -> Option<Option<Box<Setback>>> {
        let entry = &self.tentative.queues[queue].entries[0];
        match &entry.footprint {
            Footprint::One { slot, .. } => self.objects.outdate(*slot),
            Footprint::Many(touches) => {
                for touch in touches.iter().filter(|touch| touch.wrote) {
                    self.objects.outdate(touch.object);
                    self.objects.slots[touch.object].announce(Side::Head);
                }
            }
        }
        self.scout(&entry.operation.clone())
    }

    /// Whether the front of a queue ran on the heads as it will on the bases, and moving it before
    /// all tentative operations leaves the heads as they are.
    #[inline(always)]
    fn outcome_stands(&mut self, queue: usize, is_first: bool) -> bool {
        let entry = &self.tentative.queues[queue].entries[0];
        let current = |slot: usize| {
            Some(&self.objects.slots[slot])
                .filter(|slot| slot.live.is_some() && slot.freshness == Freshness::Current)
        };
        match &entry.footprint {
            _ if matches!(entry.outcome, Outcome::NotRun) => false,
            Footprint::One { slot, hints } => current(*slot).is_some_and(|found| {
                is_first
                    || found.tentative.all.count == 1
                    || hints.is_some_and(|hints| {
                        self.keys.may_go_first(
                            &self.tentative,
                            *slot,
                            &found.tentative,
                            hints,
                            &entry.operation,
                        )
                    })
            }),
            Footprint::Many(touches) => touches.iter().all(|touch| {
                current(touch.object).is_some_and(|slot| is_first || slot.tentative.all.count == 1)
            }),
        }
    }

    /// Tries an operation on rewound heads. `None` means that the log has halted.
    #[inline]
    fn scout(&mut self, operation: &Operation) -> Option<Option<Box<Setback>>> {
        let mut kept = Kept::default();
        let result = match operation.action() {
            Action::Method { object, .. } => match self.objects.locate(operation, object) {
                (slot, Some(method)) if self.objects.halt.is_none() => {
                    self.objects.rewind(slot);
                    let result =
                        self.objects.run((slot, method), Side::Head, operation, &mut Outlet::default());
                    if result.is_err() || self.objects.halt.is_some() {
                        self.objects.mark(slot, Freshness::Spoilt);
                    }
                    self.objects.slots[slot].announce(Side::Head);
                    result
                }
                _ => Ok(()),
            },
            _ => self.scout_spanning(operation, &mut kept),
        };
        let outcome =
            result.map_or_else(|failure| self.outcome_of(operation, failure, kept), |()| Outcome::Done);
        self.objects.halt.is_none().then_some(if let Outcome::Failed(setback) = outcome {
            Some(setback)
        } else {
            None
        })
    }

    fn scout_spanning(&mut self, operation: &Operation, kept: &mut Kept) -> Result<(), Failure> {
        let (spanned, _) = self.span(operation, Point::First, &mut kept.outlet(), false);
        if let Some((_, Part { action: Action::Method { object, .. }, .. })) = spanned.left_out.first() {
            self.objects.flag_incomplete(|| {
                format!("a batch updates {object}, whose type this program has not used: connect to it")
            });
        }
        if spanned.result.is_err() || self.objects.halt.is_some() {
            self.spoil_written(&spanned);
        }
        for touch in spanned.touches.iter().filter(|touch| touch.wrote && spanned.result.is_ok()) {
            self.objects.slots[touch.object].announce(Side::Head);
        }
        spanned.result
    }

    #[inline(always)]
    fn unlink(&mut self, entry: &Entry) {
        match &entry.footprint {
            Footprint::One { slot, hints } => self.objects.slots[*slot].tentative.remove(*hints),
            Footprint::Many(touches) => {
                touches.iter().for_each(|touch| self.objects.slots[touch.object].tentative.remove(None))
            }
        }
        self.keys.remove(entry, &self.tentative);
    }

    /// Runs an operation on the bases, unless it is known to fail there.
    #[inline(always)]
    fn fold(&mut self, queue: usize, operation: &Operation, setback: Option<Box<Setback>>) {
        match self.tickets.take(operation.place()) {
            Some(claim) => self.fold_claimed(operation, setback, claim),
            None if setback.is_none() => self.run_on_bases(operation, &mut Outlet::default()),
            None => {}
        }
        self.tentative.queues[queue].folded = operation.place().seq;
        self.frontier = self.frontier.max(operation.rank());
        if !matches!(operation.action(), Action::Barrier) {
            let (before, id) = (self.sequence, operation.id());
            self.sequence = xxh3_64([before, id.writer.0, id.seq].map(u64::to_le_bytes).as_flattened());
            self.folded += 1;
            if let Some(recorder) = &self.recorder {
                recorder.note(Record::Folded { before, operation: id, after: self.sequence });
            }
            if self.fingerprints.is_due(self.folded) {
                self.fingerprint();
            }
        }
    }

    #[inline(never)]
    fn fold_claimed(&mut self, operation: &Operation, setback: Option<Box<Setback>>, claim: super::Claim) {
        let (mut result, mut description) = (None::<Boxed>, Vec::new());
        let (id, is_void) = (operation.id(), self.objects.exceptions.is_void(operation));
        let mut failure = if is_void { Error::voided(id) } else { Error::ResultLost { id } };
        match setback.map(|setback| *setback) {
            None => {
                let description = claim.call.map(|_| &mut description);
                self.run_on_bases(
                    operation,
                    &mut Outlet { slot: Some(&mut result), form: claim.form, description },
                );
            }
            Some(Setback::Declined(declined, described)) => (result, description) = (declined, described),
            Some(Setback::Panicked(message)) => failure = Error::panicked(message),
        }
        if let (Some(recorder), Some(call)) = (&self.recorder, claim.call) {
            let seen = Seen { prefix: self.sequence, tentative: Vec::new() };
            let ending = match result {
                Some(_) => Ending::Returned(description, seen),
                None if is_void => Ending::Void,
                None => Ending::Panicked(seen),
            };
            recorder.note(Record::Ended(call, ending));
        }
        self.tickets.deliver(claim, operation.timestamp(), result.ok_or(failure));
    }

    #[inline(always)]
    fn run_on_bases(&mut self, operation: &Operation, outlet: &mut Outlet<'_>) {
        let result = match operation.action() {
            Action::Method { object, .. } => match self.objects.locate(operation, object) {
                (slot, Some(method)) => {
                    self.note_written(slot);
                    self.objects.run((slot, method), Side::Base, operation, outlet)
                }
                (slot, None) => return self.objects.keep_dormant(slot, operation.clone()),
            },
            _ => self.span_bases(operation, outlet),
        };
        if result.is_err() {
            self.give_up(operation);
        }
    }

    #[inline(never)]
    fn span_bases(&mut self, operation: &Operation, outlet: &mut Outlet<'_>) -> Result<(), Failure> {
        let (spanned, _) = self.span(operation, Point::Final, outlet, false);
        spanned.touches.iter().filter(|touch| touch.wrote).for_each(|touch| self.note_written(touch.object));
        for (slot, part) in spanned.left_out {
            self.objects.keep_dormant(slot, lone_update(operation, part));
        }
        spanned.result
    }

    #[inline]
    fn note_written(&mut self, slot: usize) {
        self.objects.catch_up(slot);
        self.objects.slots[slot].written = true;
        self.objects.slots[slot].announce(Side::Base);
    }

    /// A base may be half changed, and nothing is behind it. It must be neither stored nor sent.
    #[cold]
    fn give_up(&mut self, operation: &Operation) {
        let reason = format!(
            "{} succeeded once and then failed on an equal state: it is not deterministic, or a hint is false; \
             fix it and restart this node",
            operation.action()
        );
        self.objects.damage = Some(reason.clone());
        self.objects.pause(reason);
    }
}

/// One update of a batch, as an operation that a dormant object can keep.
fn lone_update(batch: &Operation, part: Part) -> Operation {
    Operation {
        place: batch.place(),
        timestamp: batch.timestamp(),
        target: Target::new(part.action),
        symbol: Symbol::default(),
        payload: part.payload[..].into(),
        extras: Extras { time: batch.time(), origin: batch.origin(), ..Extras::default() }.shared(),
    }
}
