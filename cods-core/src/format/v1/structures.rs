//! The structures of format 1, in postcard. **Never change them.**
//!
//! Messages of the mesh are not here, since they were never stored.

use std::collections::BTreeMap;

use serde::Deserialize;

/// Big-endian.
pub type WriterId = [u8; 8];
pub type SpaceId = [u8; 4];
pub type Timestamp = u64;
/// A writer and a number.
pub type OpId = (WriterId, u64);
/// A type's name and the object's.
pub type ObjectKey = (String, String);
/// Departures, and the leader.
pub type Era = (u64, WriterId);
/// A count of commits, and the primary of the last.
pub type Point = (u64, WriterId);
/// A writer, and a count of its operations.
pub type Run = (WriterId, u64);
pub type Roster = BTreeMap<WriterId, Member>;
pub type Shapes<'a> = BTreeMap<String, Shape<'a>>;
/// By sender: a message's number, how many of its pieces have come, and their bytes.
pub type Partials<'a> = BTreeMap<WriterId, (u64, u64, &'a [u8])>;

#[derive(Deserialize)]
pub enum Action {
    Method { object: ObjectKey, version: u32, method: String },
    Transaction(String),
    Batch,
    Barrier,
}

#[derive(Deserialize)]
pub struct Extras {
    pub after: Vec<OpId>,
    pub time: Option<u64>,
    pub origin: Option<OpId>,
}

/// The payload of a batch.
pub type Parts<'a> = Vec<(Action, &'a [u8])>;

#[derive(Deserialize)]
pub struct Row<'a> {
    pub place: OpId,
    pub timestamp: Timestamp,
    /// An index into the list's actions.
    pub action: usize,
    /// Its number, and whether this operation defines it.
    pub symbol: (u8, bool),
    pub extras: Option<Extras>,
    pub payload: &'a [u8],
}

#[derive(Deserialize)]
pub struct OpList<'a> {
    pub actions: Vec<Action>,
    #[serde(borrow)]
    pub rows: Vec<Row<'a>>,
}

#[derive(Deserialize)]
pub enum Order {
    Local,
    Arrival,
    Timestamp,
    Corrected,
    Commit,
}

/// A space's name and order.
pub type Descriptor = (String, Order);

#[derive(Deserialize)]
pub struct Member {
    pub live: bool,
    pub born: Vec<(SpaceId, Timestamp)>,
    pub parent: Option<WriterId>,
    pub generation: u64,
    pub name: String,
    pub address: Option<String>,
}

#[derive(Deserialize)]
pub struct Shape<'a> {
    pub version: u32,
    pub _digest: u64,
    #[serde(borrow)]
    pub initial: Option<&'a [u8]>,
}

#[derive(Deserialize)]
pub struct Object<'a> {
    pub key: ObjectKey,
    /// Its type's version, and its bytes.
    #[serde(borrow)]
    pub state: Option<(u32, &'a [u8])>,
    pub operations: OpList<'a>,
}

#[derive(Deserialize)]
pub struct Image<'a> {
    pub criterion: &'a [u8],
    pub folded: Vec<OpId>,
    pub count: u64,
    pub sequence: u64,
    pub frontier: (Timestamp, WriterId),
    pub objects: Vec<Object<'a>>,
    pub tentative: OpList<'a>,
    pub held: OpList<'a>,
}

#[derive(Deserialize)]
pub struct Stream<'a> {
    pub writer: WriterId,
    pub trimmed: u64,
    pub latest: Timestamp,
    pub committed: u64,
    pub symbols: Vec<Option<Action>>,
    #[serde(borrow)]
    pub kept: OpList<'a>,
}

#[derive(Deserialize)]
pub enum Event {
    Delivered,
    Committed,
    Stable(Timestamp),
}

#[derive(Deserialize)]
pub struct Channel<'a> {
    pub descriptor: Descriptor,
    #[serde(borrow)]
    pub streams: Vec<Stream<'a>>,
    pub clock: Timestamp,
    pub terms: Vec<Point>,
    /// Each with the count at its end.
    pub runs: Vec<(Run, u64)>,
    pub reissued: BTreeMap<WriterId, u64>,
    pub promised: Timestamp,
    pub stable: Timestamp,
    pub era: Era,
    pub image: Option<&'a [u8]>,
    pub events: Vec<Event>,
    pub event_operations: OpList<'a>,
}

/// A snapshot, and the second part of a checkpoint.
#[derive(Deserialize)]
pub struct Ledger<'a> {
    pub id: u64,
    pub name: String,
    pub primary: Option<String>,
    pub roster: Roster,
    #[serde(borrow)]
    pub shapes: Shapes<'a>,
    pub position: u64,
    pub last_entry: u64,
    pub partials: Partials<'a>,
    pub channels: Vec<Channel<'a>>,
}

/// The first part of a checkpoint.
#[derive(Deserialize)]
pub struct Identity {
    pub name: String,
    pub lineage: Vec<WriterId>,
    pub attempts: Vec<WriterId>,
    pub generation: u64,
    pub was_primary: bool,
}

#[derive(Deserialize)]
pub struct Changes<'a> {
    #[serde(borrow)]
    pub operations: OpList<'a>,
    /// Each with its primary.
    pub commits: Vec<(Run, WriterId)>,
    pub promised: Option<Timestamp>,
}

/// A record after the checkpoint.
#[derive(Deserialize)]
pub struct Batch<'a> {
    #[serde(borrow)]
    pub group: Option<(Identity, Roster, Shapes<'a>)>,
    pub position: u64,
    pub last_entry: u64,
    pub partials: Option<Partials<'a>>,
    pub spaces: Vec<(Descriptor, Changes<'a>)>,
}

#[derive(Deserialize)]
pub struct SpaceReport {
    pub descriptor: Descriptor,
    pub clock: Timestamp,
    pub floor: Timestamp,
    /// A writer, its head, and how many operations are kept.
    pub holdings: Vec<(WriterId, u64, u64)>,
    pub commits: Option<(Point, u64)>,
    pub era: Option<Era>,
}

#[derive(Deserialize)]
pub struct Report {
    pub writer: WriterId,
    pub round: u64,
    pub roster: [u8; 8],
    pub deaf_to: Vec<WriterId>,
    pub spaces: Vec<(SpaceId, SpaceReport)>,
}

/// The body of an entry on NATS that is no run.
#[derive(Deserialize)]
pub enum Message<'a> {
    Join { member: Member, replaces_namesakes: bool, abandoned: Vec<WriterId> },
    Close(Vec<WriterId>),
    Report(Report),
    Shapes(#[serde(borrow)] Shapes<'a>),
    Digests { _space: SpaceId, _sequence: u64, _states: BTreeMap<u64, u64> },
    Correction(&'a [u8]),
    Piece { message: u64, index: u64, is_last: bool, bytes: &'a [u8] },
    Question(u64),
}

/// An operation in a run.
pub struct RunItem<'a> {
    pub symbol: u8,
    /// From the timestamp before.
    pub gap: u64,
    pub definition: Option<Action>,
    pub extras: Option<Extras>,
    pub payload: &'a [u8],
}

/// A frame, without its checksum. On NATS a run names its space in full, and is never relayed.
pub enum Entry<'a> {
    Run { space: Descriptor, first: u64, clock: Timestamp, items: Vec<RunItem<'a>> },
    Message(Message<'a>),
}

fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> postcard::Result<T> {
    postcard::take_from_bytes(bytes).map(|(value, rest)| {
        *bytes = rest;
        value
    })
}

impl<'a> Entry<'a> {
    /// Gives the sender too.
    pub fn read(mut bytes: &'a [u8]) -> postcard::Result<(WriterId, Self)> {
        let bytes = &mut bytes;
        let (kind, sender): (u8, WriterId) = take(bytes)?;
        let (space, first, clock) = match kind {
            0x12 => take(bytes)?,
            0x14 => return Ok((sender, Self::Message(take(bytes)?))),
            _ => return Err(postcard::Error::DeserializeBadEnum),
        };
        let mut items = Vec::new();
        while let Some(head) = bytes.split_off_first() {
            let symbol = if head & 0x3f == 0x3f { take(bytes)? } else { head & 0x3f };
            let gap = if head & 0x80 == 0 { 1 } else { take(bytes)? };
            let (definition, extras) = if head & 0x40 == 0 { (None, None) } else { take(bytes)? };
            items.push(RunItem { symbol, gap, definition, extras, payload: take(bytes)? });
        }
        Ok((sender, Self::Run { space, first, clock, items }))
    }
}
