//! One voter: it holds Raft to the ledger, and runs its timers. Every member of a group with voters
//! has one, which does nothing until a leader gives it a seat.

use std::time::Duration;

use super::election::{BEAT, Election};
use super::raft::{Outgoing, Raft};
use super::witness::{Probation, Witness};
use crate::format::consensus::{
    Council, Cut, Electorate, Envelope, Epoch, Position, Proposal, RaftMessage, Seats, Sighting, Stand,
    VoterId, VoterMessage, VoterRecord, Voting,
};
use crate::host::meter::Sample;
use crate::ledger::Ledger;
use crate::ledger::channel::Channel;
use crate::replica::Replica;
use crate::replica::paths::RareEvent;

/// Between the first pre-votes of two voters that start together.
const STAGGER: Duration = Duration::from_millis(150);

/// Whom a message is for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Recipient {
    One(VoterId),
    Electorate,
    Everyone,
}

/// The other voters have found this one's store out of date.
pub(super) struct Outdated;

pub(super) struct Voter {
    epoch: Epoch,
    raft: Raft,
    election: Election,
    witness: Witness,
    probation: Probation,
    /// This start, and the count of promises before it.
    run: u32,
    started_at: u64,
    /// The count of promises in the last record.
    saved: u64,
    /// The leader's message that names what this node does not have yet.
    waiting: Option<(VoterId, u64, RaftMessage)>,
    /// When it may next ask for its probation, or for a successor.
    may_ask_at: Duration,
    outbox: Vec<(Recipient, VoterMessage)>,
}

fn has_operations(ledger: &Ledger, cut: &Cut) -> bool {
    cut.lasts.iter().all(|(space, lasts)| {
        ledger
            .get(*space)
            .is_some_and(|channel| lasts.iter().all(|last| channel.streams().head(last.writer) >= last.seq))
    })
}

/// As much of a leader's message as this node may acknowledge. `None` if that is all of it.
fn acceptable_part(ledger: &Ledger, message: &RaftMessage) -> Option<RaftMessage> {
    match message {
        RaftMessage::Append { decided, suffix } => {
            let lacks =
                |entry: &Proposal| matches!(entry, Proposal::Cut(cut) if !has_operations(ledger, cut));
            let (count, mut suffix) = (suffix.entries.iter().position(lacks)?, suffix.clone());
            suffix.entries.truncate(count);
            Some(RaftMessage::Append { decided: *decided, suffix })
        }
        RaftMessage::Skip { counts, .. } => {
            let has = |(space, count): &(_, u64)| {
                ledger.get(*space).map_or(0, |channel| channel.commits().count()) >= *count
            };
            let (to, electorate, counts) =
                (Position::default(), Electorate::default(), counts.iter().all(has));
            (!counts).then_some(RaftMessage::Skip { to, electorate, counts: Vec::new() })
        }
        _ => None,
    }
}

/// Commits what a cut names.
pub(super) fn commit(replica: &mut Replica, cut: &Cut, is_durable: bool) {
    for (space, lasts) in &cut.lasts {
        if let Some(space) = replica.ledger().find(*space) {
            replica.change_channel(space, |channel| channel.commit_through(lasts, cut.proposer, is_durable));
        }
    }
}

/// Looking at it.
impl Voter {
    pub fn id(&self) -> VoterId {
        self.raft.id()
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn term(&self) -> u64 {
        self.raft.term()
    }

    pub fn electorate(&self) -> &Electorate {
        self.raft.electorate()
    }

    pub fn is_leader(&self) -> bool {
        self.raft.is_leader()
    }

    /// Whether it leads, and all that it has proposed is decided. With one proposal at a time, all that
    /// arrives meanwhile goes into the next, and a cut always starts from the commit order.
    pub fn may_propose(&self) -> bool {
        self.is_leader() && self.raft.is_idle()
    }

    pub fn is_on_probation(&self) -> bool {
        !self.probation.is_over()
    }

    /// The leader that it follows.
    pub fn leader(&self) -> Option<VoterId> {
        self.election.leader()
    }

    pub fn voting(&self, council: &Council) -> Voting {
        let stand = match self.leader() {
            _ if self.is_leader() => Stand::Leading { term: self.term(), council: council.index },
            Some(_) => Stand::Following,
            None => Stand::Leaderless(self.raft.last()),
        };
        Voting { epoch: self.epoch, id: self.id(), stand }
    }

    /// The cuts that it has accepted, and does not know to be decided.
    pub fn undecided(&self) -> Vec<Cut> {
        self.raft
            .tail()
            .entries
            .into_iter()
            .filter_map(|entry| if let Proposal::Cut(cut) = entry { Some(cut) } else { None })
            .collect()
    }

    fn others(&self) -> impl Iterator<Item = VoterId> {
        self.electorate().seats().map(|(id, _)| *id).filter(|id| *id != self.id())
    }

    /// Whether no other voter has a say.
    pub fn is_alone(&self) -> bool {
        self.others().next().is_none()
    }

    /// Whether the other voters could go on without this leader.
    pub fn is_replaceable(&self, is_connected: impl Fn(VoterId) -> bool) -> bool {
        self.electorate().is_majority(|id| id != self.id() && is_connected(id))
    }
}

impl Voter {
    /// Only a voter that `has_run` before can have forgotten anything.
    pub fn start(record: VoterRecord, has_run: bool, now: Duration, seed: u64) -> Self {
        let mut raft = Raft::restore(&record);
        if !has_run {
            raft.count_start();
        }
        let seats = &raft.electorate().voters;
        let turn = seats.get(&record.id).map_or(0, |own| seats.values().filter(|name| *name < own).count());
        Self {
            epoch: record.epoch,
            election: Election::new(now + STAGGER * turn as u32, seed),
            raft,
            probation: if has_run { Probation::Asking(Default::default(), None) } else { Probation::Passed },
            witness: Witness::new(record.sightings),
            run: (seed >> 32) as u32 | 1,
            started_at: record.promises,
            saved: record.promises,
            waiting: None,
            may_ask_at: now,
            outbox: Vec::new(),
        }
    }

    /// Gives its record to the journal if it has promised more, and then its messages to `send`.
    pub fn flush(&mut self, replica: &mut Replica, mut send: impl FnMut(&Self, Recipient, Envelope)) {
        let promises = self.raft.promises();
        if std::mem::replace(&mut self.saved, promises) != promises && replica.ledger().is_journalled() {
            let blank = VoterRecord {
                sightings: self.witness.sightings().clone(),
                ..VoterRecord::blank(self.epoch, self.id())
            };
            replica.membership_mut().save_voter(self.raft.record(blank));
        }
        for (to, body) in std::mem::take(&mut self.outbox) {
            let sighting = Sighting { run: self.run, promises };
            send(
                self,
                to,
                Envelope {
                    epoch: self.epoch.id,
                    from: self.id(),
                    started_at: self.started_at,
                    sighting,
                    body,
                },
            );
        }
    }

    pub fn receive(
        &mut self,
        replica: &mut Replica,
        envelope: Envelope,
        now: Duration,
    ) -> Result<(), Outdated> {
        let (from, electorate) = (envelope.from, self.raft.electorate());
        let is_current = from != self.raft.id()
            && self.witness.accepts(&envelope, |id| electorate.seats().any(|(seat, _)| *seat == id));
        let mut answer = |message| self.outbox.push((Recipient::One(from), message));
        match envelope.body {
            VoterMessage::Judged { run, is_current: false } if run == self.run => return Err(Outdated),
            VoterMessage::Judged { run, .. } if run == self.run && is_current => {
                self.probation.note_answer(from)
            }
            VoterMessage::Judged { .. } => {}
            _ if from == self.raft.id() => {}
            VoterMessage::Hello => answer(VoterMessage::Judged { run: envelope.sighting.run, is_current }),
            _ if !is_current => answer(VoterMessage::Judged { run: envelope.sighting.run, is_current }),
            _ if !self.probation.is_over() => {}
            VoterMessage::PreVote { round, last } => {
                if self.election.is_free(now) && last >= self.raft.last() {
                    answer(VoterMessage::PreVoted { round });
                    self.election.encourage(from, round, now);
                }
            }
            VoterMessage::PreVoted { round } => self.note_support(replica, from, round, now),
            VoterMessage::TakeOver { term } if term == self.raft.term() => self.campaign(replica, now),
            VoterMessage::Resigned { term }
                if term == self.raft.term() && self.election.leader() == Some(from) =>
            {
                self.election.lose_leader(now)
            }
            VoterMessage::TakeOver { .. } | VoterMessage::Resigned { .. } => {}
            VoterMessage::Raft(term, message) => self.take_raft(replica, (from, term, message), now),
        }
        Ok(())
    }

    fn take_raft(
        &mut self,
        replica: &mut Replica,
        (from, term, message): (VoterId, u64, RaftMessage),
        now: Duration,
    ) {
        let (part, before) = (acceptable_part(replica.ledger(), &message), self.term());
        let is_news = match message {
            RaftMessage::Appended { last } if term == before => self.election.note_answer(from, last, now),
            _ => true,
        };
        if let Err(cause) = self.raft.receive(from, term, part.as_ref().unwrap_or(&message)) {
            return tracing::error!(
                node = replica.name(),
                "ignoring a leader that contradicts what was decided: {cause}"
            );
        }
        let is_from_leader =
            matches!(message, RaftMessage::Append { .. } | RaftMessage::Skip { .. }) && term == self.term();
        if is_from_leader && !self.is_leader() {
            self.election.follow(from, now);
        } else if self.term() > before {
            self.election.await_election(false, now);
        }
        // The oldest is kept, or a node that is always a little behind would accept none.
        self.waiting.take_if(|(_, waited, _)| *waited < self.raft.term());
        if part.is_some() && is_from_leader {
            self.waiting.get_or_insert((from, term, message));
        }
        self.advance(replica, is_news, now);
    }

    /// Accepts the message that waits, if this node now has what it names.
    pub fn retry_waiting(&mut self, replica: &mut Replica, now: Duration) {
        if let Some(waiting) =
            self.waiting.take_if(|(.., message)| acceptable_part(replica.ledger(), message).is_none())
        {
            self.take_raft(replica, waiting, now);
        }
    }

    /// Sends what Raft wants sent, and applies what it has decided. Raft answers each of a follower's
    /// answers with all that it lacks, which is wanted only if the answer `is_news`.
    fn advance(&mut self, replica: &mut Replica, is_news: bool, now: Duration) {
        if self.is_leader() && !self.election.is_leading() {
            tracing::info!(node = replica.name(), term = self.term(), "elected leader");
            replica.clock().meter().note("cods_elections_won_total", &[], Sample::Add(1));
            self.election.lead(now);
        }
        while let Some(outgoing) = self.raft.outgoing() {
            let (to, term, message) = match outgoing {
                Outgoing::Skip(_) | Outgoing::To(.., RaftMessage::Append { .. }) if !is_news => continue,
                Outgoing::Skip(follower) => {
                    let ((to, electorate), channels) = (self.raft.applied(), replica.channels().iter());
                    let counts = channels.map(|channel| (channel.id(), channel.commits().count())).collect();
                    (Recipient::One(follower), self.term(), RaftMessage::Skip { to, electorate, counts })
                }
                Outgoing::To(voter, term, message) => (Recipient::One(voter), term, message),
                Outgoing::Broadcast(term, message) => (Recipient::Electorate, term, message),
            };
            if matches!((to, &message), (Recipient::Electorate, RaftMessage::Append { .. })) {
                self.election.note_beat(now);
            }
            self.outbox.push((to, VoterMessage::Raft(term, message)));
        }
        self.apply(replica);
        if !self.is_leader() && self.election.is_leading() {
            self.ask_successor(now);
            self.election.lose_leader(now);
        }
    }

    fn apply(&mut self, replica: &mut Replica) {
        while let Some((index, proposal)) = self.raft.next_decided() {
            match proposal {
                // Another voter answers only to what is on the leader's disk. A lone one has to wait for its own.
                Proposal::Cut(cut) => commit(replica, &cut, !self.is_alone()),
                Proposal::Electorate(Electorate { voters, incoming }) if incoming.is_empty() => replica
                    .ledger_mut()
                    .learn_council(&Council { epoch: self.epoch, index, seats: voters, awaited: 0 }),
                Proposal::Electorate(_) | Proposal::Term(_) => {}
            }
        }
    }

    fn note_support(&mut self, replica: &mut Replica, from: VoterId, round: u64, now: Duration) {
        let (me, electorate) = (self.raft.id(), self.raft.electorate());
        let supporters = self.election.note_support(from, round);
        if supporters
            .is_some_and(|supporters| electorate.is_majority(|id| id == me || supporters.contains(&id)))
        {
            self.campaign(replica, now);
        }
    }

    fn campaign(&mut self, replica: &mut Replica, now: Duration) {
        if !self.is_leader() && (!replica.membership().is_closing() || self.others().next().is_none()) {
            replica.clock().meter().note("cods_elections_total", &[], Sample::Add(1));
            replica.note_rare(if self.electorate().incoming.is_empty() {
                RareEvent::Election
            } else {
                RareEvent::ElectionDuringChangeOfVoters
            });
            self.raft.campaign();
            self.election.await_election(true, now);
            self.advance(replica, true, now);
        }
    }

    /// `is_connected` tells whether a link to a voter is up.
    pub fn tick(
        &mut self,
        replica: &mut Replica,
        council: &Council,
        is_connected: impl Fn(VoterId) -> bool,
        now: Duration,
    ) {
        let (me, known) =
            (self.id(), self.raft.electorate().seats().chain(&council.seats).map(|(id, _)| *id));
        if self.probation.review(known.filter(|id| *id != me), now) {
            self.raft.count_start();
        }
        if !self.is_leader()
            && self.leader().is_none()
            && !self.is_on_probation()
            && council.seats.contains_key(&me)
        {
            self.raft.drop_own_removal(VoterRecord::blank(self.epoch, me));
        }
        let electorate = self.raft.electorate();
        // One that has been removed may never get the entry that says so.
        let is_removed = council.index > self.raft.last().index && !council.seats.contains_key(&me);
        let may_stand = electorate.seats().any(|(id, _)| *id == me) && !is_removed;
        if self.is_on_probation() {
            self.ask_every_beat(now, |_| Some((Recipient::Everyone, VoterMessage::Hello)));
        } else if self.is_leader()
            && !electorate.is_majority(|id| id == me || self.election.is_heard(id, now))
        {
            tracing::warn!(node = replica.name(), "no longer the leader: most voters do not answer");
            self.outbox.push((Recipient::Electorate, VoterMessage::Resigned { term: self.term() }));
            self.suspend(now);
        } else if self.is_leader() && self.election.is_due(now) {
            self.election.note_beat(now);
            self.raft.heartbeat();
            self.advance(replica, true, now);
        } else if self.leader().is_some_and(|leader| !is_connected(leader)) {
            self.election.lose_leader(now);
        } else if self.leader().is_none() && !electorate.is_majority(|id| id == me || is_connected(id)) {
            // It stays due, and so asks as soon as there are enough to ask.
        } else if self.election.is_due(now) && may_stand {
            let round = self.election.canvass(now);
            self.outbox
                .push((Recipient::Electorate, VoterMessage::PreVote { round, last: self.raft.last() }));
            self.note_support(replica, me, round, now);
        } else if self.election.is_due(now) {
            self.election.lose_leader(now);
        }
    }

    fn ask_every_beat(
        &mut self,
        now: Duration,
        ask: impl FnOnce(&mut Self) -> Option<(Recipient, VoterMessage)>,
    ) {
        if now >= self.may_ask_at
            && let Some(message) = ask(self)
        {
            self.may_ask_at = now + BEAT;
            self.outbox.push(message);
        }
    }

    /// Asks a follower that has the whole log to stand at once.
    pub fn ask_successor(&mut self, now: Duration) {
        self.ask_every_beat(now, |voter| {
            let able = voter
                .others()
                .filter(|id| voter.election.progress(*id, now) == Some(voter.raft.last()))
                .collect();
            Some((
                Recipient::One(voter.election.choose(able)?),
                VoterMessage::TakeOver { term: voter.term() },
            ))
        });
    }

    /// Stops leading and following.
    pub fn suspend(&mut self, now: Duration) {
        if self.is_leader() {
            self.raft.step_down();
        }
        self.election.lose_leader(now);
    }

    /// Proposes to commit all that is here.
    pub fn propose_commits(&mut self, replica: &mut Replica, now: Duration) {
        let awaiting = replica.channels().iter().filter(|channel| channel.awaits_commits());
        let lasts = |channel: &Channel| {
            channel
                .streams()
                .iter()
                .filter(|stream| stream.uncommitted() > 0)
                .map(|stream| stream.last())
                .collect()
        };
        let cut = Cut {
            proposer: replica.me(),
            lasts: awaiting.map(|channel| (channel.id(), lasts(channel))).collect(),
        };
        if !cut.lasts.is_empty() {
            self.raft.propose_cut(cut);
            self.advance(replica, true, now);
        }
    }

    pub fn propose_voters(&mut self, replica: &mut Replica, seats: Seats, now: Duration) {
        tracing::info!(node = replica.name(), "changing the voters to {:?}", Vec::from_iter(seats.values()));
        replica.note_rare(RareEvent::ChangeOfVoters);
        self.raft.propose_voters(seats);
        self.advance(replica, true, now);
    }
}
