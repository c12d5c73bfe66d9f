//! What goes to the store, and coming back from it.
//!
//! A store holds a checkpoint, if one could ever be made, and then deltas. One write is under way at a
//! time, and all that happens meanwhile goes into the next: that is the group commit.

use crate::error::{Error, Result};
use crate::format::checksum::checked;
use crate::format::consensus::{Council, Epoch, VoterRecord};
use crate::format::group::Identity;
use crate::format::record::{Delta, SpaceDelta, StoredRecord, Write};
use crate::format::{FORMAT, Malformed};
use crate::id::WriterId;
use crate::ledger::Ledger;
use crate::operation::order::Descriptor;
use crate::replica::{Replica, Scope};

/// The deltas after a checkpoint may grow to its size, or to this.
const MIN_TAIL_BYTES: usize = 256 << 10;

/// Enough to tell whether the identity, the council, the roster or the shapes have changed.
type GroupMark = (u64, u64, bool, WriterId, Option<WriterId>, usize, Option<(Epoch, u64)>);

#[derive(Debug, Default)]
pub(super) struct Journal {
    /// How many writes have been handed out, and how many of them are on disk.
    issued: u64,
    durable: u64,
    group: GroupMark,
    voter_version: u64,
    /// Each unfinished frame in the store, with its number of pieces.
    partials: Option<Vec<(u64, u64)>>,
    tail_bytes: usize,
    checkpoint_bytes: usize,
    /// The weight of the operations that were not yet trimmed at the last checkpoint.
    checkpoint_backlog: usize,
    is_compacting: bool,
    /// Why the last checkpoint could not be made.
    obstacle: Option<String>,
}

/// What a store holds.
#[derive(Default)]
pub(super) struct Recovered {
    pub identity: Identity,
    pub voter: Option<VoterRecord>,
    pub ledger: Ledger,
}

fn backlog(replica: &Replica) -> usize {
    replica.channels().iter().map(|channel| channel.streams().kept_bytes()).sum()
}

fn group_mark(replica: &Replica) -> GroupMark {
    let Identity { was_primary, attempts, newcomers, .. } = replica.membership().identity();
    let (roster, shapes) = (replica.roster().digest(), replica.ledger().shapes_version());
    (
        roster,
        shapes,
        *was_primary,
        replica.me(),
        attempts.last().copied(),
        newcomers.len(),
        replica.ledger().charter().council.as_ref().map(Council::version),
    )
}

impl Journal {
    /// Reads a store's records. Gives nothing beside the journal if there are none.
    pub fn recover(records: &[Vec<u8>]) -> Result<(Self, Option<Recovered>)> {
        let mut stored = None;
        for (index, record) in records.iter().enumerate() {
            let read = match checked(record) {
                Ok([format, ..]) if *format > FORMAT => {
                    return Err(Error::store(format!(
                        "it has the newer format {format}, and this program reads up to {FORMAT}: upgrade it"
                    )));
                }
                body => body.and_then(StoredRecord::read).and_then(|record| redo(record, &mut stored)),
            };
            read.map_err(|cause| Error::store(format!("it is damaged: record {}: {cause}", index + 1)))?;
        }
        let mut sizes = records.iter().map(Vec::len);
        let (checkpoint_bytes, tail_bytes) = (sizes.next().unwrap_or(0), sizes.sum());
        Ok((
            Self { checkpoint_bytes, tail_bytes, is_compacting: records.is_empty(), ..Self::default() },
            stored,
        ))
    }

    /// How many writes are on disk.
    pub fn durable(&self) -> u64 {
        self.durable
    }

    pub fn obstacle(&self) -> Option<&str> {
        self.obstacle.as_deref()
    }

    /// The number of the write after which all that has happened so far is on disk.
    pub fn covering(&self, replica: &Replica) -> u64 {
        let has_news = replica.needs_checkpoint()
            || self.is_compacting
            || self.group != group_mark(replica)
            || self.voter_version != replica.membership().voter_version()
            || replica.ledger().has_unsaved();
        self.issued + u64::from(has_news)
    }

    /// Asks for a checkpoint, so that the next start replays nothing.
    pub fn compact(&mut self) {
        self.is_compacting = true;
    }

    /// Asks for a checkpoint if the last one is mostly operations that have been trimmed since.
    /// Otherwise a store would keep the size of its last burst.
    pub fn shed_backlog(&mut self, replica: &Replica) {
        let trimmed = self.checkpoint_backlog.saturating_sub(4 * backlog(replica));
        self.is_compacting |=
            trimmed > MIN_TAIL_BYTES.max(self.checkpoint_bytes / 2) && self.obstacle.is_none();
    }

    pub fn next_write(&mut self, replica: &mut Replica) -> Option<Write> {
        let is_long = self.is_compacting || self.tail_bytes > self.checkpoint_bytes.max(MIN_TAIL_BYTES);
        if self.durable < self.issued || self.covering(replica) == self.issued && !is_long {
            return None;
        }
        let spaces = replica.ledger_mut().begin_write();
        let delta = self.delta(replica, spaces);
        let checkpoint = (is_long || replica.needs_checkpoint()).then(|| self.checkpoint(replica)).flatten();
        replica.note_checkpoint();
        (self.issued, self.is_compacting) = (self.issued + 1, false);
        checkpoint
            .or_else(|| Some(Write::delta(&delta)).inspect(|write| self.tail_bytes += write.bytes.len()))
    }

    /// If it fails the deltas are still whole, so nothing is lost by going on with them.
    fn checkpoint(&mut self, replica: &Replica) -> Option<Write> {
        self.tail_bytes = 0;
        let stored = replica.stored(Scope::Everything).map_err(|cause| self.obstacle = Some(cause)).ok()?;
        let write = Write::checkpoint(replica.membership().identity(), replica.membership().voter(), &stored);
        (self.checkpoint_bytes, self.checkpoint_backlog, self.obstacle) =
            (write.bytes.len(), backlog(replica), None);
        Some(write)
    }

    fn delta(&mut self, replica: &Replica, spaces: Vec<(Descriptor, SpaceDelta)>) -> Delta {
        let (ledger, read) = (replica.ledger(), replica.ledger().read_position());
        let has_new_group = std::mem::replace(&mut self.group, group_mark(replica)) != self.group;
        let partials = read.partials.values().map(|partial| (partial.message, partial.pieces)).collect();
        let has_new_partials = self.partials.replace(partials) != self.partials;
        let group = || {
            (
                replica.membership().identity().clone(),
                ledger.roster().records().clone(),
                ledger.shapes().clone(),
            )
        };
        let voter_version = replica.membership().voter_version();
        let has_new_voter = std::mem::replace(&mut self.voter_version, voter_version) != voter_version;
        Delta {
            voter: replica.membership().voter().filter(|_| has_new_voter).cloned(),
            is_first: self.issued == 0 && self.checkpoint_bytes == 0,
            charter: has_new_group.then(|| ledger.charter().clone()),
            group: has_new_group.then(group),
            read: (read.position, read.last_entry),
            partials: has_new_partials.then(|| read.partials.clone()),
            spaces,
        }
    }

    pub fn written(&mut self, replica: &mut Replica) {
        self.durable = self.issued;
        replica.ledger_mut().finish_write();
        replica.pump_all();
    }
}

fn redo(record: StoredRecord<'_>, stored: &mut Option<Recovered>) -> Result<(), Malformed> {
    match (record, &stored) {
        (StoredRecord::Checkpoint(identity, voter, ledger), None) => {
            *stored = Some(Recovered { identity, voter, ledger: Ledger::restore(ledger)? })
        }
        (StoredRecord::Checkpoint(..), Some(_)) => return Err("it is of the wrong kind".into()),
        (StoredRecord::Delta(delta), None) if !delta.is_first => {
            return Err("the checkpoint is missing".into());
        }
        (StoredRecord::Delta(mut delta), _) => {
            let Recovered { identity, voter, ledger } = stored.get_or_insert_default();
            *voter = delta.voter.take().or(voter.take());
            ledger.redo(delta)?.into_iter().for_each(|new| *identity = new);
        }
    }
    stored.iter().flat_map(|stored| &stored.voter).try_for_each(VoterRecord::check)
}
