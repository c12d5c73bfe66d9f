//! Sending peers the operations and the commits that they lack.
//!
//! A node sends its own stream at once. It relays another's at once if the peer cannot hear that
//! writer, and otherwise only if the peer has stalled without it.

use std::collections::BTreeMap;
use std::time::Duration;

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
    cursors: BTreeMap<(usize, Option<WriterId>), Cursor>,
}

impl Peer {
    pub fn new(link: Link, now: Duration) -> Self {
        Self { link, heard_at: now, has_our_greeting: false, relayed_rounds: 0, cursors: BTreeMap::new() }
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

impl Route<'_> {
    #[inline]
    fn cursor(
        &mut self,
        writer: Option<WriterId>,
        acknowledged: u64,
        head: u64,
        is_ours: bool,
    ) -> Option<(Cursor, u64)> {
        if acknowledged >= head {
            self.peer.cursors.remove(&(self.space, writer));
            return None;
        }
        let cursor = self.peer.cursors.entry((self.space, writer)).or_default();
        if let Some(now) = self.review {
            cursor.review(acknowledged, head, now, self.peer.heard_at);
        }
        cursor.sent = cursor.sent.max(acknowledged);
        Some((*cursor, if is_ours { head } else { cursor.owed })).filter(|(cursor, end)| cursor.sent < *end)
    }

    #[inline]
    fn operations(&mut self, stream: &Stream, is_ours: bool) {
        let space = self.report.space(self.channel.id);
        let acknowledged = space.map_or(0, |space| space.head(stream.writer));
        let Some((mut cursor, end)) = self.cursor(Some(stream.writer), acknowledged, stream.head, is_ours)
        else {
            return;
        };
        // A peer that is behind the trim asks for a snapshot by itself.
        while (stream.trimmed()..end).contains(&cursor.sent)
            && stream.weight_between(acknowledged, cursor.sent) < WINDOW_BYTES
        {
            let mut operations = stream.after(cursor.sent);
            let Some(first) = operations.next() else { break };
            let name = space
                .map_or(SpaceRef::Described(&self.channel.descriptor), |_| SpaceRef::Id(self.channel.id));
            let (frame, last) = run::encode(self.me, name, first, operations);
            self.out.push(Output::Send(self.peer.link, frame));
            cursor.sent = last;
        }
        self.peer.cursors.insert((self.space, Some(stream.writer)), cursor);
    }

    #[inline]
    fn commits(&mut self, is_ours: bool) {
        let (id, commits) = (self.channel.id, &self.channel.commits);
        let acknowledged = self.report.space(id).map_or(0, |space| space.committed().count);
        let Some((mut cursor, end)) = self.cursor(None, acknowledged, commits.count(), is_ours) else {
            return;
        };
        while cursor.sent < end.min(acknowledged + WINDOW_COMMITS)
            && let Some((stretch, reached)) = commits.stretch(cursor.sent)
        {
            self.out.push(Message::Commits(id, stretch).to(self.peer.link, self.me));
            cursor.sent = reached;
        }
        self.peer.cursors.insert((self.space, None), cursor);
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
