//! Every writer that a group has had, and whether it is still a member.
//!
//! A writer is added once and closed once, so rosters merge in any order to the same result.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_64;

use crate::format::group::{Member, MemberRecords};
use crate::format::{self, Malformed};
use crate::id::WriterId;
use crate::limits::MAX_WRITERS;

#[derive(Clone, Debug, Default)]
pub(crate) struct Roster {
    members: MemberRecords,
    live: Vec<WriterId>,
    dead_ends: usize,
    digest: u64,
}

impl From<MemberRecords> for Roster {
    fn from(members: MemberRecords) -> Self {
        let live = members.iter().filter(|(_, member)| member.live).map(|(id, _)| *id).collect();
        let parents: BTreeSet<_> = members.values().filter_map(|member| member.parent).collect();
        let dead_ends = members.iter().filter(|(id, member)| !member.live && !parents.contains(id)).count();
        Self { live, dead_ends, digest: xxh3_64(&format::to_bytes(&members)), members }
    }
}

impl Roster {
    /// One from a peer or a disk.
    pub fn restore(members: MemberRecords) -> Result<Self, Malformed> {
        members.values().try_for_each(Member::check).map(|()| members.into())
    }

    pub fn records(&self) -> &MemberRecords {
        &self.members
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// The closed writers that no other goes on from. On a shared log, an eviction adds one and a restart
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone, Copy, Debug)]
    enum Change {
        Add(u64, &'static str),
        Close(u64),
        Bar(u64),
        Replace(u64, &'static str),
    }
    use Change::{Add, Bar, Close, Replace};

    fn after(changes: &[Change]) -> Roster {
        let member =
            |name: &str| Member { live: true, generation: 1, name: name.into(), ..Member::default() };
        let mut roster = Roster::default();
        for change in changes {
            match *change {
                Add(id, name) => roster.merge([(WriterId(id), member(name))]),
                Close(id) => roster.close([WriterId(id)]),
                Bar(id) => roster.bar(&[WriterId(id)]),
                Replace(id, name) => roster.replace_by(WriterId(id), member(name)),
            }
        }
        roster
    }

    #[test]
    fn a_writer_is_added_once_and_closed_once() {
        // The changes; then the members, and the one that the name `a` means.
        for (case, changes, live, holder) in [
            ("added", &[Add(1, "a"), Add(2, "b")][..], &[1, 2][..], Some(1)),
            ("closed", &[Add(1, "a"), Add(2, "b"), Close(1)], &[2], None),
            ("a closed writer stays closed", &[Add(1, "a"), Close(1), Add(1, "a")], &[], None),
            ("closing a stranger does nothing", &[Close(1), Add(1, "a")], &[1], Some(1)),
            ("barring one keeps it out", &[Bar(1), Add(1, "a")], &[], None),
            (
                "a new node replaces its namesakes",
                &[Add(2, "a"), Add(3, "a"), Replace(1, "a")],
                &[1],
                Some(1),
            ),
            (
                "the later generation has the name",
                &[Add(2, "a"), Replace(1, "a"), Add(3, "a")],
                &[1, 3],
                Some(1),
            ),
            ("in one generation the higher id has it", &[Add(1, "a"), Add(2, "a")], &[1, 2], Some(2)),
        ] {
            let roster = after(changes);
            let found: Vec<_> = roster.live().iter().map(|id| id.0).collect();
            assert_eq!((&found[..], roster.holder("a").map(|id| id.0)), (live, holder), "{case}");
        }
    }

    #[test]
    fn rosters_merge_to_one_digest_in_either_order() {
        let one = after(&[Add(1, "a"), Add(2, "b"), Close(2)]);
        let other = after(&[Add(1, "a"), Add(2, "b"), Replace(3, "a")]);
        let merged = [(&one, &other), (&other, &one)].map(|(ours, theirs)| {
            let mut merged = ours.clone();
            merged.merge(theirs.records().clone());
            (merged.live().to_vec(), merged.digest())
        });
        assert_eq!((&merged[0].0, &merged[0]), (&vec![WriterId(3)], &merged[1]));
        assert!(![one.digest(), other.digest()].contains(&merged[0].1));
    }

    #[test]
    fn a_restart_is_no_dead_end_and_a_cycle_of_parents_ends() {
        let record = |live, parent| Member { live, parent: Some(WriterId(parent)), ..Member::default() };
        let roster = |records: [(u64, Member); 2]| {
            Roster::from(MemberRecords::from(records.map(|(id, record)| (WriterId(id), record))))
        };
        assert_eq!(roster([(1, record(false, 9)), (2, record(true, 1))]).dead_ends(), 0);
        assert_eq!(roster([(1, record(false, 9)), (2, record(false, 1))]).dead_ends(), 1);
        assert_eq!(roster([(1, record(true, 2)), (2, record(true, 1))]).ancestry(WriterId(1)).count(), 2);
    }
}
