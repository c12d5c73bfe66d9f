//! A running space: a criterion, its log, and its calls. It handles its channel's events.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::calls::{Calls, Look, Query, Reading, Request, Started};
use super::install::Moves;
use super::pacer::Pacer;
use super::sweeper::Sweeper;
use crate::criteria::erased::AnyCriterion;
use crate::criteria::plan::Plan;
use crate::criteria::plan::Updates;
use crate::error::{Error, Result};
use crate::format::Malformed;
use crate::format::shapes::Shapes;
use crate::format::snapshot::{Image, StoredLog};
use crate::history::Record;
use crate::host::crashes::CrashWatch;
use crate::id::OpId;
use crate::ledger::channel::Channel;
use crate::ledger::inbox::{Event, Listener};
use crate::operation::order::Order;
use crate::operation::{Action, Draft, Operation, Target};
use crate::replay::{Exception, Exceptions, Halt, Log, PauseCause};
use crate::replay::{Objects, Selection};
use crate::spec::kind::{Kind, State};
use crate::spec::run::Failure;
use crate::sync::job::Job;
use crate::value::payload::Payload;

pub(crate) struct Machine {
    criterion: Box<dyn AnyCriterion>,
    /// The criterion's state before any event.
    initial: Result<Vec<u8>, String>,
    plan: Plan,
    log: Log,
    calls: Calls,
    pacer: Pacer,
    sweeper: Sweeper,
    crash_watch: Option<CrashWatch>,
    /// The program has asked for this space.
    is_used: bool,
    /// Why the channel keeps an older image and all events since.
    incomplete: Option<String>,
    /// Those of transactions and batches, so that their symbols are reused.
    targets: HashMap<Action, Arc<Target>>,
}

impl Machine {
    pub(super) fn new(
        criterion: Box<dyn AnyCriterion>,
        log: Log,
        calls: Calls,
        crash_watch: Option<CrashWatch>,
    ) -> Self {
        let (initial, plan, targets) = (criterion.save(), criterion.plan(), HashMap::default());
        Self {
            criterion,
            initial,
            plan,
            log,
            calls,
            pacer: Pacer::default(),
            sweeper: Sweeper::default(),
            crash_watch,
            is_used: false,
            incomplete: None,
            targets,
        }
    }

    pub fn plan(&self) -> Plan {
        self.plan
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub(super) fn log_mut(&mut self) -> &mut Log {
        &mut self.log
    }

    pub fn is_used(&self) -> bool {
        self.is_used
    }

    pub(super) fn note_use(&mut self) {
        self.is_used = true;
    }

    pub(super) fn incomplete(&self) -> Option<&str> {
        self.incomplete.as_deref()
    }

    pub fn check_unpaused(&self) -> Result<()> {
        self.log.health().pause_reason().map_or(Ok(()), |reason| Err(Error::paused(reason)))
    }

    /// How many updates have been held back so far, and how many came before the first that still is.
    pub fn held_updates(&self) -> (u64, u64) {
        self.calls.held_updates()
    }

    /// The number of the hold in which late updates are waiting, if they are.
    pub fn hold(&self) -> Option<u64> {
        self.pacer.hold()
    }

    pub(super) fn sweeper_mut(&mut self) -> &mut Sweeper {
        &mut self.sweeper
    }

    /// Whether it waits for members' reports in order to sweep.
    pub fn awaits_reports(&self) -> bool {
        self.sweeper.is_in_round()
    }

    /// Whether it is going to do something once some time has passed.
    pub fn is_biding(&self) -> bool {
        self.hold().is_some() || self.sweeper.is_biding()
    }
}

/// Calls.
impl Machine {
    pub(super) fn calls(&self) -> &Calls {
        &self.calls
    }

    /// The target of a transaction, a batch or a deletion, whose types are known from now on. A transaction gets
    /// this program's versions.
    pub(super) fn spanning_target(
        &mut self,
        mut action: Action,
        kinds: &[&'static Kind],
    ) -> Result<Arc<Target>, Failure> {
        kinds.iter().try_for_each(|kind| self.log.types_mut().bind(kind))?;
        match &mut action {
            Action::Delete(_) => return Ok(Target::new(action)),
            Action::Transaction { versions, .. } => *versions = Some(self.log.types().versions().clone()),
            _ => {}
        }
        Ok(self.targets.entry(action).or_insert_with_key(|action| Target::new(action.clone())).clone())
    }

    /// Runs the update here first. If it fails, nothing is issued.
    #[inline]
    pub(super) fn update_at_once(
        &mut self,
        channel: &mut Channel,
        request: Request<'_>,
        draft: Draft,
        result: &mut dyn Any,
    ) -> Result<Started> {
        self.calls.count(false);
        // It must not overtake one of this node's own.
        if self.pacer.hold().is_some() && !self.log.has(self.last_own(channel)) {
            self.release(channel);
        }
        let operation = match self.calls.attempt((&mut self.log, channel), request, draft, result) {
            Ok(operation) => operation,
            Err(Failure::Declined) => return Ok(Started::Final),
            Err(Failure::Panicked(message)) => return Err(Error::panicked(message)),
            Err(failure) => return self.check_unpaused().and(Err(Error::invalid(failure.into_reason()))),
        };
        let id = operation.place();
        // The claim comes first where its result may differ, since the criterion may fold it at once.
        let ticket = self.plan.order.converges().then(|| self.calls.claim(&mut self.log, id, request));
        channel.issue(operation, self);
        let ticket = ticket.or_else(|| {
            self.pump(channel);
            (!self.log.is_final(id)).then(|| self.calls.claim(&mut self.log, id, request))
        });
        Ok(ticket.map_or(Started::Final, |ticket| Started::Tentative(id, ticket)))
    }

    pub(super) fn update_later(
        &mut self,
        channel: &mut Channel,
        request: Request<'_>,
        draft: Draft,
        deadline: Duration,
    ) -> Started {
        self.calls.count(false);
        self.calls.update((&mut self.log, channel), request, draft, deadline)
    }

    /// The state to run a query on, if the query can be answered at once and is not recorded.
    #[inline]
    pub(super) fn read(&mut self, slot: usize, reading: Reading) -> Result<Option<&mut dyn State>> {
        if reading != Reading::Latest && self.calls.is_direct(&self.log, Some(slot)) {
            self.calls.count(true);
            self.log.state(slot, reading.side()).map(Some)
        } else {
            Ok(None)
        }
    }

    pub(super) fn query(
        &mut self,
        request: Request<'_>,
        query: Query,
        payload: Payload,
        deadline: Duration,
    ) -> Started {
        self.calls.count(true);
        let target = self.log.target(query.slot, request.kinds[0], query.method);
        self.calls.query(
            &mut self.log,
            request,
            (query, Draft { target, payload, time: None, origin: None }),
            deadline,
        )
    }

    /// Whether a view can be answered at once and is not recorded. Then it counts as made.
    pub(super) fn admits_view(&mut self) -> bool {
        let is_direct = self.calls.is_direct(&self.log, None);
        is_direct.then(|| self.calls.count(true)).is_some()
    }

    pub(super) fn view(&mut self, request: Request<'_>, look: Look, deadline: Duration) -> Started {
        self.calls.count(true);
        self.calls.view(&mut self.log, request, look, deadline)
    }

    pub(super) fn raise_barrier(&mut self, channel: &mut Channel) -> bool {
        let (previous, is_raised) =
            (self.last_own(channel), self.calls.raise_barrier(&mut self.log, channel));
        if is_raised && self.pacer.hold().is_some() && self.log.has(previous) {
            let own = channel.streams().get(previous.writer).into_iter();
            own.flat_map(|own| own.after(previous.seq)).for_each(|barrier| self.log.insert(barrier));
        }
        is_raised
    }

    fn last_own(&self, channel: &Channel) -> OpId {
        OpId { writer: self.log.me(), seq: channel.streams().head(self.log.me()) }
    }

    pub(super) fn take_released(&mut self) -> bool {
        self.calls.take_released()
    }

    pub(super) fn tick(&mut self, channel: &mut Channel, now: Duration, jobs: &mut Vec<Job>) {
        self.log.take_spent().into_iter().for_each(|cost| self.pacer.spend(cost));
        self.pacer.set_time(now);
        self.calls.tell_meter(channel.name());
        self.calls.expire(&mut self.log, channel, now);
        self.log.tick(now, || self.calls.host().files(), jobs);
        let streams = channel.streams();
        if self.log.writer_count() > streams.all().len() && channel.inbox().is_empty() {
            self.log.forget_writers(|last| {
                streams.get(last.writer).is_none() && last.seq >= streams.head(last.writer)
            });
        }
    }

    pub(super) fn release_memory(&mut self) {
        self.log.release_memory();
        self.calls.release_memory(&self.log);
    }

    pub(super) fn abandon(&mut self, error: &Error) {
        self.calls.abandon(error);
        self.log.abandon(&error.to_string());
    }

    /// This node has joined again.
    pub(super) fn note_admission(&mut self, moves: &Moves) {
        self.calls.note(Record::Admitted);
        moves.reissued.iter().for_each(|id| self.calls.note(Record::Reissued(*id)));
        self.log.claims_mut().relocate(|place| moves.places.get(&place).copied().unwrap_or(Some(place)));
    }
}

/// Events.
impl Machine {
    /// Handles the channel's events, until none is left, one is held, or the space pauses.
    #[inline]
    pub(super) fn pump(&mut self, channel: &mut Channel) {
        if !(channel.inbox().is_empty() && self.is_plain()) {
            self.handle_events(channel);
        }
        self.log.tidy();
        channel.inbox_mut().set_dormant_bytes(self.log.dormant_bytes());
    }

    /// Whether a delivery concerns the criterion and nothing else.
    fn is_plain(&self) -> bool {
        !self.log.health().is_halted() && self.calls.is_idle() && self.plan.order != Order::Corrected
    }

    #[inline(never)]
    fn handle_events(&mut self, channel: &mut Channel) {
        match self.pacer.hold() {
            Some(_) if self.pacer.is_due() && !self.log.has_large_loan() => self.release(channel),
            Some(_) => self.calls.serve(&mut self.log, channel),
            None => self.drain(channel, !self.calls.is_rewound()),
        }
    }

    /// Lets in all that is held.
    fn release(&mut self, channel: &mut Channel) {
        self.pacer.release();
        self.drain(channel, false);
    }

    /// Whether an operation that is delivered, or committed, has to wait. A criterion that corrects itself
    /// must see updates as they come, to keep its bound.
    #[inline]
    fn holds(&mut self, operation: &Operation, is_commit: bool) -> bool {
        self.log.take_spent().into_iter().for_each(|cost| self.pacer.spend(cost));
        (self.pacer.is_in_debt() || self.log.has_large_loan())
            && self.plan.updates == Updates::AtOnce
            && matches!(self.plan.order, Order::Timestamp | Order::Commit)
            && self.log.would_disturb(operation, is_commit)
    }

    fn drain(&mut self, channel: &mut Channel, may_hold: bool) {
        while !self.log.health().is_halted() || self.get_past_halt(channel) {
            let is_held = match channel.inbox().peek().filter(|_| may_hold) {
                Some(Event::Delivered(operation)) => self.holds(operation, false),
                Some(Event::Committed(operation)) => self.holds(operation, true),
                Some(Event::Stable(_)) | None => false,
            };
            if is_held {
                return self.pacer.begin_hold();
            }
            match channel.inbox_mut().pop() {
                Some(event) => self.handle(channel, event),
                None if self.calls.note_caught_up() => {}
                None => break,
            }
            self.calls.serve(&mut self.log, channel);
        }
        if self.plan.order == Order::Corrected {
            channel.set_era(self.criterion.era());
        }
    }

    fn handle(&mut self, channel: &mut Channel, event: Event) {
        if matches!(&event, Event::Committed(operation) if self.log.claims().is_next(operation.place())) {
            self.calls.serve_before_own_commit(&mut self.log, channel);
        }
        // Events that come with an image must lead to the era in which they were first handled.
        let me = self.log.me();
        if self.plan.order == Order::Corrected && self.criterion.era() < channel.era() {
            self.log.set_me(channel.era().leader);
        }
        match &event {
            Event::Delivered(operation) => self.criterion.deliver(&mut self.log, operation),
            Event::Committed(operation) => self.criterion.commit(&mut self.log, operation),
            Event::Stable(timestamp) => self.criterion.stabilise(&mut self.log, *timestamp),
        }
        self.log.set_me(me);
        if let (Event::Stable(timestamp), None) = (&event, self.log.health().halt()) {
            self.log.claims_mut().confirm(*timestamp);
        }
        channel.inbox_mut().retire(event);
    }

    /// If the bases are about to lose something, leaves the present ones with the channel, which
    /// stores and passes on those, and the events since, from now on.
    #[cold]
    fn get_past_halt(&mut self, channel: &mut Channel) -> bool {
        if let Some(Halt::Incomplete(reason)) = self.log.health().halt().cloned() {
            match self.save() {
                Ok(image) => {
                    channel.inbox_mut().set_aside(image);
                    self.incomplete = Some(reason);
                    self.log.continue_incomplete();
                }
                Err(cause) => self.log.pause(cause),
            }
        }
        !self.log.health().is_halted()
    }

    /// A type has become known: perhaps the one whose lack made the bases incomplete.
    pub(super) fn retry_incomplete(&mut self, channel: &mut Channel) {
        if self.check_unpaused().is_ok() {
            self.handle_again(channel);
        }
    }

    /// Goes back to the image that the channel has set aside. Says if there is one.
    fn handle_again(&mut self, channel: &mut Channel) -> bool {
        let has_image = channel.inbox_mut().rewind();
        if has_image {
            self.load(channel);
            self.pump(channel);
        }
        has_image
    }
}

/// Operations that must not run.
impl Machine {
    pub(super) fn is_fatal(&self, id: OpId) -> bool {
        self.crash_watch.iter().flat_map(CrashWatch::fatal).any(|fatal| fatal == id)
    }

    /// Lets a fatal operation run once more. Returns false if it is none.
    pub(super) fn pardon(&self, id: OpId) -> bool {
        self.crash_watch.as_ref().filter(|_| self.is_fatal(id)).map(|watch| watch.pardon(id)).is_some()
    }

    fn exceptions(&self, channel: &Channel) -> Exceptions {
        let fatal = self.crash_watch.iter().flat_map(CrashWatch::fatal).map(|id| (id, Exception::Fatal));
        let withheld = channel.voids().withheld();
        fatal
            .chain(
                withheld.map(|(id, is_void)| (id, if is_void { Exception::Void } else { Exception::Held })),
            )
            .collect()
    }

    /// Call it when they may have changed.
    pub(super) fn follow_exceptions(&mut self, channel: &mut Channel) {
        let is_stuck = matches!(self.log.health().halt(), Some(Halt::Paused { at: None, .. }));
        if self.log.set_exceptions(self.exceptions(channel)) && !is_stuck {
            self.reconsider(channel);
        }
    }

    /// The group's shapes have changed.
    #[cold]
    pub(super) fn follow_shapes(&mut self, channel: &mut Channel, shapes: Shapes) {
        self.log.types_mut().set_group_shapes(shapes);
        if self.log.health().is_paused_for(PauseCause::MissingShape) {
            self.reconsider(channel);
        }
    }

    fn reconsider(&mut self, channel: &mut Channel) {
        if !self.handle_again(channel) {
            self.log.reconsider();
        }
    }
}

/// Images.
impl Machine {
    fn stored(&mut self) -> Result<StoredLog, String> {
        Ok(StoredLog { criterion: self.criterion.save()?, ..self.log.stored()? })
    }

    /// Its image, at once.
    fn save(&mut self) -> Result<Image, String> {
        Ok(Image { log: self.stored()?, objects: self.log.encode_objects()? })
    }

    /// Its image, for a job to write.
    pub(super) fn capture(&mut self, select: Selection<'_>) -> Result<(StoredLog, Objects), String> {
        Ok((self.stored()?, self.log.objects(select)))
    }

    /// Takes over the channel's image. One that cannot be read stays there, and the space pauses.
    pub(super) fn load(&mut self, channel: &mut Channel) {
        self.incomplete = None;
        self.pacer.release();
        self.log.set_exceptions(self.exceptions(channel));
        self.calls.note_load();
        match self.try_load(channel) {
            Ok(()) => {
                channel.inbox_mut().drop_image();
                self.log.resume();
                self.calls.abort_overtaken(&self.log);
            }
            Err(cause) => self.log.pause(format!("its stored state cannot be read: {cause}")),
        }
    }

    fn try_load(&mut self, channel: &Channel) -> Result<(), Malformed> {
        let (image, nothing) = (channel.inbox().image(), Image::default());
        let criterion = image.map_or(self.initial.as_ref(), |image| Ok(&image.log.criterion));
        self.criterion.load(criterion.map_err(|cause| Malformed(cause.clone()))?).map_err(Malformed)?;
        self.log.load(image.unwrap_or(&nothing), |place| {
            place.seq <= channel.streams().retired_head(place.writer)
        })
    }
}

impl Listener for Machine {
    #[inline]
    fn take(&mut self, operation: &Operation) -> bool {
        (self.is_plain() && !self.holds(operation, false))
            .then(|| self.criterion.deliver(&mut self.log, operation))
            .is_some()
    }
}
