//! The records of a store: a checkpoint, if one could ever be made, and then deltas.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::checksum::{checked, seal};
use super::commits::CommitRun;
use super::consensus::VoterRecord;
use super::group::{Charter, Identity, Partial, StoredRoster};
use super::list::OpList;
use super::objects::{self, Item, ObjectNumber};
use super::report::Stances;
use super::shapes::Shapes;
use super::snapshot::{StoredLedger, WholeChannel};
use super::v1::upgrade;
use super::{FORMAT, MAX_COUNT, Malformed};
use crate::id::{Timestamp, WriterId};
use crate::operation::order::Descriptor;

const CHECKPOINT: u8 = 0;
const DELTA: u8 = 1;
const SEGMENT: u8 = 2;

/// A record for the store.
#[derive(Debug)]
pub struct Write {
    record: Vec<u8>,
    /// For a checkpoint: the deltas to put at its end, and what it makes of the segments.
    checkpoint: Option<(Vec<Vec<u8>>, Garbage)>,
}

/// The segments that may go once a checkpoint is on disk.
#[derive(Debug)]
pub struct Garbage {
    /// Ascending.
    kept: Vec<u64>,
    end: u64,
}

impl Garbage {
    /// Whether this segment is one.
    pub fn has(&self, segment: u64) -> bool {
        segment < self.end && self.kept.binary_search(&segment).is_err()
    }
}

impl Write {
    pub(crate) fn checkpoint(
        record: Vec<u8>,
        deltas: Vec<Vec<u8>>,
        segments: &[Segment],
        end: ObjectNumber,
    ) -> Self {
        let garbage = Garbage { kept: segments.iter().map(|segment| segment.first.0).collect(), end: end.0 };
        Self { record, checkpoint: Some((deltas, garbage)) }
    }

    pub(crate) fn delta(delta: &Delta) -> Self {
        Self { record: seal(super::to_bytes(&(FORMAT, DELTA, delta))), checkpoint: None }
    }

    /// All of a delta, and most of a checkpoint.
    pub(crate) fn record(&self) -> &[u8] {
        &self.record
    }

    /// The record. One that comes with garbage is a checkpoint: it replaces all earlier records, and does not
    /// follow them.
    pub fn into_record(self) -> (Vec<u8>, Option<Garbage>) {
        let Self { mut record, checkpoint: Some((deltas, garbage)) } = self else {
            return (self.record, None);
        };
        record.reserve_exact(deltas.iter().map(|delta| delta.len() + 10).sum::<usize>() + 8);
        deltas.into_iter().for_each(|delta| super::put(&mut record, serde_bytes::Bytes::new(&delta)));
        (seal(record), Some(garbage))
    }
}

/// A checkpoint is this, a list of objects, its segments, and then deltas.
pub(crate) fn begin_checkpoint(
    out: &mut Vec<u8>,
    node: (&Identity, Option<&VoterRecord>),
    ledger: &StoredLedger,
) {
    super::put(out, &(FORMAT, CHECKPOINT, node));
    ledger.write(out);
}

pub(crate) fn no_objects(out: &mut Vec<u8>) {
    super::put(out, &Item::End);
}

pub(crate) fn list_segments(out: &mut Vec<u8>, segments: &[Segment]) {
    super::put(out, segments);
}

/// A file with a list of objects, as a checkpoint names it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Segment {
    /// That of its first object, and its name.
    pub first: ObjectNumber,
    pub count: u64,
    pub bytes: u64,
    checksum: u64,
    /// A bit for each object that still counts.
    #[serde(with = "serde_bytes")]
    kept: Vec<u8>,
}

impl Segment {
    pub const PREFIX: [u8; 2] = [FORMAT, SEGMENT];
    /// What an object takes besides its name and its state.
    pub const BYTES_PER_OBJECT: u64 = 4;

    pub fn new(first: ObjectNumber, count: u64, bytes: u64, checksum: u64) -> Self {
        Self { first, count, bytes, checksum, kept: vec![u8::MAX; count.div_ceil(8) as usize] }
    }

    pub fn end(&self) -> ObjectNumber {
        ObjectNumber(self.first.0 + self.count)
    }

    pub fn has(&self, number: ObjectNumber) -> bool {
        (self.first..self.end()).contains(&number)
    }

    /// The same with no object that counts.
    pub fn emptied(&self) -> Self {
        Self { kept: vec![0; self.kept.len()], ..*self }
    }

    pub fn keep(&mut self, number: ObjectNumber) {
        let index = (number.0 - self.first.0) as usize;
        self.kept[index / 8] |= 1 << (index % 8);
    }

    pub fn is_full(&self) -> bool {
        self.kept.iter().map(|byte| u64::from(byte.count_ones())).sum::<u64>() >= self.count
    }

    /// Adds the objects that count to the ledger, from the file's bytes.
    pub fn read(&self, bytes: &[u8], ledger: &mut StoredLedger) -> Result<(), Malformed> {
        let is_named = bytes.ends_with(&self.checksum.to_be_bytes()) && bytes.len() as u64 == self.bytes;
        let body = checked(bytes).ok().and_then(|body| body.strip_prefix(&Self::PREFIX)).filter(|_| is_named);
        let mut body =
            body.ok_or_else(|| Malformed(format!("segment {} is not as it was written", self.first.0)))?;
        let mut index = 0;
        objects::read(&mut body, |space, key, saved| {
            let byte = self.kept.get(index / 8).ok_or("a segment has too many objects")?;
            let (is_kept, number) = (byte >> (index % 8) & 1 == 1, ObjectNumber(self.first.0 + index as u64));
            index += 1;
            if is_kept { ledger.add(space, objects::StoredObject { key, saved, number }) } else { Ok(()) }
        })
    }
}

pub(crate) struct StoredCheckpoint<'a> {
    pub identity: Identity,
    pub voter: Option<VoterRecord>,
    /// It lacks the objects in the segments.
    pub ledger: StoredLedger,
    pub segments: Vec<Segment>,
    /// The records that were written while it was being made.
    pub deltas: Vec<&'a [u8]>,
}

pub(crate) enum StoredRecord<'a> {
    Checkpoint(Box<StoredCheckpoint<'a>>),
    Delta(Box<Delta>),
}

impl<'a> StoredRecord<'a> {
    /// Reads one without its checksum. Each has its own format: an upgraded node goes on after the
    /// records of the first release.
    pub fn read(record: &'a [u8]) -> Result<Self, Malformed> {
        let ((identity, voter), ledger, segments, mut rest) = match record {
            [1, DELTA, body @ ..] => return Ok(Self::Delta(upgrade::batch(body)?.into())),
            [FORMAT, DELTA, body @ ..] => return super::from_bytes(body).map(Self::Delta),
            [1, CHECKPOINT, body @ ..] => {
                let (identity, ledger) = upgrade::checkpoint(body)?;
                ((identity, None), ledger, Vec::<Segment>::new(), &[][..])
            }
            [FORMAT, CHECKPOINT, body @ ..] => {
                let body = &mut &*body;
                (super::take(body)?, StoredLedger::take(body)?, super::take(body)?, *body)
            }
            _ => return Err("it is of the wrong kind".into()),
        };
        let is_sound = |segment: &Segment| {
            segment.first.0.max(segment.count) <= MAX_COUNT
                && segment.kept.len() as u64 == segment.count.div_ceil(8)
        };
        if !segments.iter().all(is_sound) || !segments.is_sorted_by(|one, next| one.end() <= next.first) {
            return Err("its segments are out of range".into());
        }
        let deltas = std::iter::from_fn(|| (!rest.is_empty()).then(|| super::take(&mut rest)))
            .collect::<Result<_, _>>()?;
        Ok(Self::Checkpoint(StoredCheckpoint { identity, voter, ledger, segments, deltas }.into()))
    }
}

/// What has happened since the record before.
#[derive(Serialize, Deserialize)]
pub(crate) struct Delta {
    /// No checkpoint comes before it.
    pub is_first: bool,
    /// These two if any of them has changed. The roster has only the writers that have been retired since.
    pub charter: Option<Charter>,
    pub group: Option<(Identity, StoredRoster, Shapes)>,
    /// If it has changed.
    pub voter: Option<VoterRecord>,
    /// The position in the shared log, and the last entry.
    pub read: (u64, u64),
    /// Its unfinished frames, if they have changed.
    pub partials: Option<BTreeMap<WriterId, Partial>>,
    pub spaces: Vec<(Descriptor, SpaceDelta)>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct SpaceDelta {
    /// What the space has been replaced by. The rest has happened since.
    pub replacement: Option<Box<WholeChannel>>,
    pub voids: Option<Stances>,
    pub operations: OpList,
    /// Each with its primary.
    pub commits: Vec<(CommitRun, WriterId)>,
    pub promised: Option<Timestamp>,
}

impl SpaceDelta {
    pub fn is_empty(&self) -> bool {
        self.operations.0.is_empty()
            && self.commits.is_empty()
            && self.promised.is_none()
            && self.replacement.is_none()
            && self.voids.is_none()
    }
}
