//! A ledger with its objects: the form of snapshots, and of checkpoints on disk.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::commits::StoredCommits;
use super::group::{Charter, ReadPosition, StoredRoster};
use super::list::OpList;
use super::objects::{self, ObjectNumber, Saved, StoredObject};
use super::report::Stances;
use super::retired::RetiredWriters;
use super::shapes::Shapes;
use super::{FORMAT, Malformed, v1};
use crate::id::{OpId, Rank, SpaceId, Timestamp, WriterId};
use crate::operation::order::{Descriptor, Era};
use crate::operation::{Action, ObjectKey};

/// A ledger of format 1 starts with the group's id, which is never zero.
const PREFIX: [u8; 2] = [0, FORMAT];

/// The objects of its images follow it, as a list.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredLedger {
    pub charter: Charter,
    pub roster: StoredRoster,
    pub shapes: Shapes,
    pub read: ReadPosition,
    pub channels: Vec<StoredChannel>,
}

impl StoredLedger {
    /// Writes all but the objects.
    pub fn write(&self, out: &mut Vec<u8>) {
        super::put(out, &(PREFIX, self));
    }

    /// Reads one of any format.
    pub fn read(mut bytes: &[u8]) -> Result<Self, Malformed> {
        if bytes.first() != Some(&0) {
            return v1::upgrade::snapshot(bytes);
        }
        let ledger = Self::take(&mut bytes)?;
        if bytes.is_empty() { Ok(ledger) } else { Err("bytes are left over".into()) }
    }

    /// Reads one and its objects off the front.
    pub fn take(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let [_, format]: [u8; 2] = super::take(bytes)?;
        if format != FORMAT {
            return Err(Malformed(format!(
                "it has format {format}, and this program reads {FORMAT}: upgrade it"
            )));
        }
        let (mut ledger, number) = (super::take::<Self>(bytes)?, ObjectNumber::default());
        objects::read(bytes, |space, key, saved| ledger.add(space, StoredObject { key, saved, number }))?;
        Ok(ledger)
    }

    pub fn add(&mut self, space: SpaceId, object: StoredObject) -> Result<(), Malformed> {
        let channel = self
            .channels
            .iter_mut()
            .take(crate::limits::MAX_SPACES)
            .find(|channel| channel.descriptor.id() == space);
        let image = channel.and_then(|channel| channel.image.as_mut()).ok_or("an object is of no space")?;
        image.objects.push(object);
        Ok(())
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StoredChannel {
    pub descriptor: Descriptor,
    pub streams: Vec<StoredStream>,
    /// Each with the number of its last operation.
    pub retired: RetiredWriters,
    pub clock: Timestamp,
    pub commits: StoredCommits,
    pub reissued: BTreeMap<WriterId, u64>,
    pub promised: Timestamp,
    pub stable: Timestamp,
    pub era: Era,
    pub voids: Stances,
    pub image: Option<Image>,
    /// What has happened since the image.
    pub events: Vec<StoredEvent>,
    pub event_operations: OpList,
}

/// A channel that is written with its objects.
#[derive(Debug)]
pub(crate) struct WholeChannel(pub StoredChannel);

type Row<B> = (ObjectKey, Option<(u32, B)>, OpList);

impl Serialize for WholeChannel {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let objects = self.0.image.iter().flat_map(|image| &image.objects);
        let rows = objects.map(|StoredObject { key, saved, .. }| {
            let state =
                saved.state.as_ref().map(|(version, bytes)| (*version, serde_bytes::Bytes::new(bytes)));
            (key.clone(), state, OpList(saved.operations.clone()))
        });
        (&self.0, rows.collect::<Vec<Row<_>>>()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for WholeChannel {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (mut channel, rows) = <(StoredChannel, Vec<Row<&[u8]>>)>::deserialize(deserializer)?;
        let objects = rows.into_iter().map(|(key, state, OpList(operations))| {
            let state = state.map(|(version, bytes)| (version, bytes.into()));
            StoredObject { key, saved: Saved { state, operations }, number: ObjectNumber::default() }
        });
        channel.image.iter_mut().zip([objects]).for_each(|(image, objects)| image.objects.extend(objects));
        Ok(Self(channel))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StoredStream {
    pub writer: WriterId,
    pub trimmed: u64,
    pub latest: Timestamp,
    pub committed: u64,
    pub symbols: Vec<Option<Action>>,
    pub kept: OpList,
}

/// An event, whose operation is the next in a list.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum StoredEvent {
    Delivered,
    Committed,
    Stable(Timestamp),
}

/// A machine: its criterion, its replay log and its objects.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Image {
    pub log: StoredLog,
    #[serde(skip)]
    pub objects: Vec<StoredObject>,
}

impl From<StoredLog> for Image {
    fn from(log: StoredLog) -> Self {
        Self { log, objects: Vec::new() }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct StoredLog {
    /// The criterion's state.
    #[serde(with = "serde_bytes")]
    pub criterion: Vec<u8>,
    /// Each writer's last final operation.
    pub folded: Vec<OpId>,
    pub count: u64,
    pub sequence: u64,
    pub frontier: Rank,
    pub tentative: OpList,
    pub held: OpList,
}
