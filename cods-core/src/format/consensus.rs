//! What voters store, and what they tell each other and the group.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{MAX_COUNT, Malformed};
use crate::id::{OpId, SpaceId, WriterId};
use crate::limits::{MAX_NAME, MAX_SPACES, MAX_VOTERS};

/// Stands for the promises in one store. A node that has forgotten them draws a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct VoterId(#[serde(with = "postcard::fixint::be")] pub u64);

/// Voters, each with its node's name.
pub(crate) type Seats = BTreeMap<VoterId, String>;

fn fits(seats: &Seats) -> bool {
    seats.len() <= MAX_VOTERS && seats.values().all(|name| name.len() <= MAX_NAME)
}

/// One life of a group's consensus. Only a forced recovery starts another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Epoch {
    pub number: u64,
    /// Random. It stands for the primary in the commits of a recovery.
    pub id: WriterId,
}

/// The voters, as last decided. Of two the greater is the later.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Council {
    pub epoch: Epoch,
    /// That of the entry which decided it.
    pub index: u64,
    pub seats: Seats,
    /// While a group is being founded: how many voters it must have before anything is committed.
    pub awaited: usize,
}

impl Council {
    pub fn version(&self) -> (Epoch, u64) {
        (self.epoch, self.index)
    }

    pub fn check(&self) -> Result<(), Malformed> {
        let is_sound =
            fits(&self.seats) && self.awaited <= MAX_VOTERS && self.index.max(self.epoch.number) <= MAX_COUNT;
        if is_sound { Ok(()) } else { Err("the voters are out of range".into()) }
    }
}

/// A place in the voters' log. Of two logs, the one that ends at the greater is the more recent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    pub term: u64,
    pub index: u64,
}

impl Position {
    fn is_within(self, term: u64) -> bool {
        self.term <= term && self.index <= MAX_COUNT
    }
}

/// Who votes. During a change, a decision takes a majority of each set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Electorate {
    pub voters: Seats,
    pub incoming: Seats,
}

impl Electorate {
    pub fn seats(&self) -> impl Iterator<Item = (&VoterId, &String)> {
        self.voters.iter().chain(&self.incoming)
    }

    pub fn is_majority(&self, counts: impl Fn(VoterId) -> bool) -> bool {
        let has_majority = |seats: &Seats| 2 * seats.keys().filter(|id| counts(**id)).count() > seats.len();
        has_majority(&self.voters) && (self.incoming.is_empty() || has_majority(&self.incoming))
    }

    fn is_sound(&self) -> bool {
        !self.voters.is_empty() && fits(&self.voters) && fits(&self.incoming)
    }
}

/// It commits all up to some operations that is not committed yet, in timestamp order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cut {
    /// Stands for the primary in the commit orders, by which a fork shows.
    pub proposer: WriterId,
    /// For each space, the last operation of some writers.
    pub lasts: Vec<(SpaceId, Vec<OpId>)>,
}

/// An entry of the voters' log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Proposal {
    /// A leader's first.
    Term(u64),
    Electorate(Electorate),
    Cut(Cut),
}

/// The log from one place on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Suffix {
    pub after: Position,
    pub entries: Vec<Proposal>,
}

impl Suffix {
    fn is_within(&self, term: u64) -> bool {
        let mut last = self.after.term;
        self.after.is_within(term)
            && self.entries.iter().all(|entry| match entry {
                Proposal::Term(next) => std::mem::replace(&mut last, *next) < *next && *next <= term,
                Proposal::Electorate(electorate) => electorate.is_sound(),
                Proposal::Cut(cut) => cut.lasts.len() <= MAX_SPACES,
            })
    }
}

/// One start of a voter, and how far its store had got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Sighting {
    pub run: u32,
    /// Counts its starts, its votes and the changes of its log.
    pub promises: u64,
}

/// What a voter has promised. It is stored, and never sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct VoterRecord {
    pub epoch: Epoch,
    pub id: VoterId,
    pub promises: u64,
    pub term: u64,
    pub vote: Option<VoterId>,
    /// As of the start of `log`. The ledger has all that was decided until there.
    pub electorate: Electorate,
    pub log: Suffix,
    /// The last that it has seen of other voters.
    pub sightings: BTreeMap<VoterId, Sighting>,
}

impl VoterRecord {
    /// That of a voter which has promised nothing.
    pub fn blank(epoch: Epoch, id: VoterId) -> Self {
        let (electorate, log, sightings) = Default::default();
        Self { epoch, id, promises: 0, term: 0, vote: None, electorate, log, sightings }
    }

    /// That of one of an epoch's first voters. Its log starts later than a blank one, so that no other
    /// voter follows without the commits from before the epoch.
    pub fn founding(council: &Council, id: VoterId) -> Self {
        let electorate = Electorate { voters: council.seats.clone(), incoming: Seats::new() };
        let log = Suffix { after: Position { term: 0, index: council.index }, entries: Vec::new() };
        Self { electorate, log, ..Self::blank(council.epoch, id) }
    }

    pub fn check(&self) -> Result<(), Malformed> {
        let is_sound = self.term.max(self.promises) <= MAX_COUNT && self.log.is_within(self.term);
        if is_sound { Ok(()) } else { Err("the voter's log is out of range".into()) }
    }
}

/// What voters tell each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub epoch: WriterId,
    pub from: VoterId,
    /// The sender's count of promises when it started, and now.
    pub started_at: u64,
    pub sighting: Sighting,
    pub body: VoterMessage,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum VoterMessage {
    /// Asks whether the sender's store has forgotten anything that the receiver has seen.
    Hello,
    Judged {
        run: u32,
        is_current: bool,
    },
    /// Asks whether the receiver would vote for the sender. It changes nothing.
    PreVote {
        round: u64,
        last: Position,
    },
    PreVoted {
        round: u64,
    },
    /// The leader asks the receiver to stand at once.
    TakeOver {
        term: u64,
    },
    /// The leader of this term hears too few voters, and has stopped.
    Resigned {
        term: u64,
    },
    Raft(u64, RaftMessage),
}

/// Each travels with its sender's term.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RaftMessage {
    RequestVote {
        last: Position,
    },
    Vote {
        is_granted: bool,
    },
    Append {
        decided: u64,
        suffix: Suffix,
    },
    Appended {
        last: Position,
    },
    /// Stands for the log up to here, once the receiver has so many commits in each space.
    Skip {
        to: Position,
        electorate: Electorate,
        counts: Vec<(SpaceId, u64)>,
    },
}

impl Envelope {
    pub fn check(&self) -> Result<(), Malformed> {
        let VoterMessage::Raft(term, message) = &self.body else { return Ok(()) };
        let is_sound = match message {
            RaftMessage::RequestVote { last } | RaftMessage::Appended { last } => last.is_within(*term),
            RaftMessage::Vote { .. } => true,
            RaftMessage::Append { suffix, .. } => suffix.is_within(*term),
            RaftMessage::Skip { to, electorate, .. } => to.is_within(*term) && electorate.is_sound(),
        };
        if is_sound && *term <= MAX_COUNT { Ok(()) } else { Err("a voter's message is out of range".into()) }
    }
}

/// A member's part in the consensus, as its report has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Voting {
    pub epoch: Epoch,
    pub id: VoterId,
    pub stand: Stand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Stand {
    /// With the index of its council.
    Leading {
        term: u64,
        council: u64,
    },
    Following,
    /// It hears no leader, and its log ends here.
    Leaderless(Position),
}

/// The voters that a member's program asks for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Wish {
    /// Sorted.
    pub names: Vec<String>,
    /// The version of the council that it is to replace, so that a stale wish does nothing.
    pub replaces: (Epoch, u64),
    /// A new epoch may be started if this one has no leader.
    pub abandons: Option<Epoch>,
}

/// A node that has no group, and would found one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Candidacy {
    pub group: String,
    pub name: String,
    pub voters: usize,
    /// The node that may count on it. `None` if it knows of a group, which must then not be founded.
    pub pledge: Option<WriterId>,
}
