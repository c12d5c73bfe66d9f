//! The links, who is at the other end of each, and which one is used for each member.
//!
//! A *peer* is a member whose greeting has been accepted on a link. Only a peer's operations, commits
//! and reports count.

use std::collections::BTreeMap;
use std::time::Duration;

use super::timing::{HEARTBEAT, SILENCE};
use crate::format::frame;
use crate::format::message::{Inquiry, Message};
use crate::format::report::Report;
use crate::id::{Link, WriterId};
use crate::ledger::roster::Roster;
use crate::protocol::Output;

/// A link that has brought nothing of use for this long is closed.
const IDLE_LINK: Duration = Duration::from_secs(10);

pub(super) fn send(link: Link, sender: WriterId, message: &Message<'_>) -> Output {
    Output::Send(link, frame::message(sender, message))
}

/// What this node has made of the last greeting on a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Trust {
    #[default]
    Ungreeted,
    Refused,
    /// The link leads back to this node, whose own address is among its peers'.
    Itself,
    /// This writer is of this group, and runs a program that fits ours. A node that has joined again
    /// must greet under its new id.
    Accepted(WriterId),
}

#[derive(Debug, Default)]
struct LinkState {
    trust: Trust,
    /// The sender of the last frame, and when that came.
    speaker: Option<(WriterId, Duration)>,
    /// When it last brought something of use.
    useful_at: Duration,
    /// When it last brought a part of a frame.
    receiving_at: Option<Duration>,
    /// The mark of the last greeting received, and of ours that the other end last confirmed.
    seen: u64,
    confirmed: u64,
    /// The last greeting sent, and when.
    greeted: Option<(u64, Duration)>,
    reported_at: Option<Duration>,
}

impl LinkState {
    fn new(trust: Trust, now: Duration) -> Self {
        Self { trust, useful_at: now, ..Self::default() }
    }

    fn is_accepted(&self) -> bool {
        matches!(self.trust, Trust::Accepted(_))
    }

    fn is_report_due(&self, now: Duration) -> bool {
        self.reported_at.is_none_or(|at| now >= at + HEARTBEAT)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Peer {
    pub link: Link,
    pub heard_at: Duration,
    /// A new one means that what was sent before may be lost.
    pub session: u64,
    /// Until it has, it would drop what this node sends.
    pub has_our_greeting: bool,
    /// That of the reports last relayed to it.
    relayed_version: u64,
}

/// What there is to report.
pub(super) trait ReportSource {
    /// Changes with the reports that a member wants relayed.
    fn relay_version(&self, to: WriterId) -> u64;
    /// This node's report, and those that the member wants relayed.
    fn reports(&self, to: Option<WriterId>) -> Vec<(Report, Inquiry)>;
}

#[derive(Debug, Default)]
pub(super) struct Links {
    states: BTreeMap<Link, LinkState>,
    peers: BTreeMap<WriterId, Peer>,
    sessions: u64,
}

fn outward(states: &mut BTreeMap<Link, LinkState>) -> impl Iterator<Item = (&Link, &mut LinkState)> {
    states.iter_mut().filter(|(_, state)| state.trust != Trust::Itself)
}

/// Who is where.
impl Links {
    pub fn count(&self) -> usize {
        self.all().count()
    }

    pub fn all(&self) -> impl Iterator<Item = Link> {
        self.states.iter().filter(|(_, state)| state.trust != Trust::Itself).map(|(link, _)| *link)
    }

    pub fn accepted(&self) -> impl Iterator<Item = Link> {
        self.all().filter(|link| self.is_accepted(*link))
    }

    pub fn is_accepted(&self, link: Link) -> bool {
        self.states.get(&link).is_some_and(LinkState::is_accepted)
    }

    /// The accepted links that have just brought a frame, each with its sender and the time.
    pub fn speakers(&self, now: Duration) -> impl Iterator<Item = (Link, WriterId, Duration)> {
        let accepted = self.states.iter().filter(|(_, state)| state.is_accepted());
        let speakers =
            accepted.filter_map(|(link, state)| state.speaker.map(|(speaker, at)| (*link, speaker, at)));
        speakers.filter(move |(.., at)| now < *at + SILENCE)
    }

    pub fn peers(&self) -> impl Iterator<Item = (WriterId, &Peer)> {
        self.peers.iter().map(|(member, peer)| (*member, peer))
    }

    pub fn hears(&self, member: WriterId, now: Duration) -> bool {
        self.peers.get(&member).is_some_and(|peer| now < peer.heard_at + SILENCE)
    }

    /// Grows whenever a member becomes a peer, or moves to another link.
    pub fn sessions(&self) -> u64 {
        self.sessions
    }

    /// Returns false if there is no room for it.
    pub fn open(&mut self, link: Link, now: Duration, limit: usize) -> bool {
        self.close(link);
        self.states.len() < limit && self.states.insert(link, LinkState::new(Trust::Ungreeted, now)).is_none()
    }

    pub fn close(&mut self, link: Link) {
        self.states.remove(&link);
        self.peers.retain(|_, peer| peer.link != link);
    }

    pub fn close_idle(&mut self, now: Duration, out: &mut Vec<Output>) {
        for (link, state) in outward(&mut self.states).filter(|(_, state)| now > state.useful_at + IDLE_LINK)
        {
            out.push(Output::Close(*link, format!("nothing of use came for {IDLE_LINK:?}")));
            *state = LinkState::new(Trust::Ungreeted, now);
        }
    }

    /// Notes a frame from a member that may be believed. Returns whether that is a peer.
    #[inline]
    pub fn note_member(&mut self, link: Link, member: WriterId, now: Duration) -> bool {
        match self.peers.get_mut(&member) {
            Some(peer) if peer.link == link => peer.heard_at = now,
            // Of two links to one member, one is used for as long as it works.
            Some(peer) if now < peer.heard_at + SILENCE => {}
            _ if self.states.get(&link).is_none_or(|state| state.trust != Trust::Accepted(member)) => {
                return false;
            }
            _ => {
                self.sessions += 1;
                let peer = Peer {
                    link,
                    heard_at: now,
                    session: self.sessions,
                    has_our_greeting: false,
                    relayed_version: 0,
                };
                self.peers.insert(member, peer);
            }
        }
        true
    }

    /// Notes any frame. Returns false if the link is not open.
    pub fn note_frame(&mut self, link: Link, sender: WriterId, now: Duration, is_useful: bool) -> bool {
        let Some(state) = self.states.get_mut(&link) else { return false };
        state.speaker = Some((sender, now));
        state.useful_at = if is_useful { now } else { state.useful_at };
        true
    }

    /// A frame of this node's own has come. One more shows that to the link's other end too.
    pub fn note_itself(&mut self, link: Link, me: WriterId, out: &mut Vec<Output>) {
        if self
            .states
            .get_mut(&link)
            .is_some_and(|state| std::mem::replace(&mut state.trust, Trust::Itself) != Trust::Itself)
        {
            out.push(send(link, me, &Message::Reports { seen: 0, reports: Vec::new() }));
        }
    }

    /// Keeps open a link to a node that is no peer yet.
    pub fn note_use(&mut self, link: Link, now: Duration) {
        self.states.entry(link).and_modify(|state| state.useful_at = now);
    }

    /// A part of a frame has come, which shows that the other end is there as a whole one would.
    pub fn note_receiving(&mut self, link: Link, now: Duration) {
        if let Some(state) = self.states.get_mut(&link).filter(|state| state.is_accepted()) {
            (state.useful_at, state.receiving_at) = (now, Some(now));
            state.speaker = state.speaker.map(|(speaker, _)| (speaker, now));
            self.peers.values_mut().filter(|peer| peer.link == link).for_each(|peer| peer.heard_at = now);
        }
    }

    /// Whether this link, or any, is slowly bringing something.
    pub fn is_receiving(&self, link: Option<Link>, now: Duration) -> bool {
        let mut states = self.states.iter().filter(|(other, _)| link.is_none_or(|link| link == **other));
        states.any(|(_, state)| state.receiving_at.is_some_and(|at| now < at + SILENCE))
    }

    pub fn forget_closed(&mut self, roster: &Roster) {
        self.peers.retain(|member, _| roster.is_live(*member));
    }

    /// This node has another id, under which it has greeted nobody.
    pub fn start_over(&mut self, now: Duration) {
        self.peers.clear();
        self.states.values_mut().for_each(|state| *state = LinkState::new(state.trust, now));
    }

    /// This node has given up its group.
    pub fn distrust_all(&mut self, now: Duration) {
        outward(&mut self.states).for_each(|(_, state)| state.trust = Trust::Ungreeted);
        self.start_over(now);
    }
}

/// Greetings and reports.
impl Links {
    /// Sends this node's greeting wherever one with this mark has not been confirmed.
    pub fn greet(&mut self, mark: u64, now: Duration, greeting: impl Fn() -> Vec<u8>, out: &mut Vec<Output>) {
        let mut frame = None;
        for (link, state) in outward(&mut self.states).filter(|(_, state)| state.confirmed != mark) {
            if state.greeted.is_none_or(|(last, at)| last != mark || now >= at + HEARTBEAT) {
                state.greeted = Some((mark, now));
                out.push(Output::Send(*link, frame.get_or_insert_with(&greeting).clone()));
            }
        }
    }

    /// The other end may learn of a link only from its first frame.
    pub fn request_greetings(&mut self, me: WriterId, now: Duration, out: &mut Vec<Output>) {
        for (link, state) in
            outward(&mut self.states).filter(|(_, state)| !state.is_accepted() && state.is_report_due(now))
        {
            state.reported_at = Some(now);
            out.push(send(*link, me, &Message::Reports { seen: state.seen, reports: Vec::new() }));
        }
    }

    /// Makes both ends of a member's links greet each other again.
    pub fn greet_again(&mut self, member: WriterId) {
        for state in self
            .states
            .values_mut()
            .filter(|state| state.speaker.is_some_and(|(speaker, _)| speaker == member))
        {
            (state.seen, state.confirmed) = (0, 0);
        }
    }

    pub fn note_greeting(&mut self, link: Link, sender: WriterId, mark: u64, is_accepted: bool) {
        if let Some(state) = self.states.get_mut(&link) {
            let trust = if is_accepted { Trust::Accepted(sender) } else { Trust::Refused };
            (state.trust, state.seen, state.reported_at) = (trust, mark, None);
        }
        if !is_accepted {
            self.peers.remove(&sender);
        }
    }

    /// The other end has seen this node's greeting with this mark, or none.
    pub fn note_confirmation(&mut self, link: Link, peer: Option<WriterId>, mark: u64) {
        self.states.entry(link).and_modify(|state| state.confirmed = mark);
        peer.and_then(|peer| self.peers.get_mut(&peer))
            .into_iter()
            .for_each(|peer| peer.has_our_greeting |= mark != 0);
    }

    /// Whether a member has this node's greeting with this mark.
    pub fn is_confirmed(&self, mark: u64, roster: &Roster) -> bool {
        let is_member = |(speaker, _)| roster.is_live(speaker);
        self.states.values().any(|state| {
            state.is_accepted() && state.confirmed == mark && state.speaker.is_some_and(is_member)
        })
    }

    /// Sends reports wherever a heartbeat is due, and to the peers for which there is news: this node's
    /// own if it `is_news`, or others' if it `may_relay`.
    pub fn send_reports(
        &mut self,
        (me, now): (WriterId, Duration),
        source: &impl ReportSource,
        (is_news, may_relay): (bool, bool),
        out: &mut Vec<Output>,
    ) {
        for (link, state) in outward(&mut self.states) {
            let speaker = state.speaker.map(|(speaker, _)| speaker).unwrap_or_default();
            let peer = self.peers.get_mut(&speaker).filter(|peer| peer.link == *link);
            let version = source.relay_version(speaker);
            let has_news =
                peer.as_ref().is_some_and(|peer| is_news || may_relay && peer.relayed_version != version);
            if has_news || state.is_report_due(now) {
                state.reported_at = Some(now);
                let to = peer.map(|peer| peer.relayed_version = version).map(|()| speaker);
                // A report is for members: a stranger gets only the confirmation of its greeting.
                let reports = if state.is_accepted() { source.reports(to) } else { Vec::new() };
                out.push(send(*link, me, &Message::Reports { seen: state.seen, reports }));
            }
        }
    }
}
