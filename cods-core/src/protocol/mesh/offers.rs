//! The snapshots that others are downloading. The receiver asks for the chunks that it lacks, so a
//! transfer survives loss and reconnection, and goes at the receiver's pace.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::links::send;
use super::timing::{ABANDON_AFTER, SILENCE};
use crate::format::message::{Message, Retry};
use crate::host::files::Spool;
use crate::id::{Link, WriterId};
use crate::ledger::roster::Roster;
use crate::protocol::Excerpt;
use crate::protocol::Output;
use crate::replay::Obstacle;
use crate::replica::{Replica, Scope};
use crate::sync::job::Promise;

pub(super) const CHUNK_BYTES: usize = Excerpt::BYTES;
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

    fn chunk(self, sender: WriterId, snapshot: &Arc<Spool>, index: u64) -> Output {
        Output::SendChunk(
            self.link,
            Excerpt { snapshot: snapshot.clone(), sender, request: self.request, index },
        )
    }
}

#[derive(Debug)]
enum Snapshot {
    /// Another job has the bases. It may have the digest of the only roster under which it can be made.
    Wanted(Scope, Option<u64>),
    Making(Promise<Result<Spool, Obstacle>>),
    Ready(Arc<Spool>),
}

#[derive(Debug)]
struct Offer {
    asker: Asker,
    snapshot: Snapshot,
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
        self.0.get(&asker.id).is_some_and(|offer| offer.asker.request >= asker.request)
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

    pub fn add(&mut self, asker: Asker, scope: Scope, roster: Option<u64>, now: Duration) {
        self.0.insert(asker.id, Offer { asker, snapshot: Snapshot::Wanted(scope, roster), used_at: now });
    }

    /// Starts making the snapshots that can be made, and sending those that have been. Gives the askers whose
    /// snapshots cannot be, which have been told so.
    pub fn advance(&mut self, replica: &mut Replica, out: &mut Vec<Output>) -> Vec<WriterId> {
        // Their askers ask again.
        let roster = replica.roster().digest();
        self.0
            .retain(|_, offer| !matches!(offer.snapshot, Snapshot::Wanted(_, Some(only)) if only != roster));
        let mut failed = Vec::new();
        for Offer { asker, snapshot, .. } in self.0.values_mut() {
            match snapshot {
                Snapshot::Wanted(scope, _) if let Some(promise) = replica.snapshot(*scope, true) => {
                    *snapshot = Snapshot::Making(promise)
                }
                Snapshot::Making(promise) if let Some(made) = promise.take() => {
                    match made.and_then(|made| made.map_err(|obstacle| obstacle.to_string())).map(Arc::new) {
                        Ok(spool) => {
                            let to = replica.roster().name_of(asker.id);
                            tracing::info!(
                                node = replica.name(),
                                to,
                                bytes = spool.size(),
                                "sending a snapshot"
                            );
                            out.push(asker.chunk(replica.me(), &spool, 0));
                            *snapshot = Snapshot::Ready(spool);
                        }
                        Err(reason) => {
                            let is_member = !replica.membership().identity().newcomers.contains(&asker.id);
                            out.push(asker.decline(
                                replica.me(),
                                if is_member { Retry::Later } else { Retry::Never },
                                reason,
                            ));
                            failed.push(asker.id);
                        }
                    }
                }
                _ => {}
            }
        }
        self.0.retain(|asker, _| !failed.contains(asker));
        failed
    }

    /// Sends chunks; none means that the asker has all. Returns whether there is such an offer.
    pub fn serve(&mut self, replica: &Replica, asker: Asker, chunks: &[u64], out: &mut Vec<Output>) -> bool {
        let Some(offer) = self.0.get_mut(&asker.id).filter(|offer| offer.asker.request == asker.request)
        else {
            let declined =
                || asker.decline(replica.me(), Retry::FromStart, "it no longer has that snapshot".into());
            out.extend((!chunks.is_empty()).then(declined));
            return false;
        };
        (offer.asker, offer.used_at) = (asker, replica.now());
        if let Snapshot::Ready(spool) = &offer.snapshot {
            let wanted = chunks.iter().filter(|index| **index < spool.size().div_ceil(CHUNK_BYTES as u64));
            out.extend(wanted.take(WINDOW as usize).map(|index| asker.chunk(replica.me(), spool, *index)));
        } else {
            out.push(send(asker.link, replica.me(), &Message::Preparing { request: asker.request }));
        }
        if chunks.is_empty() {
            self.0.remove(&asker.id);
        }
        true
    }
}
