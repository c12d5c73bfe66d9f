//! Showing the heads to a view. It makes no slot, and decodes only the objects that it has to.

use std::ops::Bound;
use std::sync::Arc;

use super::heads::Heads;
use super::slot::{HeadState, Side};
use super::table::Table;
use crate::error::{Error, Result};
use crate::spec::kind::{Kind, State};
use crate::spec::view::{Hitch, Transcript, View, ViewSource};
use crate::sync::guard::catch;

struct HeadSource<'a> {
    table: &'a mut Table,
    heads: &'a mut Heads,
    lent: usize,
}

/// The inner error is the closure's panic.
pub(super) fn view<R>(
    (table, heads): (&mut Table, &mut Heads),
    is_recorded: bool,
    look: impl FnOnce(&View<'_>) -> R,
) -> Result<(Result<R>, Transcript)> {
    heads.redo_overwrites(table);
    if heads.tentative().has_spanning() {
        heads.refresh(table);
    }
    let mut source = HeadSource { table, heads, lent: 0 };
    let view = View::new(&mut source, is_recorded);
    let result = catch(|| look(&view)).map_err(Error::panicked);
    match view.finish() {
        Ok(transcript) => Ok((result, transcript)),
        Err(Hitch::Paused(reason)) => Err(Error::paused(reason)),
        Err(Hitch::Unusable(reason)) => Err(Error::invalid(reason)),
        Err(Hitch::Lent) => unreachable!("a view gives back all that it has"),
    }
}

impl HeadSource<'_> {
    fn bind(&mut self, kind: &'static Kind) -> Result<(), Hitch> {
        self.table.types_mut().bind(kind).map_err(|failure| Hitch::Unusable(failure.into_reason()))
    }

    fn exists(&mut self, slot: usize, is_read: bool) -> Result<bool, Hitch> {
        let found = &self.table[slot];
        let has_only_state = found.live().is_none()
            && found.tallies().count() == 0
            && found.saved().is_none_or(|saved| saved.operations.is_empty());
        if has_only_state && !(is_read && found.is_stored()) {
            return Ok(found.is_stored());
        }
        if !self.table.wake(slot) || self.table.health().damage().is_some() {
            return Err(Hitch::Paused(self.table.health().pause_reason().cloned().unwrap_or_default()));
        }
        if self.table[slot].head() != HeadState::Current {
            // Only transactions and batches take a replay to heads that are current.
            if self.lent > 0 && self.heads.tentative().has_spanning() {
                return Err(Hitch::Lent);
            }
            self.heads.refresh(self.table);
        }
        Ok(self.table[slot].exists(Side::Head))
    }
}

impl ViewSource for HeadSource<'_> {
    fn find(&mut self, kind: &'static Kind, name: &str, is_read: bool) -> Result<Option<usize>, Hitch> {
        self.bind(kind)?;
        let Some(slot) = self.table.slots().find(&kind.name, name) else { return Ok(None) };
        Ok(self.exists(slot, is_read)?.then_some(slot))
    }

    fn next_name(
        &mut self,
        kind: &'static Kind,
        prefix: &str,
        after: Option<&str>,
    ) -> Result<Option<Arc<str>>, Hitch> {
        self.bind(kind)?;
        let mut passed = None::<Arc<str>>;
        loop {
            let last = passed.as_deref().or(after).filter(|last| *last >= prefix);
            let next = self
                .table
                .slots()
                .named(&kind.name, last.map_or(Bound::Included(prefix), Bound::Excluded))
                .next();
            let Some(slot) = next.filter(|slot| self.table[*slot].name().starts_with(prefix)) else {
                return Ok(None);
            };
            passed = Some(self.table[slot].name().clone());
            if self.exists(slot, false)? {
                return Ok(passed);
            }
        }
    }

    fn absent(&mut self, kind: &'static Kind) -> Result<Box<dyn State>, Hitch> {
        self.table.types().initial(kind).map_err(Hitch::Unusable)
    }

    fn lend(&mut self, object: usize) -> Box<dyn State> {
        self.lent += 1;
        self.table[object].live_mut().expect("`find` woke it").lend(Side::Head)
    }

    fn take_back(&mut self, object: usize, state: Box<dyn State>) {
        self.lent -= 1;
        self.table[object].live_mut().expect("it was lent").put(Side::Head, state);
    }
}
