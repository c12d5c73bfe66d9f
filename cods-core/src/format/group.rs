//! A group, its members, and one node's place in it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Malformed;
use super::consensus::Council;
use super::retired::RetiredWriters;
use crate::id::{SpaceId, Timestamp, WriterId};
use crate::limits::{MAX_NAME, MAX_SPACES};

/// What is fixed when a group is founded, and who decides its commit order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Charter {
    /// Random, so that separately founded groups differ. Zero until the node has a group.
    pub id: u64,
    pub name: String,
    /// The name of the member that commits, or `None` if a shared log does.
    pub primary: Option<String>,
    /// Once there are voters, they commit and the primary does not.
    pub council: Option<Council>,
}

impl Charter {
    /// Whether the group has had all the voters that it was founded for.
    pub fn is_formed(&self) -> bool {
        self.council.as_ref().is_none_or(|council| council.awaited == 0)
    }

    /// The names of those that decide the commit order, sorted.
    pub fn voters(&self) -> Vec<String> {
        let seated = self.council.as_ref().map(|council| Vec::from_iter(council.seats.values().cloned()));
        let mut voters = seated.unwrap_or_else(|| self.primary.iter().cloned().collect());
        voters.sort();
        voters
    }
}

/// Of two records of one writer the lesser wins, so `live` comes first.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Member {
    pub live: bool,
    /// Its timestamps are above these.
    pub born: Vec<(SpaceId, Timestamp)>,
    /// The writer whose state it started from: its previous run, or the member that let it in.
    pub parent: Option<WriterId>,
    /// Among live members of one name, the highest is the one that the name means.
    pub generation: u64,
    pub name: String,
    pub address: Option<String>,
}

impl Member {
    pub fn closed(&self) -> Self {
        Self { born: self.born.clone(), parent: self.parent, ..Self::default() }
    }

    /// Whether this is a member, and another member let it in than `record` says.
    pub fn has_other_parent(&self, record: &Self) -> bool {
        self.live && self.parent != record.parent
    }

    pub fn check(&self) -> Result<(), Malformed> {
        let fits = self.name.len() <= MAX_NAME
            && self.address.as_ref().is_none_or(|address| address.len() <= MAX_NAME);
        if fits && self.born.len() <= MAX_SPACES {
            Ok(())
        } else {
            Err("a member's record is too large".into())
        }
    }
}

pub(crate) type MemberRecords = BTreeMap<WriterId, Member>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct StoredRoster {
    pub records: MemberRecords,
    /// Each with its parent, or zero.
    pub retired: RetiredWriters,
    /// Those are to be added to the ones that are known.
    pub is_addition: bool,
    /// How many of all retired writers have no parent.
    pub retired_roots: u64,
    /// The sums of some sets of writers that are known to be closed, the latest last.
    pub closed_sets: Vec<u64>,
}

impl From<MemberRecords> for StoredRoster {
    fn from(records: MemberRecords) -> Self {
        Self { records, ..Self::default() }
    }
}

/// Who a node is. It is stored, and never sent in a snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub name: String,
    /// The writer ids whose operations it answers for, oldest first. The last is this run's.
    pub lineage: Vec<WriterId>,
    /// The latest ids under which it has asked to join. The group may hold any of them for a member,
    /// so the next request asks to close the earlier ones.
    pub attempts: Vec<WriterId>,
    pub generation: u64,
    /// It was committing when it last ran, so no other node can have taken over from it unseen.
    pub was_primary: bool,
    /// The members that it has let in, and that have not yet shown that they got there.
    pub newcomers: Vec<WriterId>,
    /// This run has met no peer, so none has checked when it started. The next run takes that start over.
    pub is_unchecked: bool,
}

/// The pieces so far of a frame that was too large for one entry of a shared log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Partial {
    pub message: u64,
    pub pieces: u64,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

/// How far a shared log has been read. It is part of every snapshot, so that all readers, wherever
/// they start, make the same of each later entry.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReadPosition {
    /// The last entry read.
    pub position: u64,
    /// A hash of that entry, which shows if the log has lost it and reused its position.
    pub last_entry: u64,
    pub partials: BTreeMap<WriterId, Partial>,
}
