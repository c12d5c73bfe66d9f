//! What a node can say about itself.

use std::fmt;

use serde::Serialize;

use crate::id::{OpId, WriterId};

/// A node's view of itself and its group, at one moment. It displays as a few lines for people,
/// whose wording may change.
///
/// ```
/// # let node = cods::Sim::builder().nodes(3).build().node(0);
/// let status = node.status();
/// assert_eq!(status.members.iter().filter(|member| member.connected).count(), 3);
/// assert!(status.problems.is_empty());
/// assert!(status.to_string().contains("member `n0`: this node, primary"));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The group's name.
    pub group: String,
    /// The members, this node too, by name.
    pub members: Vec<MemberStatus>,
    /// The names of the members that decide the commit order, sorted: the primary's alone in a group
    /// that has no others, and none on NATS.
    pub voters: Vec<String>,
    /// The voter that commits now. If there should be one and is none, a problem says why.
    pub leader: Option<String>,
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

impl Status {
    fn role_of(&self, member: &MemberStatus) -> Option<&'static str> {
        match member.primary {
            true => Some(if self.voters.len() > 1 { "leader" } else { "primary" }),
            false => self.voters.contains(&member.name).then_some("voter"),
        }
    }

    pub(crate) fn add_problem(&mut self, kind: ProblemKind, message: String) {
        self.problems.push(Problem { kind, message });
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "group `{}`, {}", self.group, counted(self.connections as u64, "connection"))?;
        for member in &self.members {
            let link = match member {
                MemberStatus { this_node: true, .. } => Some("this node"),
                MemberStatus { connected: true, .. } => Some("connected"),
                // On NATS, members know nothing of each other's connections.
                MemberStatus { lag, .. } => lag.map(|_| "not connected"),
            };
            let facts = [
                link.map(Into::into),
                self.role_of(member).map(Into::into),
                member.lag.filter(|lag| *lag > 0).map(|lag| format!("lacks {}", counted(lag, "operation"))),
                member.address.as_ref().map(|address| format!("at {address}")),
                Some(format!("writer {}", member.id)),
            ];
            write!(
                f,
                "\nmember `{}`: {}",
                member.name,
                facts.into_iter().flatten().collect::<Vec<_>>().join(", ")
            )?;
        }
        for SpaceStatus { name, objects, tentative, uncommitted, kept, held_back_by, .. } in &self.spaces {
            let objects = counted(*objects as u64, "object");
            write!(
                f,
                "\nspace `{name}`: {objects}; operations: {tentative} tentative, {uncommitted} uncommitted, {kept} kept"
            )?;
            if !held_back_by.is_empty() {
                write!(f, " for `{}`", held_back_by.join("`, `"))?;
            }
        }
        self.problems.iter().try_for_each(|problem| write!(f, "\nproblem: {problem}"))
    }
}

/// One member, as this node sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Its name.
    pub name: String,
    /// Its present writer id.
    #[serde(serialize_with = "as_text")]
    pub id: WriterId,
    /// Where it listens.
    pub address: Option<String>,
    /// It is the node that gives this status.
    pub this_node: bool,
    /// It supplies the commit order, as the primary or as the voters' leader.
    pub primary: bool,
    /// It is this node, or this node hears from it directly. On NATS members do not.
    pub connected: bool,
    /// How many of the operations here it lacked when it last reported. Not known on NATS.
    pub lag: Option<u64>,
}

/// One space on this node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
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
    /// The operation at which the space is paused, for [`Space::void`](crate::Space::void).
    #[serde(serialize_with = "as_optional_text")]
    pub paused_at: Option<OpId>,
}

/// Something that needs attention. Each is also logged, when it comes and when it goes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[non_exhaustive]
pub enum ProblemKind {
    /// A space applies nothing more until the program is changed, or an operation is voided.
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
    /// The network cannot connect to a peer.
    PeerUnreachable,
    /// The program uses a space that needs the primary, and no member hears that.
    PrimaryUnreachable,
    /// The NATS servers, or the group's stream there, cannot be used.
    ServerUnreachable,
    /// Several members have one name.
    Namesakes,
    /// The node has stopped.
    Stopped,
    /// An object's state, or its type's `Default`, would not come back from a store as it is.
    Unreadable,
    /// The group has voters, and none of them leads, so nothing is committed.
    NoLeader,
    /// A voter cannot vote: it runs without the store that had its vote, it has just started and is checking
    /// that store with the others, or it is no member any more.
    VoteLost,
    /// A `Lock` is used under a criterion whose updates never wait, where it excludes nobody.
    WeakLock,
    /// A member's wall clock is seconds away from this node's.
    ClockSkew,
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn as_text<S: serde::Serializer>(id: &WriterId, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(id)
}

fn as_optional_text<S: serde::Serializer>(id: &Option<OpId>, serializer: S) -> Result<S::Ok, S::Error> {
    id.map(|id| id.to_string()).serialize(serializer)
}
