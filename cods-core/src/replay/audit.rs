//! Checking that changed states can be read back, so that one which cannot is reported when it arises,
//! and that a false hint has not left a head wrong.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::bases;
use super::image::{Captured, ObjectWriter, Obstacle};
use super::loan::Lent;
use super::slot::{HeadState, Mark, Side};
use super::table::Table;
use crate::host::files::{Files, Spool};
use crate::id::SpaceId;
use crate::operation::ObjectKey;
use crate::spec::kind::Kind;
use crate::sync::job::{Job, Promise};
use crate::value::Layout;

/// Rest after a round, at least and for each byte checked. That keeps it to about a percent.
const MIN_REST: Duration = Duration::from_secs(1);
const REST_PER_BYTE: Duration = Duration::from_micros(2);
/// What one tick looks at, and checks.
const SLOTS_PER_TICK: usize = 4096;
const BYTES_PER_TICK: usize = 64 << 10;
const MAX_FINDINGS: usize = 16;

/// An object, and its size or why it cannot be read back.
type Finding = (ObjectKey, Result<usize, String>);

#[derive(Default)]
pub(super) struct Audit {
    /// The next slot to look at.
    cursor: usize,
    resting_until: Duration,
    /// A job checks the large objects, which have a rest of their own.
    large: Option<Promise<Vec<Finding>>>,
    large_resting_until: Duration,
    findings: BTreeMap<ObjectKey, String>,
}

fn rest(bytes: usize) -> Duration {
    REST_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX)
}

/// A head that a hint has spared a replay must equal its base once nothing is tentative. If it does not, it is made
/// anew. Gives about how many bytes that has taken to find.
fn check_hints(table: &mut Table, index: usize) -> usize {
    let slot = &table[index];
    if !slot.is(Mark::Reordered) || slot.head() != HeadState::Current || slot.tallies().count() > 0 {
        return 0;
    }
    bases::settle(table, index);
    let digest = |side| table[index].live()?.get(side).digest(&mut Layout::default()).ok();
    if digest(Side::Head) == digest(Side::Base) {
        table[index].set(Mark::Reordered, false);
    } else {
        tracing::warn!(
            "a hint of {} is false, and queries have seen a wrong state: explore the type, and mend the hint",
            table[index].key()
        );
        table.outdate(index);
        table.announce(index);
    }
    2 * table[index].size()
}

impl Audit {
    pub fn is_due(&self, table: &Table, now: Duration) -> bool {
        now >= self.resting_until.max(MIN_REST) && table.health().damage().is_none()
    }

    /// Goes on with the round over all objects.
    pub fn advance(
        &mut self,
        table: &mut Table,
        files: Option<Arc<dyn Files>>,
        now: Duration,
    ) -> Option<Job> {
        if let Some(findings) = self.large.as_ref().and_then(Promise::take) {
            let bytes = findings.into_iter().flatten().map(|finding| self.note(finding)).sum();
            (self.large, self.large_resting_until) = (None, now + rest(bytes));
        }
        let may_lend = self.large.is_none() && now >= self.large_resting_until && table.lag().is_none();
        let (mut bytes, mut kinds, mut large) = (0, Vec::<&Kind>::new(), Vec::new());
        let end = table.slots().end().min(self.cursor + SLOTS_PER_TICK);
        while self.cursor < end && bytes < BYTES_PER_TICK {
            let index = self.cursor;
            self.cursor += 1;
            let slot = table.slots().get(index).filter(|slot| slot.is(Mark::Unaudited) && !slot.is_lagging());
            let Some(kind) = slot.and_then(|slot| Some(slot.live()?.kind())) else { continue };
            // A head that awaits a replay is not worth one, and its base will follow.
            let side = if table[index].head() == HeadState::Current { Side::Head } else { Side::Base };
            if side == Side::Base {
                bases::settle(table, index);
            }
            if !table.measure(index, side) {
                let encoded = table[index].live().map(|live| kind.encode(live.get(side)));
                let key = table[index].key();
                let fault = encoded.and_then(Result::err).map(|fault| format!("the state of {key} {fault}"));
                self.note((key, fault.map_or(Ok(0), Err)));
                bytes += table[index].size() + 64 + check_hints(table, index);
            } else if may_lend {
                bases::settle(table, index);
                large.push(index);
            } else {
                continue;
            }
            table[index].set(Mark::Unaudited, false);
            if kinds.iter().all(|known| !std::ptr::eq(*known, kind)) {
                kinds.push(kind);
            }
        }
        kinds.into_iter().for_each(|kind| table.types_mut().recheck_default(kind));
        self.resting_until = now + rest(bytes);
        if self.cursor >= table.slots().end() {
            (self.cursor, self.resting_until) = (0, self.resting_until.max(now + MIN_REST));
        }
        let (borrower, scale) = (bases::lend(table, &large)?, table.scale());
        let check = move |base: &Lent| {
            let mut writer = ObjectWriter::new(Spool::temporary(files.clone(), scale), scale);
            match writer.write(SpaceId(0), Captured::Lent(base)) {
                Err(Obstacle::State(reason)) => (base.key(), Err(reason)),
                Ok(_) | Err(Obstacle::File(_)) => (base.key(), Ok(writer.size() as usize)),
            }
        };
        let (job, promise) = Job::new(move || borrower.bases().iter().map(check).collect());
        self.large = Some(promise);
        Some(job)
    }

    /// Gives about how many bytes that has taken to find.
    fn note(&mut self, (key, finding): Finding) -> usize {
        self.findings.remove(&key);
        finding.unwrap_or_else(|reason| {
            if self.findings.len() < MAX_FINDINGS {
                self.findings.insert(key, reason);
            }
            16 * BYTES_PER_TICK
        })
    }

    /// What cannot be read back, and what to do about it.
    pub fn findings(&self) -> impl Iterator<Item = String> {
        let advice = "until an update mends it, the store keeps all operations and joins may fail";
        self.findings.values().map(move |finding| format!("{finding}; {advice}"))
    }
}
