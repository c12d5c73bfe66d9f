//! What a node can say about itself.

use std::fmt;

use crate::id::WriterId;
use crate::ledger::channel::Channel;
use crate::ledger::stability::Reports;
use crate::log::Halt;
use crate::plan::Order;
use crate::replica::machine::Machine;
use crate::replica::{Phase, Replica};

/// A node's view of itself and its group, at one moment.
///
/// ```
/// # let node = cods::Sim::builder().nodes(3).build().node(0);
/// let status = node.status();
/// assert_eq!(status.members.iter().filter(|member| member.connected).count(), 3);
/// assert!(status.problems.is_empty());
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The group's name.
    pub group: String,
    /// The members, this node too, by name.
    pub members: Vec<MemberStatus>,
    /// Open connections.
    pub connections: usize,
    /// The spaces that the program has opened or the node has heard of.
    pub spaces: Vec<SpaceStatus>,
    /// Snapshots that this node has taken over since it started: to join, to catch up, or as
    /// corrections.
    pub snapshots: u64,
    /// Whatever needs attention.
    pub problems: Vec<Problem>,
}

/// One member, as this node sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Its name.
    pub name: String,
    /// Its present writer id.
    pub id: WriterId,
    /// Where it listens.
    pub address: Option<String>,
    /// It supplies the commit order.
    pub primary: bool,
    /// It is this node, or this node hears from it directly. On NATS members do not.
    pub connected: bool,
    /// How many of the operations here it lacked when it last reported. Not known on NATS.
    pub lag: Option<u64>,
}

/// One space on this node.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SpaceStatus {
    /// The name of its criterion.
    pub name: String,
    /// Objects that have been updated.
    pub objects: usize,
    /// The replay log: operations that queries see and that have no final place yet.
    pub tentative: usize,
    /// Operations that wait for the commit order.
    pub uncommitted: u64,
    /// Operations that are kept because they are not stable, or a member may lack them.
    pub kept: u64,
    /// What counts against [`Limits::backlog_bytes`](crate::Limits::backlog_bytes).
    pub backlog_bytes: usize,
    /// Operations that have run again in replays since the node started.
    pub replayed: u64,
    /// The members for whose sake operations are kept.
    pub held_back_by: Vec<String>,
}

/// Something that needs attention. Each is also logged once, as a warning.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// What kind of thing it is.
    pub kind: ProblemKind,
    /// What has happened, to what, and what to do about it.
    pub message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// The kinds of [`Problem`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProblemKind {
    /// A space applies nothing more until the program is changed.
    Paused,
    /// A space works, but keeps all its operations for a newer or fuller program.
    Untrimmed,
    /// The node holds data of a space or a type that the program does not use.
    Unused,
    /// Two members ran the same updates and got different states.
    Diverged,
    /// A peer is being ignored.
    Refused,
    /// The node has to join its group again, and works alone until then.
    Rejoining,
    /// The server that carries the group cannot be reached.
    Unreachable,
    /// The node has stopped.
    Stopped,
}

impl Status {
    pub(crate) fn of(replica: &Replica) -> Self {
        let (ledger, primary) = (&replica.ledger, replica.primary());
        let members = ledger.roster.live_members().map(|(id, member)| MemberStatus {
            name: member.name.clone(),
            id,
            address: member.address.clone(),
            primary: Some(id) == primary,
            connected: id == replica.me,
            lag: (id == replica.me).then_some(0),
        });
        let mut status = Self {
            group: ledger.charter.name.clone(),
            members: members.collect(),
            snapshots: replica.installs,
            ..Self::default()
        };
        status.members.sort_by(|one, other| one.name.cmp(&other.name));
        match &replica.phase {
            Phase::Rejoining(reason) => status
                .add_problem(ProblemKind::Rejoining, format!("this node is rejoining its group: {reason}")),
            Phase::Stopped(error) => status.add_problem(ProblemKind::Stopped, error.to_string()),
            Phase::Joining | Phase::Resuming | Phase::Member => {}
        }
        for (space, channel) in ledger.channels.iter().enumerate() {
            status.add_space(channel, replica.machines.get(space).and_then(Option::as_ref));
        }
        status
    }

    fn add_space(&mut self, channel: &Channel, machine: Option<&Machine>) {
        let (name, log) = (&channel.descriptor.name, machine.map(|machine| &machine.log));
        let ordered = channel.streams.iter().filter(|_| channel.descriptor.order == Order::Commit);
        self.spaces.push(SpaceStatus {
            name: name.clone(),
            objects: log.map_or(0, |log| log.object_count()),
            tentative: log.map_or(0, |log| log.tentative_count()),
            uncommitted: ordered.map(|stream| stream.head - stream.committed).sum(),
            kept: channel.streams.iter().map(|stream| stream.head - stream.trimmed()).sum(),
            backlog_bytes: channel.backlog_bytes(),
            replayed: log.map_or(0, |log| log.replayed),
            held_back_by: Vec::new(),
        });
        let mut add = |kind, message: String| self.add_problem(kind, format!("space `{name}`: {message}"));
        if !channel.streams.is_empty() && !machine.is_some_and(|machine| machine.used) {
            add(ProblemKind::Unused, "this program has not used it; its data is kept".into());
        }
        let Some(machine) = machine else { return };
        if let Some(Halt::Paused(reason)) = machine.log.halt() {
            add(ProblemKind::Paused, format!("paused: {reason}"));
        }
        if let Some(reason) = &machine.incomplete {
            add(ProblemKind::Untrimmed, format!("all operations are kept, because {reason}"));
        }
        for kind in machine.log.unused_kinds().into_iter().filter(|_| machine.used) {
            add(
                ProblemKind::Unused,
                format!("this program has not used the type `{kind}`; its data is kept"),
            );
        }
        for (object, member) in machine.log.divergences() {
            add(
                ProblemKind::Diverged,
                format!(
                    "{object} differs from that of `{member}` after the same updates: an update is not deterministic"
                ),
            );
        }
    }

    pub(crate) fn add_problem(&mut self, kind: ProblemKind, message: String) {
        self.problems.push(Problem { kind, message });
    }

    pub(crate) fn name_laggards(
        &mut self,
        replica: &Replica,
        reports: &Reports,
        waits_for_members: impl Fn(&Channel) -> bool,
    ) {
        let roster = &replica.ledger.roster;
        for (space, channel) in self
            .spaces
            .iter_mut()
            .zip(&replica.ledger.channels)
            .filter(|(_, channel)| waits_for_members(channel))
        {
            space.held_back_by = reports
                .laggards(roster, channel, replica.me)
                .into_iter()
                .map(|member| roster.name_of(member))
                .collect();
        }
    }
}
