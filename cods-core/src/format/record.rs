//! The records of a store: a checkpoint, if one could ever be made, and then deltas.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::checksum::seal;
use super::commits::CommitRun;
use super::consensus::VoterRecord;
use super::group::{Charter, Identity, MemberRecords, Partial, Shapes};
use super::list::OpList;
use super::report::Stances;
use super::snapshot::StoredLedger;
use super::v1::upgrade;
use super::{FORMAT, Malformed};
use crate::id::{Timestamp, WriterId};
use crate::operation::order::Descriptor;

const CHECKPOINT: u8 = 0;
const DELTA: u8 = 1;

/// A record for the store.
#[derive(Debug)]
pub struct Write {
    /// The record.
    pub bytes: Vec<u8>,
    /// It replaces all earlier records, and does not follow them.
    pub is_checkpoint: bool,
}

impl Write {
    pub(crate) fn checkpoint(
        identity: &Identity,
        voter: Option<&VoterRecord>,
        ledger: &StoredLedger<'_>,
    ) -> Self {
        let mut bytes = super::to_bytes(&(FORMAT, CHECKPOINT, identity, voter));
        ledger.write(&mut bytes);
        Self { bytes: seal(bytes), is_checkpoint: true }
    }

    pub(crate) fn delta(delta: &Delta) -> Self {
        Self { bytes: seal(super::to_bytes(&(FORMAT, DELTA, delta))), is_checkpoint: false }
    }
}

pub(crate) enum StoredRecord<'a> {
    Checkpoint(Identity, Option<VoterRecord>, StoredLedger<'a>),
    Delta(Delta),
}

impl<'a> StoredRecord<'a> {
    /// Reads one without its checksum. Each has its own format: an upgraded node goes on after the
    /// records of the first release.
    pub fn read(record: &'a [u8]) -> Result<Self, Malformed> {
        match record {
            [1, CHECKPOINT, body @ ..] => {
                upgrade::checkpoint(body).map(|(identity, ledger)| Self::Checkpoint(identity, None, ledger))
            }
            [1, DELTA, body @ ..] => upgrade::batch(body).map(Self::Delta),
            [FORMAT, CHECKPOINT, body @ ..] => {
                let body = &mut &*body;
                Ok(Self::Checkpoint(super::take(body)?, super::take(body)?, StoredLedger::read(body)?))
            }
            [FORMAT, DELTA, body @ ..] => super::from_bytes(body).map(Self::Delta),
            _ => Err("it is of the wrong kind".into()),
        }
    }
}

/// What has happened since the record before.
#[derive(Serialize, Deserialize)]
pub(crate) struct Delta {
    /// No checkpoint comes before it.
    pub is_first: bool,
    /// These two if any of them has changed.
    pub charter: Option<Charter>,
    pub group: Option<(Identity, MemberRecords, Shapes)>,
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
    /// A `StoredChannel` that the space has been replaced by. The rest has happened since.
    #[serde(with = "serde_bytes")]
    pub replacement: Option<Vec<u8>>,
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
