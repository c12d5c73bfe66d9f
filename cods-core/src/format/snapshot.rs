//! A ledger with its objects: the form of snapshots, and of checkpoints on disk.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::commits::StoredCommits;
use super::group::{Charter, MemberRecords, ReadPosition, Shapes};
use super::list::OpList;
use super::report::Stances;
use super::{FORMAT, Malformed, v1};
use crate::id::{OpId, Rank, Timestamp, WriterId};
use crate::operation::order::{Descriptor, Era};
use crate::operation::{Action, ObjectKey};

/// A ledger of format 1 starts with the group's id, which is never zero.
const PREFIX: [u8; 2] = [0, FORMAT];

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredLedger<'a> {
    pub charter: Cow<'a, Charter>,
    pub roster: Cow<'a, MemberRecords>,
    pub shapes: Cow<'a, Shapes>,
    pub read: Cow<'a, ReadPosition>,
    #[serde(borrow)]
    pub channels: Vec<StoredChannel<'a>>,
}

impl<'a> StoredLedger<'a> {
    pub fn write(&self, out: &mut Vec<u8>) {
        super::put(out, &(PREFIX, self));
    }

    /// Reads one of any format.
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        match bytes {
            [0, FORMAT, stored @ ..] => super::from_bytes(stored),
            [0, format, ..] => {
                Err(Malformed(format!("it has format {format}, and this program reads {FORMAT}: upgrade it")))
            }
            _ => v1::upgrade::snapshot(bytes),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredChannel<'a> {
    pub descriptor: Descriptor,
    pub streams: Vec<StoredStream>,
    pub clock: Timestamp,
    pub commits: StoredCommits,
    pub reissued: BTreeMap<WriterId, u64>,
    pub promised: Timestamp,
    pub stable: Timestamp,
    pub era: Era,
    pub voids: Stances,
    /// The criterion's state as bytes, and then an [`Image`].
    #[serde(borrow, with = "serde_bytes")]
    pub image: Option<Cow<'a, [u8]>>,
    /// What has happened since the image.
    pub events: Vec<StoredEvent>,
    pub event_operations: OpList,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredStream {
    pub writer: WriterId,
    pub trimmed: u64,
    pub latest: Timestamp,
    pub committed: u64,
    pub symbols: Vec<Option<Action>>,
    pub kept: OpList,
}

/// An event, whose operation is the next in a list.
#[derive(Serialize, Deserialize)]
pub(crate) enum StoredEvent {
    Delivered,
    Committed,
    Stable(Timestamp),
}

/// A replay log.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Image<'a> {
    /// Each writer's last final operation.
    pub folded: Vec<OpId>,
    pub count: u64,
    pub sequence: u64,
    pub frontier: Rank,
    #[serde(borrow)]
    pub objects: Vec<StoredObject<'a>>,
    pub tentative: OpList,
    pub held: OpList,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredObject<'a> {
    pub key: ObjectKey,
    #[serde(borrow)]
    pub state: Option<StoredState<'a>>,
    pub operations: OpList,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredState<'a> {
    pub version: u32,
    #[serde(borrow, with = "serde_bytes")]
    pub bytes: Cow<'a, [u8]>,
}
