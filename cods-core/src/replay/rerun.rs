//! A replay: rewinding the heads that are not current, and running their tentative operations again.

use foldhash::HashMap;

use super::bases;
use super::outcome::{KeptResult, Outcome};
use super::slot::{HeadState, Side};
use super::source::{RunAt, span};
use super::table::Table;
use super::tentative::{Footprint, Position, Tentative};
use crate::operation::{Action, Operation};
use crate::spec::context::Context;
use crate::spec::kind::State;
use crate::spec::run::{self, Failure};
use crate::spec::sink::ResultSink;
use crate::value::arguments::Decoder;

/// After this many rounds of finding more objects to replay, all are replayed.
const MAX_ROUNDS: usize = 8;
/// What it costs to run an operation again, in nanoseconds.
const RUN_NANOS: u64 = 150;
/// A replay of objects with no more bytes and tentative operations than these is never worth a delay.
const SMALL_BYTES: usize = 4 << 10;
const FEW_OPERATIONS: usize = 1024;

/// Whether replaying these objects is worth a delay.
pub(super) fn is_dear(table: &Table, slots: &[usize]) -> bool {
    let slots = || slots.iter().map(|slot| &table[*slot]).filter(|slot| slot.tallies().count() > 0);
    table.scale().reaches(slots().map(|slot| slot.size()).sum(), SMALL_BYTES)
        || slots().map(|slot| slot.tallies().count()).sum::<usize>() > FEW_OPERATIONS
}

/// Makes all heads current. Returns how many operations it has run.
pub(super) fn replay(table: &mut Table, tentative: &mut Tentative) -> u64 {
    let order = tentative.in_order();
    let mut replay =
        Replay { table, tentative, failing: Vec::new(), end: None, conflicts: 0, runs: 0, copy_cost: 0 };
    while replay.attempt(&order).is_err() {
        replay.for_each_stale(|table, slot| {
            if table[slot].head() == HeadState::Replaying {
                table.mark(slot, HeadState::Stale);
            }
        });
    }
    let has_spanning = replay.tentative.has_spanning();
    replay.for_each_stale(|table, slot| {
        table.mark(slot, HeadState::Current);
        if has_spanning {
            table.announce(slot);
        }
    });
    replay.table.prune_stale();
    replay.table.spend(replay.runs * RUN_NANOS);
    replay.runs
}

/// Why a replay has to start again.
enum Restart {
    /// The operation failed and left a head half changed.
    Failed,
    /// A transaction used objects that are not being replayed.
    Conflict,
}

struct Replay<'a> {
    table: &'a mut Table,
    tentative: &'a mut Tentative,
    /// Indexes into the order, ascending, of operations that have failed in earlier attempts.
    failing: Vec<usize>,
    /// The operation that cannot be interpreted. Nothing from it on runs.
    end: Option<usize>,
    conflicts: usize,
    runs: u64,
    /// What the attempts so far have paid for copies.
    copy_cost: u64,
}

impl Replay<'_> {
    fn for_each_stale(&mut self, change: impl Fn(&mut Table, usize)) {
        // Rewinding one can make another stale.
        for index in 0.. {
            let Some(&slot) = self.table.stale().get(index) else { return };
            change(self.table, slot);
        }
    }

    fn attempt(&mut self, order: &[Position]) -> Result<(), Restart> {
        self.spread_staleness();
        self.for_each_stale(|table, slot| {
            bases::rewind(table, slot);
            table.mark(slot, HeadState::Replaying);
        });
        // After a failure half way, each operation can be made undoable, or the replay can start again. It goes
        // on starting again until that has cost as much as the other way would.
        let copies = self.table.stale().iter().map(|slot| bases::copy_cost(self.table, *slot));
        let (all, largest) = copies.fold((0, 0), |(all, largest), cost| (all + cost, cost.max(largest)));
        let (wasted, has_failed) = (self.runs * RUN_NANOS, !self.failing.is_empty());
        let mut undo = (has_failed && wasted >= largest).then(UndoPoints::default);
        let undoes_spanning =
            has_failed && wasted + self.copy_cost >= largest.saturating_mul(order.len() as u64);
        self.copy_cost += all;
        for (index, position) in order.iter().enumerate().take(self.end.unwrap_or(usize::MAX)) {
            let Err(place) = self.failing.binary_search(&index) else { continue };
            let Err(restart) = self.rerun(*position, undo.as_mut(), undoes_spanning) else { continue };
            match (&restart, &self.tentative.at(*position).outcome) {
                (Restart::Conflict, _) => self.conflicts += 1,
                (Restart::Failed, Outcome::NotRun) => self.end = Some(index),
                (Restart::Failed, _) => self.failing.insert(place, index),
            }
            return Err(restart);
        }
        Ok(())
    }

    /// A transaction that used a stale object makes the others that it used stale too.
    fn spread_staleness(&mut self) {
        let table = &mut *self.table;
        if !self.tentative.has_spanning() {
            return;
        }
        // Each conflict copies the stale objects again, so all are replayed once the others add little.
        let busy = || table.slots().active().into_iter().filter(|slot| table[*slot].tallies().count() > 0);
        let cost = |slot| bases::copy_cost(table, slot);
        let takes_all = self.conflicts >= MAX_ROUNDS
            || self.conflicts > 0
                && busy().map(cost).sum::<u64>() <= 2 * table.stale().iter().copied().map(cost).sum::<u64>();
        for _ in 0..if takes_all { 0 } else { MAX_ROUNDS } {
            let before = table.stale().len();
            for entry in self.tentative.entries() {
                if let Footprint::Many(touches) = &entry.footprint
                    && touches.iter().any(|touch| table[touch.object].head() != HeadState::Current)
                {
                    touches.iter().for_each(|touch| table.outdate(touch.object));
                }
            }
            if table.stale().len() == before {
                return;
            }
        }
        for slot in table.slots().active() {
            if table[slot].tallies().count() > 0 {
                table.outdate(slot);
            }
        }
    }

    /// Runs an operation again if it concerns an object that is being replayed.
    fn rerun(
        &mut self,
        position: Position,
        undo: Option<&mut UndoPoints>,
        undoes_spanning: bool,
    ) -> Result<(), Restart> {
        let (table, entry) = (&mut *self.table, self.tentative.at(position));
        let replaying = |slot: usize| table[slot].head() == HeadState::Replaying;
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
        self.runs += 1;
        let Action::Method { object, .. } = entry.operation.action() else {
            let next = self.rerun_spanning(position, undoes_spanning);
            if let (Some(undo), Footprint::Many(touches)) = (undo, &self.tentative.at(position).footprint) {
                touches.iter().filter(|touch| touch.wrote).for_each(|touch| _ = undo.0.remove(&touch.object));
            }
            return next;
        };
        let (slot, Some(method)) = table.locate(&entry.operation, object) else {
            entry.outcome = Outcome::NotRun;
            return Err(Restart::Failed);
        };
        let is_undoable = undo.is_some();
        let result = match undo {
            Some(undo) => undo.run(table, (slot, method), &entry.operation),
            None => table.run((slot, method), Side::Head, &entry.operation, &mut ResultSink::default()),
        };
        if let Footprint::One { hints: hints @ Some(_), .. } = &mut entry.footprint
            && hints.and_then(|hints| table.hints_of_last_run(hints)).is_none()
        {
            let tallies = &mut table.activity(slot).tallies;
            tallies.add(None, entry.operation.rank());
            tallies.remove(hints.take());
        }
        let goes_on = result.as_ref().err().is_none_or(|failure| is_undoable && !failure.pauses());
        entry.outcome = Outcome::of(result, KeptResult::default(), &entry.operation, table.health_mut());
        if goes_on { Ok(()) } else { Err(Restart::Failed) }
    }

    fn rerun_spanning(&mut self, position: Position, undoable: bool) -> Result<(), Restart> {
        let (table, entry, mut kept) = (&mut *self.table, self.tentative.at(position), KeptResult::default());
        let rank = entry.operation.rank();
        let (spanned, conflicts) =
            span(table, &entry.operation, RunAt::Tentative(rank), &mut kept.sink(), undoable);
        // Objects that it meets for the first time were at the right point, and join the replay.
        spanned.touches.iter().for_each(|touch| table.mark(touch.object, HeadState::Replaying));
        if !conflicts.is_empty() {
            return Err(Restart::Conflict);
        }
        let half_done =
            spanned.result.is_err() && !undoable && spanned.touches.iter().any(|touch| touch.wrote);
        if let Footprint::Many(old) = &entry.footprint {
            old.iter().for_each(|touch| table.activity(touch.object).tallies.remove(None));
        }
        spanned.touches.iter().for_each(|touch| table.activity(touch.object).tallies.add(None, rank));
        entry.outcome = Outcome::of(spanned.result, kept, &entry.operation, table.health_mut());
        entry.footprint = Footprint::Many(spanned.touches.into());
        if half_done || matches!(entry.outcome, Outcome::NotRun) { Err(Restart::Failed) } else { Ok(()) }
    }
}

/// For each object, a recent copy of its head and the updates since. With it an update that panics
/// costs a copy, and not the whole replay again.
#[derive(Default)]
struct UndoPoints(HashMap<usize, UndoPoint>);

/// Each update comes with its method's index.
type UndoPoint = (Box<dyn State>, Vec<(usize, Operation)>);

impl UndoPoints {
    fn run(
        &mut self,
        table: &mut Table,
        (slot, method): (usize, usize),
        operation: &Operation,
    ) -> Result<(), Failure> {
        let existed = table[slot].exists(Side::Head);
        let head = || table[slot].live().expect("it has a method index").get(Side::Head).duplicate();
        let (saved, since) = self.0.entry(slot).or_insert_with(|| (head(), Vec::new()));
        let result = table.run((slot, method), Side::Head, operation, &mut ResultSink::default());
        if result.is_ok() {
            since.push((method, operation.clone()));
            // An update that creates the object need not have started from the copy.
            if !existed {
                self.0.remove(&slot);
            }
            return result;
        }
        for (method, earlier) in since.drain(..) {
            let call = (earlier.action(), Decoder::trusting(earlier.payload()));
            _ = run::method(&mut **saved, method, call, &Context::of(&earlier), &mut ResultSink::default());
        }
        table[slot].live_mut().into_iter().for_each(|live| live.put(Side::Head, saved.duplicate()));
        table[slot].set_exists(Side::Head, existed);
        table.spend(bases::copy_cost(table, slot));
        result
    }
}
