//! A whole node as a state machine: a replica, its protocol and its journal.
//!
//! One rule ties them together: **nothing leaves the node before all that led to it is on disk.**
//! So whatever a peer has heard from a node, that node still knows after a crash.

pub(crate) mod goals;
mod logbook;
mod start;

use std::collections::VecDeque;
use std::time::Duration;

use self::goals::Goals;
use self::logbook::Logbook;
pub use self::start::{Config, Start};
use crate::error::Error;
use crate::protocol::{Input, Output, Protocol};
use crate::replica::journal::Journal;
use crate::replica::machine::Machine;
use crate::replica::{Phase, Replica};
use crate::status::{ProblemKind, Status};

/// How often problems are looked for and memory is given back.
const HOUSEKEEPING: Duration = Duration::from_secs(1);
/// How often the cause of waits that may fail is looked for.
const EXPLAIN_EVERY: Duration = Duration::from_millis(100);
/// Frames that wait for a slow disk. More are dropped, as a network might.
const MAX_GATED_BYTES: usize = 256 << 20;

pub(crate) struct Engine {
    pub replica: Replica,
    protocol: Box<dyn Protocol>,
    journal: Option<Journal>,
    pub goals: Goals,
    /// Outputs that have yet to be given the write they wait for.
    fresh: Vec<Output>,
    gated: VecDeque<(u64, Output)>,
    gated_bytes: usize,
    ticked: bool,
    tidied_at: Duration,
    explained_at: Duration,
    logbook: Logbook,
    /// The driver has been asked to poll, and has not yet.
    pub poll_requested: bool,
    /// It has started from nothing, and has not been ready yet.
    is_newcomer: bool,
}

impl Engine {
    #[inline]
    fn is_stopped(&self) -> bool {
        matches!(self.replica.phase, Phase::Stopped(_))
    }

    #[inline]
    pub fn input(&mut self, input: Input<'_>) {
        if !self.is_stopped() {
            self.protocol.receive(&mut self.replica, input, &mut self.fresh);
        }
    }

    pub fn tick(&mut self, now: Duration) {
        let replica = &mut self.replica;
        (replica.now, self.ticked) = (now, true);
        if now >= self.explained_at + EXPLAIN_EVERY {
            self.explained_at = now;
            replica.clock.set_obstacle(self.protocol.obstacle(replica));
        }
        let is_housekeeping = now >= self.tidied_at + HOUSEKEEPING;
        for space in 0..replica.ledger.channels.len() {
            let channel = &mut replica.ledger.channels[space];
            if is_housekeeping {
                channel.release_memory();
            }
            if let Some(Some(machine)) = replica.machines.get_mut(space) {
                machine.expire(channel, now);
                machine.log.fingerprint_if_idle(now);
                machine.log.audit(now);
                if is_housekeeping {
                    machine.log.release_memory();
                }
            }
            replica.pump(space);
        }
        if is_housekeeping {
            self.tidied_at = now;
            self.journal.iter_mut().for_each(|journal| journal.shed_backlog(replica));
            if tracing::enabled!(tracing::Level::WARN) {
                let status = self.status();
                self.logbook.note(&self.replica.identity.name, now, status);
            }
        }
    }

    #[inline]
    pub fn poll(&mut self, out: &mut Vec<Output>) {
        self.poll_requested = false;
        let ticked = std::mem::take(&mut self.ticked);
        if self.replica.machines.iter().flatten().any(Machine::has_waiting) {
            self.poll_for_waiting(ticked);
        } else if !self.is_stopped() {
            self.protocol.poll(&mut self.replica, ticked, &mut self.fresh);
        }
        if !self.goals.is_empty() {
            self.goals.pursue(&mut self.replica, &*self.protocol, self.journal.as_mut());
        }
        match self.journal {
            Some(_) => self.pass_gate(out),
            None if out.is_empty() => std::mem::swap(out, &mut self.fresh),
            None => out.append(&mut self.fresh),
        }
        if self.is_newcomer {
            self.conclude_join(out);
        }
    }

    /// A node whose join has failed must be no member. It has no disk to wait for.
    #[cold]
    fn conclude_join(&mut self, out: &mut Vec<Output>) {
        if self.is_stopped() {
            self.protocol.withdraw(&self.replica, out);
        }
        self.is_newcomer = !(self.is_stopped() || self.is_ready());
    }

    /// A commit can release calls that need another round: at a primary, nothing else may come to
    /// cause one.
    fn poll_for_waiting(&mut self, mut ticked: bool) {
        while !self.is_stopped() {
            self.raise_barriers();
            self.protocol.poll(&mut self.replica, std::mem::take(&mut ticked), &mut self.fresh);
            let progress = self.replica.progress();
            self.raise_barriers();
            if self.replica.progress() == progress && !self.has_own_work() {
                break;
            }
        }
    }

    /// Begins the next write, and lets out what is on disk.
    fn pass_gate(&mut self, out: &mut Vec<Output>) {
        let Some(journal) = &mut self.journal else { return };
        let needed = if self.replica.is_member() || matches!(self.replica.phase, Phase::Rejoining(_)) {
            let needed = journal.covering(&self.replica);
            out.extend(journal.next_write(&mut self.replica).map(Output::Write));
            needed
        } else if matches!(self.replica.phase, Phase::Stopped(_)) {
            u64::MAX
        } else {
            // A node that is joining or resuming has told nobody anything yet.
            0
        };
        for output in self.fresh.drain(..) {
            match &output {
                Output::Send(_, bytes) | Output::Append(bytes)
                    if self.gated_bytes + bytes.len() > MAX_GATED_BYTES && self.gated_bytes > 0 => {}
                Output::Send(..) | Output::Append(_) | Output::Archive(..) => {
                    self.gated_bytes += size(&output);
                    self.gated.push_back((needed, output));
                }
                _ => out.push(output),
            }
        }
        while let Some((_, output)) = self.gated.pop_front_if(|(needed, _)| *needed <= journal.durable) {
            self.gated_bytes -= size(&output);
            out.push(output);
        }
    }

    fn raise_barriers(&mut self) {
        for space in 0..self.replica.machines.len() {
            if let Some(machine) = &mut self.replica.machines[space]
                && machine.raise_barrier(&mut self.replica.ledger.channels[space])
            {
                self.replica.pump(space);
            }
        }
    }

    /// Whether held updates have been issued since this was last asked.
    fn has_own_work(&mut self) -> bool {
        self.replica
            .machines
            .iter_mut()
            .flatten()
            .map(|machine| usize::from(machine.take_released()))
            .sum::<usize>()
            > 0
    }

    pub fn written(&mut self, result: Result<(), String>) {
        match (result, &mut self.journal) {
            (Ok(()), Some(journal)) => journal.written(&mut self.replica),
            (Ok(()), None) => {}
            (Err(cause), _) => self.replica.stop(Error::store(cause)),
        }
    }

    /// Whether the node is a member, and that is on its disk.
    pub fn is_ready(&self) -> bool {
        matches!(self.replica.phase, Phase::Member | Phase::Rejoining(_))
            && self.journal.as_ref().is_none_or(|journal| journal.durable > 0)
            && (!self.is_newcomer || self.protocol.is_introduced(&self.replica))
    }

    pub fn activity(&self) -> u64 {
        let replica = &self.replica;
        let channels = replica
            .ledger
            .channels
            .iter()
            .map(|channel| [channel.progress, channel.stable.0, channel.kept_bytes as u64]);
        let parts = [
            replica.identity.newcomers.len() as u64,
            replica.ledger.roster.digest(),
            replica.me.0,
            replica.installs,
            self.protocol.activity(),
        ];
        channels
            .flatten()
            .chain(parts)
            .fold(0, |hash: u64, part| xxhash_rust::xxh3::xxh3_64_with_seed(&part.to_le_bytes(), hash))
    }

    pub fn status(&self) -> Status {
        let mut status = Status::of(&self.replica);
        self.protocol.describe(&self.replica, &mut status);
        if let Some(obstacle) = self.journal.as_ref().and_then(|journal| journal.obstacle.as_ref()) {
            status.add_problem(
                ProblemKind::Untrimmed,
                format!("the store keeps all operations, because {obstacle}"),
            );
        }
        status
    }
}

fn size(output: &Output) -> usize {
    if let Output::Send(_, bytes) | Output::Append(bytes) = output { bytes.len() } else { 0 }
}
