//! Who a node is, and where it stands with its group.
//!
//! ```text
//! Joining ──────────────┐
//! Resuming ──────────▶ Member ◀──▶ Rejoining          any ──▶ Stopped
//! ```

use crate::error::{Error, Result};
use crate::format::consensus::VoterRecord;
use crate::format::group::{Identity, Member};
use crate::id::{SpaceId, Timestamp, WriterId};

/// Attempts to join that a node remembers.
pub(crate) const MAX_ATTEMPTS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
// Every call and frame asks for it, and a tag of its own is quicker to read than a niche.
#[repr(u8)]
pub(crate) enum Phase {
    /// It has no group yet.
    Joining,
    /// It has restored its store, and writes nothing until it has seen that its peers are of the
    /// same group, or has waited long enough for them.
    Resuming,
    Member,
    /// The group has closed its writer id, for this reason. It works on alone, and will issue again
    /// what the group lacks.
    Rejoining(&'static str),
    Stopped(Error),
}

/// The last id of the lineage is always this run's, and a stopped node stays stopped.
pub(crate) struct Membership {
    me: WriterId,
    identity: Identity,
    /// With the number of times that it has been saved.
    voter: (Option<VoterRecord>, u64),
    address: Option<String>,
    phase: Phase,
    /// It is shutting down or leaving, and takes no more updates.
    is_closing: bool,
}

impl Membership {
    /// That of a node with no past.
    pub fn new(me: WriterId, name: String, address: Option<String>) -> Self {
        let identity = Identity { name, lineage: vec![me], generation: 1, ..Identity::default() };
        Self { me, identity, voter: (None, 0), address, phase: Phase::Joining, is_closing: false }
    }

    /// The same node as a founder of its group.
    pub fn founding(self, me: WriterId) -> Self {
        Self { phase: Phase::Member, ..Self::new(me, self.identity.name, self.address) }
    }

    /// The same node as the next run of one that has left a store.
    pub fn succeeding(self, mut identity: Identity, voter: Option<VoterRecord>) -> Self {
        identity.lineage.push(self.me);
        identity.is_unchecked = true;
        Self { identity, voter: (voter, 0), phase: Phase::Resuming, ..self }
    }

    pub fn me(&self) -> WriterId {
        self.me
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// What it has promised as a voter. That belongs to the store, and so outlasts an eviction.
    pub fn voter(&self) -> Option<&VoterRecord> {
        self.voter.0.as_ref()
    }

    pub fn voter_version(&self) -> u64 {
        self.voter.1
    }

    pub fn save_voter(&mut self, record: VoterRecord) {
        self.voter = (Some(record), self.voter.1 + 1);
    }

    pub fn phase(&self) -> &Phase {
        &self.phase
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing
    }

    #[inline]
    pub fn check_running(&self) -> Result<()> {
        if let Phase::Stopped(error) = &self.phase { Err(error.clone()) } else { Ok(()) }
    }

    /// This node's record for the roster.
    pub fn record(&self, born: Vec<(SpaceId, Timestamp)>, parent: Option<WriterId>) -> Member {
        let Identity { generation, name, .. } = &self.identity;
        Member {
            live: true,
            born,
            parent,
            generation: *generation,
            name: name.clone(),
            address: self.address.clone(),
        }
    }

    fn enter(&mut self, phase: Phase) {
        if self.check_running().is_ok() {
            self.phase = phase;
        }
    }

    /// It has seen its peers, or has waited long enough.
    pub fn finish_resuming(&mut self) {
        if self.phase == Phase::Resuming {
            self.enter(Phase::Member);
        }
    }

    /// The group has closed its writer id.
    pub fn note_eviction(&mut self) {
        self.enter(Phase::Rejoining(
            "it was evicted, replaced by a node of the same name, or started from an outdated state",
        ));
    }

    /// Its store says that its last run was closed.
    pub fn note_earlier_eviction(&mut self) {
        self.enter(Phase::Rejoining("it had left, or had been evicted"));
    }

    /// Makes it the member `writer`, which goes on answering for the earlier ids that `keep` picks.
    pub(super) fn admit(&mut self, writer: WriterId, generation: u64, keep: impl Fn(WriterId) -> bool) {
        let lineage = self.identity.lineage.iter().copied().filter(|id| keep(*id)).chain([writer]).collect();
        self.identity =
            Identity { name: self.identity.name.clone(), lineage, generation, ..Identity::default() };
        self.me = writer;
        self.enter(Phase::Member);
    }

    pub(super) fn note_founding(&mut self) {
        self.enter(Phase::Member);
    }

    pub(super) fn note_disbanding(&mut self) {
        self.enter(Phase::Joining);
    }

    pub(super) fn stop(&mut self, error: Error) {
        self.enter(Phase::Stopped(error));
    }

    pub fn begin_closing(&mut self) {
        self.is_closing = true;
    }

    pub fn cancel_closing(&mut self) {
        self.is_closing = false;
    }

    pub(super) fn add_attempt(&mut self, id: WriterId) {
        let attempts = &mut self.identity.attempts;
        attempts.drain(..attempts.len().saturating_sub(MAX_ATTEMPTS - 1));
        attempts.push(id);
    }

    /// The ids of the attempts to join before the present one.
    pub fn abandoned_attempts(&self) -> Vec<WriterId> {
        self.identity.attempts.split_last().map_or_else(Vec::new, |(_, earlier)| earlier.to_vec())
    }

    /// Notes whether the next run may take itself for the one that has the commit order.
    pub fn note_primacy(&mut self, is_primary: bool) {
        self.identity.was_primary = is_primary;
    }

    /// Stops answering for the earlier ids that `is_done` picks. The last of those stays, as a parent.
    pub fn prune_lineage(&mut self, is_done: impl Fn(WriterId) -> bool) {
        let last = self.identity.lineage.iter().copied().rfind(|id| is_done(*id));
        self.identity.lineage.retain(|id| Some(*id) == last || !is_done(*id));
    }

    /// Another member knows of this run, or is about to.
    pub fn note_peer(&mut self) {
        self.identity.is_unchecked = false;
    }

    pub fn add_newcomer(&mut self, id: WriterId) {
        self.identity.newcomers.push(id);
        self.note_peer();
    }

    /// It answers for that newcomer no longer.
    pub fn release_newcomer(&mut self, id: WriterId) {
        self.identity.newcomers.retain(|other| *other != id);
    }
}
