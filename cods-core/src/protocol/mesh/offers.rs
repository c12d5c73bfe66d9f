//! The snapshots that others are downloading. The receiver asks for the chunks that it lacks, so a
//! transfer survives loss and reconnection, and goes at the receiver's pace.

use std::collections::BTreeMap;
use std::time::Duration;

use super::links::send;
use super::timing::{ABANDON_AFTER, SILENCE};
use crate::format::checksum::seal;
use crate::format::message::{Chunk, Message, Retry};
use crate::id::{Link, WriterId};
use crate::ledger::roster::Roster;
use crate::protocol::Output;
use crate::replica::{Replica, Scope};

pub(super) const CHUNK_BYTES: usize = 256 << 10;
/// Chunks that may be on their way.
pub(super) const WINDOW: u64 = 16;
/// Snapshots that a node serves at once.
const MAX_OFFERS: usize = 4;

/// One request for a snapshot.
#[derive(Clone, Copy, Debug)]
pub(super) struct Asker {
    pub link: Link,
    pub id: WriterId,
    pub request: u64,
}

impl Asker {
    pub fn decline(self, me: WriterId, retry: Retry, reason: String) -> Output {
        send(self.link, me, &Message::Declined { request: self.request, reason, retry })
    }
}

#[derive(Debug)]
struct Offer {
    request: u64,
    bytes: Vec<u8>,
    used_at: Duration,
}

#[derive(Debug, Default)]
pub(super) struct Offers(BTreeMap<WriterId, Offer>);

impl Offers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// When the asker last asked for a part of its snapshot.
    pub fn used_at(&self, asker: WriterId) -> Option<Duration> {
        Some(self.0.get(&asker)?.used_at)
    }

    pub fn forget_closed(&mut self, roster: &Roster) {
        self.0.retain(|asker, _| roster.is_live(*asker));
    }

    pub fn expire(&mut self, now: Duration) {
        self.0.retain(|_, offer| now < offer.used_at + ABANDON_AFTER);
    }

    /// Whether this request, or a later one, has been answered.
    pub fn has(&self, asker: Asker) -> bool {
        self.0.get(&asker.id).is_some_and(|offer| offer.request >= asker.request)
    }

    /// Makes room for another, if need be by dropping one that has stalled.
    pub fn make_room(&mut self, asker: Asker, now: Duration) -> Result<(), String> {
        self.0.remove(&asker.id);
        if self.0.len() >= MAX_OFFERS {
            self.0.retain(|_, offer| now < offer.used_at + SILENCE);
        }
        if self.0.len() < MAX_OFFERS {
            Ok(())
        } else {
            Err(format!("it is sending {MAX_OFFERS} snapshots already"))
        }
    }

    pub fn add(&mut self, replica: &Replica, asker: Asker, scope: Scope) -> Result<(), String> {
        let (bytes, to) = (replica.snapshot(scope)?, replica.roster().name_of(asker.id));
        tracing::info!(node = replica.name(), to, bytes = bytes.len(), "sending a snapshot");
        self.0.insert(asker.id, Offer { request: asker.request, bytes: seal(bytes), used_at: replica.now() });
        Ok(())
    }

    /// Sends chunks; none means that the asker has all. Returns whether there is such an offer.
    pub fn serve(&mut self, replica: &Replica, asker: Asker, chunks: &[u64], out: &mut Vec<Output>) -> bool {
        let Some(offer) = self.0.get_mut(&asker.id).filter(|offer| offer.request == asker.request) else {
            let declined =
                || asker.decline(replica.me(), Retry::FromStart, "it no longer has that snapshot".into());
            out.extend((!chunks.is_empty()).then(declined));
            return false;
        };
        offer.used_at = replica.now();
        let of = offer.bytes.len().div_ceil(CHUNK_BYTES) as u64;
        for index in chunks.iter().copied().filter(|index| *index < of).take(WINDOW as usize) {
            let bytes = offer.bytes.chunks(CHUNK_BYTES).nth(index as usize).unwrap_or_default();
            out.push(send(
                asker.link,
                replica.me(),
                &Message::Chunk(Chunk { request: asker.request, of, index, bytes }),
            ));
        }
        if chunks.is_empty() {
            self.0.remove(&asker.id);
        }
        true
    }
}
