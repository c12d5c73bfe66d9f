//! Storing snapshots beside the shared log, so that it can be cut.

use std::time::Duration;

use super::confirmed::{has_all, unconfirmed};
use super::eras::Eras;
use crate::host::files::Spool;
use crate::id::SpaceId;
use crate::operation::order::Era;
use crate::protocol::{Bounds, Marks, Output};
use crate::replay::Obstacle;
use crate::replica::{Replica, Scope};
use crate::sync::job::Promise;

/// Long enough for the log's new size to be reported.
const REST: Duration = Duration::from_millis(600);
/// The rest doubles with each upload that fails, so many times.
const DOUBLINGS: u32 = 6;
/// After so many in a row, operations no longer wait for a snapshot.
const FAILURES_BEFORE_GROWTH: u32 = 3;
/// An upload that the driver has not reported on after this long is taken to have failed.
const PATIENCE: Duration = Duration::from_secs(600);
/// The members after these all wait for the same size of log.
const TURNS: usize = 8;

/// A snapshot that waits until the log has its operations, which it may yet refuse, and its eras.
#[derive(Debug)]
struct Prepared {
    marks: Marks,
    eras: Vec<(SpaceId, Era)>,
    /// The position and the hash of its last entry.
    end: (u64, u64),
    making: Promise<Result<Spool, Obstacle>>,
}

impl Prepared {
    fn of(replica: &mut Replica) -> Option<Self> {
        Some(Self {
            making: replica.snapshot(Scope::Shared, true)?,
            marks: unconfirmed(replica.channels()),
            eras: replica.channels().iter().map(|channel| (channel.id(), channel.era())).collect(),
            end: (replica.ledger().read_position().position, replica.ledger().read_position().last_entry),
        })
    }

    /// Whether this node can no longer give the log what the snapshot waits for.
    fn is_stranded(&self, replica: &Replica) -> bool {
        !self.marks.all(|_, last| last.writer == replica.me())
            || self.eras.iter().zip(replica.channels()).any(|((_, era), channel)| channel.era() < *era)
    }
}

#[derive(Debug, Default)]
pub(super) struct Snapshotter {
    /// The size of log at which the first member in the roster stores a snapshot.
    threshold: u64,
    last_bytes: u64,
    prepared: Option<Prepared>,
    is_uploading: bool,
    failures: u32,
    /// The start of the log. When that moves, some member has succeeded.
    first: u64,
    resting_until: Duration,
}

impl Snapshotter {
    pub fn new(threshold: u64) -> Self {
        Self { threshold, ..Self::default() }
    }

    pub fn end_upload(&mut self, is_stored: bool, now: Duration) {
        self.failures = if is_stored { 0 } else { DOUBLINGS.min(self.failures + 1) };
        (self.is_uploading, self.resting_until) = (false, now + REST * (1 << self.failures));
    }

    /// Whether the log has grown enough for this member to make a snapshot.
    fn is_due(&self, replica: &Replica, bounds: Bounds) -> bool {
        let Ok(turn) = replica.roster().live().binary_search(&replica.me()) else { return false };
        // The snapshot of a member that cannot run some operations has all of them.
        let is_bulky = replica.channels().iter().any(|channel| channel.inbox().has_dormant());
        let turn = turn + if is_bulky { TURNS / 2 } else { 0 };
        let latest = if bounds.snapshot_bytes > 0 { bounds.snapshot_bytes } else { self.last_bytes };
        // Later members wait for a longer log, so they act only if the earlier ones are away.
        let for_turn = |size: u64| size.saturating_mul(2 + turn.min(TURNS) as u64) / 2;
        let threshold = for_turn(self.threshold.max(latest).min(bounds.room / 20));
        bounds.bytes >= threshold && replica.now() >= self.resting_until
    }

    pub fn is_owed(&self, replica: &Replica, bounds: Option<Bounds>) -> bool {
        self.is_uploading || bounds.is_some_and(|bounds| self.is_due(replica, bounds))
    }

    /// Whether operations have to wait, since the log would otherwise take the room of the snapshot that cuts it.
    pub fn needs_room(&self, replica: &Replica, bounds: Bounds) -> bool {
        let awaits_operations = |prepared: &Prepared| !has_all(replica.ledger(), &prepared.marks);
        bounds.bytes > bounds.room / 4
            && replica.ledger().read_position().position > bounds.first
            && self.failures < FAILURES_BEFORE_GROWTH
            && !self.prepared.as_ref().is_some_and(awaits_operations)
    }

    pub fn tend(&mut self, replica: &mut Replica, bounds: Bounds, eras: &mut Eras, out: &mut Vec<Output>) {
        if !replica.roster().is_live(replica.me()) {
            return;
        }
        if std::mem::replace(&mut self.first, bounds.first) < bounds.first {
            self.failures = 0;
        }
        self.prepared.take_if(|prepared| prepared.is_stranded(replica));
        let is_near_end = replica.ledger().read_position().position > bounds.first.midpoint(bounds.last);
        if self.prepared.is_none() && is_near_end && self.is_due(replica, bounds) {
            self.prepared = Prepared::of(replica);
        }
        let mut may_go = |prepared: &Prepared| {
            has_all(replica.ledger(), &prepared.marks)
                && prepared.eras.iter().all(|(space, era)| eras.require(*space, (*era, 0)))
        };
        let Some((end, made)) = self
            .prepared
            .as_mut()
            .filter(|prepared| may_go(prepared))
            .and_then(|prepared| Some((prepared.end, prepared.making.take()?)))
        else {
            return;
        };
        self.prepared = None;
        if !matches!(made, Ok(Ok(_))) {
            self.end_upload(false, replica.now());
        }
        let warn = |cause: String| tracing::warn!(node = replica.name(), "cannot make a snapshot: {cause}");
        if let Ok(bytes) = made.and_then(|made| made.map_err(|obstacle| obstacle.to_string())).map_err(warn) {
            (self.last_bytes, self.resting_until) = (bytes.size(), replica.now() + PATIENCE);
            self.is_uploading = true;
            out.push(Output::StoreSnapshot(end, bytes));
        }
    }
}
