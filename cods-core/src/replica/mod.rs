//! One node's copy of a group: its membership, the ledger, and a machine for each space that it can
//! run. It knows nothing of links, shared logs or stores.

mod calls;
mod install;
mod machine;
mod machines;
mod membership;
pub(crate) mod status;
mod voiding;
mod wait_queue;

use std::any::Any;
use std::sync::{Arc, Weak};
use std::time::Duration;

pub(crate) use self::calls::{Query, Reading, Request, Started};
pub(crate) use self::install::Scope;
pub(crate) use self::machine::Machine;
pub(crate) use self::machines::MachineSetup;
use self::machines::Machines;
pub(crate) use self::membership::{MAX_ATTEMPTS, Membership, Phase};
use crate::criteria::erased::AnyCriterion;
use crate::criteria::plan::{Queries, Updates};
use crate::error::{Error, Result};
use crate::format::Malformed;
use crate::format::group::{Member, Shapes};
use crate::format::report::{Digests, Report};
use crate::format::run::Arrival;
use crate::format::snapshot::StoredLedger;
use crate::id::{OpId, SpaceId, WriterId};
use crate::ledger::Ledger;
use crate::ledger::channel::Channel;
use crate::ledger::roster::Roster;
use crate::limits::Limits;
use crate::operation::order::{Descriptor, Order};
use crate::operation::{Action, Draft, Target, weight};
use crate::replay::Side;
use crate::spec::kind::{Kind, State};
use crate::spec::run::Failure;
use crate::sync::signal::Signal;
use crate::sync::ticket::Clock;
use crate::value::payload::Payload;

/// Each machine has handled all events of its channel that it can, except between a change through
/// [`ledger_mut`](Self::ledger_mut) and the next [`pump`](Self::pump).
pub(crate) struct Replica {
    membership: Membership,
    ledger: Ledger,
    machines: Machines,
    limits: Limits,
    clock: Arc<Clock>,
    random: fastrand::Rng,
    now: Duration,
    /// Why calls that wait for the commit order fail at once.
    strong_refusal: Option<String>,
    /// Counts the snapshots taken over.
    installs: u64,
    /// The ledger has changed in a way that only a checkpoint stores well.
    needs_checkpoint: bool,
    /// Wait-free updates since they were last counted.
    unawaited: u64,
}

/// Looking at it.
impl Replica {
    pub fn me(&self) -> WriterId {
        self.membership.me()
    }

    pub fn name(&self) -> &str {
        &self.membership.identity().name
    }

    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    pub fn phase(&self) -> &Phase {
        self.membership.phase()
    }

    pub fn is_member(&self) -> bool {
        matches!(self.phase(), Phase::Member)
    }

    pub fn is_joining(&self) -> bool {
        matches!(self.phase(), Phase::Joining)
    }

    pub fn is_stopped(&self) -> bool {
        matches!(self.phase(), Phase::Stopped(_))
    }

    #[inline]
    pub fn check_running(&self) -> Result<()> {
        self.membership.check_running()
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn roster(&self) -> &Roster {
        self.ledger.roster()
    }

    pub fn channels(&self) -> &[Channel] {
        self.ledger.channels()
    }

    /// Each with the index of its space.
    pub fn machines(&self) -> impl Iterator<Item = (usize, &Machine)> {
        self.machines
            .by_space()
            .iter()
            .enumerate()
            .filter_map(|(space, machine)| Some((space, machine.as_ref()?)))
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn clock(&self) -> &Arc<Clock> {
        &self.clock
    }

    /// The time of the last tick.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// A tick is added, since `now` is as old as the last one.
    pub fn deadline(&self, patience: Duration) -> Duration {
        self.now.saturating_add(patience).saturating_add(crate::host::TICK)
    }

    /// The other members.
    pub fn others(&self) -> impl Iterator<Item = WriterId> {
        self.roster().live().iter().copied().filter(|member| *member != self.me())
    }

    /// The member that commits, unless voters or a shared log do.
    pub fn primary(&self) -> Option<WriterId> {
        let charter = self.ledger.charter();
        self.roster().holder(charter.primary.as_ref().filter(|_| charter.council.is_none())?)
    }

    /// This node's record for the roster.
    pub fn record(&self, parent: Option<WriterId>) -> Member {
        self.membership.record(self.ledger.clocks(), parent)
    }

    /// Grows with each delivery and each commit.
    #[inline]
    pub fn progress(&self) -> u64 {
        sum(self.channels(), Channel::progress)
    }

    /// Grows with replays too.
    #[inline]
    pub fn work(&self) -> u64 {
        let replayed =
            |machine: &Option<Machine>| machine.as_ref().map_or(0, |machine| machine.log().replayed());
        self.progress() + sum(self.machines.by_space(), replayed)
    }

    #[inline]
    pub fn commits(&self) -> u64 {
        sum(self.channels(), |channel| channel.commits().count())
    }

    pub fn installs(&self) -> u64 {
        self.installs
    }

    /// Whether a space holds as much as it may of what it cannot apply.
    pub fn is_full(&self, channel: &Channel) -> bool {
        channel.inbox().weight() > self.limits.backlog_bytes
    }

    /// Why a space cannot apply what it has.
    pub fn check_unpaused(&self) -> Result<()> {
        self.machines().try_for_each(|(_, machine)| machine.check_unpaused())
    }

    /// Why this program cannot share objects with one that has these shapes.
    pub fn shape_conflict(&self, shapes: &Shapes) -> Option<String> {
        self.machines.shape_conflict(&self.ledger, shapes)
    }
}

/// For the program.
impl Replica {
    /// The index of a space.
    pub fn open(
        &mut self,
        descriptor: &Descriptor,
        criterion: impl FnOnce() -> Box<dyn AnyCriterion>,
    ) -> Result<usize> {
        let space = self.ledger.open(descriptor).map_err(|cause| Error::invalid(cause.0))?;
        self.machines.open(&mut self.ledger, space, criterion);
        Ok(space)
    }

    /// The slot of an object.
    pub fn connect(&mut self, space: usize, kind: &'static Kind, name: &str) -> Result<usize> {
        self.limits.check_name(name)?;
        let slot = self.machines.opened(space).log_mut().connect(kind, name).map_err(unusable)?;
        self.pump(space);
        Ok(slot)
    }

    #[inline]
    pub fn method_target(
        &mut self,
        (space, slot): (usize, usize),
        kind: &Kind,
        method: usize,
    ) -> Arc<Target> {
        self.machines.opened(space).log_mut().target(slot, kind, method)
    }

    pub fn spanning_target(
        &mut self,
        space: usize,
        action: Action,
        kinds: &[&'static Kind],
    ) -> Result<Arc<Target>> {
        self.machines.opened(space).spanning_target(action, kinds).map_err(unusable)
    }

    #[inline]
    pub fn update(&mut self, request: Request<'_>, draft: Draft, result: &mut dyn Any) -> Result<Started> {
        self.check_running()?;
        if self.membership.is_closing() {
            return Err(Error::Stopped);
        }
        self.check_open(request.space)?;
        let (channel, machine) =
            (self.ledger.channel_mut(request.space), self.machines.opened(request.space));
        let held = channel.backlog_bytes() + machine.calls().waiting_bytes();
        self.limits.check_backlog(held + weight(draft.payload.len()))?;
        let started = if machine.plan().updates == Updates::AtOnce {
            self.unawaited += 1;
            machine.update_at_once(channel, request, draft, result)
        } else {
            self.update_later(request, draft)
        };
        self.pump(request.space);
        started
    }

    #[inline(never)]
    fn update_later(&mut self, request: Request<'_>, draft: Draft) -> Result<Started> {
        self.check_commit_order()?;
        let (deadline, machine) = (self.deadline(request.patience), self.machines.opened(request.space));
        self.limits.check_waiting(machine.calls().waiting() + 1)?;
        Ok(machine.update_later(self.ledger.channel_mut(request.space), request, draft, deadline))
    }

    /// A call that waits anyway also waits for the members to void an operation.
    #[inline]
    fn check_open(&mut self, space: usize) -> Result<()> {
        self.machines.opened(space).check_unpaused().or_else(|paused| {
            self.void_unreadable(space);
            if voiding::is_awaited(&self.ledger.channels()[space], self.machines.opened(space)) {
                Ok(())
            } else {
                Err(paused)
            }
        })
    }

    fn check_commit_order(&self) -> Result<()> {
        self.strong_refusal.as_ref().map_or(Ok(()), |reason| Err(Error::refused(reason)))
    }

    /// The state to run a query on, if the query can be answered at once and is not recorded.
    #[inline]
    pub fn read(
        &mut self,
        (space, slot): (usize, usize),
        reading: Reading,
    ) -> Result<Option<&mut dyn State>> {
        self.check_running()?;
        self.machines.opened(space).read(slot, reading)
    }

    /// Runs an encoded query, or leaves it waiting.
    pub fn query(&mut self, request: Request<'_>, query: Query, payload: Payload) -> Result<Started> {
        self.check_running()?;
        let plan = self.machines.opened(request.space).plan();
        if query.reading == Reading::Latest && plan.order != Order::Commit {
            let space = self.channels()[request.space].name();
            return Err(Error::invalid(format!(
                "`latest` needs a criterion with a commit order, such as `PrimaryCommit`, and `{space}` has none"
            )));
        }
        if plan.queries == Queries::AfterBarrier || query.reading == Reading::Latest {
            self.check_open(request.space)?;
            self.check_commit_order()?;
        }
        let (deadline, machine) = (self.deadline(request.patience), self.machines.opened(request.space));
        self.limits.check_waiting(machine.calls().waiting() + 1)?;
        Ok(machine.query(request, query, payload, deadline))
    }

    pub fn watch(&mut self, (space, slot): (usize, usize), side: Side, signal: Weak<Signal>) {
        self.machines.opened(space).log_mut().watch(slot, side, signal);
    }

    /// Asks the group to void an operation.
    pub fn void(&mut self, space: usize, id: OpId) -> Result<()> {
        self.check_running()?;
        voiding::ask(self.ledger.channel_mut(space), self.machines.get(space), id)?;
        tracing::warn!(node = self.name(), space = self.channels()[space].name(), "voiding operation {id}");
        self.machines.follow_exceptions(&mut self.ledger, space);
        Ok(())
    }

    fn void_unreadable(&mut self, space: usize) {
        if let Some(id) =
            self.machines.get(space).and_then(|machine| voiding::unreadable(&self.channels()[space], machine))
        {
            _ = self.void(space, id);
        }
    }

    /// Runs an operation again that this node has died in.
    pub fn retry(&mut self, space: usize, id: OpId) -> Result<()> {
        self.check_running()?;
        if !self.machines.opened(space).pardon(id) {
            return Err(Error::invalid(format!(
                "this node has not been dying in operation {id} of this space"
            )));
        }
        self.machines.follow_exceptions(&mut self.ledger, space);
        Ok(())
    }
}

/// For the protocol.
impl Replica {
    pub fn membership_mut(&mut self) -> &mut Membership {
        &mut self.membership
    }

    pub fn ledger_mut(&mut self) -> &mut Ledger {
        &mut self.ledger
    }

    pub fn roster_mut(&mut self) -> &mut Roster {
        self.ledger.roster_mut()
    }

    /// Lets a space's criterion handle what has happened.
    #[inline]
    pub fn pump(&mut self, space: usize) {
        self.machines.pump(&mut self.ledger, space);
    }

    pub fn pump_all(&mut self) {
        (0..self.channels().len()).for_each(|space| self.pump(space));
    }

    pub fn change_channel(&mut self, space: usize, change: impl FnOnce(&mut Channel)) {
        change(self.ledger.channel_mut(space));
        self.pump(space);
    }

    pub fn change_shared_channels(&mut self, mut change: impl FnMut(&mut Channel, &Roster)) {
        self.ledger.change_channels(|channel, roster| {
            if channel.is_shared() {
                change(channel, roster);
            }
        });
        self.pump_all();
    }

    /// Delivers what it can of a peer's run. A space that is full takes nothing, and so acknowledges
    /// nothing, and the senders keep it.
    #[inline]
    pub fn receive(&mut self, space: usize, arrivals: &mut [Arrival]) -> Result<(), Malformed> {
        if self.is_full(&self.channels()[space]) {
            return Ok(());
        }
        let received =
            self.ledger.channel_mut(space).receive(arrivals, &self.limits, &mut self.machines.get_mut(space));
        self.pump(space);
        received
    }

    pub fn compare_digests(&mut self, space: SpaceId, member: &str, digests: Digests) {
        if let Some(machine) = self.ledger.find(space).and_then(|space| self.machines.get_mut(space)) {
            machine.log_mut().compare_digests(member, digests);
        }
    }

    /// Answers the stances in other members' reports. It must run before each report of this node's.
    pub fn review_voids<'a>(&mut self, others: impl Iterator<Item = &'a Report> + Clone) {
        let (roster, members) = (self.roster().digest(), self.others().count());
        let is_everyone = || others.clone().filter(|report| report.roster == roster).count() == members;
        for space in 0..self.channels().len() {
            self.void_unreadable(space);
            if voiding::review(
                self.ledger.channel_mut(space),
                self.machines.get(space),
                others.clone(),
                is_everyone,
            ) {
                self.machines.follow_exceptions(&mut self.ledger, space);
            }
        }
    }

    /// Makes calls that wait for the commit order fail at once, for this reason, or no longer.
    pub fn refuse_strong_calls(&mut self, reason: Option<String>) {
        self.strong_refusal = reason;
    }

    pub fn random(&mut self) -> u64 {
        self.random.u64(..)
    }

    /// Makes a node that has no group the first member of a new one.
    pub fn found(&mut self) {
        let (me, record) = (self.me(), self.record(None));
        self.ledger.found(self.random.u64(1..), record.name.clone());
        self.roster_mut().merge([(me, record)]);
        self.membership.note_founding();
        tracing::info!(node = self.name(), id = %me, "founded the group");
    }

    /// A new id to join under.
    pub fn next_attempt(&mut self) -> WriterId {
        let id = WriterId::draw(&mut self.random);
        self.membership.add_attempt(id);
        id
    }

    pub fn stored(&self, scope: Scope) -> Result<StoredLedger<'_>, String> {
        install::snapshot(&self.ledger, &self.machines, scope)
    }

    pub fn snapshot(&self, scope: Scope) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        self.stored(scope)?.write(&mut bytes);
        Ok(bytes)
    }

    /// Takes over one space from a member that is ahead. Returns false if that would lose something.
    pub fn absorb(&mut self, theirs: Channel) -> bool {
        let is_taken = install::absorb(&mut self.ledger, &mut self.machines, theirs);
        if is_taken {
            self.finish_install(1);
        }
        is_taken
    }

    /// Becomes the member `writer` of a sealed ledger, unless that would lose something.
    pub fn adopt(&mut self, theirs: Ledger, writer: WriterId) -> Result<(), String> {
        self.shape_conflict(theirs.shapes()).map_or(Ok(()), Err)?;
        install::adopt((&mut self.membership, &mut self.ledger, &mut self.machines), theirs, writer)?;
        self.finish_install(1);
        tracing::info!(node = self.name(), id = %writer, "joined the group");
        Ok(())
    }

    /// Skips ahead to a later snapshot of a shared log.
    pub fn skip_to(&mut self, theirs: Ledger) -> Result<(), String> {
        install::skip_to(&mut self.ledger, &mut self.machines, theirs).map(|taken| self.finish_install(taken))
    }

    fn finish_install(&mut self, installs: u64) {
        (self.needs_checkpoint, self.installs) = (true, self.installs + installs);
        self.pump_all();
    }

    /// Fails every waiting call, and all later ones.
    pub fn stop(&mut self, error: Error) {
        match &error {
            _ if self.is_stopped() => return,
            Error::Stopped => tracing::info!(node = self.name(), "stopping"),
            _ => tracing::error!(node = self.name(), "stopping: {error}"),
        }
        self.machines.iter_mut().for_each(|machine| machine.abandon(&error));
        self.membership.stop(error);
    }
}

/// For the engine.
impl Replica {
    pub fn new(
        membership: Membership,
        ledger: Ledger,
        setup: MachineSetup,
        limits: Limits,
        random: fastrand::Rng,
    ) -> Self {
        Self {
            clock: setup.clock.clone(),
            machines: Machines::new(membership.me(), setup, ledger.shapes().clone()),
            membership,
            ledger,
            limits,
            random,
            now: Duration::ZERO,
            strong_refusal: None,
            installs: 0,
            needs_checkpoint: false,
            unawaited: 0,
        }
    }

    pub fn set_time(&mut self, now: Duration) {
        self.now = now;
    }

    /// Ends the calls that are overdue, and goes on with the checks that run in the background.
    pub fn tick(&mut self) {
        let now = self.now;
        for space in 0..self.channels().len() {
            self.machines
                .get_mut(space)
                .into_iter()
                .for_each(|machine| machine.tick(self.ledger.channel_mut(space), now));
            self.pump(space);
        }
    }

    pub fn release_memory(&mut self) {
        self.ledger.change_channels(|channel, _| channel.release_memory());
        self.machines.iter_mut().for_each(Machine::release_memory);
    }

    #[inline]
    pub fn has_waiting_calls(&self) -> bool {
        self.machines.by_space().iter().flatten().any(|machine| machine.calls().waiting() > 0)
    }

    /// Issues the barriers that waiting calls need.
    pub fn raise_barriers(&mut self) {
        for space in 0..self.channels().len() {
            if self
                .machines
                .get_mut(space)
                .is_some_and(|machine| machine.raise_barrier(self.ledger.channel_mut(space)))
            {
                self.pump(space);
            }
        }
    }

    /// Whether held updates have been issued since this was last asked.
    pub fn take_released(&mut self) -> bool {
        self.machines.iter_mut().fold(false, |any, machine| machine.take_released() | any)
    }

    pub fn take_unawaited(&mut self) -> u64 {
        std::mem::take(&mut self.unawaited)
    }

    pub fn needs_checkpoint(&self) -> bool {
        self.needs_checkpoint
    }

    /// A checkpoint has been made, or tried.
    pub fn note_checkpoint(&mut self) {
        self.needs_checkpoint = false;
    }
}

fn unusable(failure: Failure) -> Error {
    Error::invalid(failure.into_reason())
}

/// Most programs have one space, and a loop that is made for many takes long to start.
#[inline]
fn sum<T>(spaces: &[T], count: impl Fn(&T) -> u64) -> u64 {
    if let [only] = spaces { count(only) } else { spaces.iter().map(count).sum() }
}
