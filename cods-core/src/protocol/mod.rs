//! How members reach each other, and who supplies the commit order.
//!
//! In a [`mesh`] members talk to each other, and the group's primary commits. With a [`hub`] they
//! append to one shared log, whose order is the commit order.

pub(crate) mod hub;
pub(crate) mod mesh;

use crate::id::{Link, OpId, SpaceId};
use crate::members::Members;
use crate::replica::Replica;
use crate::replica::journal::Write;
use crate::status::Status;

/// Something that has happened outside the node.
#[derive(Clone, Copy, Debug)]
pub enum Input<'a> {
    /// A link has come up.
    Up(Link),
    /// A link has gone.
    Down(Link),
    /// A frame has come over a link.
    Frame(Link, &'a [u8]),
    /// What has come of trying a peer's address.
    Dialled(&'a str, Dialled<'a>),
    /// The present state of the hub's log. A driver gives it a few times a second.
    Bounds(Bounds),
    /// The hub cannot be reached, for this reason.
    Unreachable(&'a str),
    /// An entry of the hub's log, with its position.
    Entry(u64, &'a [u8]),
    /// The answer to [`Output::Fetch`]: the latest snapshot, if there is one.
    Fetched(Option<&'a [u8]>),
    /// [`Output::Fetch`] has failed, for this reason.
    Unfetched(&'a str),
    /// [`Output::Archive`] has been carried out, or has failed.
    Archived,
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

/// The extent of a hub's log.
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
}

/// Something for the driver to do.
#[derive(Debug)]
pub enum Output {
    /// Try to send a frame.
    Send(Link, Vec<u8>),
    /// End a link, for this reason.
    Close(Link, String),
    /// These are now the addresses of the other members.
    Discover(Vec<String>),
    /// Store a record, sync it, and then call `Driver::written`.
    Write(Write),
    /// Try to append an entry to the hub's log.
    Append(Vec<u8>),
    /// From now on, give the entries from this position on.
    Read(u64),
    /// Give the latest snapshot.
    Fetch,
    /// Store a snapshot of the log up to this position. Only then drop the entries before it.
    Archive(u64, Vec<u8>),
}

/// The last operations of some streams.
pub(crate) type Marks = Vec<(SpaceId, OpId)>;

/// How far some operations have spread.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Spread {
    /// The other members that have them, or are sure to get them without this node.
    pub copies: usize,
    pub others: usize,
    /// They would outlive this node.
    pub is_safe: bool,
    /// Waiting may spread them further.
    pub is_moving: bool,
    /// The same, but it also counts on relays, and on connections that may yet come up.
    pub may_move: bool,
}

/// Moves operations between members, and decides or learns their commit order.
pub(crate) trait Protocol: Send {
    fn receive(&mut self, replica: &mut Replica, input: Input<'_>, out: &mut Vec<Output>);

    /// Does what has become possible. `ticked` says that time has passed.
    fn poll(&mut self, replica: &mut Replica, ticked: bool, out: &mut Vec<Output>);

    /// Whether the group knows that this node's join has succeeded, or has had time to learn it.
    fn is_introduced(&self, _: &Replica) -> bool {
        true
    }

    /// Tells the group that this node's join has failed.
    fn withdraw(&self, replica: &Replica, out: &mut Vec<Output>);

    fn spread(&self, replica: &Replica, marks: &Marks) -> Spread;

    /// Whether this node has all that these members had when it asked this
    /// [question](Replica::question).
    fn is_caught_up(&self, replica: &Replica, question: u64, members: Members) -> bool;

    /// What cannot be reached, for the message of a wait that fails.
    fn obstacle(&self, replica: &Replica) -> Option<String>;

    /// Changes whenever the protocol gets somewhere that the ledger does not show.
    fn activity(&self) -> u64;

    /// Fills in connections, lag, and the protocol's own problems.
    fn describe(&self, replica: &Replica, status: &mut Status);
}
