//! What goes to the store, and coming back from it.
//!
//! A store holds a checkpoint, if one could ever be made, and then batches of changes. One write is under way at a time, and
//! all that happens meanwhile goes into the next: that is the group commit.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Identity, Replica, Scope};
use crate::error::{Error, Result};
use crate::format1::upgrade;
use crate::id::{Timestamp, WriterId};
use crate::ledger::channel::Changes;
use crate::ledger::feed::Partial;
use crate::ledger::roster::Roster;
use crate::ledger::{Charter, Ledger, Shapes};
use crate::plan::Descriptor;
use crate::wire::sealed::{checked, seal};
use crate::wire::{self, FORMAT, Malformed};

const CHECKPOINT: u8 = 0;
const BATCH: u8 = 1;
/// The batches after a checkpoint may grow to its size, or to this.
const MIN_TAIL_BYTES: usize = 256 << 10;

/// A record for the store.
#[derive(Debug)]
pub struct Write {
    /// The record.
    pub bytes: Vec<u8>,
    /// It replaces all earlier records, and does not follow them.
    pub is_checkpoint: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Batch {
    /// No checkpoint comes before it.
    pub is_first: bool,
    /// These two if any of them has changed.
    pub charter: Option<Charter>,
    pub group: Option<(Identity, Roster, Shapes)>,
    /// The feed's position and last entry.
    pub feed: (u64, u64),
    /// Its unfinished messages, if they have changed.
    pub partials: Option<BTreeMap<WriterId, Partial>>,
    pub spaces: Vec<(Descriptor, Changes)>,
}

/// Enough to tell whether the identity, the roster or the shapes have changed.
type GroupMark = (u64, u64, bool, WriterId, Option<WriterId>, usize);

#[derive(Debug, Default)]
pub(crate) struct Journal {
    /// How many writes have been handed out, and how many of them are on disk.
    pub issued: u64,
    pub durable: u64,
    /// For each channel, the undurable commits and the clock that the write under way covers.
    covered: Vec<(usize, Timestamp)>,
    /// The installs before that write; a later one replaces the channels that `covered` is about.
    installs: u64,
    group: GroupMark,
    /// Each unfinished message in the store, with its number of pieces.
    partials: Option<Vec<(u64, u64)>>,
    tail_bytes: usize,
    checkpoint_bytes: usize,
    /// The weight of the operations that were not yet trimmed at the last checkpoint.
    checkpoint_backlog: usize,
    is_compacting: bool,
    /// Why the last checkpoint could not be made.
    pub obstacle: Option<String>,
}

fn backlog(replica: &Replica) -> usize {
    replica.ledger.channels.iter().map(|channel| channel.kept_bytes).sum()
}

fn group_mark(replica: &Replica) -> GroupMark {
    (
        replica.ledger.roster.digest(),
        replica.ledger.shapes_version,
        replica.identity.was_primary,
        replica.me,
        replica.identity.attempts.last().copied(),
        replica.identity.newcomers.len(),
    )
}

impl Journal {
    /// The number of the write after which all that has happened so far is on disk.
    pub fn covering(&self, replica: &Replica) -> u64 {
        let unsaved = || {
            replica
                .ledger
                .channels
                .iter()
                .filter_map(|channel| channel.unsaved.as_ref())
                .any(|changes| !changes.is_empty())
        };
        self.issued
            + u64::from(
                replica.needs_checkpoint
                    || self.is_compacting
                    || self.group != group_mark(replica)
                    || unsaved(),
            )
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
        self.is_compacting = false;
        let is_first = self.issued == 0 && self.checkpoint_bytes == 0;
        let checkpoint = match (is_long || replica.needs_checkpoint).then(|| checkpoint(replica)) {
            // The batches are still whole, so nothing is lost by going on with them.
            Some(Err(cause)) => {
                (self.obstacle, self.tail_bytes) = (Some(cause), 0);
                None
            }
            Some(Ok(bytes)) => Some(bytes),
            None => None,
        };
        let group_changed = std::mem::replace(&mut self.group, group_mark(replica)) != self.group;
        let ledger = &mut replica.ledger;
        let partials =
            Some(ledger.feed.partials.values().map(|partial| (partial.message, partial.pieces)).collect());
        let partials_changed = std::mem::replace(&mut self.partials, partials) != self.partials;
        let spaces = ledger.channels.iter_mut().filter_map(|channel| {
            Some((
                channel.descriptor.clone(),
                std::mem::take(channel.unsaved.as_mut().filter(|changes| !changes.is_empty())?),
            ))
        });
        let spaces: Vec<_> = spaces.collect();
        self.covered =
            ledger.channels.iter().map(|channel| (channel.undurable.len(), channel.clock)).collect();
        (self.issued, self.installs, replica.needs_checkpoint) = (self.issued + 1, replica.installs, false);
        if let Some(bytes) = checkpoint {
            (self.checkpoint_bytes, self.tail_bytes, self.obstacle) = (bytes.len(), 0, None);
            self.checkpoint_backlog = backlog(replica);
            return Some(Write { bytes, is_checkpoint: true });
        }
        let group =
            group_changed.then(|| (replica.identity.clone(), ledger.roster.clone(), ledger.shapes.clone()));
        let mut bytes = vec![FORMAT, BATCH];
        let (feed, partials) = (
            (ledger.feed.position, ledger.feed.last_entry),
            partials_changed.then(|| ledger.feed.partials.clone()),
        );
        wire::put(
            &mut bytes,
            &Batch {
                is_first,
                charter: group_changed.then(|| ledger.charter.clone()),
                group,
                feed,
                partials,
                spaces,
            },
        );
        self.tail_bytes += bytes.len();
        Some(Write { bytes: seal(bytes), is_checkpoint: false })
    }

    pub fn written(&mut self, replica: &mut Replica) {
        self.durable = self.issued;
        if self.installs == replica.installs {
            for (channel, (commits, clock)) in replica.ledger.channels.iter_mut().zip(&self.covered) {
                channel.release(*commits);
                channel.saved_clock = *clock;
            }
        }
        replica.pump_all();
    }

    /// Reads a store's records. `None` if there are none.
    pub fn recover(&mut self, records: &[Vec<u8>]) -> Result<Option<(Identity, Ledger)>> {
        let mut stored = None;
        for (index, record) in records.iter().enumerate() {
            let read = match checked(record) {
                Ok([format, ..]) if *format > FORMAT => {
                    return Err(Error::store(format!(
                        "it has the newer format {format}, and this program reads up to {FORMAT}: upgrade it"
                    )));
                }
                Ok(body) => read(body, &mut stored),
                Err(cause) => Err(cause),
            };
            read.map_err(|cause| Error::store(format!("it is damaged: record {}: {cause}", index + 1)))?;
        }
        let mut sizes = records.iter().map(Vec::len);
        (self.checkpoint_bytes, self.tail_bytes) = (sizes.next().unwrap_or(0), sizes.sum());
        Ok(stored)
    }
}

/// Each record has its own format: an upgraded node goes on after those of the first release.
fn read(record: &[u8], stored: &mut Option<(Identity, Ledger)>) -> Result<(), Malformed> {
    match (record, &mut *stored) {
        ([1, CHECKPOINT, body @ ..], None) => {
            let (identity, ledger) = upgrade::checkpoint(body)?;
            *stored = Some((identity, Ledger::from_stored(ledger)?));
        }
        ([FORMAT, CHECKPOINT, body @ ..], None) => {
            let body = &mut &*body;
            *stored = Some((wire::take(body)?, Ledger::restore(body)?));
        }
        ([1, BATCH, body @ ..], Some((identity, ledger))) => replay(upgrade::batch(body)?, identity, ledger)?,
        ([FORMAT, BATCH, body @ ..], _) => {
            let batch: Batch = wire::from_bytes(body)?;
            if stored.is_none() && !batch.is_first {
                return Err("the checkpoint is missing".into());
            }
            let (identity, ledger) = stored.get_or_insert_default();
            replay(batch, identity, ledger)?;
        }
        _ => return Err("it is of the wrong kind".into()),
    }
    Ok(())
}

fn checkpoint(replica: &mut Replica) -> Result<Vec<u8>, String> {
    let mut bytes = vec![FORMAT, CHECKPOINT];
    wire::put(&mut bytes, &replica.identity);
    replica.snapshot(Scope::Everything, &mut bytes)?;
    Ok(seal(bytes))
}

fn replay(batch: Batch, identity: &mut Identity, ledger: &mut Ledger) -> Result<(), Malformed> {
    if let Some(charter) = batch.charter {
        ledger.charter = charter;
    }
    if let Some(group) = batch.group {
        (*identity, ledger.roster, ledger.shapes) = group;
    }
    (ledger.feed.position, ledger.feed.last_entry) = batch.feed;
    if let Some(partials) = batch.partials {
        ledger.feed.partials = partials;
    }
    for (descriptor, changes) in batch.spaces {
        let space = ledger.open(&descriptor)?;
        changes.replacement.map_or(Ok(()), |bytes| ledger.replace_channel(space, &bytes))?;
        let channel = &mut ledger.channels[space];
        if let Some(stances) = changes.voids {
            channel.change_voids(|voids| *voids = stances.into());
        }
        for operation in changes.operations.0 {
            let follows =
                channel.stream(operation.writer()).is_none_or(|stream| stream.latest < operation.timestamp());
            if operation.place().seq != channel.head(operation.writer()) + 1 || !follows {
                return Err("an operation is out of order".into());
            }
            channel.deliver(operation);
        }
        if !changes.commits.into_iter().all(|(run, primary)| channel.commit(run, primary, false)) {
            return Err("a commit has no operation".into());
        }
        channel.promise(changes.promised.unwrap_or_default());
    }
    Ok(())
}
