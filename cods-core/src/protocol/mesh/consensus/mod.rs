//! A commit order that a majority of voters decides, so that it survives the loss of any minority.
//!
//! The voters run Raft on *cuts*, which name operations and hold none. Operations travel as they do
//! under any criterion, and so do decided commits, so the other members need know nothing of Raft.
//!
//! - A voter accepts a cut only when it has the operations, and its answer waits for its disk. So what
//!   is decided is on the disks of a majority.
//! - The ledger hears only of decided cuts, since its commit order cannot be rolled back.
//! - An eviction closes a writer, and not a voter, and in such a group it cuts no stream of a space
//!   that has a commit order. So it can take nothing from an undecided cut.

mod election;
mod raft;
mod survey;
mod voter;
mod witness;

use std::time::Duration;

use self::survey::{Survey, Trail};
use self::voter::{Outdated, Recipient, Voter};
use super::primary::GRACE;
use super::reach::Reach;
use crate::format::consensus::{Council, Cut, Envelope, Epoch, VoterId, VoterRecord, Voting, Wish};
use crate::format::message::Message;
use crate::format::report::Report;
use crate::format::{Malformed, frame};
use crate::id::{Link, WriterId};
use crate::operation::order::Order;
use crate::protocol::{Output, VoterChange};
use crate::replica::Replica;
use crate::replica::paths::RareEvent;
use crate::status::{ProblemKind, Status};

/// A longer time between two ticks is a pause of this node, and no silence of the others.
const MAX_STEP: Duration = Duration::from_millis(100);
/// How long the survivors look for each other and for a leader before one starts a new epoch.
const RECOVERY_WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Consensus {
    voter: Option<Voter>,
    /// The time for which this node has run, and the last tick.
    now: Duration,
    ticked_at: Duration,
    /// What this node's program asks for, and the epoch in which it did.
    change: Option<(VoterChange, Epoch)>,
    /// Since when a recovery has been asked for, and this node has been the one to carry it out.
    best_survivor_since: Option<Duration>,
    trail: Trail,
    /// The voters may have to change, which is looked into when nothing is undecided.
    has_seats_to_review: bool,
    /// It has led, and is shutting down.
    is_handing_over: bool,
    /// The last term whose winning has been told to the driver.
    announced: Option<(Epoch, u64)>,
}

fn council(replica: &Replica) -> Option<&Council> {
    replica.ledger().charter().council.as_ref()
}

/// The links to whoever has this voter id.
fn links_to(reach: Reach<'_>, voter: VoterId) -> impl Iterator<Item = Link> {
    let has_id = move |report: &Report| report.voting.is_some_and(|voting| voting.id == voter);
    reach
        .links
        .peers()
        .filter(move |(member, _)| reach.reports.get(*member).is_some_and(has_id))
        .map(|(_, peer)| peer.link)
}

/// A lone voter has no other to tell it that its store is an old backup. So it does as a primary does: it gives
/// the members a moment to report, and waits for the commits that they have.
fn has_all_commits(replica: &Replica, reach: Reach<'_>) -> bool {
    let has_waited =
        replica.now() >= GRACE || reach.reports.unanimous(replica.roster(), &[replica.me()]).is_some();
    has_waited && reach.reports.iter().all(|report| replica.ledger().has_commits_of(report))
}

/// Makes this node the only voter of a new epoch, which is to wait for `awaited` voters.
pub(super) fn found(replica: &mut Replica, awaited: usize) {
    let number = council(replica).map_or(1, |council| council.epoch.number + 1);
    let (epoch, id) = (Epoch { number, id: WriterId(replica.random()) }, VoterId(replica.random()));
    let council = Council { epoch, index: 1, seats: [(id, replica.name().into())].into(), awaited };
    replica.membership_mut().save_voter(VoterRecord::founding(&council, id));
    replica.ledger_mut().learn_council(&council);
}

/// Looking at it.
impl Consensus {
    fn survey<'a>(&self, replica: &'a Replica, reach: Reach<'a>) -> Survey<'a> {
        Survey { replica, reach, own: self.voting(replica) }
    }

    pub fn voting(&self, replica: &Replica) -> Option<Voting> {
        Some(self.voter.as_ref()?.voting(council(replica)?))
    }

    pub fn wish(&self, replica: &Replica) -> Option<Wish> {
        let (change, epoch) = self.change.as_ref()?;
        let replaces = council(replica).map(Council::version).unwrap_or_default();
        Some(Wish { names: change.names.clone(), replaces, abandons: change.is_forced.then_some(*epoch) })
    }

    pub fn is_leader(&self) -> bool {
        self.voter.as_ref().is_some_and(Voter::is_leader)
    }

    pub fn leader(&self, replica: &Replica, reach: Reach<'_>) -> Option<WriterId> {
        Some(self.survey(replica, reach).leader()?.0)
    }

    /// Whether the voters have these names, as far as a leader has said.
    pub fn has_voters(&self, replica: &Replica, reach: Reach<'_>, names: &[String]) -> bool {
        let (Some(council), Some((_, index))) = (council(replica), self.survey(replica, reach).leader())
        else {
            return false;
        };
        council.index >= index
            && council.seats.len() == names.len()
            && council.seats.values().all(|name| names.contains(name))
    }

    /// Whether it has still to hand over, or to see its own last operations committed.
    pub fn is_needed(&self, replica: &Replica, reach: Reach<'_>) -> bool {
        let Some(voter) = &self.voter else { return false };
        let is_replaceable = voter.is_replaceable(|id| links_to(reach, id).next().is_some());
        let mut own = replica
            .channels()
            .iter()
            .filter(|channel| channel.order() == Order::Commit)
            .filter_map(|channel| channel.streams().get(replica.me()));
        let may_commit = is_replaceable || self.leader(replica, reach).is_some();
        (self.is_handing_over || voter.is_leader()) && is_replaceable && voter.leader().is_none()
            || may_commit && own.any(|stream| stream.uncommitted() > 0)
    }

    /// Whether a voter has this node's name, and this node does not have its vote.
    pub fn lacks_own_vote(&self, replica: &Replica) -> bool {
        let own = self.voter.as_ref().map(Voter::id).or(replica.membership().voter().map(|record| record.id));
        council(replica).is_some_and(|council| {
            council.seats.iter().any(|(id, name)| name == replica.name() && Some(*id) != own)
        })
    }

    /// Whether this node has a seat, and may yet learn that its store has gone back in time.
    fn is_vote_in_doubt(&self, replica: &Replica) -> bool {
        let voter = self.voter.as_ref().filter(|voter| voter.is_on_probation());
        voter.zip(council(replica)).is_some_and(|(voter, council)| council.seats.contains_key(&voter.id()))
    }

    pub fn obstacle(&self, replica: &Replica, reach: Reach<'_>) -> Option<String> {
        self.survey(replica, reach)
            .explain_vacancy(self.voter.as_ref().map(|voter| &voter.electorate().incoming))
    }

    pub fn activity(&self) -> u64 {
        let of = |voter: &Voter| {
            voter.id().0
                ^ voter.term() << 2
                ^ u64::from(voter.is_leader()) << 1
                ^ u64::from(voter.is_on_probation())
        };
        self.voter.as_ref().map_or(0, of)
    }

    pub fn describe(&self, replica: &Replica, reach: Reach<'_>, status: &mut Status) {
        let leader = self.leader(replica, reach);
        status.leader = leader.map(|member| replica.roster().name_of(member));
        status.members.iter_mut().for_each(|member| member.primary = Some(member.id) == leader);
        if let Some(reason) = self.obstacle(replica, reach).filter(|_| replica.is_member()) {
            status.add_problem(ProblemKind::NoLeader, reason);
        } else if replica.is_member() && self.is_vote_in_doubt(replica) {
            let doubt = "this voter has just started, and asks the others whether its store is its latest";
            status
                .add_problem(ProblemKind::VoteLost, format!("{doubt}; until it knows, stop no other voter"));
        }
        let seats = council(replica).into_iter().flat_map(|council| council.seats.values());
        for name in seats.filter(|name| replica.is_member() && replica.roster().holder(name).is_none()) {
            let advice =
                "start a node of that name, or call `set_voters` without it; until then, stop no other voter";
            status.add_problem(
                ProblemKind::VoteLost,
                format!("the voter `{name}` has left or been evicted: {advice}"),
            );
        }
        for name in self.survey(replica, reach).lost_votes().filter(|_| replica.is_member()) {
            let advice =
                "it gets a new one once it has caught up with a leader; until then, stop no other voter";
            status.add_problem(
                ProblemKind::VoteLost,
                format!("`{name}` has lost its vote with its store: {advice}"),
            );
        }
    }
}

impl Consensus {
    pub fn ask(&mut self, replica: &Replica, change: Option<VoterChange>) {
        if self.change.as_ref().map(|(known, _)| known) != change.as_ref() {
            self.change = change
                .map(|change| (change, council(replica).map(|council| council.epoch).unwrap_or_default()));
        }
    }

    /// For a node that is no member for now.
    pub fn suspend(&mut self) {
        self.voter.iter_mut().for_each(|voter| voter.suspend(self.now));
    }

    /// Starts this node's voter for the group's epoch.
    #[inline]
    fn follow_epoch(&mut self, replica: &mut Replica) {
        if let Some(epoch) = council(replica)
            .map(|council| council.epoch)
            .filter(|epoch| Some(*epoch) != self.voter.as_ref().map(Voter::epoch))
        {
            let stored = replica.membership().voter().filter(|record| record.epoch == epoch).cloned();
            self.start_voter(replica, stored, epoch);
        }
    }

    fn start_voter(&mut self, replica: &mut Replica, stored: Option<VoterRecord>, epoch: Epoch) {
        let record = stored.unwrap_or_else(|| VoterRecord::blank(epoch, VoterId(replica.random())));
        let has_run = record.promises > 0;
        self.voter = Some(Voter::start(record, has_run, self.now, replica.random()));
    }

    pub fn receive(
        &mut self,
        replica: &mut Replica,
        (reach, link): (Reach<'_>, Link),
        envelope: Envelope,
        out: &mut Vec<Output>,
    ) -> Result<(), Malformed> {
        envelope.check()?;
        self.follow_epoch(replica);
        let (from, Some(voter)) =
            (envelope.from, self.voter.as_mut().filter(|voter| voter.epoch().id == envelope.epoch))
        else {
            return Ok(());
        };
        if let Err(Outdated) = voter.receive(replica, envelope, self.now) {
            tracing::warn!(
                node = replica.name(),
                "this node runs from a backup or a copy, and gives up its vote until it has caught up"
            );
            replica.note_rare(RareEvent::VoteGivenUp);
            let epoch = voter.epoch();
            self.start_voter(replica, None, epoch);
        }
        self.flush(replica, reach, Some((from, link)), out);
        Ok(())
    }

    /// Answers go back on the link that the question came on.
    fn flush(
        &mut self,
        replica: &mut Replica,
        reach: Reach<'_>,
        asker: Option<(VoterId, Link)>,
        out: &mut Vec<Output>,
    ) {
        let (me, Some(voter)) = (replica.me(), &mut self.voter) else { return };
        voter.flush(replica, |voter, to, envelope| {
            let frame = frame::message(me, &Message::Voter(envelope));
            let mut send = |link| out.push(Output::Send(link, frame.clone()));
            match (to, asker) {
                (Recipient::One(id), Some((asker, link))) if id == asker => send(link),
                (Recipient::One(id), _) => links_to(reach, id).for_each(send),
                (Recipient::Electorate, _) => {
                    let electorate = voter.electorate();
                    let ids = electorate
                        .voters
                        .keys()
                        .chain(electorate.incoming.keys().filter(|id| !electorate.voters.contains_key(id)));
                    ids.flat_map(|id| links_to(reach, *id)).for_each(send);
                }
                (Recipient::Everyone, _) => reach.links.peers().for_each(|(_, peer)| send(peer.link)),
            }
        });
        let term = (voter.epoch(), voter.term());
        if voter.is_leader() && self.announced.replace(term) != Some(term) {
            out.push(Output::Elected { term: (term.0.id.0, term.1), voter: voter.id().0 });
        }
    }

    /// `is_primary` says that the group has a fixed primary, and that this node commits as that.
    pub fn tick(&mut self, replica: &mut Replica, reach: Reach<'_>, is_primary: bool) {
        self.now +=
            replica.now().saturating_sub(std::mem::replace(&mut self.ticked_at, replica.now())).min(MAX_STEP);
        let (own, survey) = (self.wish(replica), self.survey(replica, reach));
        let is_away = |member| member != replica.me() && !reach.may_be_running(replica, member);
        let is_lost = council(replica).is_some() || replica.primary().is_none_or(is_away);
        // A recovery that could not end as it was asked for must not begin.
        let is_running = |name: &String| replica.roster().holder(name).is_some_and(|member| !is_away(member));
        let is_forced = survey
            .wishes(own.as_ref())
            .any(|wish| wish.abandons == Some(survey.version().0) && wish.names.iter().all(is_running));
        // A group that is still being founded has committed nothing, so it can be founded again.
        let awaited = council(replica).map_or(0, |council| council.awaited);
        let has_lost_founder = awaited > 0
            && survey.lost_votes().next().is_some()
            && reach.reports.unanimous(replica.roster(), &[replica.me()]).is_some()
            && survey.has_no_log();
        let since = ((is_forced && is_lost || has_lost_founder) && survey.is_best_survivor())
            .then(|| self.best_survivor_since.unwrap_or(self.now));
        self.best_survivor_since = since;
        if is_primary && survey.wishes(own.as_ref()).any(|wish| wish.names != [replica.name()]) {
            found(replica, 0);
        } else if since.is_some_and(|since| self.now >= since + RECOVERY_WAIT) {
            if is_forced { self.recover(replica) } else { found(replica, awaited) }
        }
        self.follow_epoch(replica);
        if let Some((voter, council)) = self.voter.as_mut().zip(council(replica).cloned()) {
            voter.tick(replica, &council, |id| links_to(reach, id).next().is_some(), self.now);
            self.trail.note(replica);
            self.has_seats_to_review = true;
        }
    }

    /// An undecided cut may have been decided, so it keeps its place. Each space then gets a commit of
    /// the new epoch at once, by which a voter that went on in the old one is known to have forked.
    fn recover(&mut self, replica: &mut Replica) {
        tracing::warn!(
            node = replica.name(),
            "recovering without a majority: what only the lost voters had is lost"
        );
        replica.note_rare(RareEvent::RecoveryOfVoters);
        let undecided = self.voter.take().map(|voter| voter.undecided()).unwrap_or_default();
        found(replica, 0);
        let epoch = council(replica).map(|council| council.epoch).unwrap_or_default();
        undecided
            .into_iter()
            .for_each(|cut| voter::commit(replica, &Cut { proposer: epoch.id, ..cut }, false));
        let me = replica.me();
        replica.change_shared_channels(|channel, _| {
            if channel.order() == Order::Commit {
                channel.issue_barrier(me);
                channel.commit_all(epoch.id);
            }
        });
    }

    #[inline]
    pub fn poll(&mut self, replica: &mut Replica, reach: Reach<'_>, out: &mut Vec<Output>) {
        if council(replica).is_some() {
            self.poll_voter(replica, reach, out);
        }
    }

    fn poll_voter(&mut self, replica: &mut Replica, reach: Reach<'_>, out: &mut Vec<Output>) {
        self.follow_epoch(replica);
        let may_propose = self.voter.as_ref().is_some_and(Voter::may_propose);
        let seats = (may_propose && std::mem::take(&mut self.has_seats_to_review))
            .then(|| self.survey(replica, reach).next_seats(self.wish(replica).as_ref(), &self.trail));
        let Some(voter) = &mut self.voter else { return };
        voter.retry_waiting(replica, self.now);
        if voter.is_leader()
            && replica.membership().is_closing()
            && voter.is_replaceable(|id| links_to(reach, id).next().is_some())
        {
            self.is_handing_over = true;
            voter.ask_successor(self.now);
        } else if let Some(seats) = seats.flatten() {
            voter.propose_voters(replica, seats, self.now);
        } else if voter.may_propose()
            && council(replica).is_some_and(|council| council.awaited == 0)
            && (!voter.is_alone() || has_all_commits(replica, reach))
        {
            voter.propose_commits(replica, self.now);
        }
        self.flush(replica, reach, None, out);
    }
}
