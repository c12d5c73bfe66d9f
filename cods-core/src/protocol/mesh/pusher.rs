//! Sending peers the operations and the commits that they lack.
//!
//! A node sends its own stream at once. It relays another's at once if the peer cannot hear that
//! writer, and otherwise only if the peer has stalled without it.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

use super::broadcast::{Broadcast, window_bytes};
use super::cursor::Cursor;
use super::links::{Peer, send};
use super::reach::Reach;
use crate::format::message::Message;
use crate::format::report::{Report, SpaceReport};
use crate::format::run::{self, SpaceRef};
use crate::id::{Link, WriterId};
use crate::ledger::channel::Channel;
use crate::ledger::roster::Roster;
use crate::ledger::stream::Stream;
use crate::operation::order::Order;
use crate::protocol::Output;
use crate::replica::Replica;

/// Commits that may be on their way to one peer.
const WINDOW_COMMITS: u64 = 1 << 17;

/// How much a push has to look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Thoroughness {
    /// Only operations and commits may be new.
    Quick,
    /// Reports or peers may be too.
    Full,
    /// It also looks for peers that have stalled.
    Stalls,
}

#[derive(Debug, Default)]
struct Cursors {
    own: Cursor,
    commits: Cursor,
    /// Only for the writers of whom the peer lacks something.
    relayed: HashMap<WriterId, Cursor>,
}

#[derive(Debug, Default)]
pub(super) struct Pusher {
    /// By session, and then by channel. All are in the broadcast.
    cursors: BTreeMap<u64, Vec<Cursors>>,
    broadcast: Broadcast,
    /// The number of sessions when the broadcast began.
    sessions: u64,
    /// A peer wants other members' operations too.
    relays: bool,
    /// Grows when there is more to send than this node's own operations.
    mark: u64,
}

impl Pusher {
    #[inline]
    pub fn push(
        &mut self,
        replica: &Replica,
        reach: Reach<'_>,
        committer: Option<WriterId>,
        how: Thoroughness,
        out: &mut Vec<Output>,
    ) {
        if how > Thoroughness::Quick {
            self.relays = reach.reports.iter().any(|report| !report.deaf_to.is_empty());
        }
        let mark = if self.relays { replica.progress() } else { replica.commits() };
        let has_news = std::mem::replace(&mut self.mark, mark) != mark
            && (self.relays || committer == Some(replica.me()));
        if has_news
            || how > Thoroughness::Quick
            || self.sessions != reach.links.sessions()
            || !self.broadcast.send(replica, out)
        {
            self.push_to_all(replica, reach, committer, how == Thoroughness::Stalls, out);
        }
    }

    #[inline(never)]
    fn push_to_all(
        &mut self,
        replica: &Replica,
        reach: Reach<'_>,
        committer: Option<WriterId>,
        finds_stalls: bool,
        out: &mut Vec<Output>,
    ) {
        for (cursors, sent) in
            self.cursors.values_mut().flat_map(|spaces| spaces.iter_mut().zip(self.broadcast.sent()))
        {
            sent.into_iter().for_each(|sent| cursors.own.note_sent(sent));
        }
        let ready = || {
            let greeted = reach.links.peers().filter(|(_, peer)| peer.has_our_greeting);
            greeted.filter_map(|(member, peer)| Some((peer, reach.reports.get(member)?)))
        };
        self.cursors.retain(|session, _| ready().any(|(peer, _)| peer.session == *session));
        self.sessions = reach.links.sessions();
        self.broadcast.begin(replica);
        for (peer, report) in ready() {
            let spaces = self.cursors.entry(peer.session).or_default();
            spaces.resize_with(replica.channels().len(), Cursors::default);
            push_to(replica, (peer, report), spaces, (committer, finds_stalls), out);
            let progress = replica.channels().iter().zip(&*spaces).map(|(channel, cursors)| {
                Some((report.space(channel.id())?.head(replica.me()), cursors.own.sent()))
            });
            self.broadcast.add(replica, peer.link, progress);
        }
    }
}

fn push_to(
    replica: &Replica,
    (peer, report): (&Peer, &Report),
    spaces: &mut [Cursors],
    (committer, finds_stalls): (Option<WriterId>, bool),
    out: &mut Vec<Output>,
) {
    let me = replica.me();
    let is_ours = |writer: WriterId| {
        writer == me || report.deaf_to.contains(&writer) || !replica.roster().is_live(writer)
    };
    let sends_commits = committer.is_some_and(is_ours);
    for (channel, cursors) in replica.channels().iter().zip(spaces).filter(|(channel, _)| channel.is_shared())
    {
        let review = finds_stalls.then_some((replica.now(), peer.heard_at));
        if finds_stalls {
            cursors.relayed.retain(|writer, _| channel.streams().get(*writer).is_some());
        }
        if report.is_receiving {
            [&mut cursors.own, &mut cursors.commits]
                .into_iter()
                .chain(cursors.relayed.values_mut())
                .for_each(Cursor::excuse);
        }
        let mut route = Route {
            me,
            roster: replica.roster(),
            channel,
            report: report.space(channel.id()),
            link: peer.link,
            window_bytes: window_bytes(replica),
            review,
            out,
        };
        if finds_stalls {
            channel
                .streams()
                .iter()
                .for_each(|stream| route.stream(stream, cursors, is_ours(stream.writer())));
        } else {
            let streams =
                [&me].into_iter().chain(&report.deaf_to).filter_map(|writer| channel.streams().get(*writer));
            streams.for_each(|stream| route.stream(stream, cursors, true));
        }
        if finds_stalls || sends_commits && channel.commits().count() > 0 {
            route.commits(&mut cursors.commits, sends_commits);
        }
    }
}

/// One channel, on its way to one peer.
struct Route<'a> {
    me: WriterId,
    roster: &'a Roster,
    channel: &'a Channel,
    report: Option<&'a SpaceReport>,
    link: Link,
    window_bytes: u64,
    /// If stalls are to be looked for: the time, and when the peer was last heard.
    review: Option<(Duration, Duration)>,
    out: &'a mut Vec<Output>,
}

impl Route<'_> {
    fn acknowledged(&self, stream: &Stream) -> u64 {
        self.report.map_or(0, |space| space.head(stream.writer()))
    }

    fn operations(&mut self, stream: &Stream, cursor: &mut Cursor, is_ours: bool) {
        let acknowledged = self.acknowledged(stream);
        let review = self.review.map(|times| (times, stream.weight_between(acknowledged, acknowledged + 1)));
        let end = cursor.advance(acknowledged, stream.head(), is_ours, review);
        // A peer that is behind the trim asks for a snapshot by itself.
        while (stream.trimmed()..end).contains(&cursor.sent())
            && stream.weight_between(acknowledged, cursor.sent()) < self.window_bytes
        {
            let name = self
                .report
                .map_or(SpaceRef::Described(self.channel.descriptor()), |_| SpaceRef::Id(self.channel.id()));
            // Members drop the symbols of a closed writer, whose stream voters can still bring back.
            let defines_all = self.channel.order() == Order::Commit && self.roster.is_closed(stream.writer());
            let Some((frame, last)) =
                run::encode_with(self.me, name, stream.after(cursor.sent()), defines_all)
            else {
                break;
            };
            self.out.push(Output::Send(self.link, frame));
            cursor.note_sent(last);
        }
    }

    fn stream(&mut self, stream: &Stream, cursors: &mut Cursors, is_ours: bool) {
        if stream.writer() == self.me {
            self.operations(stream, &mut cursors.own, true);
        } else if self.acknowledged(stream) < stream.head() {
            self.operations(stream, cursors.relayed.entry(stream.writer()).or_default(), is_ours);
        } else {
            cursors.relayed.remove(&stream.writer());
        }
    }

    fn commits(&mut self, cursor: &mut Cursor, is_ours: bool) {
        let (id, commits) = (self.channel.id(), self.channel.commits());
        let acknowledged = self.report.map_or(0, |space| space.committed().count);
        let end = cursor.advance(acknowledged, commits.count(), is_ours, self.review.map(|times| (times, 0)));
        while cursor.sent() < end.min(acknowledged + WINDOW_COMMITS)
            && let Some((stretch, reached)) = commits.stretch(cursor.sent())
        {
            self.out.push(send(self.link, self.me, &Message::Commits(id, stretch)));
            cursor.note_sent(reached);
        }
    }
}
