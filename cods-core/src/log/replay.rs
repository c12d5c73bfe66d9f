//! Bringing stale heads up to date.

use foldhash::HashMap;

use super::Log;
use super::insert::Kept;
use super::objects::{Objects, Point};
use super::slot::{Freshness, Side};
use super::tentative::{Footprint, Outcome, Position};
use crate::object::context::Context;
use crate::object::kind::State;
use crate::object::outlet::Outlet;
use crate::object::run::{self, Failure};
use crate::operation::{Action, Operation};
use crate::value::arguments::Decoder;

/// After this many rounds of finding more objects to replay, all are replayed.
const MAX_ROUNDS: usize = 8;

/// Why a replay has to start again.
enum Restart {
    /// The operation failed and left a head half changed.
    Failed,
    /// A transaction used objects that are not being replayed.
    Conflict,
}

/// What earlier attempts at one replay have found.
#[derive(Default)]
struct Lessons {
    /// Indexes into the order, ascending, of operations that fail.
    failing: Vec<usize>,
    /// The operation that cannot be interpreted. Nothing from it on runs.
    end: Option<usize>,
    conflicts: usize,
}

/// For each object, a recent copy of its head and the updates since. With it an update that panics
/// costs a copy, and not the whole replay again.
#[derive(Default)]
struct Savepoints(HashMap<usize, Savepoint>);

/// Each update comes with its method's index.
type Savepoint = (Box<dyn State>, Vec<(usize, Operation)>);

impl Savepoints {
    fn run(
        &mut self,
        objects: &mut Objects,
        (slot, method): (usize, usize),
        operation: &Operation,
    ) -> Result<(), Failure> {
        let live = |objects: &Objects| {
            objects.slots[slot].live.as_ref().map(|live| live.get(Side::Head).duplicate())
        };
        let (saved, since) =
            self.0.entry(slot).or_insert_with(|| (live(objects).expect("it has a method index"), Vec::new()));
        let result = objects.run((slot, method), Side::Head, operation, &mut Outlet::default());
        if result.is_ok() {
            since.push((method, operation.clone()));
            return result;
        }
        for (method, earlier) in since.drain(..) {
            _ = run::method(
                &mut **saved,
                method,
                (earlier.action(), Decoder::trusting(earlier.payload())),
                &Context::of(&earlier),
                &mut Outlet::default(),
            );
        }
        objects.slots[slot]
            .live
            .iter_mut()
            .for_each(|live| live.copies[Side::Head as usize] = Some(saved.duplicate()));
        result
    }
}

impl Log {
    /// Makes one object's head current.
    #[inline]
    pub(super) fn freshen(&mut self, slot: usize) {
        self.pay_owed();
        // Without transactions, objects do not affect each other.
        if self.objects.slots[slot].freshness != Freshness::Current || self.tentative.spanning > 0 {
            self.refresh();
        }
    }

    /// Tells watchers of changes that only a replay reveals.
    #[inline]
    pub(crate) fn reveal_changes(&mut self) {
        if self.watched && self.tentative.spanning > 0 {
            self.refresh();
        }
    }

    /// Makes all heads current.
    pub(super) fn refresh(&mut self) {
        self.pay_owed();
        let slots = &mut self.objects.slots;
        self.objects.stale.retain(|slot| {
            slots[*slot].listed = slots[*slot].freshness != Freshness::Current;
            slots[*slot].listed
        });
        if self.objects.stale.is_empty() && !self.has_unrun {
            return;
        }
        self.keys.forget();
        let order = self.tentative.in_order();
        let mut lessons = Lessons::default();
        while self.replay(&order, &mut lessons).is_err() {
            for slot in &self.objects.stale {
                let slot = &mut self.objects.slots[*slot];
                if std::mem::take(&mut slot.replaying) {
                    slot.freshness = Freshness::Spoilt;
                }
            }
        }
        self.has_unrun = false;
        for slot in self.objects.stale.drain(..) {
            let slot = &mut self.objects.slots[slot];
            (slot.freshness, slot.listed, slot.replaying) = (Freshness::Current, false, false);
            if self.tentative.spanning > 0 {
                slot.announce(Side::Head);
            }
        }
    }

    fn replay(&mut self, order: &[Position], lessons: &mut Lessons) -> Result<(), Restart> {
        self.spread_staleness(lessons.conflicts >= MAX_ROUNDS);
        for index in 0..self.objects.stale.len() {
            let slot = self.objects.stale[index];
            self.objects.rewind(slot);
            self.objects.slots[slot].replaying = true;
        }
        // Once one has failed half way, copying is cheaper than starting again for each.
        let mut savepoints = (!lessons.failing.is_empty()).then(Savepoints::default);
        for (index, position) in order.iter().enumerate().take(lessons.end.unwrap_or(usize::MAX)) {
            if lessons.failing.binary_search(&index).is_ok() {
                continue;
            }
            let restart = self.rerun(*position, savepoints.as_mut());
            match (&restart, &self.tentative.at(*position).outcome) {
                (Ok(()), _) => continue,
                (Err(Restart::Conflict), _) => lessons.conflicts += 1,
                (Err(Restart::Failed), Outcome::NotRun) => lessons.end = Some(index),
                (Err(Restart::Failed), _) => {
                    lessons.failing.insert(lessons.failing.partition_point(|other| *other < index), index);
                }
            }
            return restart;
        }
        Ok(())
    }

    /// A transaction that used a stale object makes the others that it used stale too.
    fn spread_staleness(&mut self, to_all: bool) {
        if self.tentative.spanning == 0 {
            return;
        }
        for _ in 0..if to_all { 0 } else { MAX_ROUNDS } {
            let before = self.objects.stale.len();
            for entry in self.tentative.entries() {
                if let Footprint::Many(touches) = &entry.footprint
                    && touches.iter().any(|touch| self.objects.slots[touch.object].listed)
                {
                    touches.iter().for_each(|touch| self.objects.outdate(touch.object));
                }
            }
            if self.objects.stale.len() == before {
                return;
            }
        }
        for slot in 0..self.objects.slots.len() {
            if self.objects.slots[slot].tentative.all.count > 0 {
                self.objects.outdate(slot);
            }
        }
    }

    /// Runs an entry again if it concerns an object that is being replayed.
    fn rerun(&mut self, position: Position, savepoints: Option<&mut Savepoints>) -> Result<(), Restart> {
        let entry = self.tentative.at(position);
        let replaying = |slot: usize| self.objects.slots[slot].replaying;
        let concerned = match &entry.footprint {
            Footprint::One { slot, .. } => replaying(*slot),
            Footprint::Many(touches) => {
                matches!(entry.outcome, Outcome::NotRun)
                    || touches.iter().any(|touch| replaying(touch.object))
            }
        };
        if !concerned {
            return Ok(());
        }
        self.replayed += 1;
        let Action::Method { object, .. } = entry.operation.action() else {
            let operation = entry.operation.clone();
            let next = self.rerun_spanning(position, &operation, savepoints.is_some());
            if let (Some(savepoints), Footprint::Many(touches)) =
                (savepoints, &self.tentative.at(position).footprint)
            {
                touches
                    .iter()
                    .filter(|touch| touch.wrote)
                    .for_each(|touch| _ = savepoints.0.remove(&touch.object));
            }
            return next;
        };
        let (slot, method) = self.objects.locate(&entry.operation, object);
        let is_undoable = savepoints.is_some();
        let ran = method.map(|method| match savepoints {
            Some(savepoints) => savepoints.run(&mut self.objects, (slot, method), &entry.operation),
            None => self.objects.run((slot, method), Side::Head, &entry.operation, &mut Outlet::default()),
        });
        let (outcome, next) = match ran {
            Some(Ok(())) => (Outcome::Done, Ok(())),
            Some(Err(failure)) => {
                let next = if is_undoable && !failure.pauses() { Ok(()) } else { Err(Restart::Failed) };
                let operation = entry.operation.clone();
                (self.outcome_of(&operation, failure, Kept::default()), next)
            }
            None => (Outcome::NotRun, Err(Restart::Failed)),
        };
        self.tentative.at(position).outcome = outcome;
        next
    }

    fn rerun_spanning(
        &mut self,
        position: Position,
        operation: &Operation,
        undoable: bool,
    ) -> Result<(), Restart> {
        let mut kept = Kept::default();
        let (spanned, conflicts) =
            self.span(operation, Point::Tentative(operation.rank()), &mut kept.outlet(), undoable);
        // Objects that it meets for the first time were at the right point, and join the replay.
        for touch in spanned.touches.iter() {
            self.objects.mark(touch.object, Freshness::Spoilt);
            self.objects.slots[touch.object].replaying = self.objects.slots[touch.object].live.is_some();
        }
        if !conflicts.is_empty() {
            return Err(Restart::Conflict);
        }
        let half_done =
            spanned.result.is_err() && !undoable && spanned.touches.iter().any(|touch| touch.wrote);
        let outcome = spanned
            .result
            .map_or_else(|failure| self.outcome_of(operation, failure, kept), |()| Outcome::Done);
        let entry = self.tentative.at(position);
        if let Footprint::Many(old) = &entry.footprint {
            old.iter().for_each(|touch| self.objects.slots[touch.object].tentative.remove(None));
        }
        for touch in &spanned.touches {
            self.objects.slots[touch.object].tentative.add(None, operation.rank());
        }
        (entry.footprint, entry.outcome) = (Footprint::Many(spanned.touches.into()), outcome);
        if half_done || matches!(entry.outcome, Outcome::NotRun) { Err(Restart::Failed) } else { Ok(()) }
    }
}
