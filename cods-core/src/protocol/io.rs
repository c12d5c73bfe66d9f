//! What a driver tells a node, and what the node asks of it.

use std::sync::Arc;

use crate::format::frame;
use crate::format::message::{Chunk, Message};
use crate::format::record::Write;
use crate::host::files::Spool;
use crate::id::Link;
use crate::id::WriterId;
use crate::sync::backup::Backup;
use crate::sync::job::Job;

/// Something that has happened outside the node.
#[derive(Clone, Copy, Debug)]
pub enum Input<'a> {
    /// A link has come up.
    Up(Link),
    /// A link has gone.
    Down(Link),
    /// A frame has come over a link.
    Frame(Link, &'a [u8]),
    /// A part of a frame has come over a link, and the rest is slow to follow.
    Receiving(Link),
    /// What has come of trying a peer's address.
    Dialled(&'a str, Dialled<'a>),
    /// The present state of the shared log. A driver gives it a few times a second.
    Bounds(Bounds),
    /// The shared log cannot be reached, for this reason.
    Unreachable(&'a str),
    /// An entry of the shared log, with its position.
    Entry(u64, &'a [u8]),
    /// The answer to [`Output::Fetch`]: the latest snapshot, if there is one.
    Fetched(Option<&'a [u8]>),
    /// [`Output::Fetch`] has failed, for this reason.
    Unfetched(&'a str),
    /// [`Output::StoreSnapshot`] has been carried out, or has failed.
    SnapshotStored(bool),
    /// What the shared log refuses although it can be reached. It holds until the next such input.
    Refusal(Option<Refusal<'a>>),
}

/// Something that the shared log's servers will not do.
#[derive(Clone, Copy, Debug)]
pub struct Refusal<'a> {
    /// In their words.
    pub reason: &'a str,
    /// Whether it keeps entries from being appended or read.
    pub is_blocking: bool,
}

/// What has come of trying an address.
#[derive(Clone, Copy, Debug)]
pub enum Dialled<'a> {
    /// It works, or is no longer tried.
    Reachable,
    /// Nobody answers, for this reason.
    Unreachable(&'a str),
    /// The two ends do not accept each other, for this reason.
    Refused(&'a str),
}

/// The extent of a shared log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// Drawn when the log was created, and never zero.
    pub id: u64,
    /// The position of its first entry, or of the next if it is empty. Positions start at 1.
    pub first: u64,
    /// The position of the last entry ever appended.
    pub last: u64,
    /// Its size.
    pub bytes: u64,
    /// The largest entry that it takes.
    pub max_entry: usize,
    /// The most that it and its snapshots can take together.
    pub room: u64,
    /// The size of its latest snapshot.
    pub snapshot_bytes: u64,
    /// The driver holds appends back until there is room, so none is to be added or repeated.
    pub is_backed_up: bool,
    /// Large appends are still on their way, so none is to be taken for lost.
    pub is_sending: bool,
}

/// Something for the driver to do.
#[derive(Debug)]
pub enum Output {
    /// Try to send a frame.
    Send(Link, Vec<u8>),
    /// The same, for a frame that has yet to be read from a file.
    SendChunk(Link, Excerpt),
    /// Run this on any thread, and then call `Driver::worked`.
    Work(Job),
    /// End a link, for this reason.
    Close(Link, String),
    /// These are now the addresses of the other members.
    Discover(Vec<String>),
    /// This node has become the voters' leader.
    Elected {
        /// The epoch and the term, of which each has one leader.
        term: (u64, u64),
        /// Its voter id.
        voter: u64,
    },
    /// Store a record, sync it, and then call `Driver::written`.
    Write(Write),
    /// Copy the store, between two writes.
    Backup(Backup),
    /// Try to append an entry to the shared log.
    Append(Vec<u8>),
    /// From now on, give the entries from this position on.
    Read(u64),
    /// Give the latest snapshot.
    Fetch,
    /// Store a snapshot of the log up to the entry with this position and hash. Only then drop the
    /// entries before it.
    StoreSnapshot((u64, u64), Spool),
}

/// One chunk of a snapshot.
#[derive(Debug)]
pub struct Excerpt {
    pub(super) snapshot: Arc<Spool>,
    pub(super) sender: WriterId,
    pub(super) request: u64,
    pub(super) index: u64,
}

impl Excerpt {
    pub(super) const BYTES: usize = 256 << 10;

    /// Its frame. One that cannot be read is logged, and counts as lost.
    pub fn into_frame(self) -> Option<Vec<u8>> {
        let Self { snapshot, sender, request, index } = self;
        let bytes = snapshot.read(index * Self::BYTES as u64, Self::BYTES);
        let bytes = bytes.inspect_err(|cause| tracing::warn!("cannot read a snapshot back: {cause}")).ok()?;
        let of = snapshot.size().div_ceil(Self::BYTES as u64);
        Some(frame::message(sender, &Message::Chunk(Chunk { request, of, index, bytes: &bytes })))
    }
}
