//! The calls of one space: issuing them, holding them until their criterion lets them go on, and
//! telling the recorder.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::wait_queue::{Need, Serials, WaitQueue, Waiter};
use crate::criteria::plan::{Plan, Queries, Updates};
use crate::error::{Error, Result};
use crate::history::{CallId, Ending, Invocation, Record, Recorder, Strength};
use crate::host::TICK;
use crate::host::meter::{Meter, Sample};
use crate::id::OpId;
use crate::ledger::channel::Channel;
use crate::ledger::inbox::Absent;
use crate::operation::order::{Delivery, Order};
use crate::operation::{Draft, Operation, weight};
use crate::replay::{Claim, Log, Side};
use crate::spec::context::Context;
use crate::spec::kind::Kind;
use crate::spec::run::{self, Failure};
use crate::spec::sink::{ResultForm, ResultSink};
use crate::spec::view::View;
use crate::sync::ticket::{Boxed, Clock, Ticket};
use crate::value::arguments::Decoder;

/// What every call comes with.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub space: usize,
    /// The object, unless the call is a transaction or a batch.
    pub slot: Option<usize>,
    /// The types that the call names.
    pub kinds: &'a [&'static Kind],
    pub form: ResultForm,
    pub patience: Duration,
}

/// What a query reads.
#[derive(Clone, Copy)]
pub(crate) struct Query {
    pub slot: usize,
    pub reading: Reading,
    pub method: usize,
}

/// Which state of an object a handle's queries see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reading {
    Usual,
    /// Without the tentative updates.
    Committed,
    /// The same, once all that was committed before the call is here.
    Latest,
}

impl Reading {
    pub fn side(self) -> Side {
        if self == Self::Usual { Side::Head } else { Side::Base }
    }
}

/// How far a call got at once. A result that is there already has gone to the caller's slot.
pub(crate) enum Started {
    Final,
    /// The ticket will have the final result.
    Tentative(OpId, Arc<Ticket>),
    /// The ticket will have the only result, or else the deadline passes.
    Waiting(Arc<Ticket>, Duration),
}

/// The closure of a view.
pub(crate) type Look = Box<dyn FnOnce(&View<'_>) -> Boxed + Send>;

/// A call that changes nothing.
enum Question {
    Query(Query),
    View(Look),
}

/// A call whose result goes to a ticket.
struct Deferred {
    draft: Draft,
    slot: Option<usize>,
    /// `None` for an update.
    query: Option<Question>,
    form: ResultForm,
    ticket: Arc<Ticket>,
    recorded: Option<(CallId, Strength)>,
}

pub(super) struct Calls {
    plan: Plan,
    /// `None` if operations need not name their causes.
    delivery: Option<Delivery>,
    queue: WaitQueue<Deferred>,
    clock: Arc<Clock>,
    recorder: Option<Recorder>,
    recorded: u64,
    /// A held update has been issued, and the protocol has not had its turn since.
    has_released: bool,
    /// Since a load, the log may be older than what earlier calls saw, so none is released.
    is_rewound: bool,
    /// The updates and the queries that the meter has not been told of.
    unmetered: [u64; 2],
}

fn serials(log: &Log) -> Serials {
    let finished = log.claims().finished();
    Serials { issued: log.claims().issued(), committed: finished, finished }
}

/// Starting calls.
impl Calls {
    pub fn new(plan: Plan, names_causes: bool, clock: Arc<Clock>, recorder: Option<Recorder>) -> Self {
        Self {
            plan,
            delivery: (names_causes && plan.order != Order::Local).then_some(plan.delivery),
            queue: WaitQueue::new(plan),
            clock,
            recorder,
            recorded: 0,
            has_released: false,
            is_rewound: false,
            unmetered: [0; 2],
        }
    }

    pub fn waiting(&self) -> usize {
        self.queue.len()
    }

    pub fn waiting_bytes(&self) -> usize {
        self.queue.weight()
    }

    pub fn held_updates(&self) -> (u64, u64) {
        self.queue.held_updates()
    }

    /// Whether no event can release a call.
    pub fn is_idle(&self) -> bool {
        !self.is_rewound && self.queue.len() == 0
    }

    /// Whether the log has yet to handle the events that came with an image.
    pub fn is_rewound(&self) -> bool {
        self.is_rewound
    }

    pub fn host(&self) -> &dyn crate::host::Host {
        &**self.clock.host()
    }

    /// Runs an update as the last tentative operation. If it succeeds, the caller has to issue it.
    #[inline]
    pub fn attempt(
        &mut self,
        (log, channel): (&mut Log, &Channel),
        request: Request<'_>,
        draft: Draft,
        result: &mut dyn Any,
    ) -> Result<Operation, Failure> {
        let call = self.record_call(log, &draft, request, Strength::Both);
        let seen = call.map(|_| log.seen(Side::Head));
        let mut description = Vec::new();
        let operation = channel.stamp(log.me(), draft, self.delivery);
        let mut sink = ResultSink {
            slot: Some(result),
            form: request.form,
            description: call.map(|_| &mut description),
        };
        if let Err(failure) = log.attempt(&operation, &mut sink) {
            self.record(call, |call| Record::Ended(call, Ending::Void));
            return Err(failure);
        }
        if let Some(seen) = seen {
            self.record(call, |call| Record::Issued(call, operation.place(), operation.timestamp()));
            self.record(call.map(|(call, _)| (call, Strength::Usual)), |call| {
                Record::Ended(call, Ending::Returned(description, seen))
            });
        }
        Ok(operation)
    }

    /// Claims the final result of an update that has had its first.
    #[inline]
    pub fn claim(&mut self, log: &mut Log, id: OpId, request: Request<'_>) -> Arc<Ticket> {
        let call = self
            .recorder
            .as_ref()
            .filter(|recorder| recorder.has_strong_calls())
            .map(|_| CallId { writer: log.me(), number: self.recorded });
        // A query that waits may count on the last claim as its barrier, so that must stay where it is.
        let ticket = if call.is_none() && self.queue.len() == 0 {
            log.claims_mut().add_optional(id, request.form, &self.clock)
        } else {
            let ticket = Ticket::new(&self.clock);
            log.claims_mut().add(Claim { place: id, id, ticket: ticket.clone(), form: request.form, call });
            ticket
        };
        if self.plan.queries != Queries::AtOnce {
            let deadline = self.clock.deadline(request.patience) - TICK;
            self.queue.note_update(log.claims().issued(), request.slot, deadline);
        }
        ticket
    }

    /// Starts an update that returns when it is final.
    pub fn update(
        &mut self,
        (log, channel): (&mut Log, &mut Channel),
        request: Request<'_>,
        draft: Draft,
        deadline: Duration,
    ) -> Started {
        let (recorded, ticket) =
            (self.record_call(log, &draft, request, Strength::Usual), Ticket::new(&self.clock));
        let call = Deferred {
            draft,
            slot: request.slot,
            query: None,
            form: request.form,
            ticket: ticket.clone(),
            recorded,
        };
        if self.queue.holds_updates() {
            self.enqueue(log, call, Need::Barrier(log.claims().issued() + 1), deadline);
        } else {
            self.issue(log, channel, call, deadline);
        }
        Started::Waiting(ticket, deadline)
    }

    /// Whether a query of the object, or else a view, neither waits nor is recorded.
    #[inline]
    pub fn is_direct(&self, log: &Log, slot: Option<usize>) -> bool {
        self.recorder.is_none() && (self.plan.queries == Queries::AtOnce || self.need(log, slot).is_none())
    }

    /// What such a call has to wait for.
    fn need(&self, log: &Log, slot: Option<usize>) -> Option<Need> {
        Some(self.queue.need_of_query(slot, serials(log)))
            .filter(|need| !self.queue.lets_pass(*need, serials(log), self.clock.now()))
    }

    pub fn query(
        &mut self,
        log: &mut Log,
        request: Request<'_>,
        (query, draft): (Query, Draft),
        deadline: Duration,
    ) -> Started {
        // The committed view of a tentative log is no part of the history that its criterion judges.
        let is_recorded = query.reading != Reading::Committed || self.plan.updates != Updates::AtOnce;
        let strength = if query.reading == Reading::Latest { Strength::Strong } else { Strength::Usual };
        let recorded = is_recorded.then(|| self.record_call(log, &draft, request, strength)).flatten();
        let ticket = Ticket::new(&self.clock);
        let call = Deferred {
            draft,
            slot: request.slot,
            query: Some(Question::Query(query)),
            form: request.form,
            ticket: ticket.clone(),
            recorded,
        };
        let barrier = (query.reading == Reading::Latest).then(|| Need::Barrier(log.claims().issued() + 1));
        match barrier.or_else(|| self.need(log, Some(query.slot))) {
            Some(need) => self.enqueue(log, call, need, deadline),
            None => self.answer(log, call),
        }
        Started::Waiting(ticket, deadline)
    }

    pub fn view(&mut self, log: &mut Log, request: Request<'_>, look: Look, deadline: Duration) -> Started {
        let (draft, ticket) = (Draft::barrier(), Ticket::new(&self.clock));
        let (recorded, query) =
            (self.record_call(log, &draft, request, Strength::Usual), Some(Question::View(look)));
        let call =
            Deferred { draft, slot: None, query, form: request.form, ticket: ticket.clone(), recorded };
        match self.need(log, None) {
            Some(need) => {
                self.queue.note_view();
                self.enqueue(log, call, need, deadline);
            }
            None => self.answer(log, call),
        }
        Started::Waiting(ticket, deadline)
    }

    fn enqueue(&mut self, log: &Log, call: Deferred, need: Need, deadline: Duration) {
        let (is_update, weight) = (call.query.is_none(), weight(call.draft.payload.len()));
        self.queue.push(Waiter { call, is_update, weight, need, deadline, issued: log.claims().issued() });
    }

    fn issue(&mut self, log: &mut Log, channel: &mut Channel, update: Deferred, deadline: Duration) {
        let Deferred { draft, slot, form, ticket, recorded: call, .. } = update;
        let operation = channel.stamp(log.me(), draft, self.delivery);
        let id = operation.place();
        if !ticket.assign(id) {
            return self.record(call, |call| Record::Ended(call, Ending::Void));
        }
        self.record(call, |call| Record::Issued(call, id, operation.timestamp()));
        self.record(call, |call| Record::Due(call, deadline));
        log.claims_mut().add(Claim { place: id, id, ticket, form, call: call.map(|(call, _)| call) });
        self.queue.note_update(log.claims().issued(), slot, deadline);
        channel.issue(operation, &mut Absent);
    }

    /// Issues an empty operation if a call needs one as its barrier. Says if it did.
    pub fn raise_barrier(&mut self, log: &mut Log, channel: &mut Channel) -> bool {
        let is_needed = self.queue.ask_for_barrier(serials(log));
        if is_needed {
            let operation = channel.stamp(log.me(), Draft::barrier(), self.delivery);
            let (place, ticket) = (operation.place(), Ticket::new(&self.clock));
            log.claims_mut().add(Claim { place, id: place, ticket, form: ResultForm::Plain, call: None });
            channel.issue(operation, &mut Absent);
        }
        is_needed
    }
}

/// Ending calls.
impl Calls {
    /// Releases the calls whose wait is over.
    pub fn serve(&mut self, log: &mut Log, channel: &mut Channel) {
        self.release(log, channel, 0);
    }

    /// This node's next operation is committed and about to be applied. The calls that this releases
    /// came before it in program order.
    pub fn serve_before_own_commit(&mut self, log: &mut Log, channel: &mut Channel) {
        self.is_rewound = false;
        self.release(log, channel, 1);
    }

    fn release(&mut self, log: &mut Log, channel: &mut Channel, ahead: u64) {
        while self.queue.len() > 0
            && !self.is_rewound
            && log.health().pause_reason().is_none()
            && let serials = serials(log)
            && let Some(waiter) =
                self.queue.pop(Serials { committed: serials.committed + ahead, ..serials }, self.clock.now())
        {
            if waiter.is_update {
                self.has_released = true;
                self.issue(log, channel, waiter.call, waiter.deadline);
            } else {
                self.answer(log, waiter.call);
            }
        }
    }

    /// Whether held updates have been issued since this was last asked.
    pub fn take_released(&mut self) -> bool {
        std::mem::take(&mut self.has_released)
    }

    /// The log is about to be replaced by an image.
    pub fn note_load(&mut self) {
        self.is_rewound = true;
        self.note(Record::Loaded);
    }

    /// The log has had all events. Returns whether calls were held back until then.
    pub fn note_caught_up(&mut self) -> bool {
        std::mem::take(&mut self.is_rewound)
    }

    /// Ends the calls that have reached their deadlines.
    pub fn expire(&mut self, log: &mut Log, channel: &mut Channel, now: Duration) {
        self.serve(log, channel);
        for Waiter { call, need, .. } in self.queue.remove(|waiter| waiter.deadline <= now) {
            let reason = match (need, &call.query) {
                (Need::Returned, Some(_)) => {
                    // The node's clock shows this tick only after it.
                    self.record(call.recorded, |call| Record::Answering(call, now));
                    self.answer(log, call);
                    continue;
                }
                (Need::Final(_), _) => "this node's earlier updates were not committed before the deadline",
                _ => "the commit order could not be reached before the deadline",
            };
            self.fail(call, Error::Aborted { reason: self.clock.explain(reason) });
        }
        self.serve(log, channel);
    }

    pub fn abort_overtaken(&mut self, log: &Log) {
        let reason = "this node took over a snapshot that has updates which it made after the query";
        for waiter in self.queue.remove_overtaken(serials(log)) {
            self.fail(waiter.call, Error::Aborted { reason: reason.into() });
        }
    }

    pub fn abandon(&mut self, error: &Error) {
        self.queue.remove(|_| true).into_iter().for_each(|waiter| self.fail(waiter.call, error.clone()));
    }

    fn fail(&self, call: Deferred, error: Error) {
        // A query that is cut short, as by a crash, has not failed in the sense of a criterion.
        let is_void = call.query.is_none() || matches!(error, Error::Aborted { .. });
        self.record(call.recorded.filter(|_| is_void), |call| Record::Ended(call, Ending::Void));
        call.ticket.resolve(Err(error));
    }

    fn answer(&mut self, log: &mut Log, mut call: Deferred) {
        self.record(call.recorded, |call| Record::Answering(call, self.clock.now()));
        match call.query.take_if(|question| matches!(question, Question::View(_))) {
            Some(Question::View(look)) => self.answer_view(log, call, look),
            _ if let Some(Question::Query(query)) = call.query => self.answer_query(log, call, query),
            _ => {}
        }
    }

    /// What it has read is recorded even if it then panics.
    fn answer_view(&mut self, log: &mut Log, Deferred { ticket, recorded, .. }: Deferred, look: Look) {
        ticket.resolve(log.view(recorded.is_some(), look).and_then(|(result, transcript)| {
            self.record(recorded, |call| Record::Viewed(call, Invocation::of_view(&transcript.reads)));
            self.record(recorded, |call| {
                Record::Ended(call, Ending::Returned(transcript.result(), log.seen(Side::Head)))
            });
            result
        }));
    }

    fn answer_query(&mut self, log: &mut Log, call: Deferred, query: Query) {
        let mut description = Vec::new();
        match evaluate(log, &call, query, call.recorded.map(|_| &mut description)) {
            Ok(result) => {
                self.record(call.recorded, |call| {
                    Record::Ended(call, Ending::Returned(description, log.seen(query.reading.side())))
                });
                call.ticket.resolve(Ok(result));
            }
            Err(error) => {
                let panicked = call.recorded.filter(|_| matches!(error, Error::Panicked { .. }));
                self.record(panicked, |call| {
                    Record::Ended(call, Ending::Panicked(log.seen(query.reading.side())))
                });
                self.fail(call, error);
            }
        }
    }

    pub fn release_memory(&mut self, log: &Log) {
        self.queue.release_memory(serials(log));
    }
}

/// Telling the recorder and the meter, if there are any.
impl Calls {
    #[inline]
    fn record_call(
        &mut self,
        log: &Log,
        draft: &Draft,
        request: Request<'_>,
        strength: Strength,
    ) -> Option<(CallId, Strength)> {
        let recorder = self.recorder.as_ref()?;
        self.recorded += 1;
        let call = CallId { writer: log.me(), number: self.recorded };
        recorder.note(strength, Record::Called(call, Invocation::of(draft, request.kinds)));
        Some((call, strength))
    }

    fn record(&self, call: Option<(CallId, Strength)>, record: impl FnOnce(CallId) -> Record) {
        if let (Some((call, strength)), Some(recorder)) = (call, &self.recorder) {
            recorder.note(strength, record(call));
        }
    }

    pub fn note(&self, record: Record) {
        if let Some(recorder) = &self.recorder {
            recorder.note(Strength::Both, record);
        }
    }

    pub fn count(&mut self, is_query: bool) {
        self.unmetered[usize::from(is_query)] += u64::from(Meter::IS_ON);
    }

    pub fn tell_meter(&mut self, space: &str) {
        for (kind, count) in ["update", "query"]
            .into_iter()
            .zip(std::mem::take(&mut self.unmetered))
            .filter(|(_, count)| *count > 0)
        {
            self.clock.meter().note(
                "cods_calls_total",
                &[("space", space), ("kind", kind)],
                Sample::Add(count),
            );
        }
    }
}

fn evaluate(
    log: &mut Log,
    call: &Deferred,
    query: Query,
    description: Option<&mut Vec<u8>>,
) -> Result<Boxed> {
    let mut result = None::<Boxed>;
    let mut sink = ResultSink { slot: Some(&mut result), form: call.form, description };
    let (action, arguments) = (&call.draft.target.action, Decoder::trusting(&call.draft.payload));
    match run::method(
        log.state(query.slot, query.reading.side())?,
        query.method,
        (action, arguments),
        &Context::default(),
        &mut sink,
    ) {
        Err(Failure::Panicked(message)) => Err(Error::panicked(message)),
        Ok(_) | Err(Failure::Declined) => {
            result.ok_or_else(|| Error::invalid(format!("{action} gave no result")))
        }
        Err(failure) => Err(Error::invalid(failure.into_reason())),
    }
}
