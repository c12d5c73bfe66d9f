//! Every writer that a group has had, and whether it is still a member.
//!
//! A writer is added once and closed once, so rosters merge in any order to the same result.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::id::{SpaceId, Timestamp, WriterId};
use crate::limits::{MAX_NAME, MAX_SPACES, MAX_WRITERS};
use crate::wire::{self, Malformed};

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

pub(crate) type Records = BTreeMap<WriterId, Member>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Records", into = "Records")]
pub(crate) struct Roster {
    members: Records,
    live: Vec<WriterId>,
    dead_ends: usize,
    digest: u64,
}

impl From<Records> for Roster {
    fn from(members: Records) -> Self {
        let live = members.iter().filter(|(_, member)| member.live).map(|(id, _)| *id).collect();
        let parents: BTreeSet<_> = members.values().filter_map(|member| member.parent).collect();
        let dead_ends = members.iter().filter(|(id, member)| !member.live && !parents.contains(id)).count();
        Self { live, dead_ends, digest: xxh3_64(&wire::to_bytes(&members)), members }
    }
}

impl From<Roster> for Records {
    fn from(roster: Roster) -> Self {
        roster.members
    }
}

impl Roster {
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// The closed writers that no other goes on from. With a hub, an eviction adds one and a restart
    /// does not.
    pub fn dead_ends(&self) -> usize {
        self.dead_ends
    }

    pub fn get(&self, id: WriterId) -> Option<&Member> {
        self.members.get(&id)
    }

    /// Sorted.
    pub fn live(&self) -> &[WriterId] {
        &self.live
    }

    pub fn live_members(&self) -> impl Iterator<Item = (WriterId, &Member)> {
        self.live.iter().map(|id| (*id, &self.members[id]))
    }

    #[inline]
    pub fn is_live(&self, id: WriterId) -> bool {
        self.live.binary_search(&id).is_ok()
    }

    pub fn is_closed(&self, id: WriterId) -> bool {
        self.get(id).is_some_and(|member| !member.live)
    }

    pub fn is_full(&self) -> bool {
        self.members.len() >= MAX_WRITERS
    }

    /// For messages.
    pub fn name_of(&self, id: WriterId) -> String {
        self.get(id).filter(|member| member.live).map_or_else(|| id.to_string(), |member| member.name.clone())
    }

    pub fn named(&self, name: &str) -> impl Iterator<Item = (WriterId, &Member)> {
        self.live_members().filter(move |(_, member)| member.name == name)
    }

    /// The member that a name means.
    pub fn holder(&self, name: &str) -> Option<WriterId> {
        self.named(name).max_by_key(|(id, member)| (member.generation, *id)).map(|(id, _)| id)
    }

    pub fn merge(&mut self, records: impl IntoIterator<Item = (WriterId, Member)>) {
        let mut changed = false;
        for (id, record) in records {
            if self.get(id).map_or(!self.is_full(), |known| record < *known) {
                self.members.insert(id, record);
                changed = true;
            }
        }
        if changed {
            *self = std::mem::take(&mut self.members).into();
        }
    }

    pub fn close(&mut self, ids: impl IntoIterator<Item = WriterId>) {
        let closed: Vec<_> = ids.into_iter().filter_map(|id| Some((id, self.get(id)?.closed()))).collect();
        self.merge(closed);
    }

    /// Closes ids, known or not, so that none is added later.
    pub fn bar(&mut self, ids: &[WriterId]) {
        self.merge(ids.iter().map(|id| (*id, Member::default())));
    }

    /// Adds a node that has no state of its own yet. It replaces the members of its name.
    pub fn replace_by(&mut self, id: WriterId, mut member: Member) {
        let replaced: Vec<_> = self.named(&member.name).map(|(id, old)| (id, old.generation)).collect();
        member.generation =
            replaced.iter().map(|(_, generation)| generation.saturating_add(1)).max().unwrap_or(1);
        self.close(replaced.into_iter().map(|(id, _)| id));
        self.merge([(id, member)]);
    }

    /// A writer, its parent, and so on, as far as this roster knows them.
    pub fn ancestry(&self, id: WriterId) -> impl Iterator<Item = (WriterId, &Member)> {
        let record = |id: WriterId| Some((id, self.get(id)?));
        // Bounded, since a peer's roster could hold a cycle.
        std::iter::successors(record(id), move |(_, member)| record(member.parent?)).take(self.members.len())
    }

    pub fn check(&self) -> Result<(), Malformed> {
        self.members.values().try_for_each(Member::check)
    }
}
