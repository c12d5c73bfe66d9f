//! Raft, from the `noraft` crate, with the contents of its entries. No other module knows that crate.
//!
//! This has no timers, and does not look into a cut. It counts every vote and every change of its log,
//! and its record must be on disk before a message that follows one leaves.

use std::collections::BTreeMap;

use noraft::{
    Action, ClusterConfig, Log, LogEntries, LogEntry, LogIndex, LogPosition, Message, Node, NodeId, Term,
};

use crate::defect::Defect;
use crate::format::consensus::{
    Cut, Electorate, Position, Proposal, RaftMessage, Seats, Suffix, VoterId, VoterRecord,
};

/// Applied entries that are kept for a follower that is a little behind.
const KEPT_ENTRIES: u64 = 32;

/// A message that Raft wants sent.
pub(super) enum Outgoing {
    Broadcast(u64, RaftMessage),
    To(VoterId, u64, RaftMessage),
    /// That follower lacks entries which are gone.
    Skip(VoterId),
}

pub(super) struct Raft {
    node: Node,
    /// By index. Those of entries that are gone or replaced mean nothing.
    cuts: BTreeMap<u64, Cut>,
    /// The names of all voters in the log.
    names: Seats,
    /// The electorate at the end of the log, with its names.
    electorate: Electorate,
    applied: u64,
    promises: u64,
}

fn node_id(id: VoterId) -> NodeId {
    NodeId::new(id.0)
}

fn position(position: LogPosition) -> Position {
    Position { term: position.term.get(), index: position.index.get() }
}

fn log_position(position: Position) -> LogPosition {
    LogPosition::new(Term::new(position.term), LogIndex::new(position.index))
}

fn config(electorate: &Electorate) -> ClusterConfig {
    let ids = |seats: &Seats| seats.keys().copied().map(node_id).collect();
    ClusterConfig {
        voters: ids(&electorate.voters),
        new_voters: ids(&electorate.incoming),
        ..ClusterConfig::new()
    }
}

fn log_entries(suffix: &Suffix) -> LogEntries {
    let entry = |proposal: &Proposal| match proposal {
        Proposal::Term(term) => LogEntry::Term(Term::new(*term)),
        Proposal::Electorate(electorate) => LogEntry::ClusterConfig(config(electorate)),
        Proposal::Cut(_) => LogEntry::Command,
    };
    LogEntries::from_iter(log_position(suffix.after), suffix.entries.iter().map(entry))
}

/// Looking at it.
impl Raft {
    pub fn id(&self) -> VoterId {
        VoterId(self.node.id().get())
    }

    pub fn term(&self) -> u64 {
        self.node.current_term().get()
    }

    pub fn last(&self) -> Position {
        position(self.node.log().last_position())
    }

    pub fn is_leader(&self) -> bool {
        self.node.role().is_leader()
    }

    pub fn electorate(&self) -> &Electorate {
        &self.electorate
    }

    /// Whether every entry has been applied.
    pub fn is_idle(&self) -> bool {
        self.applied == self.last().index
    }

    pub fn promises(&self) -> u64 {
        self.promises
    }

    /// The last entry applied, and the electorate as of that.
    pub fn applied(&self) -> (Position, Electorate) {
        let found = self.node.log().get_position_and_config(LogIndex::new(self.applied));
        let (at, config) = found.expect("an applied entry is never replaced");
        (position(at), self.named(config))
    }

    /// The entries that have not been applied.
    pub fn tail(&self) -> Suffix {
        let entries = self.node.log().entries().since(log_position(self.applied().0));
        self.suffix(&entries.expect("the log has its own entries"))
    }

    fn named(&self, config: &ClusterConfig) -> Electorate {
        let seat = |id: &NodeId| {
            (VoterId(id.get()), self.names.get(&VoterId(id.get())).cloned().unwrap_or_default())
        };
        Electorate {
            voters: config.voters.iter().map(seat).collect(),
            incoming: config.new_voters.iter().map(seat).collect(),
        }
    }

    fn proposal(&self, index: u64, entry: LogEntry) -> Proposal {
        match entry {
            LogEntry::Term(term) => Proposal::Term(term.get()),
            LogEntry::ClusterConfig(config) => Proposal::Electorate(self.named(&config)),
            LogEntry::Command => Proposal::Cut(self.cuts.get(&index).cloned().unwrap_or_default()),
        }
    }

    fn suffix(&self, entries: &LogEntries) -> Suffix {
        let proposals = entries.iter_with_positions().map(|(at, entry)| self.proposal(at.index.get(), entry));
        Suffix { after: position(entries.prev_position()), entries: proposals.collect() }
    }

    /// Fills in Raft's part of a record.
    pub fn record(&self, blank: VoterRecord) -> VoterRecord {
        let vote = self.node.voted_for().map(|id| VoterId(id.get()));
        VoterRecord {
            promises: self.promises,
            term: self.term(),
            vote,
            electorate: self.applied().1,
            log: self.tail(),
            ..blank
        }
    }
}

/// Changing it. Call [`outgoing`](Self::outgoing) after each.
impl Raft {
    pub fn restore(record: &VoterRecord) -> Self {
        let log = Log::new(config(&record.electorate), log_entries(&record.log));
        let mut raft = Self {
            node: Node::restart(node_id(record.id), Term::new(record.term), record.vote.map(node_id), log),
            cuts: BTreeMap::new(),
            names: Seats::new(),
            electorate: Electorate::default(),
            applied: record.log.after.index,
            promises: record.promises,
        };
        raft.learn_names(&record.electorate);
        raft.keep_contents(&record.log);
        raft.electorate = raft.named(raft.node.config());
        raft
    }

    /// A start counts as a promise, so that no two runs from one store look alike. One that is still on
    /// probation does not, or enough of them would hide that the store has gone back in time.
    pub fn count_start(&mut self) {
        self.promises += 1;
    }

    /// Drops an undecided entry that removes this voter, with all after it. With it this voter could neither stand
    /// nor vote for one that lacks it, though those may need its vote. That is safe, since no majority for those
    /// entries counts this voter.
    pub fn drop_own_removal(&mut self, blank: VoterRecord) {
        let (me, is_seated) =
            (self.id(), |electorate: &Electorate, me| electorate.seats().any(|(id, _)| *id == me));
        if is_seated(&self.electorate, me) || self.is_idle() {
            return;
        }
        let mut record = self.record(blank);
        let (mut was_seated, mut removal) = (is_seated(&record.electorate, me), None);
        for (index, entry) in record.log.entries.iter().enumerate() {
            if let Proposal::Electorate(electorate) = entry
                && std::mem::replace(&mut was_seated, is_seated(electorate, me))
            {
                removal = Some(index);
            }
        }
        if let Some(index) = removal {
            record.log.entries.truncate(index);
            *self = Self::restore(&VoterRecord { promises: self.promises + 1, ..record });
        }
    }

    fn learn_names(&mut self, electorate: &Electorate) {
        self.names.extend(electorate.seats().map(|(id, name)| (*id, name.clone())));
    }

    /// Keeps what Raft does not of the entries that are in its log.
    fn keep_contents(&mut self, suffix: &Suffix) {
        for ((at, _), proposal) in log_entries(suffix).iter_with_positions().zip(&suffix.entries) {
            match proposal {
                _ if !self.node.log().entries().contains(at) => {}
                Proposal::Cut(cut) => _ = self.cuts.insert(at.index.get(), cut.clone()),
                Proposal::Electorate(electorate) => self.learn_names(electorate),
                Proposal::Term(_) => {}
            }
        }
    }

    /// Stands for election, if it may vote.
    pub fn campaign(&mut self) {
        if !self.is_leader() {
            self.node.handle_election_timeout();
        }
    }

    pub fn step_down(&mut self) {
        self.restart(self.node.voted_for());
    }

    fn restart(&mut self, vote: Option<NodeId>) {
        self.node = Node::restart(self.node.id(), self.node.current_term(), vote, self.node.log().clone());
    }

    pub fn heartbeat(&mut self) {
        self.node.heartbeat();
    }

    pub fn propose_cut(&mut self, cut: Cut) {
        let at = self.node.propose_command();
        self.cuts.extend((!at.is_invalid()).then_some((at.index.get(), cut)));
    }

    /// Goes to these voters, by way of an electorate that has the old ones too.
    pub fn propose_voters(&mut self, incoming: Seats) {
        let joint = Electorate { voters: self.electorate.voters.clone(), incoming };
        self.learn_names(&joint);
        self.node.propose_config(config(&joint));
    }

    /// An error says that the message contradicts what has been decided, and has been ignored.
    pub fn receive(&mut self, from: VoterId, term: u64, message: &RaftMessage) -> Result<(), noraft::Error> {
        let (from, is_current, term) = (node_id(from), term >= self.term(), Term::new(term));
        let append = |commit_index, entries| Message::AppendEntriesCall {
            from,
            term,
            commit_index: LogIndex::new(commit_index),
            entries,
        };
        match message {
            RaftMessage::RequestVote { last } => {
                if Defect::ForgottenVote.is_active() && self.node.voted_for() != Some(self.node.id()) {
                    self.restart(None);
                }
                self.node.handle_message(&Message::RequestVoteCall {
                    from,
                    term,
                    last_position: log_position(*last),
                })
            }
            RaftMessage::Vote { is_granted } => {
                self.node.handle_message(&Message::RequestVoteReply { from, term, vote_granted: *is_granted })
            }
            RaftMessage::Appended { last } => self.node.handle_message(&Message::AppendEntriesReply {
                from,
                term,
                last_position: log_position(*last),
            }),
            RaftMessage::Append { decided, suffix } => {
                let entries = log_entries(suffix);
                if is_current && self.is_contradicted_by(&entries) {
                    return Err(noraft::Error::LocalSnapshotMismatch);
                }
                let before = self.last();
                self.node.handle_message(&append(*decided, entries))?;
                self.promises += u64::from(self.last() != before);
                self.keep_contents(suffix);
                Ok(())
            }
            RaftMessage::Skip { to, electorate, .. } => {
                // It learns the term, and answers with the end of its log.
                let greet = |node: &mut Node| {
                    node.handle_message(&append(0, LogEntries::new(node.log().snapshot_position())))
                };
                greet(&mut self.node)?;
                let is_news = is_current
                    && to.index > self.applied
                    && !self.node.log().entries().contains(log_position(*to));
                if is_news && self.node.handle_snapshot_installed(log_position(*to), config(electorate)) {
                    (self.applied, self.promises) = (to.index, self.promises + 1);
                    self.learn_names(electorate);
                    greet(&mut self.node)?;
                }
                Ok(())
            }
        }
    }

    fn is_contradicted_by(&self, entries: &LogEntries) -> bool {
        let (log, positions) = (self.node.log().entries(), entries.iter_with_positions().map(|(at, _)| at));
        let mut decided = std::iter::once(entries.prev_position())
            .chain(positions)
            .take_while(|at| at.index.get() <= self.applied);
        decided.any(|at| log.contains_index(at.index) && !log.contains(at))
    }

    /// The next message that the last change has led to.
    pub fn outgoing(&mut self) -> Option<Outgoing> {
        if !self.electorate.seats().map(|(id, _)| node_id(*id)).eq(self
            .node
            .config()
            .voters
            .iter()
            .chain(&self.node.config().new_voters)
            .copied())
        {
            self.electorate = self.named(self.node.config());
        }
        loop {
            let (to, message) = match self.node.actions_mut().next()? {
                Action::SetElectionTimeout => continue,
                Action::SaveCurrentTerm | Action::SaveVotedFor | Action::AppendLogEntries(_) => {
                    self.promises += 1;
                    continue;
                }
                Action::InstallSnapshot(to) => return Some(Outgoing::Skip(VoterId(to.get()))),
                Action::BroadcastMessage(message) => (None, message),
                Action::SendMessage(to, message) => (Some(VoterId(to.get())), message),
            };
            let term = message.term().get();
            let message = match message {
                Message::RequestVoteCall { last_position, .. } => {
                    RaftMessage::RequestVote { last: position(last_position) }
                }
                Message::RequestVoteReply { vote_granted, .. } => {
                    RaftMessage::Vote { is_granted: vote_granted }
                }
                Message::AppendEntriesReply { last_position, .. } => {
                    RaftMessage::Appended { last: position(last_position) }
                }
                Message::AppendEntriesCall { commit_index, entries, .. } => {
                    RaftMessage::Append { decided: commit_index.get(), suffix: self.suffix(&entries) }
                }
            };
            return Some(match to {
                Some(to) => Outgoing::To(to, term, message),
                None => Outgoing::Broadcast(term, message),
            });
        }
    }

    /// The next decided entry with its index. It counts as applied from now on.
    pub fn next_decided(&mut self) -> Option<(u64, Proposal)> {
        let index = Some(self.applied + 1).filter(|index| *index <= self.node.commit_index().get())?;
        let proposal = self.proposal(index, self.node.log().entries().get_entry(LogIndex::new(index))?);
        self.applied = index;
        if index >= self.node.log().snapshot_position().index.get() + 2 * KEPT_ENTRIES {
            self.compact(index - KEPT_ENTRIES);
        }
        Some((index, proposal))
    }

    fn compact(&mut self, index: u64) {
        if let Some((at, config)) = self.node.log().get_position_and_config(LogIndex::new(index)) {
            self.node.handle_snapshot_installed(at, config.clone());
            self.cuts = self.cuts.split_off(&(index + 1));
            let log = self.node.log();
            let configs = log.entries().iter().filter_map(|entry| {
                if let LogEntry::ClusterConfig(config) = entry { Some(config) } else { None }
            });
            let configs: Vec<_> = configs.chain([log.snapshot_config().clone()]).collect();
            self.names.retain(|id, _| configs.iter().any(|config| config.contains(node_id(*id))));
        }
    }
}
