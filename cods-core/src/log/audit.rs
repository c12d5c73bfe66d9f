//! Checking that changed states can be read back, so that one which cannot is reported when it arises.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Log;
use super::slot::{Freshness, Side};
use crate::object::kind::Kind;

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

impl Log {
    /// Goes on with the round over all objects, if it is time to.
    pub(crate) fn audit(&mut self, now: Duration) {
        if now < self.audit.resting_until.max(MIN_REST) || self.objects.damage.is_some() {
            return;
        }
        self.pay_owed();
        let (mut bytes, mut kinds) = (0, Vec::<&Kind>::new());
        let end = self.objects.slots.len().min(self.audit.cursor + SLOTS_PER_TICK);
        while self.audit.cursor < end && bytes < BYTES_PER_TICK {
            let index = self.audit.cursor;
            self.audit.cursor += 1;
            let slot = &mut self.objects.slots[index];
            let is_changed = std::mem::take(&mut slot.is_unaudited);
            let Some(live) = slot.live.as_ref().filter(|_| is_changed) else { continue };
            // A head that awaits a replay is not worth one, and its base will follow.
            let side = if slot.freshness == Freshness::Current { Side::Head } else { Side::Base };
            self.audit.findings.remove(&index);
            match live.kind.encode(live.get(side)) {
                Ok(state) => bytes += state.len() + 64,
                Err(fault) => {
                    bytes += live.get(side).canonical().map_or(BYTES_PER_TICK, |state| state.len());
                    if self.audit.findings.len() < MAX_FINDINGS {
                        self.audit.findings.insert(index, format!("the state of {} {fault}", slot.key));
                    }
                }
            }
            if kinds.iter().all(|known| !std::ptr::eq(*known, live.kind)) {
                kinds.push(live.kind);
            }
        }
        kinds.into_iter().for_each(|kind| self.objects.types.recheck_default(kind));
        let mut rest = REST_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
        if self.audit.cursor >= self.objects.slots.len() {
            (self.audit.cursor, rest) = (0, rest.max(MIN_REST));
        }
        self.audit.resting_until = now + rest;
    }

    /// What cannot be read back, and what to do about it.
    pub(crate) fn unreadable(&self) -> impl Iterator<Item = String> {
        let advice = "until an update mends it, the store keeps all operations and joins may fail";
        let states = self.audit.findings.values().map(move |finding| format!("{finding}; {advice}"));
        states.chain(self.objects.types.replaced_defaults())
    }
}
