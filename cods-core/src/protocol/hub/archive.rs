//! Storing snapshots at the hub, so that its log can be cut.

use std::time::Duration;

use super::has_all;
use super::writing::unconfirmed;
use crate::protocol::{Bounds, Marks, Output};
use crate::replica::{Replica, Scope};
use crate::wire::sealed::seal;

/// Long enough for the log's new size to be reported.
const REST: Duration = Duration::from_secs(2);
/// An archive that the driver has not reported on after this long is taken to have failed.
const PATIENCE: Duration = Duration::from_secs(600);
/// The members after these all wait for the same size of log.
const TURNS: usize = 8;

#[derive(Debug, Default)]
pub(super) struct Archivist {
    /// The size of log at which the first member in the roster stores a snapshot.
    threshold: u64,
    last_bytes: u64,
    /// A snapshot and its position. It has operations of this node's that the hub may yet refuse,
    /// so it waits until the hub has them.
    ready: Option<(Marks, u64, Vec<u8>)>,
    resting_until: Duration,
}

impl Archivist {
    pub fn new(threshold: u64) -> Self {
        Self { threshold, ..Self::default() }
    }

    pub fn finish(&mut self, now: Duration) {
        self.resting_until = now + REST;
    }

    pub fn tend(&mut self, replica: &mut Replica, bounds: Option<Bounds>, out: &mut Vec<Output>) {
        let (Some(bounds), Ok(turn)) = (bounds, replica.ledger.roster.live().binary_search(&replica.me))
        else {
            return;
        };
        self.ready.take_if(|(marks, ..)| marks.iter().any(|(_, last)| last.writer != replica.me));
        // Later members wait for a longer log, so they act only if the earlier ones are away.
        let threshold = self.threshold.max(self.last_bytes).saturating_mul(2 + turn.min(TURNS) as u64) / 2;
        let position = replica.ledger.feed.position;
        let is_worthwhile = bounds.bytes >= threshold && position > bounds.first.midpoint(bounds.last);
        if self.ready.is_none() && is_worthwhile && replica.now >= self.resting_until {
            let mut bytes = Vec::new();
            self.finish(replica.now);
            match replica.snapshot(Scope::Shared, &mut bytes) {
                Ok(()) => self.ready = Some((unconfirmed(&replica.ledger.channels), position, seal(bytes))),
                Err(cause) => tracing::warn!(node = replica.identity.name, "cannot make a snapshot: {cause}"),
            }
        }
        if let Some((_, position, bytes)) = self.ready.take_if(|(marks, ..)| has_all(&replica.ledger, marks))
        {
            (self.last_bytes, self.resting_until) = (bytes.len() as u64, replica.now + PATIENCE);
            out.push(Output::Archive(position, bytes));
        }
    }
}
