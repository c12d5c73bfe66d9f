//! Sending peers the operations and the commits that they lack.
//!
//! A node sends its own stream at once. It relays another's at once if the peer cannot hear that
//! writer, and otherwise only if the peer has stalled without it.

use std::time::Duration;

use foldhash::HashMap;

use super::Mesh;
use super::cursor::Cursor;
use super::message::Message;
use crate::id::{Link, WriterId};
use crate::ledger::channel::Channel;
use crate::ledger::report::Report;
use crate::ledger::stream::Stream;
use crate::protocol::Output;
use crate::replica::Replica;
use crate::wire::run::{self, SpaceRef};

/// The weight of one stream's operations that may be on their way to one peer.
const WINDOW_BYTES: u64 = 8 << 20;
/// Likewise, in commits.
const WINDOW_COMMITS: u64 = 1 << 17;

/// A member with a working link.
#[derive(Debug)]
pub(super) struct Peer {
    pub link: Link,
    pub heard_at: Duration,
    /// Until it has, it would drop what this node sends.
    pub has_our_greeting: bool,
    /// Tells whether the reports relayed to it have changed.
    pub relayed_rounds: u64,
    /// By channel and writer; `None` is the commit order.
    cursors: HashMap<(usize, Option<WriterId>), Cursor>,
}

impl Peer {
    pub fn new(link: Link, now: Duration) -> Self {
        Self { link, heard_at: now, has_our_greeting: false, relayed_rounds: 0, cursors: HashMap::default() }
    }
}

/// One channel, on its way to one peer.
struct Route<'a> {
    me: WriterId,
    space: usize,
    channel: &'a Channel,
    report: &'a Report,
    peer: &'a mut Peer,
    /// The time, if stalls are to be looked for.
    review: Option<Duration>,
    out: &'a mut Vec<Output>,
}

impl Peer {
    /// The cursor and how far to send, if the peer lacks anything.
    #[inline]
    fn cursor(
        &mut self,
        key: (usize, Option<WriterId>),
        (acknowledged, head): (u64, u64),
        is_ours: bool,
        review: Option<(Duration, u64)>,
    ) -> Option<(&mut u64, u64)> {
        if acknowledged >= head {
            self.cursors.remove(&key);
            return None;
        }
        let cursor = self.cursors.entry(key).or_default();
        if let Some((now, next_bytes)) = review {
            cursor.review(acknowledged, head, next_bytes, now, self.heard_at);
        }
        cursor.sent = cursor.sent.max(acknowledged);
        Some((&mut cursor.sent, if is_ours { head } else { cursor.owed }))
    }
}

impl Route<'_> {
    #[inline]
    fn operations(&mut self, stream: &Stream, is_ours: bool) {
        let (link, space) = (self.peer.link, self.report.space(self.channel.id));
        let acknowledged = space.map_or(0, |space| space.head(stream.writer));
        let Some((sent, end)) = self.peer.cursor(
            (self.space, Some(stream.writer)),
            (acknowledged, stream.head),
            is_ours,
            self.review.map(|now| (now, stream.weight_between(acknowledged, acknowledged + 1))),
        ) else {
            return;
        };
        // A peer that is behind the trim asks for a snapshot by itself.
        while (stream.trimmed()..end).contains(sent)
            && stream.weight_between(acknowledged, *sent) < WINDOW_BYTES
        {
            let mut operations = stream.after(*sent);
            let Some(first) = operations.next() else { break };
            let name = space
                .map_or(SpaceRef::Described(&self.channel.descriptor), |_| SpaceRef::Id(self.channel.id));
            let (frame, last) = run::encode(self.me, name, first, operations);
            self.out.push(Output::Send(link, frame));
            *sent = last;
        }
    }

    #[inline]
    fn commits(&mut self, is_ours: bool) {
        let (link, id, commits) = (self.peer.link, self.channel.id, &self.channel.commits);
        let acknowledged = self.report.space(id).map_or(0, |space| space.committed().count);
        let Some((sent, end)) = self.peer.cursor(
            (self.space, None),
            (acknowledged, commits.count()),
            is_ours,
            self.review.map(|now| (now, 0)),
        ) else {
            return;
        };
        while *sent < end.min(acknowledged + WINDOW_COMMITS)
            && let Some((stretch, reached)) = commits.stretch(*sent)
        {
            self.out.push(Message::Commits(id, stretch).to(link, self.me));
            *sent = reached;
        }
    }
}

impl Mesh {
    #[inline]
    pub(super) fn push(&mut self, replica: &Replica, stirred: bool, review: bool, out: &mut Vec<Output>) {
        let progress = replica.progress();
        if std::mem::replace(&mut self.pushed, progress) == progress && !stirred && !review {
            return;
        }
        let (me, roster) = (replica.me, &replica.ledger.roster);
        for (member, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.has_our_greeting) {
            let Some(report) = self.reports.0.get(member) else { continue };
            let is_ours = |writer: WriterId| {
                writer == me || report.deaf_to.contains(&writer) || !roster.is_live(writer)
            };
            let sends_commits =
                self.is_committing || !report.deaf_to.is_empty() && replica.primary().is_some_and(is_ours);
            for (space, channel) in
                replica.ledger.channels.iter().enumerate().filter(|(_, channel)| channel.is_shared())
            {
                let mut route =
                    Route { me, space, channel, report, peer, review: review.then_some(replica.now), out };
                if review {
                    channel
                        .streams
                        .iter()
                        .for_each(|stream| route.operations(stream, is_ours(stream.writer)));
                } else {
                    let writers = std::iter::once(&me).chain(&report.deaf_to);
                    writers
                        .filter_map(|writer| channel.stream(*writer))
                        .for_each(|stream| route.operations(stream, true));
                }
                if review || sends_commits && channel.commits.count() > 0 {
                    route.commits(sends_commits);
                }
            }
        }
    }
}
