//! Running a transaction or a batch on the table, at one point of the order.

use super::slot::{HeadState, Live, Side};
use super::table::Table;
use crate::host::crashes::CrashWatch;
use crate::id::Rank;
use crate::operation::{ObjectKey, Operation};
use crate::spec::context::Context;
use crate::spec::kind::{Kind, State};
use crate::spec::run::{self, Author, Failure, Spanned};
use crate::spec::sink::ResultSink;
use crate::spec::sweep;
use crate::spec::tx::ObjectSource;

#[derive(Clone, Copy, Debug)]
pub(super) enum RunAt {
    /// On the heads, among the tentative operations.
    Tentative(Rank),
    /// On the heads, before all tentative operations. The function rewinds one.
    First(fn(&mut Table, usize)),
    /// On the bases. The function makes one ready.
    Final(fn(&mut Table, usize)),
}

/// Also returns the objects whose heads were at another point, which make the run count for nothing.
pub(super) fn span(
    table: &mut Table,
    operation: &Operation,
    at: RunAt,
    sink: &mut ResultSink<'_>,
    undoable: bool,
) -> (Spanned, Vec<usize>) {
    if let Err(failure) = table.exceptions().check(operation) {
        let (touches, left_out) = Default::default();
        return (Spanned { result: Err(failure), touches, lost_field: None, left_out }, Vec::new());
    }
    let crash_watch = table.crash_watch().cloned();
    let mut source = TableSource { table, at, conflicts: Vec::new() };
    let call = (operation.action(), operation.payload());
    let context = Context::of(operation);
    let run = || run::spanning(&mut source, call, &context, sink, undoable);
    let (spanned, copied) =
        sweep::meeting(|| CrashWatch::during(crash_watch.as_ref(), || operation.id(), run));
    if let Some(field) = &spanned.lost_field {
        source.table.health_mut().note_lost_field(call.0, field);
    }
    if copied > 0 && !matches!(at, RunAt::Final(_)) {
        spanned
            .touches
            .iter()
            .filter(|touch| touch.wrote)
            .for_each(|touch| source.table.note_slack(touch.object, copied));
    }
    if let Some(notes) = context.notes().filter(|_| !matches!(at, RunAt::Final(_))) {
        let written = spanned.touches.iter().filter(|touch| touch.wrote);
        written.for_each(|touch| source.table.take_notes(touch.object, Side::Head, notes, false));
    }
    (spanned, source.conflicts)
}

/// For a run whose effects on the heads must not stay.
pub(super) fn discard(table: &mut Table, spanned: &Spanned) {
    spanned
        .touches
        .iter()
        .filter(|touch| touch.wrote)
        .for_each(|touch| table.mark(touch.object, HeadState::Stale));
}

struct TableSource<'a> {
    table: &'a mut Table,
    at: RunAt,
    conflicts: Vec<usize>,
}

impl TableSource<'_> {
    fn live(&mut self, object: usize) -> (&mut Live, Side) {
        let side = if matches!(self.at, RunAt::Final(_)) { Side::Base } else { Side::Head };
        (self.table[object].live_mut().expect("`find` woke it"), side)
    }
}

impl ObjectSource for TableSource<'_> {
    fn kind_named(&mut self, name: &str) -> Option<&'static Kind> {
        self.table.types_mut().resolve(name)
    }

    fn find(&mut self, kind: &'static Kind, name: &str) -> Result<usize, Failure> {
        let slot = self.table.connect(kind, name)?;
        match self.table.health().pause_reason() {
            Some(reason) if self.table[slot].saved().is_some() => {
                Err(Failure::Uninterpretable(reason.clone()))
            }
            _ => Ok(slot),
        }
    }

    fn find_dormant(&mut self, key: &ObjectKey) -> usize {
        self.table.open(&key.kind, &key.name)
    }

    fn initial(&mut self, kind: &'static Kind) -> Result<Box<dyn State>, String> {
        self.table.types().initial(kind)
    }

    fn older_initial(
        &mut self,
        kind: &'static Kind,
        author: Author,
    ) -> Result<Option<Box<dyn State>>, Failure> {
        Ok(self.table.types_mut().older_initial(kind, author)?.map(State::duplicate))
    }

    fn lend(&mut self, object: usize) -> (Box<dyn State>, bool) {
        let slot = &self.table[object];
        match (self.at, slot.head()) {
            (RunAt::Tentative(_), HeadState::Replaying) => {}
            (RunAt::Tentative(rank), HeadState::Current) if slot.tallies().all_before(rank) => {}
            (RunAt::Tentative(_), _) => self.conflicts.push(object),
            (RunAt::First(prepare) | RunAt::Final(prepare), _) => prepare(self.table, object),
        }
        let (live, side) = self.live(object);
        (live.lend(side), self.table[object].exists(side))
    }

    fn take_back(&mut self, object: usize, state: Box<dyn State>, exists: bool) {
        let (live, side) = self.live(object);
        live.put(side, state);
        self.table.set_exists(object, side, exists);
    }
}
