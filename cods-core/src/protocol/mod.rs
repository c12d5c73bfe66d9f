//! How members reach each other, and who supplies the commit order.
//!
//! In a [`mesh`] members talk to each other, and the group's primary or its voters commit. With a [`shared_log`]
//! they all append to one log, whose order is the commit order.

mod io;
pub(crate) mod mesh;
pub(crate) mod shared_log;
mod skew;
mod spread;

pub use self::io::{Bounds, Dialled, Excerpt, Input, Output, Refusal};
pub use self::spread::Members;
pub(crate) use self::spread::{Marks, Spread};
use crate::id::WriterId;
use crate::ledger::reports::Reports;
use crate::replica::Replica;
use crate::status::Status;

/// The voters that a program asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct VoterChange {
    /// Sorted, and distinct.
    pub names: Vec<String>,
    /// It may be made without a majority.
    pub is_forced: bool,
}

/// Moves operations between members, and decides or learns their commit order.
pub(crate) trait Protocol: Send {
    fn receive(&mut self, replica: &mut Replica, input: Input<'_>, out: &mut Vec<Output>);

    /// Does what has become possible. `has_ticked` says that time has passed.
    fn poll(&mut self, replica: &mut Replica, has_ticked: bool, out: &mut Vec<Output>);

    /// A job has ended.
    fn note_work(&mut self) {}

    /// Whether no member is known to be away.
    fn hears_all(&self, _: &Replica) -> bool {
        true
    }

    /// Closes these members, once it can.
    fn evict(&mut self, members: &[WriterId]);

    /// Asks the other members what they have now. Questions are numbered upwards, and zero asks nothing.
    fn ask(&mut self, question: u64);

    /// Asks for these voters, or no longer for any.
    fn change_voters(&mut self, _: &Replica, _: Option<VoterChange>) {}

    fn has_voters(&self, _: &Replica, _names: &[String]) -> bool {
        false
    }

    /// Whether a node that is closing should stay a moment, for the commit order's sake.
    fn is_needed(&self, _: &Replica) -> bool {
        false
    }

    /// Whether a node that is closing should stay until it has stored a snapshot.
    fn owes_snapshot(&self, _: &Replica) -> bool {
        false
    }

    /// Whether the group knows that this node's join has succeeded, or has had time to learn it.
    fn is_introduced(&self, _: &Replica) -> bool {
        true
    }

    /// Tells the group that this node's join has failed.
    fn withdraw(&self, replica: &Replica, out: &mut Vec<Output>);

    fn spread(&self, replica: &Replica, marks: &Marks) -> Spread;

    /// The most that a spread can have as things stand, if there is a limit.
    fn most_copies(&self, _: &Replica) -> Option<usize> {
        None
    }

    /// Whether this node has all that these members had when it asked this question.
    fn is_caught_up(&self, replica: &Replica, question: u64, members: Members) -> bool;

    /// What cannot be reached, for the message of a wait that fails.
    fn obstacle(&self, replica: &Replica) -> Option<String>;

    /// Changes whenever the protocol gets somewhere that the ledger does not show.
    fn activity(&self) -> u64;

    /// What the members last said that they have.
    fn reports(&self) -> &Reports;

    /// Fills in connections, lag, and the protocol's own problems.
    fn describe(&self, replica: &Replica, status: &mut Status);
}
