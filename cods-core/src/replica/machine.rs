//! A running space: a criterion, its log, and the calls that wait on it.

use std::sync::Arc;

use foldhash::HashMap;

use super::waiting::Waiting;
use crate::crashes::CrashWatch;
use crate::error::{Error, Result};
use crate::id::{OpId, WriterId};
use crate::ledger::channel::Channel;
use crate::ledger::events::{Event, Events, Listener};
use crate::log::{Exception, Exceptions, Halt, Log};
use crate::operation::{Action, Operation, Target};
use crate::plan::{Delivery, Order, Plan};
use crate::record::{CallId, Invocation, Record, Recorder};
use crate::rule::Rule;
use crate::ticket::Clock;
use crate::wire::{self, Malformed};

pub(crate) struct Machine {
    rule: Box<dyn Rule>,
    /// The criterion's state before any event.
    initial: Result<Vec<u8>, String>,
    pub plan: Plan,
    pub delivery: Option<Delivery>,
    pub log: Log,
    pub clock: Arc<Clock>,
    crash_watch: Option<CrashWatch>,
    pub(super) waiting: Waiting,
    /// The program has asked for this space.
    pub used: bool,
    /// Why the channel keeps an older image and all events since.
    pub incomplete: Option<String>,
    /// Those of transactions and batches, so that their symbols are reused.
    targets: HashMap<Action, Arc<Target>>,
    calls: u64,
    /// Since a load, the log may be older than what earlier calls saw. It no longer is once the
    /// inbox is empty, or an operation that this node waits for is committed.
    pub(super) is_rewound: bool,
}

impl Machine {
    pub fn new(
        rule: Box<dyn Rule>,
        me: WriterId,
        names_causes: bool,
        clock: Arc<Clock>,
        recorder: Option<Recorder>,
        crash_watch: Option<CrashWatch>,
    ) -> Self {
        let plan = rule.plan();
        Self {
            initial: rule.save(),
            rule,
            plan,
            delivery: (names_causes && plan.order != Order::Local).then_some(plan.delivery),
            log: Log::new(plan.order, me, recorder, crash_watch.clone()),
            crash_watch,
            clock,
            waiting: Waiting::default(),
            used: false,
            incomplete: None,
            targets: HashMap::default(),
            calls: 0,
            is_rewound: false,
        }
    }

    #[inline]
    pub fn check_running(&self) -> Result<()> {
        if let Some(Halt::Paused { reason, .. }) = self.log.halt() {
            Err(Error::paused(reason.clone()))
        } else {
            Ok(())
        }
    }

    pub fn target(&mut self, action: Action) -> Arc<Target> {
        self.targets.entry(action).or_insert_with_key(|action| Target::new(action.clone())).clone()
    }

    /// Handles the channel's events, until none is left or the space pauses.
    #[inline]
    pub fn pump(&mut self, channel: &mut Channel) {
        if !(channel.inbox.queue.is_empty() && self.is_plain()) {
            self.handle_events(channel);
        }
        self.log.reveal_changes();
        channel.dormant_bytes = self.log.dormant_bytes();
    }

    /// Whether a delivery concerns the criterion and nothing else.
    #[inline]
    fn is_plain(&self) -> bool {
        self.log.halt().is_none()
            && !self.is_rewound
            && !self.has_waiting()
            && self.plan.order != Order::Corrected
    }

    #[inline(never)]
    fn handle_events(&mut self, channel: &mut Channel) {
        while self.log.halt().is_none() || self.get_past_halt(channel) {
            let Some(event) = channel.inbox.pop() else {
                if std::mem::take(&mut self.is_rewound) {
                    self.serve(channel, 0);
                    continue;
                }
                break;
            };
            let is_own_commit =
                matches!(&event, Event::Committed(operation) if self.log.tickets.is_next(operation.place()));
            if is_own_commit {
                // The calls that this commit releases came before it in program order.
                self.is_rewound = false;
                self.serve(channel, 1);
            }
            // Events that come with an image must lead to the era in which they were first handled.
            let me = self.log.me;
            if self.plan.order == Order::Corrected && self.rule.era() < channel.era {
                self.log.me = channel.era.leader;
            }
            match &event {
                Event::Delivered(operation) => self.rule.deliver(&mut self.log, operation),
                Event::Committed(operation) => self.rule.commit(&mut self.log, operation),
                Event::Stable(timestamp) => self.rule.stabilise(&mut self.log, *timestamp),
            }
            self.log.me = me;
            if let (Event::Stable(timestamp), None) = (&event, self.log.halt()) {
                self.log.tickets.confirm(*timestamp);
            }
            if let Some(handled) = &mut channel.handled {
                handled.push(event);
            }
            self.serve(channel, 0);
        }
        if self.plan.order == Order::Corrected {
            channel.era = self.rule.era();
        }
    }

    /// If the checkpoints are about to lose something, leaves the present ones with the channel,
    /// which stores and passes on those, and the events since, from now on.
    #[cold]
    fn get_past_halt(&mut self, channel: &mut Channel) -> bool {
        if let Some(Halt::Incomplete(reason)) = self.log.halt().cloned() {
            match self.save() {
                Ok(image) => {
                    (channel.image, channel.handled) = (Some(image), Some(Events::default()));
                    self.incomplete = Some(reason);
                    self.log.continue_incomplete();
                }
                Err(cause) => self.log.pause(cause),
            }
        }
        self.log.halt().is_none()
    }

    /// A type has become known: perhaps the one whose lack made the checkpoints incomplete.
    pub fn retry_incomplete(&mut self, channel: &mut Channel) {
        if self.check_running().is_ok() {
            self.handle_again(channel);
        }
    }

    /// Goes back to the image that the channel has kept, if it has.
    fn handle_again(&mut self, channel: &mut Channel) {
        if let Some(mut events) = channel.handled.take() {
            std::iter::from_fn(|| channel.inbox.pop()).for_each(|event| events.push(event));
            channel.inbox = events;
            self.load(channel);
            self.pump(channel);
        }
    }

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
        let withheld =
            withheld.map(|(id, is_void)| (id, if is_void { Exception::Void } else { Exception::Held }));
        Exceptions(fatal.chain(withheld).collect())
    }

    /// Call it when the operations that must not run may have changed.
    pub(super) fn follow_exceptions(&mut self, channel: &mut Channel) {
        let is_stuck = matches!(self.log.halt(), Some(Halt::Paused { at: None, .. }));
        if !self.log.set_exceptions(self.exceptions(channel)) || is_stuck {
            return;
        }
        if channel.handled.is_some() { self.handle_again(channel) } else { self.log.reconsider() }
    }

    fn save(&mut self) -> Result<Vec<u8>, String> {
        let mut image = wire::to_bytes(serde_bytes::Bytes::new(&self.rule.save()?));
        self.log.save(&mut image)?;
        Ok(image)
    }

    /// The image to store or send, unless the channel has it.
    pub fn image(&mut self, channel: &Channel) -> Result<Option<Vec<u8>>, String> {
        if channel.image.is_some() { Ok(None) } else { self.save().map(Some) }
    }

    /// Takes over the channel's image. One that cannot be read stays there, and the space pauses.
    pub fn load(&mut self, channel: &mut Channel) {
        (self.incomplete, self.is_rewound) = (None, true);
        self.log.set_exceptions(self.exceptions(channel));
        self.log.recorder.iter().for_each(|recorder| recorder.note(Record::Loaded));
        match self.try_load(channel.image.as_deref()) {
            Ok(()) => {
                channel.image = None;
                self.log.finish_loading();
                self.abort_overtaken();
            }
            Err(cause) => self.log.pause(format!("its stored state cannot be read: {cause}")),
        }
    }

    fn try_load(&mut self, image: Option<&[u8]>) -> Result<(), Malformed> {
        let Some(mut image) = image else {
            self.rule
                .load(self.initial.as_ref().map_err(|cause| Malformed(cause.clone()))?)
                .map_err(Malformed)?;
            return self.log.load(None);
        };
        self.rule.load(wire::take(&mut image)?).map_err(Malformed)?;
        self.log.load(Some(image))
    }

    /// Notes a call for the recorder, if there is one.
    #[inline]
    pub(super) fn record_call(&mut self, invocation: impl FnOnce() -> Invocation) -> Option<CallId> {
        let recorder = self.log.recorder.as_ref()?;
        self.calls += 1;
        let call = CallId { writer: self.log.me, number: self.calls };
        recorder.note(Record::Called(call, invocation()));
        Some(call)
    }

    #[inline]
    pub(super) fn record(&self, call: Option<CallId>, record: impl FnOnce(CallId) -> Record) {
        if let (Some(call), Some(recorder)) = (call, &self.log.recorder) {
            recorder.note(record(call));
        }
    }

    pub fn abandon(&mut self, error: &Error) {
        self.abandon_waiting(error);
        self.log.tickets.abandon(&error.to_string());
        self.log.close_watchers();
    }
}

impl Listener for Machine {
    #[inline]
    fn take(&mut self, operation: &Operation) -> bool {
        self.is_plain().then(|| self.rule.deliver(&mut self.log, operation)).is_some()
    }
}
