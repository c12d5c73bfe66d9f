//! Waits that are no operation: for the disk, for other members, for an outcome, for the end.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::journal::Journal;
use crate::error::{Error, Result};
use crate::format::token::Past;
use crate::host::TICK;
use crate::id::{OpId, WriterId};
use crate::ledger::channel::Channel;
use crate::protocol::{Marks, Members, Output, Protocol, Spread, VoterChange};
use crate::replica::{Phase, Replica};
use crate::sync::backup::Backup;
use crate::sync::ticket::Ticket;

/// How long a node that shuts down waits for connected members to take its last updates.
const LINGER: Duration = Duration::from_secs(2);

const DISK: &str = "the disk";
/// With about so many closed writers in a space, or a multiple, a node that shuts down waits to retire them.
const MAX_UNRETIRED: usize = 32;

/// What a goal waits for.
#[derive(Clone, Debug)]
pub(crate) enum Condition {
    Flush,
    /// They have this node's updates.
    Replicated(Members),
    /// This node has theirs.
    CaughtUp(Members),
    /// The space shows all that.
    After(usize, Arc<Past>),
    Backup(PathBuf),
    Outcome(usize, OpId),
    Void(usize, OpId),
    Evict(Vec<WriterId>),
    Voters(VoterChange),
    Leave,
    Shutdown,
}

/// The parts of an engine that goals are about.
pub(super) struct GoalParts<'a> {
    pub replica: &'a mut Replica,
    pub protocol: &'a mut dyn Protocol,
    pub journal: Option<&'a mut Journal>,
}

struct Goal {
    condition: Condition,
    ticket: Arc<Ticket>,
    since: Duration,
    deadline: Duration,
    /// From when its deadline first counted.
    added: Duration,
    /// For each space, how many held-back updates must have been issued or aborted.
    held: Vec<(usize, u64)>,
    write: Option<u64>,
    /// For each space, the hold that late updates were in when all that it waits for had come.
    holds: Option<Vec<(usize, u64)>>,
    /// The number of its question to the other members, or zero.
    question: u64,
    /// This node's last operations, and its id when they were noted.
    marks: Option<(WriterId, Marks)>,
    /// It is reached when the node has stopped and let go of its store.
    is_ending: bool,
}

#[derive(Default)]
pub(super) struct Goals {
    goals: Vec<Goal>,
    questions: u64,
    /// The driver has finished.
    is_over: bool,
}

impl Goals {
    pub fn add(
        &mut self,
        replica: &mut Replica,
        protocol: &mut dyn Protocol,
        condition: Condition,
        patience: Duration,
    ) -> Result<Arc<Ticket>> {
        let ticket = Ticket::new(replica.clock());
        match (&condition, replica.check_running()) {
            (Condition::Shutdown, Err(Error::Stopped)) if self.is_over => {
                ticket.resolve(Ok(Box::new(())));
                return Ok(ticket);
            }
            (Condition::Shutdown, Err(_)) if !self.is_over => {}
            (_, running) => running.and_then(|()| replica.limits().check_waiting(self.goals.len() + 1))?,
        }
        let mut question = 0;
        match &condition {
            // Such a node has written nothing, and has nothing to write.
            Condition::Shutdown if matches!(replica.phase(), Phase::Joining | Phase::Resuming) => {
                replica.stop(Error::Stopped)
            }
            Condition::Leave | Condition::Shutdown => replica.membership_mut().begin_closing(),
            Condition::Evict(members) => protocol.evict(members),
            Condition::CaughtUp(_) => {
                self.questions += 1;
                question = self.questions;
                protocol.ask(question);
            }
            _ => {}
        }
        let added = replica.clock().start_of_wait();
        self.goals.push(Goal {
            question,
            is_ending: replica.is_stopped(),
            condition,
            ticket: ticket.clone(),
            since: replica.now(),
            deadline: added.saturating_add(patience),
            added,
            held: replica.machines().map(|(space, machine)| (space, machine.held_updates().0)).collect(),
            write: None,
            holds: None,
            marks: None,
        });
        Ok(ticket)
    }

    pub fn is_empty(&self) -> bool {
        self.goals.is_empty()
    }

    /// The node has not run for so long until `now`, which is not to count against those who waited then.
    pub fn postpone(&mut self, time: Duration, now: Duration) {
        for goal in &mut self.goals {
            let waited = time.min((now + TICK).saturating_sub(goal.added));
            (goal.since, goal.deadline) = (goal.since + time, goal.deadline.saturating_add(waited));
        }
    }

    pub fn pursue(&mut self, parts: &mut GoalParts<'_>, out: &mut Vec<Output>) {
        self.goals.retain_mut(|goal| {
            let result = match (parts.replica.check_running(), goal.is_ending) {
                (Err(_), true) => return true,
                (Err(error), false) => Err(error),
                (Ok(()), _) => match goal.advance(parts) {
                    Ok(()) if goal.is_ending => return true,
                    Ok(()) if let Condition::Backup(path) = &goal.condition => {
                        out.push(Output::Backup(Backup::new(path.clone(), goal.ticket.clone())));
                        return false;
                    }
                    Ok(()) => goal.result(parts.replica),
                    Err(_) if parts.replica.now() < goal.deadline => return true,
                    Err(awaited) => Err(goal.give_up(parts, awaited)),
                },
            };
            goal.ticket.resolve(result.map(|()| Box::new(()) as _));
            false
        });
        parts.protocol.ask(self.goals.iter().map(|goal| goal.question).max().unwrap_or(0));
        let change = |goal: &Goal| {
            if let Condition::Voters(change) = &goal.condition { Some(change.clone()) } else { None }
        };
        parts.protocol.change_voters(parts.replica, self.goals.iter().find_map(change));
    }

    /// Ends all waits, once the driver has let go of the store and the network.
    pub fn finish(&mut self, error: &Error) {
        self.is_over = true;
        for goal in self.goals.drain(..) {
            let is_reached = goal.is_ending && *error == Error::Stopped;
            goal.ticket.resolve(if is_reached { Ok(Box::new(())) } else { Err(error.clone()) });
        }
    }
}

/// The operations that the members are agreeing to void.
fn undecided(channel: &Channel) -> impl Iterator<Item = OpId> {
    channel.voids().withheld().filter(|(_, is_void)| !is_void).map(|(id, _)| id)
}

/// An error says what is still awaited.
type Progress = Result<(), &'static str>;

fn require(is_met: bool, awaited: &'static str) -> Progress {
    if is_met { Ok(()) } else { Err(awaited) }
}

impl Goal {
    fn advance(&mut self, parts: &mut GoalParts<'_>) -> Progress {
        let replica = &*parts.replica;
        match self.condition.clone() {
            Condition::Outcome(space, id) => {
                let channel = &replica.channels()[space];
                let is_final = channel.is_final(id) && undecided(channel).all(|held| held != id);
                require(is_final || channel.voids().is_void(id), "it has no final place yet")?;
                self.outwait_holds(replica)
            }
            Condition::Void(space, id) => {
                let is_decided = undecided(&replica.channels()[space]).all(|held| held != id);
                require(is_decided, "every member to agree to void the operation")?;
                self.flush(parts)
            }
            Condition::CaughtUp(members) => {
                let has_all = replica.is_member()
                    && parts.protocol.is_caught_up(replica, self.question, members)
                    && replica.channels().iter().flat_map(undecided).next().is_none();
                require(has_all || self.holds.is_some(), "the updates of other members")?;
                self.outwait_holds(replica)
            }
            Condition::After(space, past) => {
                require(replica.has_past(space, &past), "the updates that the token stands for")?;
                let is_over =
                    replica.shows_past(space, &past) || replica.check_space_unpaused(space).is_err();
                if is_over { Ok(()) } else { self.outwait_holds(replica) }
            }
            Condition::Flush | Condition::Backup(_) => self.flush(parts),
            Condition::Voters(change) => {
                let awaited = match change.is_forced {
                    true => {
                        "the recovery, for which all the new voters must be running: name only those that are"
                    }
                    false => "the change of voters, for which there must be a leader that hears the new ones",
                };
                require(parts.protocol.has_voters(replica, &change.names), awaited)?;
                self.flush(parts)
            }
            Condition::Evict(members) => {
                require(
                    !members.iter().any(|member| replica.roster().is_live(*member)),
                    "the eviction to be accepted",
                )?;
                self.flush(parts)
            }
            Condition::Replicated(members) => {
                let spread = self.spread(parts)?;
                let is_met = match members {
                    Members::All => spread.copies >= spread.others,
                    Members::AtLeast(count) => spread.copies >= count,
                    Members::Reachable => !spread.may_move,
                };
                require(replica.is_member() && is_met, "other members to have this node's updates")
            }
            Condition::Leave if self.is_ending => Err("a member to confirm that this node has left"),
            Condition::Leave => {
                let spread = self.spread(parts)?;
                let is_safe = replica.is_member() && (spread.is_safe || spread.others == 0);
                require(is_safe, "a member to take this node's last updates")?;
                require(
                    !parts.protocol.is_needed(replica) || self.has_lingered(replica),
                    "another voter to take over",
                )?;
                self.outwait_snapshot(parts)?;
                parts.protocol.evict(&[replica.me()]);
                self.is_ending = true;
                Ok(())
            }
            Condition::Shutdown => self.shut_down(parts),
        }
    }

    /// Waits until the late updates that are held now have gone in.
    fn outwait_holds(&mut self, replica: &Replica) -> Progress {
        let holds = || replica.machines().filter_map(|(space, machine)| Some((space, machine.hold()?)));
        let awaited = self.holds.get_or_insert_with(|| holds().collect());
        require(holds().all(|hold| !awaited.contains(&hold)), "late updates to be applied")
    }

    fn shut_down(&mut self, parts: &mut GoalParts<'_>) -> Progress {
        self.outwait_snapshot(parts)?;
        // A program that only ever runs for a moment would never see its earlier writers retired.
        let unretired = parts.replica.unretired();
        let retires = unretired >= MAX_UNRETIRED
            && unretired % MAX_UNRETIRED < 2
            && parts.protocol.hears_all(parts.replica);
        require(
            !retires || self.write.is_some() || self.has_lingered(parts.replica),
            "earlier writers to be retired",
        )?;
        parts.journal.iter_mut().filter(|_| self.write.is_none()).for_each(|journal| journal.compact());
        let is_moving = self.spread(parts)?.is_moving || parts.protocol.is_needed(parts.replica);
        require(!is_moving || self.has_lingered(parts.replica), "members to take this node's last updates")?;
        require(parts.journal.as_ref().is_none_or(|journal| journal.is_compact()), DISK)?;
        parts.replica.stop(Error::Stopped);
        self.is_ending = true;
        Ok(())
    }

    fn has_lingered(&self, replica: &Replica) -> bool {
        replica.now() >= (self.since + LINGER).min(self.deadline)
    }

    /// A group whose programs all run for a moment would never have its shared log cut.
    fn outwait_snapshot(&self, GoalParts { replica, protocol, .. }: &GoalParts<'_>) -> Progress {
        let has_time = replica.now() < self.since + self.deadline.saturating_sub(self.since) / 2;
        require(!(has_time && protocol.owes_snapshot(replica)), "a snapshot to be stored")
    }

    /// For a goal whose wait is over.
    fn result(&self, replica: &mut Replica) -> Result<()> {
        let is_void = |space: usize, id| replica.channels()[space].voids().is_void(id);
        match self.condition {
            Condition::CaughtUp(_) => {
                (0..replica.channels().len()).try_for_each(|space| replica.check_readable(space))
            }
            Condition::After(space, _) => replica.check_readable(space),
            Condition::Outcome(space, id) if is_void(space, id) => Err(Error::voided(id)),
            Condition::Void(space, id) if !is_void(space, id) => Err(Error::refused(format!(
                "operation {id} cannot be voided: a member has applied it; `retry` it here, or wipe this node"
            ))),
            _ => Ok(()),
        }
    }

    fn flush(&mut self, GoalParts { replica, journal, .. }: &GoalParts<'_>) -> Progress {
        let is_held = |(space, machine): (usize, &crate::replica::Machine)| {
            self.held.iter().any(|held| held.0 == space && machine.held_updates().1 < held.1)
        };
        let is_released = matches!(self.condition, Condition::Shutdown) || !replica.machines().any(is_held);
        require(is_released, "earlier updates to be issued or aborted")?;
        let Some(journal) = journal else { return Ok(()) };
        require(*self.write.get_or_insert_with(|| journal.covering(replica)) <= journal.durable(), DISK)
    }

    /// How far this node's earlier updates have got, once they are on its own disk.
    fn spread(&mut self, parts: &GoalParts<'_>) -> Result<Spread, &'static str> {
        self.flush(parts)?;
        let (replica, lineage) = (&*parts.replica, &parts.replica.membership().identity().lineage);
        // After a rejoin, the same updates have other places.
        self.marks.take_if(|(writer, _)| *writer != replica.me());
        let own = || Marks::of(replica.channels(), |stream| lineage.contains(&stream.writer()));
        Ok(parts.protocol.spread(replica, &self.marks.get_or_insert_with(|| (replica.me(), own())).1))
    }

    fn give_up(&self, GoalParts { replica, protocol, .. }: &mut GoalParts<'_>, awaited: &str) -> Error {
        let awaited = if awaited == DISK { awaited.into() } else { replica.clock().explain(awaited) };
        match self.condition {
            Condition::CaughtUp(_) if let Err(paused) = replica.check_unpaused() => return paused,
            Condition::Outcome(_, id) => return Error::Unknown { id, reason: awaited },
            Condition::Leave if !self.is_ending => replica.membership_mut().cancel_closing(),
            Condition::Leave | Condition::Shutdown => replica.stop(Error::Stopped),
            Condition::Replicated(Members::AtLeast(count)) | Condition::CaughtUp(Members::AtLeast(count))
                if let Some(others) = protocol.most_copies(replica).filter(|others| count > *others) =>
            {
                return Error::timed_out(format!("{awaited}: it takes {count}, and the group has {others}"));
            }
            _ => {}
        }
        Error::timed_out(awaited)
    }
}
