//! The bases: running final operations on them, now or later, and lending them to jobs.
//!
//! A base may lack final operations, because it is [lent](super::loan) or takes the
//! [shortcut](super::shortcut). Whoever reads one [settles](settle) it first.

use std::borrow::Cow;

use super::lag::Awaited;
use super::loan::{Borrower, Lent, Loan};
use super::shortcut::{self, Advice, Skipped};
use super::slot::{HeadState, Mark, Side};
use super::source::{RunAt, span};
use super::table::Table;
use crate::format::batch::Part;
use crate::operation::{Action, Extras, Operation, Symbol, Target};
use crate::spec::run::Failure;
use crate::spec::sink::ResultSink;
use crate::spec::tx::Touch;

/// What it costs to copy an object and free the old copy, in nanoseconds for each byte that it is written in.
const COPY_NANOS: u64 = 2;
/// An object is measured again after so many copies.
const COPIES_PER_MEASURE: u32 = 16;
/// Waiting operations that run at each tick, and with each new one.
const CATCH_UP_PER_TICK: usize = 8192;
const CATCH_UP_PER_FOLD: usize = 4;

/// Folds an operation that has succeeded on the heads, where a transaction had these touches.
#[inline(always)]
pub(super) fn fold(table: &mut Table, operation: Cow<'_, Operation>, touches: &[Touch]) {
    let Action::Method { object, .. } = operation.action() else {
        return fold_slowly(table, operation.into_owned(), touches, None);
    };
    let (slot, Some(method)) = table.locate(&operation, object) else {
        return fold_slowly(table, operation.into_owned(), touches, None);
    };
    let (scale, found) = (table.scale(), &mut table[slot]);
    if found.is_lagging() {
        return fold_slowly(table, operation.into_owned(), touches, None);
    }
    found.note_written();
    if found.live().is_some_and(|live| live.kind().sweep() == method) {
        return fold_sweep(table, slot, &operation);
    }
    let size = found.size();
    let shortcut = &mut table.activity(slot).shortcut;
    match shortcut.advise(size, scale) {
        Advice::Skip => match shortcut.skip(operation.into_owned()) {
            Skipped::Noted => {}
            skipped => follow_shortcut(table, slot, skipped),
        },
        advice => {
            if shortcut.has_skipped() {
                run_skipped(table, slot);
            }
            let result = table.run((slot, method), Side::Base, &operation, &mut ResultSink::default());
            check(table, &operation, result);
            if matches!(advice, Advice::Measure) {
                start_shortcut(table, slot);
            }
        }
    }
}

/// Afterwards the head is a clone of the base if it can be, so that their texts and lists share their memory.
#[cold]
fn fold_sweep(table: &mut Table, slot: usize, operation: &Operation) {
    run_skipped(table, slot);
    run(table, operation, None);
    if table[slot].tallies().count() == 0 {
        table.outdate(slot);
        rewind(table, slot);
        table.mark(slot, HeadState::Current);
    }
}

/// Folds any operation, and for a caller who waits for the result. That is left with the table's lag.
#[inline(never)]
pub(super) fn fold_slowly(
    table: &mut Table,
    operation: Operation,
    touches: &[Touch],
    awaited: Option<Box<Awaited>>,
) {
    let only = match operation.action() {
        Action::Method { object, .. } => {
            Some([Touch { object: table.locate(&operation, object).0, wrote: true, exists: true }])
        }
        _ => None,
    };
    let touches = only.as_ref().map_or(touches, |only| only);
    for touch in touches {
        run_skipped(table, touch.object);
        if touch.wrote {
            table[touch.object].note_written();
        }
        // A head may be anything, but its size is near enough.
        if table[touch.object].is(Mark::Lent) && !table[touch.object].is(Mark::Deferred) {
            match table.measure(touch.object, Side::Head) {
                true => table.lag_mut().note_large(),
                false => recall(table, touch.object),
            }
        }
    }
    if !touches.iter().any(|touch| table[touch.object].is_lagging()) {
        return run(table, &operation, awaited);
    }
    let slots = touches.iter().map(|touch| touch.object);
    let new: Vec<_> = slots.filter(|slot| !table[*slot].is(Mark::Deferred)).collect();
    for slot in &new {
        table.activity(*slot);
        table[*slot].set(Mark::Deferred, true);
    }
    table.lag_mut().push(operation, awaited, &new);
    if table.lag().is_full() { run_deferred(table) } else { catch_up(table, CATCH_UP_PER_FOLD) }
}

fn run(table: &mut Table, operation: &Operation, mut awaited: Option<Box<Awaited>>) {
    let mut sink =
        awaited.as_mut().map_or_else(ResultSink::default, |awaited| awaited.kept.sink_for(&awaited.claim));
    let result = match operation.action() {
        Action::Method { object, .. } => match table.locate(operation, object) {
            (slot, Some(method)) => table.run((slot, method), Side::Base, operation, &mut sink),
            (slot, None) => {
                table.keep_dormant(slot, operation.clone());
                Ok(())
            }
        },
        _ => {
            let (spanned, _) = span(table, operation, RunAt::Final(settle_alone), &mut sink, false);
            for (slot, part) in spanned.left_out {
                table.keep_dormant(slot, lone_update(operation, part));
            }
            spanned.result
        }
    };
    check(table, operation, result);
    awaited.into_iter().for_each(|awaited| table.lag_mut().answer(*awaited));
}

#[inline(always)]
fn check(table: &mut Table, operation: &Operation, result: Result<(), Failure>) {
    if result.is_err() {
        table.health_mut().note_damage(operation.action());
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

#[cold]
fn start_shortcut(table: &mut Table, slot: usize) {
    let mut size = table[slot].live().and_then(|live| live.get(Side::Base).size(shortcut::MAX_BYTES));
    table[slot].set_size(size.unwrap_or(shortcut::MAX_BYTES + 1));
    // After a replay the head rests on no hint, but a long one costs more than the shortcut saves.
    if table[slot].is(Mark::Reordered) {
        size.take_if(|_| table[slot].tallies().count() > shortcut::MIN_BATCH);
        size.inspect(|_| table.outdate(slot));
    }
    let scale = table.scale();
    table.activity(slot).shortcut.start(size, scale);
}

#[cold]
fn follow_shortcut(table: &mut Table, slot: usize, mut skipped: Skipped) {
    let found = &table[slot];
    let is_sound =
        found.head() == HeadState::Current && !found.is(Mark::Reordered) && !table.health().is_halted();
    if let Some(live) = found.live().filter(|_| is_sound && matches!(skipped, Skipped::WantsCopy)) {
        let (copy, last) = (live.get(Side::Head).duplicate(), found.tallies().last());
        skipped = table.activity(slot).shortcut.offer(copy, last);
    }
    match skipped {
        Skipped::Noted => {}
        Skipped::Promoted(base) => {
            table[slot].live_mut().expect("it has run updates").put(Side::Base, base);
            table[slot].set_exists(Side::Base, true);
        }
        Skipped::WantsCopy | Skipped::TooMany => run_skipped(table, slot),
    }
}

fn run_skipped(table: &mut Table, slot: usize) {
    let skipped = table[slot].activity().map(|activity| activity.shortcut.take_skipped()).unwrap_or_default();
    skipped.iter().for_each(|operation| run(table, operation, None));
}

/// Gives a base all final operations.
pub(super) fn settle(table: &mut Table, slot: usize) {
    if table[slot].is(Mark::Deferred) {
        run_deferred(table);
    }
    settle_alone(table, slot);
}

/// For an object that no waiting operation touches.
fn settle_alone(table: &mut Table, slot: usize) {
    recall(table, slot);
    run_skipped(table, slot);
}

/// Leaves no base lacking final operations. Those that none waits for may still be lent.
pub(super) fn settle_all(table: &mut Table) {
    run_deferred(table);
    table.slots().active().into_iter().for_each(|slot| run_skipped(table, slot));
}

/// Takes back every base.
pub(super) fn recall_all(table: &mut Table) {
    settle_all(table);
    if let Some(loan) = table.lag().loan().cloned() {
        loan.bases().iter().for_each(|base| recall(table, base.slot()));
    }
}

fn recall(table: &mut Table, slot: usize) {
    let loan = table.lag().loan().filter(|_| table.slots().get(slot).is_some_and(|slot| slot.is(Mark::Lent)));
    if let Some(recalled) = loan.and_then(|loan| Some(loan.find(slot)?.recall(loan.is_over()))) {
        take_back(table, slot, recalled);
    }
}

fn take_back(
    table: &mut Table,
    slot: usize,
    (base, size): (Box<dyn crate::spec::kind::State>, Option<usize>),
) {
    let slot = &mut table[slot];
    slot.live_mut().expect("an object that is lent stays live").put(Side::Base, base);
    slot.set(Mark::Lent, false);
    size.into_iter().for_each(|size| slot.set_size(size));
}

fn run_deferred(table: &mut Table) {
    table.lag().deferred().to_vec().into_iter().for_each(|slot| recall(table, slot));
    run_waiting(table, usize::MAX);
}

fn catch_up(table: &mut Table, operations: usize) {
    if table.lag().loan().is_none() {
        run_waiting(table, operations);
    }
}

fn run_waiting(table: &mut Table, operations: usize) {
    for _ in 0..operations {
        let Some((operation, awaited)) = table.lag_mut().pop() else { break };
        run(table, &operation, awaited);
    }
    table.lag_mut().take_caught_up().into_iter().for_each(|slot| table[slot].set(Mark::Deferred, false));
}

/// Lends the bases of these live objects, in ascending order. The table must have no lag, and have been settled.
pub(super) fn lend(table: &mut Table, slots: &[usize]) -> Option<Borrower> {
    let has_large = slots.iter().any(|slot| table[*slot].size() > table.large_bytes());
    let lend = |index: &usize| {
        let slot = &mut table[*index];
        slot.set(Mark::Lent, true);
        let (name, live) = (slot.name().clone(), slot.live_mut().expect("it is live"));
        Lent::new(*index, name, live.kind(), live.lend(Side::Base))
    };
    let (loan, borrower) =
        Loan::new(Some(slots).filter(|slots| !slots.is_empty())?.iter().map(lend).collect());
    table.lag_mut().begin_loan(loan, has_large);
    Some(borrower)
}

/// Takes the bases back if their job is done, and lets them catch up a little.
pub(super) fn tend(table: &mut Table) {
    for base in table.lag_mut().end_loan().iter().flat_map(|loan| loan.bases()) {
        if table.slots().get(base.slot()).is_some_and(|slot| slot.is(Mark::Lent)) {
            take_back(table, base.slot(), base.recall(true));
        }
    }
    catch_up(table, CATCH_UP_PER_TICK);
}

/// Looks at so many of the slots that are in use, and frees what they do not need.
pub(super) fn tidy(table: &mut Table, slots: usize, has_ticked: bool) {
    for _ in 0..slots {
        let Some(slot) = table.slots().next_active() else { return };
        // Among many objects that are each used once, none is busy.
        let shortcut = &mut table.activity(slot).shortcut;
        if (has_ticked || !shortcut.is_in_use()) && shortcut.tick() {
            run_skipped(table, slot);
        }
        let found = &table[slot];
        if found.head() != HeadState::Current
            && found.tallies().count() == 0
            && !found.is_stored()
            && !found.is_lagging()
        {
            rewind(table, slot);
            table.mark(slot, HeadState::Current);
        }
        table.tidy_next();
    }
}

/// What it costs to copy an object, in nanoseconds by estimate.
pub(super) fn copy_cost(table: &Table, slot: usize) -> u64 {
    COPY_NANOS * table[slot].size() as u64
}

/// Makes the head equal to the base.
pub(super) fn rewind(table: &mut Table, slot: usize) {
    match (table[slot].head(), table[slot].tallies().count(), table[slot].live()) {
        (HeadState::Current, 0, _) | (HeadState::Rewound, ..) | (.., None) => {}
        _ => copy_to_head(table, slot),
    }
}

#[inline(never)]
fn copy_to_head(table: &mut Table, slot: usize) {
    table[slot].drop_head();
    settle(table, slot);
    table[slot].rewind();
    table.mark(slot, HeadState::Rewound);
    let copies = &mut table.activity(slot).copies;
    *copies = copies.wrapping_add(1);
    // A size just above a limit is only a lower bound.
    let is_due = copies.is_multiple_of(COPIES_PER_MEASURE)
        || [0, 1, shortcut::MAX_BYTES + 1, table.large_bytes() + 1].contains(&table[slot].size());
    if let Some(size) =
        table[slot].live().filter(|_| is_due).and_then(|live| live.get(Side::Base).size(usize::MAX))
    {
        table[slot].set_size(size);
    }
    table.spend(copy_cost(table, slot));
}
