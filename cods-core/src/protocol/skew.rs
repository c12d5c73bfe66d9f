//! Noticing a member whose wall clock is far from this node's. Leases depend on those clocks.
//!
//! Only what no delay can explain counts: a reading that is later than ours when it arrives, or earlier
//! than one of ours that its sender had already seen.

use std::collections::BTreeMap;

use crate::id::WriterId;
use crate::ledger::roster::Roster;
use crate::replica::Replica;
use crate::status::{ProblemKind, Status};

pub(super) const TOLERANCE_MILLIS: u64 = 2000;

#[derive(Clone, Copy, Debug, Default)]
struct Reading {
    /// The member's last.
    millis: u64,
    ahead_by: u64,
    behind_by: u64,
}

#[derive(Debug, Default)]
pub(super) struct Skews(BTreeMap<WriterId, Reading>);

/// This node's wall clock, in milliseconds.
pub(super) fn wall_clock(replica: &Replica) -> u64 {
    u64::try_from(replica.clock().host().wall_clock().as_millis()).unwrap_or(u64::MAX)
}

fn roughly(millis: u64) -> String {
    let units = [("days", 86_400_000), ("hours", 3_600_000), ("minutes", 60_000)];
    let (unit, size) = units.into_iter().find(|(_, size)| millis >= 2 * size).unwrap_or(("seconds", 1000));
    // One digit, so that the message stays the same from one reading to the next.
    let count = millis.saturating_add(size / 2) / size;
    let step = if count < 10 || size > 1000 { 1 } else { 10 };
    format!("{} {unit}", count / step * step)
}

impl Skews {
    /// Takes a member's reading, with the last of this node's that it had seen, or zero.
    pub fn note(&mut self, replica: &Replica, member: WriterId, millis: u64, echo: u64) {
        let now = wall_clock(replica);
        let reading = Reading {
            millis,
            ahead_by: millis.saturating_sub(now),
            behind_by: echo.min(now).saturating_sub(millis),
        };
        self.0.insert(member, reading);
    }

    pub fn last_of(&self, member: WriterId) -> u64 {
        self.0.get(&member).map_or(0, |reading| reading.millis)
    }

    /// Whether the member's clock is too far ahead, and whether too far behind.
    pub fn sides(&self, member: WriterId) -> [bool; 2] {
        let reading = self.0.get(&member).copied().unwrap_or_default();
        [reading.ahead_by, reading.behind_by].map(|by| by > TOLERANCE_MILLIS)
    }

    /// The members whose clocks are too far ahead, with their last readings.
    pub fn ahead(&self) -> impl Iterator<Item = (WriterId, u64)> {
        let ahead = self.0.iter().filter(|(_, reading)| reading.ahead_by > TOLERANCE_MILLIS);
        ahead.map(|(member, reading)| (*member, reading.millis))
    }

    pub fn forget_closed(&mut self, roster: &Roster) {
        self.0.retain(|member, _| roster.is_live(*member));
    }

    pub fn describe(&self, replica: &Replica, status: &mut Status) {
        for (member, Reading { ahead_by, behind_by, .. }) in &self.0 {
            let (by, side) = (*ahead_by, "ahead of").max((*behind_by, "behind"));
            if by > TOLERANCE_MILLIS && replica.roster().is_live(*member) {
                let (name, by) = (replica.roster().name_of(*member), roughly(by));
                let harm =
                    "a `Lock`, and whatever else uses `Context::time`, is wrong by that much: set the clocks";
                status.add_problem(
                    ProblemKind::ClockSkew,
                    format!("the clock of `{name}` is about {by} {side} this node's; {harm}"),
                );
            }
        }
    }
}
