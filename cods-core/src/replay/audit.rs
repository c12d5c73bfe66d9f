//! Checking that changed states can be read back, so that one which cannot is reported when it arises.

use std::collections::BTreeMap;
use std::time::Duration;

use super::slot::{HeadState, Side};
use super::table::Table;
use crate::spec::kind::Kind;

/// Rest after a round, at least and for each byte checked. That keeps it to about a percent.
const MIN_REST: Duration = Duration::from_secs(1);
const REST_PER_BYTE: Duration = Duration::from_micros(2);
/// What one tick looks at, and checks.
const SLOTS_PER_TICK: usize = 4096;
const BYTES_PER_TICK: usize = 64 << 10;
const MAX_FINDINGS: usize = 16;

#[derive(Default)]
pub(super) struct Audit {
    /// The next slot to look at.
    cursor: usize,
    resting_until: Duration,
    /// By slot, why its state cannot be read back.
    findings: BTreeMap<usize, String>,
}

impl Audit {
    pub fn is_due(&self, table: &Table, now: Duration) -> bool {
        now >= self.resting_until.max(MIN_REST) && table.health().damage().is_none()
    }

    /// Goes on with the round over all objects.
    pub fn advance(&mut self, table: &mut Table, now: Duration) {
        let (mut bytes, mut kinds) = (0, Vec::<&Kind>::new());
        let end = table.slots().len().min(self.cursor + SLOTS_PER_TICK);
        while self.cursor < end && bytes < BYTES_PER_TICK {
            let index = self.cursor;
            self.cursor += 1;
            let slot = &mut table[index];
            let is_changed = slot.take_unaudited();
            let Some(live) = slot.live().filter(|_| is_changed) else { continue };
            // A head that awaits a replay is not worth one, and its base will follow.
            let side = if slot.head() == HeadState::Current { Side::Head } else { Side::Base };
            self.findings.remove(&index);
            match live.kind().encode(live.get(side)) {
                Ok(state) => bytes += state.len() + 64,
                Err(fault) => {
                    bytes += live.get(side).canonical().map_or(BYTES_PER_TICK, |state| state.len());
                    if self.findings.len() < MAX_FINDINGS {
                        self.findings.insert(index, format!("the state of {} {fault}", slot.key()));
                    }
                }
            }
            if kinds.iter().all(|known| !std::ptr::eq(*known, live.kind())) {
                kinds.push(live.kind());
            }
        }
        kinds.into_iter().for_each(|kind| table.types_mut().recheck_default(kind));
        let mut rest = REST_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
        if self.cursor >= table.slots().len() {
            (self.cursor, rest) = (0, rest.max(MIN_REST));
        }
        self.resting_until = now + rest;
    }

    /// What cannot be read back, and what to do about it.
    pub fn findings(&self) -> impl Iterator<Item = String> {
        let advice = "until an update mends it, the store keeps all operations and joins may fail";
        self.findings.values().map(move |finding| format!("{finding}; {advice}"))
    }
}
