//! Every writer that a group has had, and whether it is still a member.
//!
//! A writer is added once and closed once, so rosters merge in any order to the same result. Of a closed writer
//! that has been *retired* only the id and the parent are kept, and greetings leave it out. That changes neither
//! what the roster means nor its digest, so each node does it for itself.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::format::group::{Member, MemberRecords, StoredRoster};
use crate::format::retired::{Fingerprint, RetiredWriters};
use crate::format::{self, Malformed};
use crate::id::WriterId;
use crate::limits::MAX_RECORDS;

/// Sets of closed writers that are remembered, so that a peer which has retired one need not list it.
const MAX_CLOSED_SETS: usize = 64;

#[derive(Clone, Debug, Default)]
pub(crate) struct Roster {
    members: MemberRecords,
    retired: RetiredWriters,
    retired_roots: u64,
    closed_sets: Vec<u64>,
    live: Vec<WriterId>,
    digest: u64,
}

/// Looking at it.
impl Roster {
    /// Those of the writers that are not retired.
    pub fn records(&self) -> &MemberRecords {
        &self.members
    }

    pub fn retired(&self) -> &RetiredWriters {
        &self.retired
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// How many lines of writers, each begun by a join, have ended. On a shared log, an eviction adds one and a
    /// restart does not.
    pub fn dead_ends(&self) -> u64 {
        let roots = self.members.values().filter(|member| member.parent.is_none()).count() as u64;
        self.retired_roots.saturating_add(roots).saturating_sub(self.live.len() as u64)
    }

    /// `None` for one that is retired, too.
    pub fn get(&self, id: WriterId) -> Option<&Member> {
        self.members.get(&id)
    }

    pub fn knows(&self, id: WriterId) -> bool {
        self.is_live(id) || self.is_closed(id)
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
        self.get(id).map_or_else(|| self.retired.get(id).is_some(), |member| !member.live)
    }

    /// How many writers are closed and not retired.
    pub fn closed_count(&self) -> usize {
        self.members.len() - self.live.len()
    }

    /// Whether all of a set of writers are known to be closed. A no proves nothing.
    pub fn knows_as_closed(&self, writers: Fingerprint) -> bool {
        writers.count == 0 || writers == self.retired.fingerprint() || self.closed_sets.contains(&writers.sum)
    }

    pub fn is_full(&self) -> bool {
        self.live.len() >= MAX_RECORDS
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

    /// A writer, its parent, and so on, as far as this roster knows them.
    pub fn ancestry(&self, id: WriterId) -> impl Iterator<Item = (WriterId, Member)> {
        let retired =
            |parent| Member { parent: Some(WriterId(parent)).filter(|_| parent != 0), ..Member::default() };
        let record =
            move |id| Some((id, self.get(id).cloned().or_else(|| self.retired.get(id).map(retired))?));
        // Bounded, since a peer's roster could hold a cycle.
        let all = std::iter::successors(record(id), move |(_, member)| record(member.parent?));
        all.take(self.members.len() + self.retired.len())
    }
}

impl Roster {
    pub fn merge(&mut self, records: impl IntoIterator<Item = (WriterId, Member)>) {
        let mut changed = false;
        for (id, record) in records {
            let is_new = || self.retired.get(id).is_none() && !(record.live && self.is_full());
            if self.get(id).map_or_else(is_new, |known| record < *known) {
                self.members.insert(id, record);
                changed = true;
            }
        }
        if changed {
            self.recount();
        }
    }

    /// Merges all of another roster, with its retired writers.
    pub fn merge_all(&mut self, theirs: &Self) {
        let new = Vec::from_iter(theirs.retired.beyond(&self.retired));
        let (listed, unlisted): (Vec<_>, Vec<_>) =
            new.into_iter().partition(|(id, _)| self.get(*id).is_some());
        self.close(listed.into_iter().map(|(id, _)| id));
        self.add_retired(unlisted);
        self.merge(theirs.members.clone());
        self.note_closed_set(theirs.retired.fingerprint());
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

    /// Retires all closed writers, if there are so many.
    pub fn retire(&mut self, at_least: usize) {
        if self.closed_count() >= at_least {
            self.retire_picked(|_| true);
        }
    }

    /// The same, but only those whose children have the same start, by which a member can still judge them.
    pub fn retire_unjudged(&mut self, at_least: usize) {
        if self.closed_count() < at_least {
            return;
        }
        let mut is_handed_on = BTreeMap::new();
        for child in self.members.values() {
            if let Some((id, parent)) = child.parent.and_then(|id| Some((id, self.get(id)?))) {
                *is_handed_on.entry(id).or_insert(!parent.live) &= parent.born == child.born;
            }
        }
        is_handed_on.retain(|_, is_handed_on| *is_handed_on);
        if is_handed_on.len() >= at_least {
            self.retire_picked(|id| is_handed_on.contains_key(&id));
        }
    }

    fn retire_picked(&mut self, picks: impl Fn(WriterId) -> bool) {
        self.note_closed_set(self.retired.fingerprint());
        let closed = self.members.extract_if(.., |id, member| !member.live && picks(*id));
        let closed = closed.map(|(id, member)| (id, member.parent.unwrap_or_default().0)).collect();
        self.add_retired(closed);
    }

    fn add_retired(&mut self, mut writers: Vec<(WriterId, u64)>) {
        writers.retain(|(id, _)| self.retired.get(*id).is_none());
        if !writers.is_empty() {
            let roots = writers.iter().filter(|(_, parent)| *parent == 0).count();
            self.retired_roots = self.retired_roots.saturating_add(roots as u64);
            self.retired.extend(writers, |id, _| Fingerprint::of_writer(id));
            self.recount();
        }
    }

    /// All of this set are closed here.
    pub fn note_closed_set(&mut self, writers: Fingerprint) {
        self.closed_sets.retain(|sum| *sum != writers.sum);
        self.closed_sets.extend((writers.count > 0).then_some(writers.sum));
        self.closed_sets.drain(..self.closed_sets.len().saturating_sub(MAX_CLOSED_SETS));
    }

    fn recount(&mut self) {
        self.live = self.members.iter().filter(|(_, member)| member.live).map(|(id, _)| *id).collect();
        let listed = self.members.iter().filter(|(_, member)| !member.live);
        let closed = self.retired.fingerprint() + listed.map(|(id, _)| Fingerprint::of_writer(*id)).sum();
        self.digest = xxh3_64_with_seed(&format::to_bytes(&Vec::from_iter(self.live_members())), closed.sum);
        self.note_closed_set(closed);
    }
}

/// Going to and coming from a store or a peer.
impl Roster {
    pub fn stored(&self) -> StoredRoster {
        StoredRoster {
            records: self.members.clone(),
            retired: self.retired.clone(),
            is_addition: false,
            retired_roots: self.retired_roots,
            closed_sets: self.closed_sets.clone(),
        }
    }

    /// For a store that has these retired writers already.
    pub fn stored_after(&self, known: &RetiredWriters) -> StoredRoster {
        if known.beyond(&self.retired).next().is_some() {
            return self.stored();
        }
        let mut retired = RetiredWriters::default();
        retired.extend(self.retired.beyond(known), |id, _| Fingerprint::of_writer(id));
        StoredRoster { retired, is_addition: true, ..self.stored() }
    }

    /// `known` are the retired writers that it may add to.
    pub fn restore(stored: StoredRoster, known: &RetiredWriters) -> Result<Self, Malformed> {
        let StoredRoster { records: mut members, mut retired, is_addition, retired_roots, closed_sets } =
            stored;
        members.values().try_for_each(Member::check)?;
        if is_addition {
            let added = std::mem::replace(&mut retired, known.clone());
            retired.extend(added.iter_from(0), |id, _| Fingerprint::of_writer(id));
        }
        members.retain(|id, _| retired.get(*id).is_none());
        let mut roster = Self { members, retired, retired_roots, closed_sets, ..Self::default() };
        roster.recount();
        Ok(roster)
    }

    /// What the first release would have for its digest.
    pub fn digest_of_format_1(&self) -> u64 {
        xxh3_64(&format::to_bytes(&self.members))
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
            merged.merge_all(theirs);
            (merged.live().to_vec(), merged.digest())
        });
        assert_eq!((&merged[0].0, &merged[0]), (&vec![WriterId(3)], &merged[1]));
        assert!(![one.digest(), other.digest()].contains(&merged[0].1));
    }

    #[test]
    fn retiring_changes_nothing_but_the_records() {
        let whole = after(&[Add(1, "a"), Add(2, "b"), Close(2), Bar(3)]);
        let mut retired = whole.clone();
        retired.retire(2);
        assert_eq!((retired.records().len(), retired.digest()), (1, whole.digest()));
        assert_eq!(retired.dead_ends(), whole.dead_ends());
        assert!(whole.knows_as_closed(retired.retired().fingerprint()));

        let mut stale = after(&[Add(1, "a"), Add(2, "b")]);
        assert!(!stale.knows_as_closed(retired.retired().fingerprint()));
        retired.merge_all(&stale);
        stale.merge_all(&retired);
        assert_eq!([retired.digest(), stale.digest()], [whole.digest(); 2]);
    }

    #[test]
    fn a_restart_is_no_dead_end_and_a_cycle_of_parents_ends() {
        let record = |live, parent| Member { live, parent: Some(WriterId(parent)), ..Member::default() };
        let roster = |records: [(u64, Member); 2]| {
            let mut roster = after(&[Add(9, "a"), Close(9)]);
            roster.merge(records.map(|(id, record)| (WriterId(id), record)));
            roster
        };
        assert_eq!(roster([(1, record(false, 9)), (2, record(true, 1))]).dead_ends(), 0);
        assert_eq!(roster([(1, record(false, 9)), (2, record(false, 1))]).dead_ends(), 1);
        assert_eq!(roster([(1, record(true, 2)), (2, record(true, 1))]).ancestry(WriterId(1)).count(), 3);
    }
}
