//! Filling in a status.

use super::machine::Machine;
use super::{Phase, Replica};
use crate::ledger::channel::Channel;
use crate::ledger::stability::Reports;
use crate::log::Halt;
use crate::plan::Order;
use crate::status::{MemberStatus, Problem, ProblemKind, SpaceStatus, Status};

impl Status {
    pub(crate) fn of(replica: &Replica) -> Self {
        let (ledger, primary) = (&replica.ledger, replica.primary());
        let members = ledger.roster.live_members().map(|(id, member)| MemberStatus {
            name: member.name.clone(),
            id,
            address: member.address.clone(),
            this_node: id == replica.me,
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
        status.add_namesakes();
        for (space, channel) in ledger.channels.iter().enumerate() {
            status.add_space(channel, replica.machines.get(space).and_then(Option::as_ref));
        }
        status
    }

    /// The members are sorted by name.
    fn add_namesakes(&mut self) {
        let shared =
            self.members.chunk_by(|one, next| one.name == next.name).filter(|members| members.len() > 1);
        self.problems.extend(shared.map(|members| Problem {
            kind: ProblemKind::Namesakes,
            message: format!(
                "{} members are named `{}`: let all but one `leave`, and start those anew under other names",
                members.len(),
                members[0].name
            ),
        }));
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
            paused_at: log.and_then(|log| if let Halt::Paused { at, .. } = log.halt()? { *at } else { None }),
        });
        let mut add = |kind, message: String| self.add_problem(kind, format!("space `{name}`: {message}"));
        // Queries and failed updates leave operations, but no data.
        let has_data = !channel.streams.is_empty()
            && log.is_none_or(|log| log.object_count() > 0 || !log.unused_kinds().is_empty());
        if has_data && !machine.is_some_and(|machine| machine.used) {
            add(ProblemKind::Unused, "this program has not used it; its data is kept".into());
        }
        let Some(machine) = machine else { return };
        if let Some(Halt::Paused { reason, .. }) = machine.log.halt() {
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
        machine.log.unreadable().for_each(|message| add(ProblemKind::Unreadable, message));
        for (object, (member, cause)) in machine.log.divergences() {
            let cause = cause.explanation();
            add(
                ProblemKind::Diverged,
                format!("{object} differs from that of `{member}` after the same updates: {cause}"),
            );
        }
        for id in channel.voids().missed() {
            let message =
                format!("this node has applied operation {id}, which its group has voided: wipe this node");
            add(ProblemKind::Diverged, message);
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
