//! A whole node as a state machine: a replica, its protocol and its journal.
//!
//! One rule ties them together: **nothing leaves the node before all that led to it is on disk.**
//! So whatever a peer has heard from a node, that node still knows after a crash.

mod checkpoint;
pub(crate) mod contents;
mod gate;
mod gauges;
mod goals;
mod journal;
mod recovery;
mod segments;
mod start;
mod status_logger;

use std::sync::Arc;
use std::time::Duration;

use self::gate::Gate;
use self::gauges::Gauges;
pub(crate) use self::goals::Condition;
use self::goals::{GoalParts, Goals};
use self::journal::Journal;
pub use self::start::{Config, Start};
use self::status_logger::StatusLogger;
use crate::defect::Defect;
use crate::error::{Error, Result};
use crate::host::crashes::count_death;
use crate::host::meter::Meter;
use crate::id::WriterId;
use crate::protocol::mesh::Mesh;
use crate::protocol::shared_log::SharedLog;
use crate::protocol::{Input, Output, Protocol};
use crate::replica::{self, MachineSetup, Membership, Phase, Replica};
use crate::status::{ProblemKind, Status};
use crate::sync::ticket::{Clock, Ticket};

/// How often problems are looked for and memory is given back.
const HOUSEKEEPING: Duration = Duration::from_secs(1);
/// How often the cause of waits that may fail is looked for.
const EXPLAIN_EVERY: Duration = Duration::from_millis(100);

pub(crate) struct Engine {
    replica: Replica,
    protocol: Box<dyn Protocol>,
    journal: Option<Journal>,
    goals: Goals,
    /// Outputs that have yet to come to the gate.
    fresh: Vec<Output>,
    gate: Gate,
    /// Time has passed since the last poll.
    has_ticked: bool,
    tidied_at: Duration,
    explained_at: Duration,
    status_logger: StatusLogger,
    gauges: Gauges,
    /// The driver has been asked to poll, and has not yet.
    is_poll_requested: bool,
    /// It has started from nothing, and has not been ready yet.
    is_newcomer: bool,
}

impl Engine {
    /// `records` are those of the store, if there is one.
    pub fn start(config: Config, clock: Arc<Clock>, records: Option<Vec<Vec<u8>>>) -> Result<Self> {
        config.validate()?;
        let sizes = records.as_ref().map(|records| Vec::from_iter(records.iter().map(Vec::len)));
        let files = clock.host().files().filter(|files| files.keeps_segments());
        let mut stored = recovery::recover(records.unwrap_or_default(), files.as_deref())?;
        let known = stored
            .as_mut()
            .map(|stored| (std::mem::take(&mut stored.segments), stored.ledger.roster().retired().clone()));
        let (segments, retired) = known.unwrap_or_default();
        let journal = sizes.map(|sizes| Journal::new(&sizes, segments, retired));
        clock.host().crash_memory().inspect(|memory| count_death(memory, clock.host().program()));
        let mut random = fastrand::Rng::with_seed(config.seed);
        let node = Membership::new(WriterId::draw(&mut random), config.name.clone(), config.address.clone());
        let protocol: Box<dyn Protocol> = match config.start {
            Start::SharedLog(snapshot_bytes) => {
                // The first release read only its own format, so all whom it knew have that.
                let outdated = stored.iter().filter(|stored| stored.is_format_1).flat_map(|stored| {
                    stored
                        .ledger
                        .roster()
                        .live()
                        .iter()
                        .copied()
                        .filter(|id| !stored.identity.lineage.contains(id))
                });
                Box::new(SharedLog::new(config.join_patience, snapshot_bytes, outdated.collect()))
            }
            Start::Cluster(voters) => {
                Box::new(Mesh::new(config.join_patience, random.u64(..1 << 48), Some(voters)))
            }
            _ => Box::new(Mesh::new(config.join_patience, random.u64(..1 << 48), None)),
        };
        let (node, mut ledger) = match stored {
            Some(stored) => start::resume(&config, node, stored)?,
            None => start::afresh(&config, node, &mut random),
        };
        if journal.is_some() {
            ledger.start_journal();
        }
        let names_causes = !config.has_shared_log();
        let setup = MachineSetup {
            node: config.name,
            clock,
            observer: config.observer,
            names_causes,
            scale: config.limits.scale,
        };
        let mut replica = Replica::new(node, ledger, setup, config.limits, random);
        replica
            .shape_conflict(replica.ledger().shapes())
            .map_or(Ok(()), |reason| Err(Error::store(reason)))?;
        replica.pump_all();
        Ok(Self {
            is_newcomer: replica.is_joining(),
            replica,
            protocol,
            journal,
            goals: Goals::default(),
            fresh: Vec::new(),
            gate: Gate::default(),
            has_ticked: true,
            tidied_at: Duration::ZERO,
            explained_at: Duration::ZERO,
            status_logger: StatusLogger::default(),
            gauges: Gauges::default(),
            is_poll_requested: true,
        })
    }

    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    /// For the program's calls.
    pub fn replica_mut(&mut self) -> &mut Replica {
        &mut self.replica
    }

    /// Notes that there is something to poll for. Returns whether the driver has to be woken.
    pub fn request_poll(&mut self) -> bool {
        !std::mem::replace(&mut self.is_poll_requested, true)
    }

    /// Starts waiting for a condition.
    pub fn pursue(&mut self, condition: Condition, patience: Duration) -> Result<Arc<Ticket>> {
        self.goals.add(&mut self.replica, &mut *self.protocol, condition, patience)
    }

    #[inline]
    pub fn input(&mut self, input: Input<'_>) {
        if !self.replica.is_stopped() {
            self.protocol.receive(&mut self.replica, input, &mut self.fresh);
        }
    }

    /// The likely causes of a wait that fails now.
    fn obstacle(&self) -> Option<String> {
        let causes = replica::status::explain_pauses(&self.replica).into_iter();
        causes
            .chain(self.protocol.obstacle(&self.replica))
            .reduce(|first, second| format!("{first}; {second}"))
    }

    pub fn tick(&mut self, now: Duration) {
        self.has_ticked = true;
        if let Some(slept) = self.replica.set_time(now) {
            self.goals.postpone(slept, now);
        }
        if now >= self.explained_at + EXPLAIN_EVERY {
            self.explained_at = now;
            self.replica.clock().set_obstacle(self.obstacle());
        }
        self.replica.tick();
        self.replica.sweep(self.protocol.reports());
        if now >= self.tidied_at + HOUSEKEEPING {
            self.tidied_at = now;
            self.replica.release_memory();
            self.journal.iter_mut().for_each(|journal| journal.shed(&mut self.replica));
            if Meter::IS_ON || tracing::enabled!(tracing::Level::WARN) {
                let status = self.status();
                Meter::IS_ON.then(|| self.gauges.publish(self.replica.clock().meter(), &status));
                self.status_logger.note(self.replica.name(), now, status);
            }
        }
    }

    /// Gives the number of wait-free updates since the last poll, unless the node has stopped.
    #[inline]
    pub fn poll(&mut self, out: &mut Vec<Output>) -> Result<u64> {
        self.is_poll_requested = false;
        let has_ticked = std::mem::take(&mut self.has_ticked);
        if self.replica.has_waiting_calls() {
            self.poll_for_waiting(has_ticked);
        } else if !self.replica.is_stopped() {
            self.protocol.poll(&mut self.replica, has_ticked, &mut self.fresh);
        }
        if !self.goals.is_empty() {
            let (replica, protocol) = (&mut self.replica, &mut *self.protocol);
            self.goals.pursue(
                &mut GoalParts { replica, protocol, journal: self.journal.as_mut() },
                &mut self.fresh,
            );
        }
        match self.journal {
            Some(_) => self.pass_gate(out),
            None if out.is_empty() => std::mem::swap(out, &mut self.fresh),
            None => out.append(&mut self.fresh),
        }
        while let Some(job) = self.replica.take_job() {
            out.push(Output::Work(job));
        }
        if self.is_newcomer {
            self.conclude_join(out);
        }
        self.replica.check_running().map(|()| self.replica.take_unawaited())
    }

    /// A node whose join has failed must be no member. It has no disk to wait for.
    #[cold]
    fn conclude_join(&mut self, out: &mut Vec<Output>) {
        if self.replica.is_stopped() {
            self.protocol.withdraw(&self.replica, out);
        }
        self.is_newcomer = !(self.replica.is_stopped() || self.is_ready());
    }

    /// A commit can release calls that need another round: at a primary, nothing else may come to
    /// cause one.
    fn poll_for_waiting(&mut self, mut has_ticked: bool) {
        while !self.replica.is_stopped() {
            self.replica.raise_barriers();
            self.protocol.poll(&mut self.replica, std::mem::take(&mut has_ticked), &mut self.fresh);
            let progress = self.replica.progress();
            self.replica.raise_barriers();
            if self.replica.progress() == progress && !self.replica.take_released() {
                break;
            }
        }
    }

    /// Begins the next write, and lets out what is on disk.
    fn pass_gate(&mut self, out: &mut Vec<Output>) {
        let Some(journal) = &mut self.journal else { return };
        let needed = match self.replica.phase() {
            Phase::Member | Phase::Rejoining(_) => {
                let needed = journal.covering(&self.replica);
                match journal.next_write(&mut self.replica) {
                    Ok(write) => out.extend(write.map(Output::Write)),
                    Err(cause) => self.replica.stop(Error::store(cause)),
                }
                needed
            }
            Phase::Stopped(_) => u64::MAX,
            // It has told nobody anything yet.
            Phase::Joining | Phase::Resuming => 0,
        };
        self.fresh.drain(..).for_each(|output| self.gate.enter(output, needed, out));
        self.gate.release(journal.durable() + u64::from(Defect::EarlyAcknowledgement.is_active()) * 2, out);
    }

    pub fn written(&mut self, result: Result<(), String>) {
        match (result, &mut self.journal) {
            (Ok(()), Some(journal)) => journal.written(&mut self.replica),
            (Ok(()), None) => {}
            (Err(cause), _) => self.replica.stop(Error::store(cause)),
        }
    }

    /// A job has ended.
    pub fn worked(&mut self) {
        self.replica.end_loans();
        self.protocol.note_work();
    }

    /// Ends all waits, once the driver has let go of the store and the network.
    pub fn finish(&mut self) {
        self.replica.stop(Error::Stopped);
        self.replica.clock().host().stopped();
        self.goals.finish(&self.replica.check_running().err().unwrap_or(Error::Stopped));
    }

    /// Whether the node is a member, and that is on its disk.
    pub fn is_ready(&self) -> bool {
        matches!(self.replica.phase(), Phase::Member | Phase::Rejoining(_))
            && self.journal.as_ref().is_none_or(|journal| journal.durable() > 0)
            && (!self.is_newcomer || self.protocol.is_introduced(&self.replica))
    }

    pub fn activity(&self) -> u64 {
        let replica = &self.replica;
        let channels = replica.channels().iter().flat_map(|channel| {
            [channel.progress(), channel.stability().stable().0, channel.streams().kept_bytes() as u64]
        });
        let newcomers = replica.membership().identity().newcomers.len() as u64;
        let council = replica.ledger().charter().council.as_ref().map_or(0, |council| council.index);
        let parts = [
            newcomers,
            council,
            replica.roster().digest(),
            replica.me().0,
            replica.installs(),
            self.protocol.activity(),
        ];
        let holds = replica
            .machines()
            .filter(|(_, machine)| machine.is_biding())
            .map(|_| replica.now().as_micros() as u64);
        channels
            .chain(parts)
            .chain(holds)
            .fold(0, |hash, part| xxhash_rust::xxh3::xxh3_64_with_seed(&part.to_le_bytes(), hash))
    }

    pub fn status(&self) -> Status {
        let mut status = replica::status::of(&self.replica);
        self.protocol.describe(&self.replica, &mut status);
        if let Some(obstacle) = self.journal.as_ref().and_then(Journal::obstacle) {
            status.add_problem(
                ProblemKind::Untrimmed,
                format!("the store keeps all operations, because {obstacle}"),
            );
        }
        status
    }
}
