//! Waits that are no operation: for the disk, for other members, for an outcome, for the end.

use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::id::{OpId, WriterId};
use crate::members::Members;
use crate::protocol::{Marks, Protocol};
use crate::replica::journal::Journal;
use crate::replica::{Phase, Replica};
use crate::ticket::Ticket;

/// How long a node that shuts down waits for connected members to take its last updates.
const LINGER: Duration = Duration::from_secs(2);

const DISK: &str = "the disk";

#[derive(Clone, Debug)]
pub(crate) enum Aim {
    Flush,
    /// They have this node's updates.
    Replicated(Members),
    /// This node has theirs.
    CaughtUp(Members),
    Outcome(usize, OpId),
    Void(usize, OpId),
    Evict(Vec<WriterId>),
    Leave,
    Shutdown,
}

struct Goal {
    aim: Aim,
    ticket: Arc<Ticket>,
    since: Duration,
    deadline: Duration,
    /// For each space, how many held-back updates must have been issued or aborted.
    held: Vec<u64>,
    write: Option<u64>,
    /// The number of its question to the other members, or zero.
    question: u64,
    /// This node's last operations, and its id when they were noted.
    marks: Option<(WriterId, Marks)>,
    /// It is reached when the node has stopped and let go of its store.
    is_ending: bool,
}

#[derive(Default)]
pub(crate) struct Goals {
    goals: Vec<Goal>,
    questions: u64,
    /// The driver has finished.
    is_over: bool,
}

impl Goals {
    pub fn add(&mut self, replica: &mut Replica, aim: Aim, patience: Duration) -> Result<Arc<Ticket>> {
        let ticket = Ticket::new(&replica.clock);
        match (&aim, replica.check_running()) {
            (Aim::Shutdown, Err(Error::Stopped)) if self.is_over => {
                ticket.resolve(Ok(Box::new(())));
                return Ok(ticket);
            }
            (Aim::Shutdown, Err(_)) if !self.is_over => {}
            (_, running) => running.and_then(|()| replica.limits.check_waiting(self.goals.len() + 1))?,
        }
        // Such a node has written nothing, and has nothing to write.
        if matches!((&aim, &replica.phase), (Aim::Shutdown, Phase::Joining | Phase::Resuming)) {
            replica.stop(Error::Stopped);
        }
        replica.closing |= matches!(aim, Aim::Leave | Aim::Shutdown);
        if let Aim::Evict(members) = &aim {
            replica.evictions.extend(members);
        }
        let asks = matches!(aim, Aim::CaughtUp(_));
        if asks {
            self.questions += 1;
            replica.question = self.questions;
        }
        self.goals.push(Goal {
            question: if asks { self.questions } else { 0 },
            is_ending: replica.check_running().is_err(),
            aim,
            ticket: ticket.clone(),
            since: replica.now,
            deadline: replica.deadline(patience),
            held: replica
                .machines
                .iter()
                .map(|machine| machine.as_ref().map_or(0, |machine| machine.held_updates().0))
                .collect(),
            write: None,
            marks: None,
        });
        Ok(ticket)
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.goals.is_empty()
    }

    pub(super) fn pursue(
        &mut self,
        replica: &mut Replica,
        protocol: &dyn Protocol,
        mut journal: Option<&mut Journal>,
    ) {
        self.goals.retain_mut(|goal| {
            let result = match (replica.check_running(), goal.is_ending) {
                (Err(_), true) => return true,
                (Err(error), false) => Err(error),
                (Ok(()), _) => match goal.advance(replica, protocol, journal.as_deref_mut()) {
                    Ok(()) if goal.is_ending => return true,
                    Ok(()) => goal.result(replica),
                    Err(_) if replica.now < goal.deadline => return true,
                    Err(awaited) => Err(goal.give_up(replica, awaited)),
                },
            };
            goal.ticket.resolve(result.map(|()| Box::new(()) as _));
            false
        });
        replica.question = self.goals.iter().map(|goal| goal.question).max().unwrap_or(0);
    }

    /// Ends all waits, once the driver has let go of the store and the network.
    pub fn finish(&mut self, error: &Error) {
        self.is_over = true;
        for goal in self.goals.drain(..) {
            goal.ticket.resolve(if goal.is_ending && *error == Error::Stopped {
                Ok(Box::new(()))
            } else {
                Err(error.clone())
            });
        }
    }
}

impl Goal {
    /// An error says what is still awaited.
    fn advance(
        &mut self,
        replica: &mut Replica,
        protocol: &dyn Protocol,
        journal: Option<&mut Journal>,
    ) -> Result<(), &'static str> {
        let require = |is_met: bool, awaited| if is_met { Ok(()) } else { Err(awaited) };
        match self.aim.clone() {
            Aim::Outcome(space, id) => {
                let channel = &replica.ledger.channels[space];
                let is_held = channel.voids().withheld().any(|withheld| withheld == (id, false));
                require(
                    channel.is_final(id) && !is_held || channel.voids().is_void(id),
                    "it has no final place yet",
                )
            }
            Aim::Void(space, id) => {
                let voids = replica.ledger.channels[space].voids();
                let is_open = voids.withheld().any(|withheld| withheld == (id, false));
                require(!is_open, "every member to agree to void the operation")?;
                self.flush(replica, journal)
            }
            Aim::CaughtUp(members) => require(
                replica.is_member()
                    && protocol.is_caught_up(replica, self.question, members)
                    && !replica.is_voiding(),
                "the updates of other members",
            ),
            Aim::Flush => self.flush(replica, journal),
            Aim::Evict(members) => {
                require(
                    !members.iter().any(|member| replica.ledger.roster.is_live(*member)),
                    "the eviction to be accepted",
                )?;
                self.flush(replica, journal)
            }
            Aim::Replicated(members) => {
                self.flush(replica, journal)?;
                let spread = protocol.spread(replica, self.marks(replica));
                let is_met = match members {
                    Members::All => spread.copies >= spread.others,
                    Members::AtLeast(count) => spread.copies >= count,
                    Members::Reachable => !spread.may_move,
                };
                require(replica.is_member() && is_met, "other members to have this node's updates")
            }
            Aim::Leave if self.is_ending => Err("a member to confirm that this node has left"),
            Aim::Leave => {
                self.flush(replica, journal)?;
                let spread = protocol.spread(replica, self.marks(replica));
                require(
                    replica.is_member() && (spread.is_safe || spread.others == 0),
                    "a member to take this node's last updates",
                )?;
                replica.evictions.push(replica.me);
                self.is_ending = true;
                Ok(())
            }
            Aim::Shutdown => {
                let mut journal = journal;
                if self.write.is_none() {
                    journal.iter_mut().for_each(|journal| journal.compact());
                }
                self.flush(replica, journal)?;
                let is_moving = protocol.spread(replica, self.marks(replica)).is_moving;
                require(
                    !is_moving || replica.now >= (self.since + LINGER).min(self.deadline),
                    "members to take this node's last updates",
                )?;
                replica.stop(Error::Stopped);
                self.is_ending = true;
                Ok(())
            }
        }
    }

    /// For a goal whose wait is over.
    fn result(&self, replica: &Replica) -> Result<()> {
        let is_void = |space: usize, id| replica.ledger.channels[space].voids().is_void(id);
        match self.aim {
            Aim::CaughtUp(_) => replica.check_unpaused(),
            Aim::Outcome(space, id) if is_void(space, id) => Err(Error::voided(id)),
            Aim::Void(space, id) if !is_void(space, id) => Err(Error::refused(format!(
                "operation {id} cannot be voided: a member has applied it; `retry` it here, or wipe this node"
            ))),
            _ => Ok(()),
        }
    }

    fn flush(&mut self, replica: &Replica, journal: Option<&mut Journal>) -> Result<(), &'static str> {
        let released = replica
            .machines
            .iter()
            .map(|machine| machine.as_ref().map_or(0, |machine| machine.held_updates().1));
        if released.zip(&self.held).any(|(released, held)| released < *held)
            && !matches!(self.aim, Aim::Shutdown)
        {
            return Err("earlier updates to be issued or aborted");
        }
        let Some(journal) = journal else { return Ok(()) };
        if *self.write.get_or_insert_with(|| journal.covering(replica)) <= journal.durable {
            Ok(())
        } else {
            Err(DISK)
        }
    }

    /// After a rejoin, the same updates have other places.
    fn marks(&mut self, replica: &Replica) -> &Marks {
        self.marks.take_if(|(writer, _)| *writer != replica.me);
        let shared = replica.ledger.channels.iter().filter(|channel| channel.is_shared());
        let streams = shared.flat_map(|channel| channel.streams.iter().map(|stream| (channel.id, stream)));
        let own = streams.filter(|(_, stream)| replica.identity.lineage.contains(&stream.writer));
        &self
            .marks
            .get_or_insert_with(|| (replica.me, own.map(|(space, stream)| (space, stream.last())).collect()))
            .1
    }

    fn give_up(&self, replica: &mut Replica, awaited: &str) -> Error {
        let awaited = if awaited == DISK { awaited.into() } else { replica.clock.explain(awaited) };
        let others = replica.others().count();
        match self.aim {
            Aim::CaughtUp(_) if let Err(paused) = replica.check_unpaused() => return paused,
            Aim::Outcome(_, id) => return Error::Unknown { id, reason: awaited },
            Aim::Leave if !self.is_ending => replica.closing = false,
            Aim::Leave | Aim::Shutdown => replica.stop(Error::Stopped),
            Aim::Replicated(Members::AtLeast(count)) | Aim::CaughtUp(Members::AtLeast(count))
                if count > others && replica.ledger.charter.primary.is_some() =>
            {
                return Error::timed_out(format!("{awaited}: it takes {count}, and the group has {others}"));
            }
            Aim::Flush | Aim::Replicated(_) | Aim::CaughtUp(_) | Aim::Evict(_) | Aim::Void(..) => {}
        }
        Error::timed_out(awaited)
    }
}
