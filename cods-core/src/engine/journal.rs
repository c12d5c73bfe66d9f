//! What goes to the store.
//!
//! A store holds a checkpoint, if one could ever be made, and then deltas. One write is under way at a
//! time, and all that happens meanwhile goes into the next: that is the group commit. Deltas go on while a job
//! makes a checkpoint, which then takes them along.

use std::time::Duration;

use super::checkpoint::{self, Checkpoint};
use crate::format::consensus::{Council, Epoch};
use crate::format::group::Identity;
use crate::format::objects::ObjectNumber;
use crate::format::record::{Delta, Segment, Write};
use crate::format::retired::RetiredWriters;
use crate::host::meter::{Meter, Sample};
use crate::id::WriterId;
use crate::replay::Obstacle;
use crate::replica::paths::RareEvent;
use crate::replica::{Replica, Scope};
use crate::sync::job::Promise;

/// The deltas after a checkpoint may grow to what the next is likely to write, or to this, or to one part in
/// so many of all the data.
const MIN_TAIL_BYTES: usize = 256 << 10;
const TAIL_SHARE: usize = 16;

/// Enough to tell whether the identity, the council, the roster or the shapes have changed.
type GroupMark = (u64, u64, [bool; 2], WriterId, Option<WriterId>, usize, Option<(Epoch, u64)>);

/// A checkpoint that a job is making.
struct Making {
    promise: Promise<Result<Checkpoint, Obstacle>>,
    /// The delta up to it, if that has not been written. Then nothing is, until the job is done.
    withheld: Option<Delta>,
    /// The records that have been written since.
    since: Vec<Vec<u8>>,
    /// The weight of the operations that were not yet trimmed.
    backlog: usize,
}

#[derive(Default)]
pub(super) struct Journal {
    /// How many deltas have been taken from the ledger, and how many of them are on disk.
    issued: u64,
    durable: u64,
    is_writing: bool,
    /// The wall clock when that began, for the meter.
    writing_since: Duration,
    making: Option<Making>,
    /// What the store has.
    group: GroupMark,
    retired: RetiredWriters,
    voter_version: u64,
    /// Each unfinished frame, with its number of pieces.
    partials: Option<Vec<(u64, u64)>>,
    segments: Vec<Segment>,
    next_number: ObjectNumber,
    is_empty: bool,
    tail_bytes: usize,
    /// What the last checkpoint suggests that the next will write.
    checkpoint_bytes: usize,
    checkpoint_backlog: usize,
    /// The operations of retired writers at the last checkpoint, or at the start.
    checkpoint_retired: Option<u64>,
    wants_checkpoint: bool,
    /// Why the last checkpoint could not be made.
    obstacle: Option<String>,
}

fn backlog(replica: &Replica) -> usize {
    replica.channels().iter().map(|channel| channel.streams().kept_bytes()).sum()
}

fn retired(replica: &Replica) -> u64 {
    let counts = replica.channels().iter().filter_map(|channel| channel.streams().unlisted());
    counts.fold(0, |sum, retired| sum.wrapping_add(retired.count))
}

fn group_mark(replica: &Replica) -> GroupMark {
    let Identity { was_primary, attempts, newcomers, is_unchecked, .. } = replica.membership().identity();
    let (roster, shapes) = (replica.roster().digest(), replica.ledger().shapes_version());
    let council = replica.ledger().charter().council.as_ref().map(Council::version);
    (
        roster,
        shapes,
        [*was_primary, *is_unchecked],
        replica.me(),
        attempts.last().copied(),
        newcomers.len(),
        council,
    )
}

impl Journal {
    /// For a store with records of these sizes, and with these segments and retired writers.
    pub fn new(sizes: &[usize], segments: Vec<Segment>, retired: RetiredWriters) -> Self {
        let large = segments.iter().filter(|segment| segment.bytes > segment.count * MIN_TAIL_BYTES as u64);
        Self {
            checkpoint_bytes: sizes.first().unwrap_or(&0)
                + large.map(|segment| segment.bytes as usize).max().unwrap_or(0),
            tail_bytes: sizes.iter().skip(1).sum(),
            is_empty: sizes.is_empty(),
            next_number: segments.last().map_or(ObjectNumber(1), Segment::end),
            segments,
            retired,
            ..Self::default()
        }
    }

    /// How many deltas are on disk.
    pub fn durable(&self) -> u64 {
        self.durable
    }

    pub fn obstacle(&self) -> Option<&str> {
        self.obstacle.as_deref()
    }

    /// The number of the delta after which all that has happened so far is on disk.
    pub fn covering(&self, replica: &Replica) -> u64 {
        let has_news = replica.needs_checkpoint()
            || self.group != group_mark(replica)
            || self.voter_version != replica.membership().voter_version()
            || replica.ledger().has_unsaved();
        self.issued + u64::from(has_news)
    }

    /// Asks for a checkpoint, so that the next start replays nothing.
    pub fn compact(&mut self) {
        self.wants_checkpoint = true;
    }

    /// Whether no checkpoint is wanted, or on its way to the disk.
    pub fn is_compact(&self) -> bool {
        !self.wants_checkpoint && self.making.is_none() && !(self.is_writing && self.tail_bytes == 0)
    }

    /// Asks for a checkpoint if the last one is mostly operations that have been trimmed since, or objects that
    /// have been deleted. Otherwise a store would keep the size of its last burst.
    pub fn shed(&mut self, replica: &mut Replica) {
        let trimmed = self.checkpoint_backlog.saturating_sub(4 * backlog(replica));
        let freed = trimmed + replica.deleted_bytes();
        let is_worthwhile = freed > MIN_TAIL_BYTES.max((self.checkpoint_bytes + self.segment_bytes()) / 4);
        // Deltas do not say what is retired, and after a crash a node has to know that to accept a token.
        let has_retired = *self.checkpoint_retired.get_or_insert(retired(replica)) != retired(replica);
        self.wants_checkpoint |=
            (is_worthwhile || has_retired) && self.obstacle.is_none() && self.making.is_none();
    }

    fn segment_bytes(&self) -> usize {
        self.segments.iter().map(|segment| segment.bytes as usize).sum()
    }

    fn is_long(&self, replica: &Replica) -> bool {
        let least = replica.limits().scale.threshold(MIN_TAIL_BYTES).max(self.checkpoint_bytes);
        self.tail_bytes > least && self.tail_bytes > self.segment_bytes() / TAIL_SHARE
    }

    /// An error stops the node.
    pub fn next_write(&mut self, replica: &mut Replica) -> Result<Option<Write>, String> {
        if self.is_writing {
            return Ok(None);
        }
        let write = match self.making.as_ref().and_then(|making| making.promise.take()) {
            Some(made) => self.finish_checkpoint(made.unwrap_or_else(|panic| Err(Obstacle::State(panic))))?,
            None => None,
        };
        let write = write.or_else(|| self.next_delta(replica));
        self.is_writing = write.is_some();
        if let Some(write) = write.as_ref().filter(|_| Meter::IS_ON) {
            let (meter, bytes) = (replica.clock().meter(), write.record().len() as u64);
            self.writing_since = replica.clock().host().wall_clock();
            meter.note("cods_disk_record_bytes_total", &[], Sample::Add(bytes));
            meter.note("cods_disk_segment_bytes", &[], Sample::Level(self.segment_bytes() as f64));
        }
        Ok(write)
    }

    fn next_delta(&mut self, replica: &mut Replica) -> Option<Write> {
        // A delta would have all that a snapshot has brought, and a checkpoint streams it.
        let needs_checkpoint = replica.needs_checkpoint() || self.is_empty;
        if replica.needs_checkpoint() && !self.is_empty && self.making.is_some() {
            replica.note_rare(RareEvent::SnapshotDuringCheckpoint);
        }
        let begins = (needs_checkpoint || self.wants_checkpoint || self.is_long(replica))
            && self.making.is_none()
            && replica.can_capture(Scope::Everything);
        let is_blocked =
            needs_checkpoint || self.making.as_ref().is_some_and(|making| making.withheld.is_some());
        let has_news = self.covering(replica) > self.issued;
        if !begins && (is_blocked || !has_news) {
            return None;
        }
        let mut delta = (has_news || needs_checkpoint).then(|| self.delta(replica));
        if begins {
            (self.wants_checkpoint, self.tail_bytes) = (false, 0);
            self.checkpoint_retired = Some(retired(replica));
            replica.note_checkpoint();
            replica.note_rare(RareEvent::Checkpoint);
            replica.clock().meter().note("cods_checkpoints_total", &[], Sample::Add(1));
            // If it fails the deltas are still whole, so nothing is lost by going on with them.
            match checkpoint::begin(replica, &self.segments, &mut self.next_number) {
                Ok(promise) => {
                    let (withheld, backlog) = (delta.take_if(|_| needs_checkpoint), backlog(replica));
                    self.making = Some(Making { promise, withheld, since: Vec::new(), backlog });
                }
                Err(cause) => self.obstacle = Some(cause),
            }
        }
        let write = self.write_delta(&delta?);
        if let Some(making) = self.making.as_mut().filter(|_| !begins) {
            making.since.push(write.record().into());
        }
        Some(write)
    }

    fn write_delta(&mut self, delta: &Delta) -> Write {
        let write = Write::delta(delta);
        (self.tail_bytes, self.is_empty) = (self.tail_bytes + write.record().len(), false);
        write
    }

    fn finish_checkpoint(&mut self, made: Result<Checkpoint, Obstacle>) -> Result<Option<Write>, String> {
        let Some(Making { withheld, since, backlog, .. }) = self.making.take() else { return Ok(None) };
        match made {
            Ok(Checkpoint { record, segments, large_bytes }) => {
                let has_files = !segments.is_empty();
                self.checkpoint_bytes = record.len() + if has_files { large_bytes } else { 0 };
                (self.checkpoint_backlog, self.obstacle, self.is_empty) = (backlog, None, false);
                (self.segments, self.tail_bytes) = (segments, 0);
                Ok(Some(Write::checkpoint(record, since, &self.segments, self.next_number)))
            }
            Err(Obstacle::State(cause)) => {
                // Each attempt writes much, and the next is likely to fail too.
                (self.obstacle, self.checkpoint_bytes) =
                    (Some(cause), self.checkpoint_bytes.saturating_mul(2).max(1));
                Ok(withheld.map(|delta| self.write_delta(&delta)))
            }
            Err(failure @ Obstacle::File(_)) => Err(failure.to_string()),
        }
    }

    fn delta(&mut self, replica: &mut Replica) -> Delta {
        self.issued += 1;
        let spaces = replica.ledger_mut().begin_write();
        let (ledger, read) = (replica.ledger(), replica.ledger().read_position());
        let has_new_group = std::mem::replace(&mut self.group, group_mark(replica)) != self.group;
        let partials = read.partials.values().map(|partial| (partial.message, partial.pieces)).collect();
        let has_new_partials = self.partials.replace(partials) != self.partials;
        let group = has_new_group.then(|| {
            let roster = ledger.roster().stored_after(&self.retired);
            self.retired = ledger.roster().retired().clone();
            (replica.membership().identity().clone(), roster, ledger.shapes().clone())
        });
        let voter_version = replica.membership().voter_version();
        let has_new_voter = std::mem::replace(&mut self.voter_version, voter_version) != voter_version;
        Delta {
            voter: replica.membership().voter().filter(|_| has_new_voter).cloned(),
            is_first: self.is_empty,
            charter: has_new_group.then(|| ledger.charter().clone()),
            group,
            read: (read.position, read.last_entry),
            partials: has_new_partials.then(|| read.partials.clone()),
            spaces,
        }
    }

    pub fn written(&mut self, replica: &mut Replica) {
        (self.durable, self.is_writing) = (self.issued, false);
        if Meter::IS_ON {
            let time = replica.clock().host().wall_clock().saturating_sub(self.writing_since);
            replica.clock().meter().note("cods_disk_write_seconds", &[], Sample::Time(time));
        }
        replica.ledger_mut().finish_write();
        replica.pump_all();
    }
}
