//! One node's copy of a group: the ledger, and a machine for each space that it can run.

pub(crate) mod calls;
mod install;
pub(crate) mod journal;
pub(crate) mod machine;
mod status;
mod voiding;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use self::install::Scope;
use self::machine::Machine;
use crate::crashes::CrashWatch;
use crate::error::{Error, Result};
use crate::id::WriterId;
use crate::ledger::roster::Member;
use crate::ledger::{Ledger, Shapes};
use crate::limits::Limits;
use crate::object::kind::{Kind, Shape};
use crate::plan::Descriptor;
use crate::record::{Observer, Recorder};
use crate::rule::Rule;
use crate::ticket::Clock;

/// Attempts to join that a node remembers.
pub(crate) const MAX_ATTEMPTS: usize = 16;

/// Who this node is. It is stored, and never sent in a snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub name: String,
    /// The writer ids whose operations it answers for, oldest first. The last is this run's.
    pub lineage: Vec<WriterId>,
    /// The latest ids under which it has asked to join. The group may hold any of them for a member,
    /// so the next request asks to close the earlier ones.
    pub attempts: Vec<WriterId>,
    pub generation: u64,
    /// It was committing when it last ran, so no other node can have taken over from it unseen.
    pub was_primary: bool,
    /// The members that it has let in, and that have not yet shown that they got there.
    pub newcomers: Vec<WriterId>,
}

/// Where a node stands with its group.
#[derive(Clone, Debug, PartialEq, Eq)]
// Every call and frame asks for it, and a tag of its own is quicker to read than a niche.
#[repr(u8)]
pub(crate) enum Phase {
    /// It has no group yet.
    Joining,
    /// It has restored its store, and writes nothing until it has seen that its peers are of the
    /// same group, or has waited long enough for them.
    Resuming,
    Member,
    /// The group has closed its writer id, for this reason. It works on alone, and will issue again
    /// what the group lacks.
    Rejoining(String),
    Stopped(Error),
}

pub(crate) struct Replica {
    pub me: WriterId,
    pub identity: Identity,
    pub address: Option<String>,
    pub phase: Phase,
    pub ledger: Ledger,
    /// The shapes that the store had at the start. A program never refuses those.
    pub stored_shapes: Arc<Shapes>,
    /// By channel. `None` while the criterion is unknown to this program.
    pub machines: Vec<Option<Machine>>,
    pub limits: Limits,
    pub clock: Arc<Clock>,
    pub random: fastrand::Rng,
    pub now: Duration,
    pub observer: Option<Arc<dyn Observer>>,
    /// Operations must name their causes, since nothing else orders them.
    pub names_causes: bool,
    /// Why this node, though it is the primary, must not commit.
    pub fork: Option<String>,
    /// It is shutting down or leaving, and takes no more updates.
    pub closing: bool,
    /// The members that the protocol is asked to close.
    pub evictions: Vec<WriterId>,
    /// The next write is to be a checkpoint, if one can be made.
    pub needs_checkpoint: bool,
    /// Counts the snapshots taken over.
    pub installs: u64,
    /// Wait-free updates since the last poll.
    pub unawaited: u64,
    /// The number of the latest call that waits to learn what other members have, or zero.
    pub question: u64,
}

impl Replica {
    #[inline]
    pub fn check_running(&self) -> Result<()> {
        if let Phase::Stopped(error) = &self.phase { Err(error.clone()) } else { Ok(()) }
    }

    #[inline]
    pub fn is_member(&self) -> bool {
        matches!(self.phase, Phase::Member)
    }

    /// The other members.
    pub fn others(&self) -> impl Iterator<Item = WriterId> {
        self.ledger.roster.live().iter().copied().filter(|member| *member != self.me)
    }

    /// Fails every waiting call, and all later ones.
    pub fn stop(&mut self, error: Error) {
        if matches!(self.phase, Phase::Stopped(_)) {
            return;
        }
        if error == Error::Stopped {
            tracing::info!(node = self.identity.name, "stopping");
        } else {
            tracing::error!(node = self.identity.name, "stopping: {error}");
        }
        self.machines.iter_mut().flatten().for_each(|machine| machine.abandon(&error));
        self.phase = Phase::Stopped(error);
    }

    /// A new id to join under.
    pub fn next_attempt(&mut self) -> WriterId {
        let (attempts, id) = (&mut self.identity.attempts, WriterId::draw(&mut self.random));
        attempts.drain(..attempts.len().saturating_sub(MAX_ATTEMPTS - 1));
        attempts.push(id);
        id
    }

    /// The ids of the attempts before the present one.
    pub fn abandoned_attempts(&self) -> Vec<WriterId> {
        self.identity.attempts.split_last().map_or_else(Vec::new, |(_, earlier)| earlier.to_vec())
    }

    pub fn primary(&self) -> Option<WriterId> {
        self.ledger.roster.holder(self.ledger.charter.primary.as_ref()?)
    }

    /// Grows with each delivery and each commit.
    #[inline]
    pub fn progress(&self) -> u64 {
        sum(&self.ledger.channels, |channel| channel.progress)
    }

    /// Grows with replays too.
    #[inline]
    pub fn work(&self) -> u64 {
        self.progress()
            + sum(&self.machines, |machine| machine.as_ref().map_or(0, |machine| machine.log.replayed))
    }

    #[inline]
    pub fn commits(&self) -> u64 {
        sum(&self.ledger.channels, |channel| channel.commits.count())
    }

    /// This node's record for the roster.
    pub fn member(&self, parent: Option<WriterId>) -> Member {
        Member {
            live: true,
            born: self.ledger.clocks(),
            parent,
            generation: self.identity.generation,
            name: self.identity.name.clone(),
            address: self.address.clone(),
        }
    }

    /// Opens a space for the program.
    pub fn open(&mut self, descriptor: &Descriptor, rule: impl FnOnce() -> Box<dyn Rule>) -> Result<usize> {
        let space = self.ledger.open(descriptor).map_err(|cause| Error::invalid(cause.0))?;
        self.machines.resize_with(self.ledger.channels.len(), || None);
        if self.machines[space].is_none() {
            self.start_machine(space, rule());
        }
        self.machine(space).used = true;
        self.pump(space);
        Ok(space)
    }

    #[inline]
    pub fn machine(&mut self, space: usize) -> &mut Machine {
        self.machines[space].as_mut().expect("a space that the program has opened has a machine")
    }

    fn start_machine(&mut self, space: usize, rule: Box<dyn Rule>) {
        let channel = &mut self.ledger.channels[space];
        let recorder = self.observer.clone().map(|observer| Recorder {
            observer,
            node: self.identity.name.as_str().into(),
            space: channel.descriptor.name.as_str().into(),
        });
        let crash_watch = CrashWatch::new(&self.clock, channel.id);
        let mut machine =
            Machine::new(rule, self.me, self.names_causes, self.clock.clone(), recorder, crash_watch);
        machine.log.set_shapes(&self.stored_shapes, &self.ledger.shapes);
        machine.load(channel);
        self.machines[space] = Some(machine);
    }

    /// Lets a space's criterion handle what has happened.
    #[inline]
    pub fn pump(&mut self, space: usize) {
        if space >= self.machines.len() {
            self.start_built_in_machines();
        }
        let Some(machine) = &mut self.machines[space] else { return };
        machine.pump(&mut self.ledger.channels[space]);
        if machine.log.has_new_kinds() {
            self.check_new_kinds(space);
        }
    }

    pub fn pump_all(&mut self) {
        (0..self.ledger.channels.len()).for_each(|space| self.pump(space));
    }

    #[cold]
    fn start_built_in_machines(&mut self) {
        while let Some(channel) = self.ledger.channels.get(self.machines.len()) {
            let rule = crate::criteria::built_in(&channel.descriptor.name)
                .filter(|rule| rule.plan().order == channel.descriptor.order);
            self.machines.push(None);
            if let Some(rule) = rule {
                self.start_machine(self.machines.len() - 1, rule);
            }
        }
    }

    #[cold]
    fn check_new_kinds(&mut self, space: usize) {
        while let kinds = self.machine(space).log.take_new_kinds()
            && !kinds.is_empty()
        {
            for kind in kinds {
                match (self.ledger.shapes.get(&kind.name), kind.shape()) {
                    (Some(known), _) if self.is_at_odds(kind, known) => {
                        self.machine(space).log.pause(default_differs(kind))
                    }
                    (_, Ok(shape)) => self.ledger.learn_shape(&kind.name, shape),
                    (_, Err(_)) => {}
                }
            }
            let machine = self.machines[space].as_mut();
            machine
                .into_iter()
                .for_each(|machine| machine.retry_incomplete(&mut self.ledger.channels[space]));
        }
    }

    /// Whether this node's objects of a type would start otherwise than the shape says.
    fn is_at_odds(&self, kind: &Kind, shape: &Shape) -> bool {
        let usable = |shapes: &Shapes| shapes.get(&kind.name).filter(|own| kind.can_start_from(own)).cloned();
        let recorded = match kind.shape() {
            _ if shape.version != kind.version => return false,
            Ok(_) => usable(&self.stored_shapes).filter(|own| !kind.starts_like(own)),
            Err(_) => {
                usable(&self.ledger.shapes).or_else(|| kind.can_start_from(shape).then(|| shape.clone()))
            }
        };
        recorded.map_or_else(|| !kind.starts_like(shape), |own| own != *shape)
    }

    /// Why a space cannot apply what it has.
    pub fn check_unpaused(&self) -> Result<()> {
        self.machines.iter().flatten().try_for_each(Machine::check_running)
    }

    /// Why this program cannot share objects with one that has these shapes.
    pub fn shape_conflict(&self, shapes: &Shapes) -> Option<String> {
        shapes.iter().find_map(|(name, shape)| {
            let bound = self.machines.iter().flatten().find_map(|machine| machine.log.bound_kind(name));
            bound
                .or_else(|| Kind::registered(name))
                .filter(|kind| self.is_at_odds(kind, shape))
                .map(default_differs)
        })
    }
}

/// Most programs have one space, and a loop that is made for many takes long to start.
#[inline]
fn sum<T>(spaces: &[T], count: impl Fn(&T) -> u64) -> u64 {
    if let [only] = spaces { count(only) } else { spaces.iter().map(count).sum() }
}

fn default_differs(kind: &Kind) -> String {
    format!(
        "the `Default` state of `{}` in this program is not the one that the group has: make them equal, or raise the object's `version`",
        kind.name
    )
}
