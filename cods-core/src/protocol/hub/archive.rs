//! Storing snapshots at the hub, so that its log can be cut.

use std::time::Duration;

use super::eras::Eras;
use super::has_all;
use super::writing::unconfirmed;
use crate::id::SpaceId;
use crate::plan::Era;
use crate::protocol::{Bounds, Marks, Output};
use crate::replica::{Replica, Scope};
use crate::wire::sealed::seal;

/// Long enough for the log's new size to be reported.
const REST: Duration = Duration::from_secs(2);
/// An archive that the driver has not reported on after this long is taken to have failed.
const PATIENCE: Duration = Duration::from_secs(600);
/// The members after these all wait for the same size of log.
const TURNS: usize = 8;

/// A snapshot that waits until the hub has its operations, which it may yet refuse, and its eras.
#[derive(Debug)]
struct Ready {
    marks: Marks,
    eras: Vec<(SpaceId, Era)>,
    position: u64,
    bytes: Vec<u8>,
}

impl Ready {
    /// Whether this node can no longer give the hub what the snapshot waits for.
    fn is_stranded(&self, replica: &Replica) -> bool {
        self.marks.iter().any(|(_, last)| last.writer != replica.me)
            || self.eras.iter().zip(&replica.ledger.channels).any(|((_, era), channel)| channel.era < *era)
    }
}

#[derive(Debug, Default)]
pub(super) struct Archivist {
    /// The size of log at which the first member in the roster stores a snapshot.
    threshold: u64,
    last_bytes: u64,
    ready: Option<Ready>,
    resting_until: Duration,
}

impl Archivist {
    pub fn new(threshold: u64) -> Self {
        Self { threshold, ..Self::default() }
    }

    pub fn finish(&mut self, now: Duration) {
        self.resting_until = now + REST;
    }

    pub fn tend(
        &mut self,
        replica: &mut Replica,
        bounds: Option<Bounds>,
        eras: &mut Eras,
        out: &mut Vec<Output>,
    ) {
        let (Some(bounds), Ok(turn)) = (bounds, replica.ledger.roster.live().binary_search(&replica.me))
        else {
            return;
        };
        self.ready.take_if(|ready| ready.is_stranded(replica));
        // Later members wait for a longer log, so they act only if the earlier ones are away.
        let threshold = self.threshold.max(self.last_bytes).saturating_mul(2 + turn.min(TURNS) as u64) / 2;
        let position = replica.ledger.feed.position;
        let is_worthwhile = bounds.bytes >= threshold && position > bounds.first.midpoint(bounds.last);
        if self.ready.is_none() && is_worthwhile && replica.now >= self.resting_until {
            let mut bytes = Vec::new();
            self.finish(replica.now);
            match replica.snapshot(Scope::Shared, &mut bytes) {
                Ok(()) => {
                    let channels = &replica.ledger.channels;
                    let eras = channels.iter().map(|channel| (channel.id, channel.era)).collect();
                    self.ready =
                        Some(Ready { marks: unconfirmed(channels), eras, position, bytes: seal(bytes) });
                }
                Err(cause) => tracing::warn!(node = replica.identity.name, "cannot make a snapshot: {cause}"),
            }
        }
        let may_go = |ready: &mut Ready| {
            has_all(&replica.ledger, &ready.marks)
                && ready.eras.iter().all(|(space, era)| eras.require(*space, (*era, 0)))
        };
        if let Some(Ready { position, bytes, .. }) = self.ready.take_if(may_go) {
            (self.last_bytes, self.resting_until) = (bytes.len() as u64, replica.now + PATIENCE);
            out.push(Output::Archive(position, bytes));
        }
    }
}
