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
const REST: Duration = Duration::from_secs(2);
/// An upload that the driver has not reported on after this long is taken to have failed.
const PATIENCE: Duration = Duration::from_secs(600);
/// The members after these all wait for the same size of log.
const TURNS: usize = 8;

/// A snapshot that waits until the log has its operations, which it may yet refuse, and its eras.
#[derive(Debug)]
struct Prepared {
    marks: Marks,
    eras: Vec<(SpaceId, Era)>,
    position: u64,
    making: Promise<Result<Spool, Obstacle>>,
}

impl Prepared {
    fn of(replica: &mut Replica) -> Option<Self> {
        Some(Self {
            making: replica.snapshot(Scope::Shared, true)?,
            marks: unconfirmed(replica.channels()),
            eras: replica.channels().iter().map(|channel| (channel.id(), channel.era())).collect(),
            position: replica.ledger().read_position().position,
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
    resting_until: Duration,
}

impl Snapshotter {
    pub fn new(threshold: u64) -> Self {
        Self { threshold, ..Self::default() }
    }

    pub fn rest(&mut self, now: Duration) {
        self.resting_until = now + REST;
    }

    pub fn tend(&mut self, replica: &mut Replica, bounds: Bounds, eras: &mut Eras, out: &mut Vec<Output>) {
        let Ok(turn) = replica.roster().live().binary_search(&replica.me()) else { return };
        self.prepared.take_if(|prepared| prepared.is_stranded(replica));
        // Later members wait for a longer log, so they act only if the earlier ones are away.
        let threshold = self.threshold.max(self.last_bytes).saturating_mul(2 + turn.min(TURNS) as u64) / 2;
        let is_worthwhile = bounds.bytes >= threshold
            && replica.ledger().read_position().position > bounds.first.midpoint(bounds.last);
        if self.prepared.is_none() && is_worthwhile && replica.now() >= self.resting_until {
            self.prepared = Prepared::of(replica);
        }
        let mut may_go = |prepared: &Prepared| {
            has_all(replica.ledger(), &prepared.marks)
                && prepared.eras.iter().all(|(space, era)| eras.require(*space, (*era, 0)))
        };
        let Some((position, made)) = self
            .prepared
            .as_mut()
            .filter(|prepared| may_go(prepared))
            .and_then(|prepared| Some((prepared.position, prepared.making.take()?)))
        else {
            return;
        };
        self.prepared = None;
        self.rest(replica.now());
        let warn = |cause: String| tracing::warn!(node = replica.name(), "cannot make a snapshot: {cause}");
        if let Ok(bytes) = made.and_then(|made| made.map_err(|obstacle| obstacle.to_string())).map_err(warn) {
            (self.last_bytes, self.resting_until) = (bytes.size(), replica.now() + PATIENCE);
            out.push(Output::StoreSnapshot(position, bytes));
        }
    }
}
