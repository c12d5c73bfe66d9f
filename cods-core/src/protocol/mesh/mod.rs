//! Members that talk to each other over links that lose, repeat and reorder frames.
//!
//! A member pushes its operations to its peers, and tells them what it has in *reports*. From
//! those, peers resend what was lost, relay what cannot come directly, and trim. This file only
//! hands each frame and each poll to the part that owns the matter.

mod broadcast;
mod catch_up;
mod consensus;
mod cursor;
mod download;
mod founding;
mod gossip;
mod greeting;
mod inquiry;
mod joiner;
mod links;
mod offers;
mod primary;
mod pusher;
mod reach;
mod recall;
mod refusals;
mod sponsor;
mod startup;
mod timing;
mod trimming;

use std::time::Duration;

use self::catch_up::CatchUp;
use self::consensus::Consensus;
use self::download::{Download, Received};
use self::gossip::{Gossip, Round};
use self::joiner::{Joiner, REST};
use self::links::{Links, send};
use self::offers::{Asker, Offers};
use self::primary::Primacy;
use self::pusher::{Pusher, Thoroughness};
use self::reach::{DialFailures, Reach, unheard};
use self::recall::Recalls;
use self::refusals::{Objection, Refusals};
use self::sponsor::Newcomers;
use self::startup::{Contacts, NextStep, Startup};
use self::timing::SILENCE;
use self::trimming::Surroundings;
use super::skew::{Skews, wall_clock};
use super::{Input, Marks, Members, Output, Protocol, Spread, VoterChange};
use crate::error::Error;
use crate::format::frame::{self, Frame, FrameType};
use crate::format::message::{Chunk, Greeting, Join, Message, Retry};
use crate::format::report::Report;
use crate::format::run::{self, Arrival, SpaceRef};
use crate::format::{self, Malformed};
use crate::id::{Link, SpaceId, WriterId};
use crate::ledger::channel::Channel;
use crate::ledger::compare::{self, lag};
use crate::ledger::reports::Reports;
use crate::replica::{self, Phase, Replica, Scope};
use crate::status::{ProblemKind, Status};

/// How long a restarted node waits to see whether its peers are of its group.
const RESUME_WAIT: Duration = Duration::from_millis(500);
/// How long a voter that has lost its store waits for a new vote before its start returns.
const VOTE_WAIT: Duration = Duration::from_secs(10);
/// How often peers are told the wall clock, and their reports are checked for repeats.
const CHORES_EVERY: Duration = Duration::from_secs(1);

/// What this node has learnt and sent under its present writer id.
#[derive(Default)]
struct Tenure {
    /// When it took over its group's state.
    since: Duration,
    /// The digest of the roster that all parts were last brought in line with, and whether this node is
    /// a member in it.
    roster: (u64, bool),
    refusals: Refusals,
    gossip: Gossip,
    pusher: Pusher,
    primacy: Primacy,
    offers: Offers,
    newcomers: Newcomers,
    catch_up: CatchUp,
    skews: Skews,
    chores_at: Duration,
    /// The version of the shapes at the last poll.
    shapes: u64,
    /// The primary or the leader, as of the last review.
    committer: Option<WriterId>,
}

#[derive(Default)]
pub(crate) struct Mesh {
    links: Links,
    dial_failures: DialFailures,
    recalls: Recalls,
    download: Download,
    joiner: Joiner,
    startup: Startup,
    consensus: Consensus,
    tenure: Tenure,
    /// What the engine has asked for.
    evictions: Vec<WriterId>,
    question: u64,
    /// Something other than an operation or a commit has happened since the last poll.
    needs_review: bool,
    /// Kept to save an allocation for each frame.
    arrivals: Vec<Arrival>,
}

/// Who a frame is from.
#[derive(Clone, Copy)]
struct Sender {
    link: Link,
    id: WriterId,
    is_peer: bool,
}

impl Sender {
    fn asking(self, request: u64) -> Asker {
        Asker { link: self.link, id: self.id, request }
    }
}

/// Frames.
impl Mesh {
    /// Requests are numbered from `requests`, so that an answer to an earlier run matches none.
    pub fn new(join_patience: Duration, requests: u64, voters: Option<usize>) -> Self {
        Self {
            startup: Startup::new(join_patience, voters),
            download: Download::new(requests),
            ..Self::default()
        }
    }

    fn reach(&self) -> Reach<'_> {
        Reach { links: &self.links, reports: self.tenure.gossip.reports() }
    }

    fn open_link(&mut self, replica: &Replica, link: Link, out: &mut Vec<Output>) -> bool {
        let limit = replica.limits().connections;
        let is_open = self.links.open(link, replica.now(), limit);
        out.extend((!is_open).then(|| Output::Close(link, format!("the limit `connections` is {limit}"))));
        self.needs_review = true;
        is_open
    }

    fn close_link(&mut self, link: Link) {
        self.links.close(link);
        self.recalls.forget(link);
        self.needs_review = true;
    }

    #[inline]
    fn is_peer(&mut self, replica: &Replica, link: Link, sender: WriterId) -> bool {
        sender != replica.me()
            && replica.roster().is_live(sender)
            && !self.tenure.refusals.covers(sender)
            && self.links.note_member(link, sender, replica.now())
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
        let is_peer = replica.is_member() && self.is_peer(replica, link, frame.sender);
        if !self.links.note_frame(link, frame.sender, replica.now(), is_peer) {
            return if self.open_link(replica, link, out) {
                self.take_frame(replica, link, bytes, out)
            } else {
                Ok(())
            };
        }
        match frame.frame_type {
            _ if !is_peer && frame.sender == replica.me() => {
                self.links.note_itself(link, frame.sender, out);
                Ok(())
            }
            FrameType::Run(flags) if is_peer => self.take_run(replica, &frame, flags),
            FrameType::Run(_) => Ok(()),
            FrameType::Message => self.take_message(
                replica,
                Sender { link, id: frame.sender, is_peer },
                format::from_bytes(frame.body)?,
                out,
            ),
        }
    }

    #[inline]
    fn take_run(&mut self, replica: &mut Replica, frame: &Frame<'_>, flags: u8) -> Result<(), Malformed> {
        let space = match run::decode(frame, flags, &mut self.arrivals)? {
            SpaceRef::Id(id) => replica.ledger().find(id),
            SpaceRef::Described(descriptor) => Some(replica.ledger_mut().open(&descriptor)?),
        };
        let is_own = self.arrivals.first().is_some_and(|first| first.place.writer == replica.me());
        space.filter(|_| !is_own).map_or(Ok(()), |space| replica.receive(space, &mut self.arrivals))
    }

    fn take_message(
        &mut self,
        replica: &mut Replica,
        from: Sender,
        message: Message<'_>,
        out: &mut Vec<Output>,
    ) -> Result<(), Malformed> {
        self.needs_review |=
            !matches!(message, Message::Commits(..) | Message::Voter(_) | Message::Clock { .. });
        match message {
            Message::Greeting(greeting) => self.take_greeting(replica, from, greeting, out)?,
            Message::Recall { from: index } => out.push(recall::answer(replica, from.link, index)),
            Message::Retired { all, from: index, writers } => {
                self.links.note_use(from.link, replica.now());
                if let Some(greeting) =
                    self.recalls.receive(replica, from.link, (all, index, writers), out)?
                {
                    self.take_greeting(replica, from, greeting, out)?;
                }
            }
            Message::Preparing { request } if self.download.is_about(request) => {
                self.download.note_progress(replica.now());
                self.joiner.note_preparing(from.link, &self.links);
                self.links.note_use(from.link, replica.now());
            }
            Message::Reports { seen, reports } => {
                self.links.note_confirmation(from.link, from.is_peer.then_some(from.id), seen);
                if from.is_peer {
                    self.tenure.gossip.learn(replica, &mut self.links, reports)?;
                }
            }
            Message::Join(join) => self.take_join(replica, from.asking(join.request), &join, out)?,
            Message::Want { request, chunks } => self.serve(replica, from.asking(request), &chunks, out),
            Message::Chunk(chunk) => self.take_chunk(replica, from, &chunk, out)?,
            Message::Declined { request, reason, retry } if self.download.is_about(request) => {
                self.take_declined(replica, reason, retry)
            }
            Message::Declined { .. } | Message::Preparing { .. } => {}
            Message::Withdraw => sponsor::dismiss(replica, from.id),
            Message::Candidacy(candidacy) => {
                self.links.note_use(from.link, replica.now());
                self.startup.take_candidacy(replica, (from.link, from.id), candidacy, out);
            }
            _ if !from.is_peer => {}
            Message::Voter(envelope) => {
                let reach = Reach { links: &self.links, reports: self.tenure.gossip.reports() };
                self.consensus.receive(replica, (reach, from.link), envelope, out)?
            }
            Message::Clock { millis, echo } => self.tenure.skews.note(replica, from.id, millis, echo),
            Message::Commits(space, stretch) => {
                if let Some(space) = replica
                    .ledger()
                    .find(space)
                    .filter(|_| replica.primary() != Some(replica.me()) || stretch.primary != replica.me())
                {
                    replica.change_channel(space, |channel| channel.receive_commits(stretch));
                }
            }
            Message::Digests(space, digests) => {
                replica.compare_digests(space, from.id, replica.roster().name_of(from.id), digests)
            }
            Message::Pull { request, space } => self.take_pull(replica, from.asking(request), space, out),
        }
        Ok(())
    }

    fn take_greeting(
        &mut self,
        replica: &mut Replica,
        from: Sender,
        greeting: Greeting,
        out: &mut Vec<Output>,
    ) -> Result<(), Malformed> {
        if founding::yields_to(replica.ledger().charter(), &greeting.charter) && replica.disband() {
            tracing::warn!(
                node = replica.name(),
                "giving up a group that was being founded, to join that of `{}`",
                greeting.name
            );
            (self.tenure, self.consensus) = Default::default();
            self.startup.give_up_founding();
            self.links.distrust_all(replica.now());
        }
        let retired = self.recalls.get(from.link, greeting.retired);
        let (roster, is_whole) = (
            greeting::open(&greeting, retired)?,
            retired.is_some() || replica.roster().knows_as_closed(greeting.retired),
        );
        let objection = greeting::objection(replica, from.id, &greeting, &roster);
        if objection.is_none() && !is_whole && matches!(replica.phase(), Phase::Member | Phase::Resuming) {
            self.recalls.ask(replica, from.link, greeting, out);
            return Ok(());
        }
        self.links.note_greeting(from.link, from.id, greeting.mark, objection.is_none());
        if let Some(objection) = objection {
            let (name, reason) = (greeting.name, objection.reason());
            match replica.phase() {
                Phase::Joining => {
                    replica.stop(Error::refused(format!("cannot join through `{name}`: {reason}")))
                }
                Phase::Resuming if greeting.charter.id != replica.ledger().charter().id => replica.stop(
                    Error::refused(format!("the store is of another group than the peer `{name}`: {reason}")),
                ),
                _ => {}
            }
            if matches!(objection, Objection::Fork(_)) && !self.tenure.refusals.covers(from.id) {
                self.links.greet_again(from.id);
            }
            self.tenure.refusals.add(from.id, name, objection, replica.now());
            return Ok(());
        }
        self.tenure.refusals.lift(&greeting.name);
        replica.membership_mut().finish_resuming();
        if replica.is_member() && !replica.roster().is_closed(from.id) {
            replica.membership_mut().release_newcomer(from.id);
            greeting::admit(replica, from.id, &greeting, &roster);
            // Its greeting may now show that the two have evicted each other.
            if replica.roster().is_closed(from.id) {
                self.links.greet_again(from.id);
            }
            self.is_peer(replica, from.link, from.id);
        }
        Ok(())
    }

    fn take_join(
        &mut self,
        replica: &mut Replica,
        asker: Asker,
        join: &Join,
        out: &mut Vec<Output>,
    ) -> Result<(), Malformed> {
        let Some(member) = sponsor::open(replica, asker.id, join)? else { return Ok(()) };
        self.links.note_use(asker.link, replica.now());
        let Tenure { gossip, offers, newcomers, .. } = &mut self.tenure;
        let reach = Reach { links: &self.links, reports: gossip.reports() };
        match if offers.has(asker) {
            Ok(())
        } else {
            sponsor::let_in(replica, (reach, offers, newcomers), asker, (member, join))
        } {
            Ok(()) => self.serve(replica, asker, &[0], out),
            Err((retry, reason)) => {
                // It is to stay with this node, which answers for it.
                if replica.roster().is_live(asker.id)
                    && replica.membership().identity().newcomers.contains(&asker.id)
                {
                    out.push(send(asker.link, replica.me(), &Message::Preparing { request: asker.request }));
                }
                out.push(asker.decline(replica.me(), retry, reason));
            }
        }
        Ok(())
    }

    fn take_pull(&mut self, replica: &Replica, asker: Asker, space: SpaceId, out: &mut Vec<Output>) {
        let offers = &mut self.tenure.offers;
        if !offers.has(asker) {
            match offers.make_room(asker, replica.now()) {
                Ok(()) => offers.add(asker, Scope::Space(space), None, replica.now()),
                Err(reason) => return out.push(asker.decline(replica.me(), Retry::Later, reason)),
            }
        }
        self.serve(replica, asker, &[0], out);
    }

    fn serve(&mut self, replica: &Replica, asker: Asker, chunks: &[u64], out: &mut Vec<Output>) {
        if self.tenure.offers.serve(replica, asker, chunks, out) {
            self.links.note_use(asker.link, replica.now());
        }
    }

    fn take_chunk(
        &mut self,
        replica: &mut Replica,
        from: Sender,
        chunk: &Chunk<'_>,
        out: &mut Vec<Output>,
    ) -> Result<(), Malformed> {
        if !(self.download.is_about(chunk.request) && self.links.is_accepted(from.link)) {
            return Ok(());
        }
        let (ends, limit, now) = (
            (from.link, from.id, self.joiner.speaker(replica)),
            replica.limits().snapshot_bytes,
            replica.now(),
        );
        match self.download.receive(ends, chunk, (limit, now), out)? {
            Received::Nothing => return Ok(()),
            Received::Part => {}
            Received::TooLarge => self.take_declined(
                replica,
                format!("the snapshot is larger than the limit `snapshot_bytes`, {limit}"),
                Retry::Never,
            ),
            Received::Whole(ledger) if !replica.is_member() => {
                if self.joiner.finish(replica, *ledger) {
                    self.links.start_over(now);
                    self.tenure = Tenure { since: now, ..Tenure::default() };
                }
            }
            Received::Whole(ledger) if replica.roster().is_live(from.id) => {
                catch_up::install(replica, *ledger)
            }
            Received::Whole(_) => {}
        }
        self.links.note_use(from.link, now);
        Ok(())
    }

    fn take_declined(&mut self, replica: &mut Replica, reason: String, retry: Retry) {
        if retry != Retry::Later {
            self.download.cancel();
        }
        if retry != Retry::Never {
            return self.joiner.note_obstacle(reason);
        }
        tracing::warn!(node = replica.name(), "cannot get a snapshot: {reason}");
        self.tenure.catch_up.rest_until(replica.now() + REST);
        self.joiner.fail(replica, reason);
    }
}

/// Polls.
impl Mesh {
    /// Drops what was known of writers that have been closed. It must run before the next frame.
    fn follow_roster(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        if self.tenure.roster.0 != replica.roster().digest() {
            self.follow_new_roster(replica, out);
        }
    }

    #[cold]
    fn follow_new_roster(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        let roster = replica.roster();
        self.tenure.roster = (roster.digest(), roster.is_live(replica.me()));
        self.links.forget_closed(roster);
        self.tenure.gossip.forget_closed(roster);
        self.tenure.offers.forget_closed(roster);
        self.tenure.skews.forget_closed(roster);
        out.push(Output::Discover(
            replica.others().filter_map(|id| roster.get(id)?.address.clone()).collect(),
        ));
        replica.ledger_mut().change_channels(|channel, _| channel.forget_early());
        self.needs_review = true;
    }

    fn tick(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        self.links.close_idle(replica.now(), out);
        if replica.is_member() {
            let reach = Reach { links: &self.links, reports: self.tenure.gossip.reports() };
            self.startup
                .await_voters(replica, self.tenure.since, |replica| self.consensus.obstacle(replica, reach));
        }
        let Tenure { gossip, newcomers, offers, .. } = &mut self.tenure;
        newcomers.watch(replica, Reach { links: &self.links, reports: gossip.reports() }, offers);
        offers.expire(replica.now());
        if replica.is_member() && replica.now() >= self.tenure.chores_at + CHORES_EVERY {
            self.tenure.chores_at = replica.now();
            greeting::close_repeaters(replica, self.tenure.gossip.reports());
            let clock = |member| Message::Clock {
                millis: wall_clock(replica),
                echo: self.tenure.skews.last_of(member),
            };
            out.extend(
                self.links.peers().map(|(member, peer)| send(peer.link, replica.me(), &clock(member))),
            );
        }
        self.follow_roster(replica, out);
    }

    fn poll_as_applicant(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        self.tenure.primacy = Primacy::Following;
        self.consensus.suspend();
        if replica.is_joining() {
            let refusal = self.joiner.obstacle().or(self.tenure.refusals.of_format());
            let contacts = Contacts { links: &self.links, dial_failures: &self.dial_failures, refusal };
            match self.startup.poll(replica, contacts, self.download.unanswered_since(), out) {
                NextStep::Join => {}
                NextStep::Found(voters) => return self.found(replica, voters),
                NextStep::Stop(error) => return replica.stop(error),
            }
        }
        self.joiner.poll(replica, &self.links, &mut self.download, out);
    }

    fn found(&mut self, replica: &mut Replica, voters: usize) {
        (self.joiner, self.tenure.since) = (Joiner::default(), replica.now());
        self.download.cancel();
        replica.found();
        if voters > 1 {
            consensus::found(replica, voters);
        }
    }

    /// Tells the peers that this node has closed its own id, and stops once one knows.
    fn poll_as_leaver(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        if self.is_greeting_confirmed(replica) || replica.roster().live().is_empty() {
            return replica.stop(Error::Stopped);
        }
        self.greet(replica, out);
    }

    fn poll_as_member(
        &mut self,
        replica: &mut Replica,
        has_ticked: bool,
        needs_review: bool,
        out: &mut Vec<Output>,
    ) {
        if has_ticked || needs_review {
            let failed = self.tenure.offers.advance(replica, out);
            failed.into_iter().for_each(|asker| sponsor::dismiss(replica, asker));
            self.follow_roster(replica, out);
        }
        let Tenure { primacy, gossip, refusals, committer, .. } = &mut self.tenure;
        let reach = Reach { links: &self.links, reports: gossip.reports() };
        if has_ticked {
            self.consensus.tick(replica, reach, primacy.is_committing() && replica.primary().is_some());
        }
        if has_ticked || needs_review {
            primacy.reconsider(replica, gossip.reports(), refusals.fork(replica));
            *committer = replica
                .primary()
                .filter(|primary| *primary != replica.me())
                .or_else(|| self.consensus.leader(replica, reach));
        }
        primacy.commit(replica, gossip.reports());
        self.consensus.poll(replica, reach, out);
        let committer = if primacy.is_committing() || self.consensus.is_leader() {
            Some(replica.me())
        } else {
            *committer
        };
        let (round, shapes) =
            (gossip.round(replica, has_ticked, needs_review), replica.ledger().shapes_version());
        // A new shape goes before the operations that need it.
        if std::mem::replace(&mut self.tenure.shapes, shapes) != shapes {
            self.greet(replica, out);
        }
        round.into_iter().for_each(|round| self.report(replica, round, has_ticked, out));
        let how = match (has_ticked && round.is_some_and(|round| round.reviews), needs_review) {
            (true, _) => Thoroughness::Stalls,
            (false, true) => Thoroughness::Full,
            (false, false) => Thoroughness::Quick,
        };
        let Tenure { gossip, pusher, catch_up, .. } = &mut self.tenure;
        let reach = Reach { links: &self.links, reports: gossip.reports() };
        pusher.push(replica, reach, committer, how, out);
        if has_ticked || needs_review {
            catch_up.poll(replica, reach, &mut self.download, out);
        }
    }

    #[inline(never)]
    fn report(&mut self, replica: &mut Replica, round: Round, has_ticked: bool, out: &mut Vec<Output>) {
        if round.reviews {
            let are_all_present =
                unheard(replica, &self.links).next().is_none() || !self.tenure.offers.is_empty();
            let surroundings = Surroundings { are_all_present, is_downloading: !self.download.is_idle() };
            trimming::review(replica, self.tenure.gossip.reports(), surroundings);
        }
        let standing = (self.consensus.voting(replica), self.consensus.wish(replica));
        let is_news = round.renews && self.tenure.gossip.renew(replica, &self.links, self.question, standing);
        self.greet(replica, out);
        self.links.send_reports(
            (replica.me(), replica.now()),
            &self.tenure.gossip,
            (is_news, round.reviews),
            out,
        );
        if has_ticked {
            self.tenure.gossip.send_digests(replica, &self.links, out);
        }
    }

    fn greet(&mut self, replica: &Replica, out: &mut Vec<Output>) {
        self.links.greet(
            greeting::mark(replica),
            replica.now(),
            || greeting::frame(replica, self.tenure.refusals.has_fork()),
            out,
        );
    }

    fn is_greeting_confirmed(&self, replica: &Replica) -> bool {
        self.links.is_confirmed(greeting::mark(replica), replica.roster())
    }
}

impl Protocol for Mesh {
    #[inline]
    fn receive(&mut self, replica: &mut Replica, input: Input<'_>, out: &mut Vec<Output>) {
        match input {
            Input::Up(link) => _ = self.open_link(replica, link, out),
            Input::Down(link) => self.close_link(link),
            Input::Frame(link, bytes) => {
                if let Err(cause) = self.take_frame(replica, link, bytes, out) {
                    if let Some((format, _)) =
                        frame::checked(bytes).ok().filter(|(format, _)| *format != format::FORMAT)
                    {
                        self.tenure.refusals.note_format(format, replica.now());
                    }
                    self.close_link(link);
                    out.push(Output::Close(link, format!("malformed frame: {cause}")));
                }
                self.follow_roster(replica, out);
            }
            Input::Receiving(link) => {
                self.links.note_receiving(link, replica.now());
                if self.links.is_accepted(link) && !replica.is_member() {
                    self.download.note_progress(replica.now());
                }
            }
            Input::Dialled(address, dialled) => self.dial_failures.note(address, dialled),
            _ => {}
        }
    }

    fn poll(&mut self, replica: &mut Replica, has_ticked: bool, out: &mut Vec<Output>) {
        if has_ticked && replica.now() >= RESUME_WAIT {
            replica.membership_mut().finish_resuming();
        }
        if !self.evictions.is_empty() && replica.is_member() {
            replica.roster_mut().close(self.evictions.drain(..));
        }
        self.follow_roster(replica, out);
        if has_ticked {
            self.tick(replica, out);
        }
        let needs_review = std::mem::take(&mut self.needs_review);
        if !replica.is_member() {
            self.links.request_greetings(replica.me(), replica.now(), out);
        }
        match (replica.phase(), self.tenure.roster.1) {
            (Phase::Joining | Phase::Rejoining(_), _) => self.poll_as_applicant(replica, out),
            (Phase::Member, true) => self.poll_as_member(replica, has_ticked, needs_review, out),
            (Phase::Member, false) => self.poll_as_leaver(replica, out),
            (Phase::Resuming | Phase::Stopped(_), _) => {}
        }
    }

    fn evict(&mut self, members: &[WriterId]) {
        self.evictions.extend(members);
    }

    fn note_work(&mut self) {
        self.needs_review = true;
    }

    fn hears_all(&self, replica: &Replica) -> bool {
        replica.others().all(|member| self.reach().may_be_running(replica, member))
    }

    fn ask(&mut self, question: u64) {
        self.question = question;
    }

    fn is_introduced(&self, replica: &Replica) -> bool {
        let is_known = self.is_greeting_confirmed(replica) || replica.others().next().is_none();
        let is_formed = replica.ledger().charter().is_formed();
        // Whoever replaces voters one by one takes a start that has returned for a voter that is back.
        let awaits_vote = self.startup.may_found()
            && self.consensus.lacks_own_vote(replica)
            && replica.now() < self.tenure.since + VOTE_WAIT;
        is_formed && !awaits_vote && (is_known || replica.now() >= self.tenure.since + 2 * SILENCE)
    }

    fn change_voters(&mut self, replica: &Replica, change: Option<VoterChange>) {
        self.consensus.ask(replica, change);
    }

    fn has_voters(&self, replica: &Replica, names: &[String]) -> bool {
        let is_there = |primary| primary == replica.me() || self.links.hears(primary, replica.now());
        replica
            .primary()
            .is_some_and(|primary| is_there(primary) && names == [replica.roster().name_of(primary)])
            || self.consensus.has_voters(replica, self.reach(), names)
    }

    fn is_needed(&self, replica: &Replica) -> bool {
        self.consensus.is_needed(replica, self.reach())
    }

    fn withdraw(&self, replica: &Replica, out: &mut Vec<Output>) {
        self.joiner.withdraw(replica, &self.links, out);
    }

    fn spread(&self, replica: &Replica, marks: &Marks) -> Spread {
        let (mut spread, reach) = (Spread::default(), self.reach());
        for member in replica.others() {
            let report = reach.reports.get(member);
            let has_all = marks.all(|space, last| {
                let ours = report.zip(replica.ledger().get(space));
                ours.is_some_and(|(report, channel)| compare::has(report, (channel, replica.roster()), last))
            });
            spread.others += 1;
            spread.copies += usize::from(has_all);
            spread.is_moving |= !has_all && self.links.hears(member, replica.now());
            spread.may_move |= !has_all && reach.may_be_running(replica, member);
        }
        Spread { is_safe: spread.copies > 0, ..spread }
    }

    fn most_copies(&self, replica: &Replica) -> Option<usize> {
        Some(replica.others().count())
    }

    fn is_caught_up(&self, replica: &Replica, question: u64, members: Members) -> bool {
        let is_done = |member: &WriterId| self.tenure.gossip.is_caught_up_with(replica, *member, question);
        match members {
            Members::All => replica.others().all(|member| is_done(&member)),
            Members::AtLeast(count) => replica.others().filter(is_done).count() >= count,
            Members::Reachable => replica
                .others()
                .all(|member| is_done(&member) || !self.reach().may_be_running(replica, member)),
        }
    }

    fn obstacle(&self, replica: &Replica) -> Option<String> {
        let silence = self.dial_failures.explain_silence(replica, &self.links);
        // One that is no member gets no reports, so it cannot tell whether the group has a leader.
        if matches!(replica.phase(), Phase::Rejoining(_)) {
            return Some(self.joiner.explain_return(&self.links, silence));
        }
        let parts =
            [self.consensus.obstacle(replica, self.reach()), self.tenure.primacy.obstacle(replica), silence];
        parts.into_iter().flatten().reduce(|first, second| format!("{first}; {second}"))
    }

    fn reports(&self) -> &Reports {
        self.tenure.gossip.reports()
    }

    fn activity(&self) -> u64 {
        self.consensus.activity() ^ self.download.chunks() ^ u64::from(self.tenure.primacy.is_committing())
    }

    fn describe(&self, replica: &Replica, status: &mut Status) {
        let (nothing, reports) = (Report::default(), self.tenure.gossip.reports());
        for member in status.members.iter_mut().filter(|member| !member.this_node) {
            member.connected = self.links.hears(member.id, replica.now());
            let report = reports.get(member.id).unwrap_or(&nothing);
            member.lag = Some(replica.ledger().shared_channels().map(|channel| lag(report, channel)).sum());
        }
        status.connections = self.links.count();
        replica::status::name_laggards(status, replica, reports, Channel::is_shared);
        self.dial_failures.describe(replica, &self.links, status);
        match replica.ledger().charter().council {
            Some(_) => self.consensus.describe(replica, self.reach(), status),
            None => primary::describe(replica, self.reach(), status),
        }
        if self.startup.may_found() && replica.is_joining() {
            let refusal = self.joiner.obstacle().or(self.tenure.refusals.of_format());
            let contacts = Contacts { links: &self.links, dial_failures: &self.dial_failures, refusal };
            status.add_problem(
                ProblemKind::NoLeader,
                format!("this node has no group yet: {}", self.startup.explain(replica, contacts)),
            );
        }
        self.tenure.skews.describe(replica, status);
        self.tenure.refusals.describe(replica.now(), status);
        self.joiner.describe(replica, status);
    }
}
