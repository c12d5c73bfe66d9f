//! Snapshots in chunks. The receiver asks for what it lacks, so a transfer survives loss and
//! reconnection, and goes at the receiver's pace.

use std::collections::BTreeMap;
use std::time::Duration;

use super::message::{Chunk, Message, Verdict};
use super::{HEARTBEAT, Mesh, SILENCE};
use crate::id::{Link, SpaceId, WriterId};
use crate::ledger::Ledger;
use crate::protocol::Output;
use crate::replica::{Replica, Scope};
use crate::wire::Malformed;
use crate::wire::sealed::{checked, seal};

const CHUNK_BYTES: usize = 256 << 10;
/// Chunks that may be on their way.
const WINDOW: u64 = 16;
/// Snapshots that a node serves at once.
const MAX_OFFERS: usize = 4;
/// How long both ends keep a transfer that does not move.
pub(super) const ABANDON_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug)]
struct Offer {
    request: u64,
    bytes: Vec<u8>,
    used_at: Duration,
}

/// The snapshots that others are downloading.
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

    pub fn retain(&mut self, keep: impl Fn(WriterId) -> bool) {
        self.0.retain(|asker, _| keep(*asker));
    }

    pub fn expire(&mut self, now: Duration) {
        self.0.retain(|_, offer| now < offer.used_at + ABANDON_AFTER);
    }

    /// Whether this request, or a later one, has been answered.
    pub fn has(&self, asker: WriterId, request: u64) -> bool {
        self.0.get(&asker).is_some_and(|offer| offer.request >= request)
    }

    /// Makes room for another, if need be by dropping one that has stalled.
    pub fn make_room(&mut self, asker: WriterId, now: Duration) -> Result<(), String> {
        self.0.remove(&asker);
        if self.0.len() >= MAX_OFFERS {
            self.0.retain(|_, offer| now < offer.used_at + SILENCE);
        }
        if self.0.len() < MAX_OFFERS {
            Ok(())
        } else {
            Err(format!("it is sending {MAX_OFFERS} snapshots already"))
        }
    }

    pub fn add(
        &mut self,
        replica: &mut Replica,
        asker: WriterId,
        request: u64,
        scope: Scope,
    ) -> Result<(), String> {
        let mut bytes = Vec::new();
        replica.snapshot(scope, &mut bytes)?;
        tracing::info!(
            node = replica.identity.name,
            to = replica.ledger.roster.name_of(asker),
            bytes = bytes.len(),
            "sending a snapshot"
        );
        self.0.insert(asker, Offer { request, bytes: seal(bytes), used_at: replica.now });
        Ok(())
    }
}

/// A snapshot on its way here.
#[derive(Debug)]
pub(super) struct Download {
    pub request: u64,
    /// Whoever sent the first chunk, and how many there are.
    source: Option<(WriterId, u64)>,
    /// The first chunks, joined, and later ones that came early.
    bytes: Vec<u8>,
    joined: u64,
    ahead: BTreeMap<u64, Vec<u8>>,
    /// All chunks below this have been asked for.
    asked: u64,
    pub moved_at: Duration,
    pub asked_at: Option<Duration>,
}

impl Download {
    pub fn new(request: u64, now: Duration) -> Self {
        Self {
            request,
            source: None,
            bytes: Vec::new(),
            joined: 0,
            ahead: BTreeMap::new(),
            asked: 1,
            moved_at: now,
            asked_at: None,
        }
    }

    pub fn has_begun(&self) -> bool {
        self.source.is_some()
    }

    /// Asks for the chunks from `from` on that are in the window and not here.
    fn want(&mut self, from: u64, now: Duration) -> Option<Message<'static>> {
        let (_, of) = self.source?;
        self.asked = of.min(self.joined + WINDOW);
        let chunks: Vec<_> =
            (from.max(self.joined)..self.asked).filter(|index| !self.ahead.contains_key(index)).collect();
        self.asked_at = Some(now);
        (!chunks.is_empty()).then_some(Message::Want { request: self.request, chunks })
    }
}

impl Mesh {
    pub(super) fn take_pull(
        &mut self,
        replica: &mut Replica,
        link: Link,
        asker: WriterId,
        request: u64,
        space: SpaceId,
        out: &mut Vec<Output>,
    ) {
        if !self.offers.has(asker, request)
            && let Err(reason) = self
                .offers
                .make_room(asker, replica.now)
                .and_then(|()| self.offers.add(replica, asker, request, Scope::Space(space)))
        {
            return out
                .push(Message::Declined { request, reason, verdict: Verdict::Wait }.to(link, replica.me));
        }
        self.take_want(replica, link, asker, request, &[0], out);
    }

    pub(super) fn take_want(
        &mut self,
        replica: &Replica,
        link: Link,
        asker: WriterId,
        request: u64,
        chunks: &[u64],
        out: &mut Vec<Output>,
    ) {
        let Some(offer) = self.offers.0.get_mut(&asker).filter(|offer| offer.request == request) else {
            let declined = Message::Declined {
                request,
                reason: "it no longer has that snapshot".into(),
                verdict: Verdict::StartAgain,
            };
            return out.extend((!chunks.is_empty()).then(|| declined.to(link, replica.me)));
        };
        offer.used_at = replica.now;
        self.lines.entry(link).and_modify(|line| line.useful_at = replica.now);
        let of = offer.bytes.len().div_ceil(CHUNK_BYTES) as u64;
        for index in chunks.iter().copied().filter(|index| *index < of).take(WINDOW as usize) {
            let bytes = offer.bytes.chunks(CHUNK_BYTES).nth(index as usize).unwrap_or_default();
            out.push(Message::Chunk(Chunk { request, of, index, bytes }).to(link, replica.me));
        }
        if chunks.is_empty() {
            self.offers.0.remove(&asker);
        }
    }

    pub(super) fn take_chunk(
        &mut self,
        replica: &mut Replica,
        link: Link,
        sender: WriterId,
        chunk: Chunk<'_>,
        out: &mut Vec<Output>,
    ) -> Result<(), Malformed> {
        let me = self.application.speaker(replica);
        let Some(download) = self.download.as_mut().filter(|download| download.request == chunk.request)
        else {
            return Ok(());
        };
        let Some(line) = self.lines.get_mut(&link).filter(|line| line.vetted) else { return Ok(()) };
        if chunk.bytes.len() > CHUNK_BYTES || chunk.index >= chunk.of {
            return Err("a snapshot's chunk is out of range".into());
        }
        if chunk.of - 1 > (replica.limits.snapshot_bytes / CHUNK_BYTES) as u64 {
            let reason = format!(
                "the snapshot is larger than the limit `snapshot_bytes`, {}",
                replica.limits.snapshot_bytes
            );
            self.take_declined(replica, chunk.request, reason, Verdict::GiveUp);
            return Ok(());
        }
        let window = download.joined..download.joined + WINDOW;
        if *download.source.get_or_insert((sender, chunk.of)) != (sender, chunk.of)
            || !window.contains(&chunk.index)
        {
            return Ok(());
        }
        (download.moved_at, line.useful_at, self.chunks) = (replica.now, replica.now, self.chunks + 1);
        download.ahead.insert(chunk.index, chunk.bytes.to_vec());
        while let Some(next) = download.ahead.remove(&download.joined) {
            download.bytes.extend_from_slice(&next);
            download.joined += 1;
        }
        if download.joined < chunk.of {
            out.extend(download.want(download.asked, replica.now).map(|want| want.to(link, me)));
            return Ok(());
        }
        out.push(Message::Want { request: chunk.request, chunks: Vec::new() }.to(link, me));
        let bytes = self.download.take().map(|download| download.bytes).unwrap_or_default();
        let ledger = checked(&bytes)
            .and_then(Ledger::restore)
            .map_err(|cause| Malformed(format!("a snapshot is damaged: {cause}")))?;
        drop(bytes);
        if !replica.is_member() {
            self.finish_joining(replica, ledger);
        } else if replica.ledger.roster.is_live(sender) {
            install_spaces(replica, ledger);
        }
        Ok(())
    }

    /// Keeps a download that has begun going. Returns false if it has been given up.
    pub(super) fn tend_download(&mut self, replica: &Replica, out: &mut Vec<Output>) -> bool {
        let (me, now) = (self.application.speaker(replica), replica.now);
        let Some(download) = &mut self.download else { return false };
        let Some((source, chunks)) = download.source else { return true };
        let speakers = || {
            self.lines
                .iter()
                .filter(|(_, line)| line.vetted)
                .filter_map(|(link, line)| Some((*link, line.speaker?)))
                .filter(|(_, (_, at))| now < *at + SILENCE)
        };
        let link = speakers()
            .filter(|(_, (speaker, _))| *speaker == source)
            .max_by_key(|(_, (_, at))| *at)
            .map(|(link, _)| link);
        // The source of a large snapshot may only be busy with its disk, and another would be dear.
        let patience = if chunks <= WINDOW && link.is_none() && speakers().next().is_some() {
            2 * SILENCE
        } else {
            ABANDON_AFTER
        };
        if now >= download.moved_at + patience {
            self.download = None;
            return false;
        }
        if let Some(link) = link.filter(|_| download.asked_at.is_none_or(|at| now >= at + HEARTBEAT)) {
            out.extend(download.want(0, now).map(|want| want.to(link, me)));
        }
        true
    }

    /// Asks for a snapshot of a space in which a peer has trimmed what this node lacks, or holds a
    /// higher era.
    pub(super) fn catch_up(&mut self, replica: &Replica, out: &mut Vec<Output>) {
        if self.tend_download(replica, out)
            && self.download.as_ref().is_some_and(|download| {
                download.has_begun() || download.asked_at.is_some_and(|at| replica.now < at + HEARTBEAT)
            })
        {
            return;
        }
        let heard = self
            .peers
            .iter()
            .filter(|(member, peer)| peer.has_our_greeting && self.hears(**member, replica.now));
        let spaces = heard
            .filter_map(|(member, peer)| Some((peer.link, self.reports.0.get(member)?)))
            .flat_map(|(link, report)| report.spaces.iter().map(move |(id, space)| (link, *id, space)));
        let ahead = spaces.filter(|(_, id, space)| {
            let channel = replica.ledger.find(*id).map(|index| &replica.ledger.channels[index]);
            space.has_outrun(channel)
                || channel.is_some_and(|channel| space.era.is_some_and(|era| era > channel.era))
        });
        let Some((link, space, _)) = ahead.max_by_key(|(_, _, space)| (space.era, space.committed().count))
        else {
            self.download = None;
            return;
        };
        // Snapshots are dear, so one that could not be used is not followed by another at once.
        if self.download.is_none() && replica.now < self.pulled_at + 2 * crate::host::TICK {
            return;
        }
        self.requests += u64::from(self.download.is_none());
        let download = self.download.get_or_insert_with(|| Download::new(self.requests, replica.now));
        (download.asked_at, self.pulled_at) = (Some(replica.now), replica.now);
        out.push(Message::Pull { request: download.request, space }.to(link, replica.me));
    }
}

fn install_spaces(replica: &mut Replica, ledger: Ledger) {
    for theirs in ledger.channels {
        let ours = replica.ledger.find(theirs.id).map(|index| &replica.ledger.channels[index]);
        let (name, is_correction) =
            (theirs.descriptor.name.clone(), ours.is_some_and(|ours| theirs.era > ours.era));
        if (is_correction || theirs.report(0).has_outrun(ours)) && replica.absorb(theirs) {
            tracing::info!(node = replica.identity.name, space = name, is_correction, "took over a snapshot");
        }
    }
}
