//! What a replica can say about itself.

use super::Replica;
use super::machine::Machine;
use super::membership::Phase;
use crate::criteria::plan::Updates;
use crate::ledger::channel::Channel;
use crate::ledger::compare::lag;
use crate::ledger::reports::Reports;
use crate::ledger::stream::Stream;
use crate::operation::order::Order;
use crate::status::{MemberStatus, Problem, ProblemKind, SpaceStatus, Status};

/// The stored name of the ready-made lock, which never changes.
const LOCK: &str = "cods::Lock";

pub(crate) fn of(replica: &Replica) -> Status {
    let (me, primary) = (replica.me(), replica.primary());
    let members = replica.roster().live_members().map(|(id, member)| MemberStatus {
        name: member.name.clone(),
        id,
        address: member.address.clone(),
        this_node: id == me,
        primary: Some(id) == primary,
        connected: id == me,
        lag: (id == me).then_some(0),
    });
    let (group, snapshots) = (replica.ledger().charter().name.clone(), replica.installs());
    let voters = replica.ledger().charter().voters();
    let mut status = Status { group, voters, members: members.collect(), snapshots, ..Status::default() };
    status.members.sort_by(|one, other| one.name.cmp(&other.name));
    match replica.phase() {
        Phase::Rejoining(reason) => {
            status.add_problem(ProblemKind::Rejoining, format!("this node is rejoining its group: {reason}"))
        }
        Phase::Stopped(error) => status.add_problem(ProblemKind::Stopped, error.to_string()),
        Phase::Joining | Phase::Resuming | Phase::Member => {}
    }
    status.problems.extend(namesakes(&status.members));
    for (space, channel) in replica.channels().iter().enumerate() {
        let machine = replica.machines().find(|(other, _)| *other == space).map(|(_, machine)| machine);
        status.spaces.push(of_space(channel, machine));
        for (kind, message) in problems_of_space(channel, machine) {
            status.add_problem(kind, format!("space `{}`: {message}", channel.name()));
        }
    }
    status
}

/// Names the paused spaces, for the message of a wait that fails.
pub(crate) fn explain_pauses(replica: &Replica) -> Option<String> {
    let paused = replica.machines().filter(|(_, machine)| machine.log().health().pause_reason().is_some());
    let names = paused.map(|(space, _)| format!("the space `{}`", replica.channels()[space].name()));
    let names = names.reduce(|first, second| format!("{first} and {second}"))?;
    Some(format!("this node has paused {names}, and its status says why"))
}

/// The members are sorted by name.
fn namesakes(members: &[MemberStatus]) -> Vec<Problem> {
    let problem = |members: &[MemberStatus]| Problem {
        kind: ProblemKind::Namesakes,
        message: format!(
            "{} members are named `{}`: let all but one `leave`, and start those anew under other names; \
             if the others no longer run, `evict` the name",
            members.len(),
            members[0].name
        ),
    };
    members
        .chunk_by(|one, next| one.name == next.name)
        .filter(|members| members.len() > 1)
        .map(problem)
        .collect()
}

fn of_space(channel: &Channel, machine: Option<&Machine>) -> SpaceStatus {
    let (log, streams) = (machine.map(Machine::log), channel.streams());
    SpaceStatus {
        name: channel.name().into(),
        objects: log.map_or(0, |log| log.object_count()),
        tentative: log.map_or(0, |log| log.tentative_count()),
        uncommitted: streams
            .iter()
            .filter(|_| channel.order() == Order::Commit)
            .map(Stream::uncommitted)
            .sum(),
        kept: streams.iter().map(Stream::kept).sum(),
        backlog_bytes: channel.backlog_bytes(),
        replayed: log.map_or(0, |log| log.replayed()),
        held_back_by: Vec::new(),
        paused_at: log.and_then(|log| log.health().paused_at()),
    }
}

fn problems_of_space(channel: &Channel, machine: Option<&Machine>) -> Vec<(ProblemKind, String)> {
    let mut problems = Vec::new();
    // Queries and failed updates leave operations, but no data.
    let has_data = channel.clock().0 > 0
        && machine
            .map(Machine::log)
            .is_none_or(|log| log.object_count() > 0 || !log.unused_kinds().is_empty());
    if has_data && !machine.is_some_and(Machine::is_used) {
        problems.push((
            ProblemKind::Unused,
            "this program has not used it since it started; its data is kept".into(),
        ));
    }
    let Some(machine) = machine else { return problems };
    let log = machine.log();
    problems
        .extend(log.health().pause_reason().map(|reason| (ProblemKind::Paused, format!("paused: {reason}"))));
    problems.extend(
        machine
            .incomplete()
            .map(|reason| (ProblemKind::Untrimmed, format!("all operations are kept, because {reason}"))),
    );
    problems.extend(log.unused_kinds().into_iter().filter(|_| machine.is_used()).map(|kind| {
        (
            ProblemKind::Unused,
            format!(
                "this program has not used the type `{kind}`; its data is kept: connect to an object of it"
            ),
        )
    }));
    problems.extend(log.problems());
    if machine.plan().updates == Updates::AtOnce && log.has_objects_of(LOCK) {
        let harm = "its updates never wait, so two nodes can each get its `Lock`, with one token: keep locks under `Linearizable`";
        problems.push((ProblemKind::WeakLock, harm.into()));
    }
    problems.extend(channel.voids().missed().iter().map(|id| {
        (
            ProblemKind::Diverged,
            format!("this node has applied operation {id}, which its group has voided: wipe this node"),
        )
    }));
    problems
}

/// Names the members for whose sake operations are kept, in the spaces that wait for members.
pub(crate) fn name_laggards(
    status: &mut Status,
    replica: &Replica,
    reports: &Reports,
    waits: impl Fn(&Channel) -> bool,
) {
    let (spaces, roster) = (status.spaces.iter_mut().zip(replica.channels()), replica.roster());
    for (space, channel) in spaces.filter(|(_, channel)| waits(channel) && channel.streams().kept_bytes() > 0)
    {
        let lags =
            |member: &_| reports.current(*member, roster).is_none_or(|report| lag(report, channel) > 0);
        space.held_back_by = replica.others().filter(lags).map(|member| roster.name_of(member)).collect();
    }
}
