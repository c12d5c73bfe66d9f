//! Sending peers the operations and the commits that they lack.
//!
//! A node sends its own stream at once. It relays another's at once if the peer cannot hear that
//! writer, and otherwise only if the peer has stalled without it.

use std::time::Duration;

use foldhash::HashMap;

use super::Mesh;
use super::broadcast::{Broadcast, Lane};
use super::cursor::Cursor;
use super::message::Message;
use crate::id::{Link, WriterId};
use crate::ledger::channel::Channel;
use crate::ledger::report::SpaceReport;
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
    is_in_broadcast: bool,
    /// By channel.
    cursors: Vec<Cursors>,
}

#[derive(Debug, Default)]
struct Cursors {
    own: Cursor,
    commits: Cursor,
    /// Only for the writers of whom the peer lacks something.
    relayed: HashMap<WriterId, Cursor>,
}

impl Peer {
    pub fn new(link: Link, now: Duration) -> Self {
        Self {
            link,
            heard_at: now,
            has_our_greeting: false,
            relayed_rounds: 0,
            is_in_broadcast: false,
            cursors: Vec::new(),
        }
    }
}

/// What is kept from one push to the next.
#[derive(Debug, Default)]
pub(super) struct Pushing {
    /// A peer wants other members' operations too.
    relays: bool,
    /// Grows when there is more to send than this node's own operations.
    mark: u64,
    broadcast: Broadcast,
}

/// One channel, on its way to one peer.
struct Route<'a> {
    me: WriterId,
    channel: &'a Channel,
    report: Option<&'a SpaceReport>,
    link: Link,
    /// If stalls are to be looked for: the time, and when the peer was last heard.
    review: Option<(Duration, Duration)>,
    out: &'a mut Vec<Output>,
}

impl Route<'_> {
    #[inline]
    fn acknowledged(&self, stream: &Stream) -> u64 {
        self.report.map_or(0, |space| space.head(stream.writer))
    }

    fn operations(&mut self, stream: &Stream, cursor: &mut Cursor, is_ours: bool) {
        let acknowledged = self.acknowledged(stream);
        let review = self.review.map(|times| (times, stream.weight_between(acknowledged, acknowledged + 1)));
        let end = cursor.advance(acknowledged, stream.head, is_ours, review);
        // A peer that is behind the trim asks for a snapshot by itself.
        while (stream.trimmed()..end).contains(&cursor.sent)
            && stream.weight_between(acknowledged, cursor.sent) < WINDOW_BYTES
        {
            let name = self
                .report
                .map_or(SpaceRef::Described(&self.channel.descriptor), |_| SpaceRef::Id(self.channel.id));
            let Some((frame, last)) = run::encode(self.me, name, stream.after(cursor.sent)) else { break };
            self.out.push(Output::Send(self.link, frame));
            cursor.sent = last;
        }
    }

    fn stream(&mut self, stream: &Stream, cursors: &mut Cursors, is_ours: bool) {
        if stream.writer == self.me {
            self.operations(stream, &mut cursors.own, true);
        } else if self.acknowledged(stream) < stream.head {
            self.operations(stream, cursors.relayed.entry(stream.writer).or_default(), is_ours);
        } else {
            cursors.relayed.remove(&stream.writer);
        }
    }

    fn commits(&mut self, cursor: &mut Cursor, is_ours: bool) {
        let (id, commits) = (self.channel.id, &self.channel.commits);
        let acknowledged = self.report.map_or(0, |space| space.committed().count);
        let end = cursor.advance(acknowledged, commits.count(), is_ours, self.review.map(|times| (times, 0)));
        while cursor.sent < end.min(acknowledged + WINDOW_COMMITS)
            && let Some((stretch, reached)) = commits.stretch(cursor.sent)
        {
            self.out.push(Message::Commits(id, stretch).to(self.link, self.me));
            cursor.sent = reached;
        }
    }
}

impl Mesh {
    #[inline]
    pub(super) fn push(&mut self, replica: &Replica, stirred: bool, review: bool, out: &mut Vec<Output>) {
        if stirred {
            self.pushing.relays = self.reports.0.values().any(|report| !report.deaf_to.is_empty());
        }
        let mark = if self.pushing.relays { replica.progress() } else { replica.commits() };
        let has_news = std::mem::replace(&mut self.pushing.mark, mark) != mark
            && (self.pushing.relays || self.is_committing);
        if has_news || stirred || review || !self.pushing.broadcast.send(replica, out) {
            self.push_to_all(replica, review, out);
        }
    }

    #[inline(never)]
    fn push_to_all(&mut self, replica: &Replica, review: bool, out: &mut Vec<Output>) {
        let (me, roster, channels) = (replica.me, &replica.ledger.roster, &replica.ledger.channels);
        self.end_broadcast();
        for (member, peer) in &mut self.peers {
            let Some(report) = self.reports.0.get(member).filter(|_| peer.has_our_greeting) else { continue };
            let is_ours = |writer: WriterId| {
                writer == me || report.deaf_to.contains(&writer) || !roster.is_live(writer)
            };
            let sends_commits =
                self.is_committing || !report.deaf_to.is_empty() && replica.primary().is_some_and(is_ours);
            if peer.cursors.len() < channels.len() {
                peer.cursors.resize_with(channels.len(), Cursors::default);
            }
            for (space, channel) in channels.iter().enumerate().filter(|(_, channel)| channel.is_shared()) {
                let cursors = &mut peer.cursors[space];
                let mut route = Route {
                    me,
                    channel,
                    report: report.space(channel.id),
                    link: peer.link,
                    review: review.then_some((replica.now, peer.heard_at)),
                    out,
                };
                if review {
                    channel
                        .streams
                        .iter()
                        .for_each(|stream| route.stream(stream, cursors, is_ours(stream.writer)));
                } else {
                    for stream in
                        [&me].into_iter().chain(&report.deaf_to).filter_map(|writer| channel.stream(*writer))
                    {
                        route.stream(stream, cursors, true);
                    }
                }
                if review || sends_commits && channel.commits.count() > 0 {
                    route.commits(&mut cursors.commits, sends_commits);
                }
            }
        }
        self.begin_broadcast(replica);
    }

    fn begin_broadcast(&mut self, replica: &Replica) {
        let Broadcast { links, lanes } = &mut self.pushing.broadcast;
        let channels = &replica.ledger.channels;
        lanes.extend(channels.iter().map(|channel| Lane {
            sent: channel.head(replica.me),
            room: WINDOW_BYTES,
            is_open: true,
        }));
        for (member, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.has_our_greeting) {
            let Some(report) = self.reports.0.get(member) else { continue };
            links.push(peer.link);
            peer.is_in_broadcast = true;
            for ((lane, channel), cursors) in lanes.iter_mut().zip(channels).zip(&peer.cursors) {
                let acknowledged = report.space(channel.id).map(|space| space.head(replica.me));
                let in_step =
                    acknowledged.filter(|acknowledged| cursors.own.sent.max(*acknowledged) == lane.sent);
                let unacknowledged =
                    in_step.zip(channel.stream(replica.me)).map(|(seq, own)| own.weight_after(seq));
                lane.room =
                    lane.room.min(unacknowledged.map_or(0, |weight| WINDOW_BYTES.saturating_sub(weight)));
                lane.is_open &= unacknowledged.is_some();
            }
        }
    }

    /// Tells the cursors what has been broadcast.
    pub(super) fn end_broadcast(&mut self) {
        let Broadcast { links, lanes } = &mut self.pushing.broadcast;
        for peer in self.peers.values_mut() {
            if std::mem::take(&mut peer.is_in_broadcast) {
                let open = peer.cursors.iter_mut().zip(&*lanes).filter(|(_, lane)| lane.is_open);
                open.for_each(|(cursors, lane)| cursors.own.sent = lane.sent);
            }
        }
        links.clear();
        lanes.clear();
    }
}
