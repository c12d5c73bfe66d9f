//! Getting a snapshot from a peer, one at a time.

use std::collections::BTreeMap;
use std::time::Duration;

use super::links::{Links, send};
use super::offers::{CHUNK_BYTES, WINDOW};
use super::timing::{ABANDON_AFTER, HEARTBEAT, SILENCE};
use crate::format::Malformed;
use crate::format::checksum::checked;
use crate::format::message::{Chunk, Message};
use crate::id::{Link, WriterId};
use crate::ledger::Ledger;
use crate::protocol::Output;

#[derive(Debug, Default)]
enum Transfer {
    #[default]
    Idle,
    /// No chunk has come yet.
    Requesting,
    Receiving(Assembly),
}

#[derive(Debug)]
struct Assembly {
    /// Whoever sent the first chunk, and how many there are.
    source: WriterId,
    chunks: u64,
    /// The first chunks, joined, and later ones that came early.
    bytes: Vec<u8>,
    joined: u64,
    ahead: BTreeMap<u64, Vec<u8>>,
    /// All chunks below this have been asked for.
    asked: u64,
}

/// What a chunk has led to.
pub(super) enum Received {
    Nothing,
    Part,
    Whole(Box<Ledger>),
    TooLarge,
}

#[derive(Debug, Default)]
pub(super) struct Download {
    transfer: Transfer,
    /// The number of the latest request.
    request: u64,
    moved_at: Duration,
    asked_at: Option<Duration>,
    /// All that have ever come.
    chunks: u64,
}

impl Download {
    /// Requests are numbered from `request`, so that an answer to an earlier run matches none.
    pub fn new(request: u64) -> Self {
        Self { request, ..Self::default() }
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.transfer, Transfer::Idle)
    }

    pub fn is_about(&self, request: u64) -> bool {
        !self.is_idle() && self.request == request
    }

    /// Since when a request has brought nothing.
    pub fn unanswered_since(&self) -> Option<Duration> {
        matches!(self.transfer, Transfer::Requesting).then_some(self.moved_at)
    }

    pub fn chunks(&self) -> u64 {
        self.chunks
    }

    pub fn begin(&mut self, now: Duration) {
        (self.transfer, self.request, self.moved_at, self.asked_at) =
            (Transfer::Requesting, self.request + 1, now, None);
    }

    pub fn cancel(&mut self) {
        self.transfer = Transfer::Idle;
    }

    /// The snapshot is being made, or a chunk is on its way over a slow link.
    pub fn note_progress(&mut self, now: Duration) {
        self.moved_at = now;
    }

    fn may_ask(&self, now: Duration) -> bool {
        self.asked_at.is_none_or(|at| now >= at + HEARTBEAT)
    }

    /// Whether a snapshot is coming, or has just been asked for.
    pub fn is_busy(&self, now: Duration) -> bool {
        matches!(self.transfer, Transfer::Receiving(_)) || !self.is_idle() && !self.may_ask(now)
    }

    /// Notes that the request is being sent, and gives its number.
    pub fn ask(&mut self, now: Duration) -> u64 {
        self.asked_at = Some(now);
        self.request
    }

    /// Asks for the chunks in the window that are not here: all of them `again`, or else the new ones.
    fn want(&mut self, (link, me): (Link, WriterId), again: bool, now: Duration, out: &mut Vec<Output>) {
        let Transfer::Receiving(assembly) = &mut self.transfer else { return };
        let from = if again { assembly.joined } else { assembly.asked.max(assembly.joined) };
        assembly.asked = assembly.chunks.min(assembly.joined + WINDOW);
        let chunks: Vec<_> =
            (from..assembly.asked).filter(|index| !assembly.ahead.contains_key(index)).collect();
        let request = self.ask(now);
        out.extend((!chunks.is_empty()).then(|| send(link, me, &Message::Want { request, chunks })));
    }

    /// Takes a chunk of the present request, from `sender`, for this node under the id `me`.
    pub fn receive(
        &mut self,
        (link, sender, me): (Link, WriterId, WriterId),
        chunk: &Chunk<'_>,
        (max_bytes, now): (usize, Duration),
        out: &mut Vec<Output>,
    ) -> Result<Received, Malformed> {
        if chunk.bytes.len() > CHUNK_BYTES || chunk.index >= chunk.of {
            return Err("a snapshot's chunk is out of range".into());
        }
        if chunk.of - 1 > (max_bytes / CHUNK_BYTES) as u64 {
            return Ok(Received::TooLarge);
        }
        if matches!(self.transfer, Transfer::Requesting) {
            let (bytes, ahead) = Default::default();
            self.transfer = Transfer::Receiving(Assembly {
                source: sender,
                chunks: chunk.of,
                bytes,
                joined: 0,
                ahead,
                asked: 1,
            });
        }
        let Transfer::Receiving(assembly) = &mut self.transfer else { return Ok(Received::Nothing) };
        let window = assembly.joined..assembly.joined + WINDOW;
        if (assembly.source, assembly.chunks) != (sender, chunk.of) || !window.contains(&chunk.index) {
            return Ok(Received::Nothing);
        }
        (self.moved_at, self.chunks) = (now, self.chunks + 1);
        assembly.ahead.insert(chunk.index, chunk.bytes.to_vec());
        while let Some(next) = assembly.ahead.remove(&assembly.joined) {
            assembly.bytes.extend_from_slice(&next);
            assembly.joined += 1;
        }
        if assembly.joined < chunk.of {
            self.want((link, me), false, now, out);
            return Ok(Received::Part);
        }
        out.push(send(link, me, &Message::Want { request: chunk.request, chunks: Vec::new() }));
        let ledger = checked(&assembly.bytes).and_then(Ledger::from_snapshot);
        self.cancel();
        Ok(Received::Whole(
            ledger.map_err(|cause| Malformed(format!("a snapshot is damaged: {cause}")))?.into(),
        ))
    }

    /// Asks again for chunks that have not come, or gives up.
    pub fn tend(&mut self, links: &Links, me: WriterId, now: Duration, out: &mut Vec<Output>) {
        let Transfer::Receiving(Assembly { source, chunks, .. }) = self.transfer else { return };
        let link =
            links.speakers(now).filter(|(_, speaker, _)| *speaker == source).max_by_key(|(.., at)| *at);
        // The source of a large snapshot may only be busy with its disk, and another would be dear.
        let has_choice = chunks <= WINDOW && link.is_none() && links.speakers(now).next().is_some();
        if now >= self.moved_at + if has_choice { 2 * SILENCE } else { ABANDON_AFTER } {
            self.cancel();
        } else if let Some((link, ..)) =
            link.filter(|(link, ..)| self.may_ask(now) && !links.is_receiving(Some(*link), now))
        {
            self.want((link, me), true, now, out);
        }
    }
}
