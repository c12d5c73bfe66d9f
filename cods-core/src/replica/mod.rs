//! One node's copy of a group: its membership, the ledger, and a machine for each space that it can
//! run. It knows nothing of links, shared logs or stores.

mod calls;
mod capture;
mod install;
mod machine;
mod machines;
mod membership;
mod pacer;
pub(crate) mod paths;
mod sessions;
pub(crate) mod status;
mod sweeper;
mod voiding;
mod wait_queue;

use std::any::Any;
use std::sync::{Arc, Weak};
use std::time::Duration;

pub(crate) use self::calls::{Look, Query, Reading, Request, Started};
pub(crate) use self::capture::{Capture, Scope};
pub(crate) use self::machine::Machine;
pub(crate) use self::machines::MachineSetup;
use self::machines::Machines;
pub(crate) use self::membership::{MAX_ATTEMPTS, Membership, Phase};
use self::paths::RareEvent;
use crate::criteria::erased::AnyCriterion;
use crate::criteria::plan::{Queries, Updates};
use crate::error::{Error, Result};
use crate::format::Malformed;
use crate::format::group::Member;
use crate::format::objects::ObjectNumber;
use crate::format::report::{Digests, Report};
use crate::format::run::Arrival;
use crate::format::shapes::Shapes;
use crate::host::files::Spool;
use crate::replay::{Obstacle, Selection};
use crate::sync::job::{Job, Promise};

use crate::id::{OpId, SpaceId, WriterId};
use crate::ledger::Ledger;
use crate::ledger::channel::Channel;
use crate::ledger::roster::Roster;
use crate::limits::{Limits, check_room};
use crate::operation::order::{Descriptor, Order};
use crate::operation::{Action, Draft, Target, weight};
use crate::replay::{PauseCause, RawEvent, Side};
use crate::spec::kind::{Kind, State};
use crate::spec::run::Failure;
use crate::spec::view::View;
use crate::sync::feed::Feed;
use crate::sync::signal::Signal;
use crate::sync::ticket::Clock;
use crate::value::payload::Payload;

/// So long between two ticks means that the node has been suspended.
const SUSPENSION: Duration = Duration::from_millis(700);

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
    /// The wall clock at the last tick, and when the node last came back from a suspension.
    wall_clock: Option<Duration>,
    awake_since: Duration,
    /// Why calls that wait for the commit order fail at once.
    strong_refusal: Option<String>,
    /// The bytes of arguments that may be on their way to a shared log.
    max_unconfirmed: usize,
    /// Counts the snapshots taken over.
    installs: u64,
    /// The ledger has changed in a way that only a checkpoint stores well.
    needs_checkpoint: bool,
    /// Wait-free updates since they were last counted.
    unawaited: u64,
    /// Those that the driver does not have yet.
    jobs: Vec<Job>,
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

    /// For how long the node has run without a break.
    pub fn awake_for(&self) -> Duration {
        self.now.saturating_sub(self.awake_since)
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
    pub fn progress(&self) -> u64 {
        sum(self.channels(), Channel::progress)
    }

    /// Grows with replays too.
    pub fn work(&self) -> u64 {
        let replayed =
            |machine: &Option<Machine>| machine.as_ref().map_or(0, |machine| machine.log().replayed());
        self.progress() + sum(self.machines.by_space(), replayed)
    }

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

    pub fn check_space_unpaused(&self, space: usize) -> Result<()> {
        self.machines.get(space).map_or(Ok(()), Machine::check_unpaused)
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

    /// The slot of an object, which lasts while the name that comes with it is held.
    pub fn connect(&mut self, space: usize, kind: &'static Kind, name: &str) -> Result<(usize, Arc<str>)> {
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
        if held + draft.payload.len() > self.max_unconfirmed && channel.is_shared() {
            check_room(self.max_unconfirmed, channel.uncommitted_bytes() + draft.payload.len())?;
        }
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
        let (deadline, machine) =
            (self.clock.deadline(request.patience), self.machines.opened(request.space));
        self.limits.check_waiting(machine.calls().waiting() + 1)?;
        Ok(machine.update_later(self.ledger.channel_mut(request.space), request, draft, deadline))
    }

    /// A call that waits anyway also waits for the members to void an operation, or to tell of a shape.
    #[inline]
    fn check_open(&mut self, space: usize) -> Result<()> {
        self.machines.opened(space).check_unpaused().or_else(|paused| {
            self.void_unreadable(space);
            let machine = self.machines.opened(space);
            let is_passing = voiding::is_awaited(&self.ledger.channels()[space], machine)
                || machine.log().health().is_paused_for(PauseCause::MissingShape);
            if is_passing && machine.plan().updates != Updates::AtOnce { Ok(()) } else { Err(paused) }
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

    /// What this node shows of an object now, whatever the criterion.
    #[inline]
    pub fn head(&mut self, (space, slot): (usize, usize)) -> Result<&mut dyn State> {
        self.check_running()?;
        self.machines.opened(space).log_mut().state(slot, Side::Head)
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
        let deadline = self.admit_question(request, query.reading)?;
        Ok(self.machines.opened(request.space).query(request, query, payload, deadline))
    }

    /// Gives the deadline of a query or a view that may have to wait.
    fn admit_question(&mut self, request: Request<'_>, reading: Reading) -> Result<Duration> {
        if self.machines.opened(request.space).plan().queries == Queries::AfterBarrier
            || reading == Reading::Latest
        {
            self.check_open(request.space)?;
            self.check_commit_order()?;
        }
        self.limits.check_waiting(self.machines.opened(request.space).calls().waiting() + 1)?;
        Ok(self.clock.deadline(request.patience))
    }

    /// Whether a view can be [answered at once](Self::view_now) and is not recorded.
    pub fn admits_view(&mut self, space: usize) -> bool {
        self.machines.opened(space).admits_view()
    }

    /// Shows what this node has now, whatever the criterion.
    pub fn view_now<R>(&mut self, space: usize, look: impl FnOnce(&View<'_>) -> R) -> Result<R> {
        self.check_running()?;
        let viewed = self.machines.opened(space).log_mut().view(false, look);
        self.pump(space);
        viewed?.0
    }

    /// Runs a view, or leaves it waiting.
    pub fn view(&mut self, request: Request<'_>, look: Look) -> Result<Started> {
        self.check_running()?;
        let deadline = self.admit_question(request, Reading::Usual)?;
        let started = self.machines.opened(request.space).view(request, look, deadline);
        self.pump(request.space);
        Ok(started)
    }

    pub fn watch_type(&mut self, space: usize, kind: &'static Kind, signal: Weak<Signal>) -> Result<()> {
        self.check_running()?;
        self.machines.opened(space).log_mut().watch_type(kind, signal).map_err(unusable)?;
        self.pump(space);
        Ok(())
    }

    pub fn subscribe(&mut self, space: usize, kind: &'static Kind, feed: Weak<Feed<RawEvent>>) -> Result<()> {
        self.check_running()?;
        self.machines.opened(space).log_mut().subscribe(kind, feed).map_err(unusable)?;
        self.pump(space);
        Ok(())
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
        let scale = self.limits.scale;
        self.ledger.change_channels(|channel, roster| match channel.is_shared() {
            true => change(channel, roster),
            false => channel.retire_closed(roster, &[], scale),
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

    pub fn compare_digests(&mut self, space: SpaceId, writer: WriterId, name: String, digests: Digests) {
        if let Some(machine) = self.ledger.find(space).and_then(|space| self.machines.get_mut(space)) {
            machine.log_mut().compare_digests(writer, name, digests);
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

    /// Makes updates fail at once that a shared log could not take.
    pub fn limit_unconfirmed(&mut self, bytes: usize) {
        self.max_unconfirmed = bytes;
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

    /// Gives up a group in which nothing has happened yet, to join another. Returns false if anything has.
    pub fn disband(&mut self) -> bool {
        let is_unused = self.channels().iter().all(|channel| channel.clock().0 == 0);
        if is_unused {
            self.ledger.disband();
            self.membership.note_disbanding();
        }
        is_unused
    }

    /// A new id to join under.
    pub fn next_attempt(&mut self) -> WriterId {
        let id = WriterId::draw(&mut self.random);
        self.membership.add_attempt(id);
        id
    }

    /// Whether no job has the bases that a capture needs.
    pub fn can_capture(&self, scope: Scope) -> bool {
        self.machines()
            .all(|(space, machine)| !scope.includes(&self.channels()[space]) || machine.log().can_lend())
    }

    /// Shows the number and the size of every object.
    pub fn census(&mut self, count: &mut dyn FnMut(ObjectNumber, usize)) {
        capture::census((&mut self.ledger, &mut self.machines), count);
    }

    /// Only while it [can](Self::can_capture).
    pub fn capture(&mut self, scope: Scope, select: Selection<'_>) -> Result<Capture, String> {
        Capture::of((&mut self.ledger, &mut self.machines), scope, select)
    }

    pub fn start_job<T: Send + 'static>(&mut self, work: impl FnOnce() -> T + Send + 'static) -> Promise<T> {
        let (job, promise) = Job::new(work);
        self.jobs.push(job);
        promise
    }

    /// Starts making a snapshot of this moment, unless a job has the bases. It has a checksum if it `is_sealed`.
    pub fn snapshot(&mut self, scope: Scope, is_sealed: bool) -> Option<Promise<Result<Spool, Obstacle>>> {
        self.note_rare(RareEvent::SnapshotMade);
        let capture = self.can_capture(scope).then(|| self.capture(scope, &mut |_, _| true))?;
        let (files, scale) = (self.clock.host().files().filter(|_| is_sealed), self.limits.scale);
        Some(self.start_job(move || {
            let mut spool = capture.map_err(Obstacle::State)?.write(files, scale)?;
            is_sealed.then(|| spool.seal()).transpose()?;
            Ok(spool)
        }))
    }

    /// The most closed writers that one space has yet to retire.
    pub fn unretired(&self) -> usize {
        let live = self.roster().live().len();
        self.channels()
            .iter()
            .map(|channel| channel.streams().all().len().saturating_sub(live))
            .max()
            .unwrap_or(0)
    }

    /// Takes over one space from a member that is ahead. Returns false if that would lose something.
    pub fn absorb(&mut self, theirs: Channel) -> bool {
        self.note_rare(RareEvent::SnapshotTaken);
        let is_taken = install::absorb(&mut self.ledger, &mut self.machines, theirs);
        if is_taken {
            self.finish_install(1);
        }
        is_taken
    }

    /// Becomes the member `writer` of a sealed ledger, unless that would lose something.
    pub fn adopt(&mut self, theirs: Ledger, writer: WriterId) -> Result<(), String> {
        self.shape_conflict(theirs.shapes()).map_or(Ok(()), Err)?;
        self.note_rare(if self.is_joining() { RareEvent::SnapshotTaken } else { RareEvent::Rejoin });
        let (is_back, lineage) = (!self.is_joining(), self.membership.identity().lineage.clone());
        let reissued =
            install::adopt((&mut self.membership, &mut self.ledger, &mut self.machines), theirs, writer)?;
        if reissued.iter().any(|id| !lineage.contains(&id.writer)) {
            self.note_rare(RareEvent::ReissueForAnother);
        }
        self.finish_install(1);
        if is_back {
            tracing::info!(node = self.name(), id = %writer, issued_again = reissued.len(), "joined the group again, after an eviction or from an outdated store");
        } else {
            tracing::info!(node = self.name(), id = %writer, "joined the group");
        }
        Ok(())
    }

    /// Skips ahead to a later snapshot of a shared log.
    pub fn skip_to(&mut self, theirs: Ledger) -> Result<(), String> {
        self.note_rare(RareEvent::SnapshotTaken);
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
            wall_clock: None,
            awake_since: Duration::ZERO,
            strong_refusal: None,
            max_unconfirmed: usize::MAX,
            installs: 0,
            needs_checkpoint: false,
            unawaited: 0,
            jobs: Vec::new(),
        }
    }

    /// Takes the time of a tick. If the node has not run since the last, gives for how long by that time. The
    /// clock behind it may stand still while the machine is suspended, so the wall clock is watched too.
    pub fn set_time(&mut self, now: Duration) -> Option<Duration> {
        let wall = self.clock.host().wall_clock();
        let gap = now.saturating_sub(std::mem::replace(&mut self.now, now));
        let wall_gap = self.wall_clock.replace(wall).map_or(gap, |before| wall.saturating_sub(before));
        let slept = Some(gap).filter(|gap| wall_gap.max(*gap) >= SUSPENSION)?;
        self.awake_since = now;
        Some(slept)
    }

    /// Ends the calls that are overdue, and goes on with the checks that run in the background.
    pub fn tick(&mut self) {
        let now = self.now;
        for space in 0..self.channels().len() {
            self.machines
                .get_mut(space)
                .into_iter()
                .for_each(|machine| machine.tick(self.ledger.channel_mut(space), now, &mut self.jobs));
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

    pub fn take_job(&mut self) -> Option<Job> {
        self.jobs.pop()
    }

    /// Takes back the bases of the jobs that are done.
    pub fn end_loans(&mut self) {
        self.machines.iter_mut().for_each(|machine| machine.log_mut().end_loan());
        self.pump_all();
    }

    /// The size of the objects that have been deleted since the last checkpoint.
    pub fn deleted_bytes(&mut self) -> usize {
        self.machines.iter_mut().map(|machine| *machine.log_mut().deleted_bytes()).sum()
    }

    pub fn needs_checkpoint(&self) -> bool {
        self.needs_checkpoint
    }

    /// A checkpoint has been made, or tried.
    pub fn note_checkpoint(&mut self) {
        self.needs_checkpoint = false;
        self.machines.iter_mut().for_each(|machine| *machine.log_mut().deleted_bytes() = 0);
    }
}

fn unusable(failure: Failure) -> Error {
    Error::invalid(failure.into_reason())
}

/// Most programs have one space, and a loop that is made for many takes long to start.
fn sum<T>(spaces: &[T], count: impl Fn(&T) -> u64) -> u64 {
    if let [only] = spaces { count(only) } else { spaces.iter().map(count).sum() }
}
