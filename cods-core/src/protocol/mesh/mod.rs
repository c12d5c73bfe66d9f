//! Members that talk to each other over links that lose, repeat and reorder frames.
//!
//! A member pushes its operations to its peers, and tells them what it has in *reports*. From
//! those, peers resend what was lost, relay what cannot come directly, and trim.

mod broadcast;
mod cursor;
mod greeting;
mod inquiry;
mod joining;
mod message;
mod newcomers;
mod primary;
mod push;
mod reach;
mod reporting;
mod transfer;

use std::collections::BTreeMap;
use std::time::Duration;

use self::greeting::Refusals;
use self::inquiry::Inquiries;
use self::joining::Application;
use self::message::Message;
use self::push::{Peer, Pushing};
use self::reach::Failures;
use self::transfer::{Download, Offers};
use super::{Input, Marks, Output, Protocol, Spread};
use crate::id::{Link, WriterId};
use crate::ledger::report::Report;
use crate::ledger::stability::{self, Reports};
use crate::members::Members;
use crate::replica::{Phase, Replica};
use crate::status::Status;
use crate::wire::frame::{self, Frame, Kind};
use crate::wire::run::{self, Arrival, SpaceRef};
use crate::wire::{self, Malformed};

/// Every link carries a report at least this often.
const HEARTBEAT: Duration = Duration::from_millis(250);
/// A member that has been silent for this long counts as out of reach.
const SILENCE: Duration = Duration::from_secs(1);
/// A link that has brought nothing of use for this long is closed.
const IDLE_LINK: Duration = Duration::from_secs(10);
/// How long a restarted node waits to see whether its peers are of its group.
const RESUME_WAIT: Duration = Duration::from_millis(500);

/// What this node knows about one link.
#[derive(Debug, Default)]
struct Line {
    /// The sender of the last frame, and when that came.
    speaker: Option<(WriterId, Duration)>,
    /// When it last brought something of use.
    useful_at: Duration,
    /// The other end is a member of this group, and runs a program that fits ours.
    vetted: bool,
    /// Whose greeting showed that. A node that has joined again must greet under its new id.
    greeter: WriterId,
    /// The mark of the last greeting received, and of ours that the other end last confirmed.
    seen: u64,
    confirmed: u64,
    /// The last greeting sent, and when.
    greeted: Option<(u64, Duration)>,
    reported_at: Option<Duration>,
}

#[derive(Default)]
pub(crate) struct Mesh {
    lines: BTreeMap<Link, Line>,
    peers: BTreeMap<WriterId, Peer>,
    reports: Reports,
    mine: Report,
    inquiries: Inquiries,
    failures: Failures,
    refusals: Refusals,
    offers: Offers,
    download: Option<Download>,
    application: Application,
    /// When this node last took over its group's state.
    joined_at: Duration,
    /// When each newcomer last showed that it is there.
    newcomers_seen: BTreeMap<WriterId, Duration>,
    /// The roster that the peers, the reports and the addresses were last brought in line with.
    roster: u64,
    /// Something other than an operation has happened.
    stirred: bool,
    /// This node is a member in that roster.
    is_live: bool,
    pushing: Pushing,
    /// The work when this node last reported.
    reported: u64,
    reviewed_at: Duration,
    digests_sent: BTreeMap<usize, (u64, Duration)>,
    /// This node has the commit order to continue.
    is_committing: bool,
    requests: u64,
    pulled_at: Duration,
    chunks: u64,
    arrivals: Vec<Arrival>,
    join_patience: Duration,
}

impl Mesh {
    /// Requests are numbered from `requests`, so that an answer to an earlier run matches none.
    pub fn new(join_patience: Duration, requests: u64) -> Self {
        Self { join_patience, requests, ..Self::default() }
    }

    #[inline]
    fn take_frame(
        &mut self,
        replica: &mut Replica,
        link: Link,
        bytes: &[u8],
        out: &mut Vec<Output>,
    ) -> Result<(), Malformed> {
        let frame = frame::open(bytes)?;
        let is_peer = replica.is_member() && self.note_speaker(replica, link, frame.sender);
        let Some(line) = self.lines.get_mut(&link) else {
            return if self.add_line(replica, link, out) {
                self.take_frame(replica, link, bytes, out)
            } else {
                Ok(())
            };
        };
        line.speaker = Some((frame.sender, replica.now));
        line.useful_at = if is_peer { replica.now } else { line.useful_at };
        match frame.kind {
            Kind::Run(flags) if is_peer => self.take_run(replica, &frame, flags),
            Kind::Run(_) => Ok(()),
            Kind::Message => {
                self.take_message(replica, link, frame.sender, is_peer, wire::from_bytes(frame.body)?, out)
            }
        }
    }

    fn add_line(&mut self, replica: &Replica, link: Link, out: &mut Vec<Output>) -> bool {
        self.drop_line(link);
        if self.lines.len() >= replica.limits.connections {
            out.push(Output::Close(
                link,
                format!("the limit `connections` is {}", replica.limits.connections),
            ));
            return false;
        }
        self.lines.insert(link, Line { useful_at: replica.now, ..Line::default() });
        true
    }

    fn drop_line(&mut self, link: Link) {
        self.lines.remove(&link);
        self.peers.retain(|_, peer| peer.link != link);
        self.stirred = true;
    }

    /// Returns whether the sender is a member to take operations from.
    #[inline]
    fn note_speaker(&mut self, replica: &Replica, link: Link, sender: WriterId) -> bool {
        if sender == replica.me || !replica.ledger.roster.is_live(sender) || self.refusals.covers(sender) {
            return false;
        }
        match self.peers.get_mut(&sender) {
            Some(peer) if peer.link == link => peer.heard_at = replica.now,
            // Of two links to one member, one is used for as long as it works.
            Some(peer) if replica.now < peer.heard_at + SILENCE => {}
            _ if !self.lines.get(&link).is_some_and(|line| line.vetted && line.greeter == sender) => {
                return false;
            }
            _ => {
                self.end_broadcast();
                self.peers.insert(sender, Peer::new(link, replica.now));
            }
        }
        true
    }

    #[inline]
    fn take_run(&mut self, replica: &mut Replica, frame: &Frame<'_>, flags: u8) -> Result<(), Malformed> {
        let space = match run::decode(frame, flags, &mut self.arrivals)? {
            SpaceRef::Id(id) => replica.ledger.find(id),
            SpaceRef::Described(descriptor) => Some(replica.ledger.open(&descriptor)?),
        };
        let Some(space) = space else { return Ok(()) };
        if self.arrivals.first().is_some_and(|first| first.place.writer == replica.me) {
            return Ok(());
        }
        let channel = &mut replica.ledger.channels[space];
        // What is not taken is not acknowledged, so the senders keep it.
        if channel.unapplied_bytes() > replica.limits.backlog_bytes {
            return Ok(());
        }
        let machine = &mut replica.machines.get_mut(space).and_then(Option::as_mut);
        let received = channel.receive(&mut self.arrivals, &replica.limits, machine);
        replica.pump(space);
        received
    }

    fn take_message(
        &mut self,
        replica: &mut Replica,
        link: Link,
        sender: WriterId,
        is_peer: bool,
        message: Message<'_>,
        out: &mut Vec<Output>,
    ) -> Result<(), Malformed> {
        self.stirred |= !matches!(message, Message::Commits(..));
        match message {
            Message::Greeting(greeting) => self.take_greeting(replica, link, sender, greeting)?,
            Message::Reports { seen, reports } => {
                self.lines.entry(link).and_modify(|line| line.confirmed = seen);
                if is_peer {
                    self.take_reports(replica, sender, seen, reports)?;
                }
            }
            Message::Commits(space, stretch) => {
                if let Some(space) =
                    replica.ledger.find(space).filter(|_| is_peer && stretch.primary != replica.me)
                {
                    replica.ledger.channels[space].receive_commits(stretch);
                    replica.pump(space);
                }
            }
            Message::Digests(space, digests) => {
                let member = replica.ledger.roster.name_of(sender);
                let machine = replica
                    .ledger
                    .find(space)
                    .filter(|_| is_peer)
                    .and_then(|space| replica.machines.get_mut(space)?.as_mut());
                machine.into_iter().for_each(|machine| machine.log.compare_digests(&member, digests.clone()));
            }
            Message::Join(join) => self.take_join(replica, link, sender, join, out)?,
            Message::Pull { request, space } if is_peer => {
                self.take_pull(replica, link, sender, request, space, out)
            }
            Message::Pull { .. } => {}
            Message::Want { request, chunks } => self.take_want(replica, link, sender, request, &chunks, out),
            Message::Chunk(chunk) => self.take_chunk(replica, link, sender, chunk, out)?,
            Message::Declined { request, reason, verdict } => {
                self.take_declined(replica, request, reason, verdict)
            }
            Message::Withdraw => newcomers::dismiss(replica, sender),
        }
        Ok(())
    }

    /// Drops what was known of writers that have been closed. It must run before the next frame.
    #[inline]
    fn follow_roster(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        if self.roster != replica.ledger.roster.digest() {
            self.follow_new_roster(replica, out);
        }
    }

    #[cold]
    fn follow_new_roster(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        let roster = &replica.ledger.roster;
        (self.roster, self.is_live) = (roster.digest(), roster.is_live(replica.me));
        self.peers.retain(|member, _| roster.is_live(*member));
        self.reports.0.retain(|member, _| roster.is_live(*member));
        self.inquiries.retain(|member| roster.is_live(member));
        self.offers.retain(|member| roster.is_live(member));
        let others = roster.live_members().filter(|(id, _)| *id != replica.me);
        out.push(Output::Discover(others.filter_map(|(_, member)| member.address.clone()).collect()));
        replica.ledger.channels.iter_mut().for_each(|channel| channel.forget_early());
        self.stirred = true;
    }

    fn close_idle_lines(&mut self, now: Duration, out: &mut Vec<Output>) {
        for (link, line) in self.lines.iter_mut().filter(|(_, line)| now > line.useful_at + IDLE_LINK) {
            out.push(Output::Close(*link, format!("nothing of use came for {IDLE_LINK:?}")));
            *line = Line { useful_at: now, ..Line::default() };
        }
    }

    fn hears(&self, member: WriterId, now: Duration) -> bool {
        self.peers.get(&member).is_some_and(|peer| now < peer.heard_at + SILENCE)
    }
}

impl Protocol for Mesh {
    #[inline]
    fn receive(&mut self, replica: &mut Replica, input: Input<'_>, out: &mut Vec<Output>) {
        match input {
            Input::Up(link) => _ = self.add_line(replica, link, out),
            Input::Down(link) => self.drop_line(link),
            Input::Frame(link, bytes) => {
                if let Err(cause) = self.take_frame(replica, link, bytes, out) {
                    if let Ok((format, _)) = frame::checked(bytes)
                        && format != wire::FORMAT
                    {
                        self.refusals.note_format(format, replica.now);
                    }
                    self.drop_line(link);
                    out.push(Output::Close(link, format!("malformed frame: {cause}")));
                }
                self.follow_roster(replica, out);
            }
            Input::Dialled(address, dialled) => self.failures.note(address, dialled),
            _ => {}
        }
    }

    fn poll(&mut self, replica: &mut Replica, ticked: bool, out: &mut Vec<Output>) {
        if matches!(replica.phase, Phase::Resuming) && replica.now >= RESUME_WAIT {
            replica.phase = Phase::Member;
        }
        if !replica.evictions.is_empty() && replica.is_member() {
            replica.ledger.roster.close(std::mem::take(&mut replica.evictions));
        }
        self.follow_roster(replica, out);
        if ticked {
            self.close_idle_lines(replica.now, out);
            self.watch_newcomers(replica);
            self.follow_roster(replica, out);
            self.offers.expire(replica.now);
        }
        let stirred = std::mem::take(&mut self.stirred);
        if !replica.is_member() {
            self.knock(replica, out);
        }
        match replica.phase {
            Phase::Joining | Phase::Rejoining(_) => self.apply(replica, out),
            Phase::Member if !self.is_live => self.take_leave(replica, out),
            Phase::Member => {
                self.commit(replica, ticked || stirred);
                let reviewed = self.report(replica, ticked, stirred, out);
                self.push(replica, stirred, reviewed && ticked, out);
                if ticked || stirred {
                    self.catch_up(replica, out);
                }
            }
            Phase::Resuming | Phase::Stopped(_) => {}
        }
    }

    fn is_introduced(&self, replica: &Replica) -> bool {
        self.is_greeting_confirmed(replica) || replica.now >= self.joined_at + 2 * SILENCE
    }

    fn withdraw(&self, replica: &Replica, out: &mut Vec<Output>) {
        let speaker = self.application.speaker(replica);
        out.extend(self.lines.keys().map(|link| Message::Withdraw.to(*link, speaker)));
    }

    fn spread(&self, replica: &Replica, marks: &Marks) -> Spread {
        let mut spread = Spread::default();
        for member in replica.others() {
            let report = self.reports.0.get(&member);
            let has_all = marks.iter().all(|(space, last)| {
                report.is_some_and(|report| report.head(*space, last.writer) >= last.seq)
            });
            spread.others += 1;
            spread.copies += usize::from(has_all);
            spread.is_moving |= !has_all && self.hears(member, replica.now);
            spread.may_move |= !has_all && self.may_be_running(replica, member);
        }
        Spread { is_safe: spread.copies > 0, ..spread }
    }

    fn is_caught_up(&self, replica: &Replica, question: u64, members: Members) -> bool {
        let is_done =
            |member: &WriterId| self.inquiries.is_caught_up_with(*member, &replica.ledger, question);
        match members {
            Members::All => replica.others().all(|member| is_done(&member)),
            Members::AtLeast(count) => replica.others().filter(is_done).count() >= count,
            Members::Reachable => {
                replica.others().all(|member| is_done(&member) || !self.may_be_running(replica, member))
            }
        }
    }

    fn obstacle(&self, replica: &Replica) -> Option<String> {
        self.out_of_reach(replica)
    }

    fn activity(&self) -> u64 {
        self.chunks + u64::from(self.is_committing)
    }

    fn describe(&self, replica: &Replica, status: &mut Status) {
        let nothing = Report::default();
        let shared = || replica.ledger.channels.iter().filter(|channel| channel.is_shared());
        for member in status.members.iter_mut().filter(|member| member.id != replica.me) {
            member.connected = self.hears(member.id, replica.now);
            let report = self.reports.0.get(&member.id).unwrap_or(&nothing);
            member.lag = Some(shared().map(|channel| stability::lag(report, channel)).sum());
        }
        status.connections = self.lines.len();
        status.name_laggards(replica, &self.reports, |channel| channel.is_shared());
        self.describe_reach(replica, status);
        self.refusals.describe(replica.now, status);
        self.application.describe(replica, status);
    }
}
