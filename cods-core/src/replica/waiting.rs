//! Calls that wait for the commit order: queries, and updates that may still abort.
//!
//! A *barrier* for a call is any operation that this node issues after it. Once that is committed,
//! the node has all that was committed before the call. Calls share barriers, and an empty
//! operation is issued only if no update serves.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::machine::Machine;
use crate::error::{Error, Result};
use crate::ledger::channel::Channel;
use crate::ledger::events::Absent;
use crate::log::{Claim, Side};
use crate::object::context::Context;
use crate::object::outlet::{Boxed, Form, Outlet};
use crate::object::run::{self, Failure};
use crate::operation::{Draft, weight};
use crate::plan::{Queries, Updates};
use crate::record::{CallId, Ending, Record};
use crate::ticket::Ticket;
use crate::value::arguments::Decoder;

pub(super) struct Query {
    pub draft: Draft,
    pub slot: usize,
    pub side: Side,
    pub method: usize,
    pub form: Form,
    pub ticket: Arc<Ticket>,
    pub call: Option<CallId>,
}

pub(super) struct Update {
    pub draft: Draft,
    pub slot: Option<usize>,
    pub form: Form,
    pub ticket: Arc<Ticket>,
    pub call: Option<CallId>,
}

enum Pending {
    Query(Query),
    Update(Update),
}

/// What a call waits for, by the serial numbers of this node's operations.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    /// That operation is final.
    Final(u64),
    /// That operation is committed, though it may not have been applied yet.
    Barrier(u64),
    /// The updates before it in the queue have returned.
    Returned,
}

struct Waiter {
    pending: Pending,
    need: Need,
    deadline: Duration,
    /// The serial number of this node's last operation before the call.
    issued: u64,
}

#[derive(Default)]
pub(super) struct Waiting {
    /// Calls are released from the front only.
    queue: VecDeque<Waiter>,
    pub bytes: usize,
    /// The last empty operation.
    barrier: u64,
    /// The last update, and its deadline.
    last_update: (u64, Duration),
    last_spanning: u64,
    /// A held update has been issued, and the protocol has not had its turn since.
    has_released: bool,
    /// Updates that have entered the queue, and those that have left it.
    pub updates: (u64, u64),
}

impl Waiting {
    pub fn len(&self) -> usize {
        self.queue.len()
    }
}

impl Pending {
    fn weight(&self) -> usize {
        let (Self::Query(Query { draft, .. }) | Self::Update(Update { draft, .. })) = self;
        weight(draft.payload.len())
    }
}

impl Machine {
    fn need_of_query(&mut self, slot: usize) -> Need {
        match self.plan.queries {
            Queries::AtOnce => Need::Final(0),
            Queries::AfterOwnUpdatesOfObject => {
                Need::Final(self.waiting.last_spanning.max(*self.log.last_own(slot)))
            }
            Queries::AfterOwnUpdates => Need::Final(self.waiting.last_update.0),
            Queries::AfterOwnUpdatesReturn => Need::Returned,
            Queries::AfterBarrier => Need::Barrier(self.log.tickets.issued + 1),
        }
    }

    /// `ahead` is 1 if this node's next operation is committed and about to be applied.
    fn is_met(&self, need: Need, ahead: u64) -> bool {
        let finished = self.log.tickets.finished();
        let (last_update, its_deadline) = self.waiting.last_update;
        match need {
            Need::Final(serial) => serial <= finished,
            Need::Barrier(serial) => serial <= finished + ahead,
            Need::Returned => last_update <= finished || its_deadline <= self.clock.now(),
        }
    }

    pub(super) fn can_answer(&mut self, slot: usize) -> bool {
        let need = self.need_of_query(slot);
        self.waiting.updates.0 == self.waiting.updates.1 && self.is_met(need, 0)
    }

    pub(super) fn query(&mut self, query: Query, deadline: Duration) {
        if self.can_answer(query.slot) {
            return self.answer(query);
        }
        let need = self.need_of_query(query.slot);
        self.enqueue(Waiter {
            pending: Pending::Query(query),
            need,
            deadline,
            issued: self.log.tickets.issued,
        });
    }

    pub(super) fn update_later(&mut self, channel: &mut Channel, update: Update, deadline: Duration) {
        if self.plan.updates == Updates::WhenFinalOrAborted {
            self.waiting.updates.0 += 1;
            self.enqueue(Waiter {
                pending: Pending::Update(update),
                need: Need::Barrier(self.log.tickets.issued + 1),
                deadline,
                issued: self.log.tickets.issued,
            });
        } else {
            self.issue(channel, update, deadline);
        }
    }

    fn enqueue(&mut self, waiter: Waiter) {
        let waiting = &mut self.waiting;
        waiting.bytes += waiter.pending.weight();
        // Queries of different objects wait for different updates, and may overtake each other.
        let index = match self.plan.queries {
            Queries::AfterOwnUpdatesOfObject if self.plan.updates != Updates::WhenFinalOrAborted => {
                waiting.queue.partition_point(|other| other.need <= waiter.need)
            }
            _ => waiting.queue.len(),
        };
        waiting.queue.insert(index, waiter);
    }

    fn issue(&mut self, channel: &mut Channel, update: Update, deadline: Duration) {
        let operation = channel.stamp(self.log.me, update.draft, self.delivery);
        let id = operation.place();
        if !update.ticket.assign(id) {
            return self.record(update.call, |call| Record::Ended(call, Ending::Void));
        }
        self.record(update.call, |call| Record::Issued(call, id));
        self.record(update.call, |call| Record::Due(call, deadline));
        self.log.tickets.add(Claim {
            place: id,
            id,
            ticket: update.ticket,
            form: update.form,
            call: update.call,
        });
        self.note_update(update.slot, deadline);
        channel.issue(operation, &mut Absent);
    }

    /// Makes later queries wait for the update that was claimed last.
    pub(super) fn note_update(&mut self, slot: Option<usize>, deadline: Duration) {
        let serial = self.log.tickets.issued;
        self.waiting.last_update = (serial, deadline);
        *slot.map_or(&mut self.waiting.last_spanning, |slot| self.log.last_own(slot)) = serial;
    }

    /// Issues an empty operation if a call needs a barrier and none is on its way. Says if it did.
    pub fn raise_barrier(&mut self, channel: &mut Channel) -> bool {
        let tickets = &self.log.tickets;
        let is_needed = || {
            self.waiting.queue.iter().rev().find_map(|waiter| match waiter.need {
                Need::Barrier(serial) => Some(serial > tickets.issued),
                _ => None,
            })
        };
        let raises = self.waiting.barrier <= tickets.finished() && is_needed() == Some(true);
        if raises {
            let operation = channel.stamp(self.log.me, Draft::barrier(), self.delivery);
            let place = operation.place();
            self.log.tickets.add(Claim {
                place,
                id: place,
                ticket: Ticket::new(&self.clock),
                form: Form::Plain,
                call: None,
            });
            self.waiting.barrier = self.log.tickets.issued;
            channel.issue(operation, &mut Absent);
        }
        raises
    }

    #[inline]
    pub fn has_waiting(&self) -> bool {
        !self.waiting.queue.is_empty()
    }

    pub fn take_released(&mut self) -> bool {
        std::mem::take(&mut self.waiting.has_released)
    }

    /// Releases the calls whose wait is over.
    #[inline]
    pub fn serve(&mut self, channel: &mut Channel, ahead: u64) {
        if self.has_waiting() {
            self.serve_waiting(channel, ahead);
        }
    }

    fn serve_waiting(&mut self, channel: &mut Channel, ahead: u64) {
        while self.waiting.queue.front().is_some_and(|waiter| self.is_met(waiter.need, ahead))
            && !self.is_rewound
            && self.check_running().is_ok()
        {
            let Some(waiter) = self.waiting.queue.pop_front() else { return };
            self.note_departure(&waiter);
            match waiter.pending {
                Pending::Query(query) => self.answer(query),
                Pending::Update(update) => {
                    self.waiting.has_released = true;
                    self.issue(channel, update, waiter.deadline);
                }
            }
        }
    }

    fn note_departure(&mut self, waiter: &Waiter) {
        self.waiting.bytes -= waiter.pending.weight();
        self.waiting.updates.1 += u64::from(matches!(waiter.pending, Pending::Update(_)));
    }

    /// Ends the calls that have reached their deadlines.
    pub fn expire(&mut self, channel: &mut Channel, now: Duration) {
        self.serve(channel, 0);
        if self.waiting.queue.iter().all(|waiter| waiter.deadline > now) {
            return;
        }
        for waiter in std::mem::take(&mut self.waiting.queue) {
            if waiter.deadline > now {
                self.waiting.queue.push_back(waiter);
                continue;
            }
            self.note_departure(&waiter);
            let reason = match waiter.need {
                Need::Final(_) => "this node's earlier updates were not committed before the deadline",
                _ => "the commit order could not be reached before the deadline",
            };
            match waiter.pending {
                Pending::Query(query) if waiter.need == Need::Returned => {
                    // The node's clock shows this tick only after it.
                    self.record(query.call, |call| Record::Answering(call, now));
                    self.answer(query);
                }
                pending => self.fail(pending, Error::Aborted { reason: self.clock.explain(reason) }),
            }
        }
        self.serve(channel, 0);
    }

    /// After a snapshot: aborts the queries that would see updates which this node made after them.
    pub(super) fn abort_overtaken(&mut self) {
        let overtaken = self.log.tickets.finished().min(self.waiting.last_update.0);
        for waiter in std::mem::take(&mut self.waiting.queue) {
            if waiter.issued >= overtaken || self.holds_updates() {
                self.waiting.queue.push_back(waiter);
                continue;
            }
            self.note_departure(&waiter);
            let reason = "this node took over a snapshot that has updates which it made after the query";
            self.fail(waiter.pending, Error::Aborted { reason: reason.into() });
        }
    }

    /// Updates wait in the queue too, so none overtakes a query.
    fn holds_updates(&self) -> bool {
        self.plan.updates == Updates::WhenFinalOrAborted
    }

    pub(super) fn abandon_waiting(&mut self, error: &Error) {
        while let Some(waiter) = self.waiting.queue.pop_front() {
            self.note_departure(&waiter);
            self.fail(waiter.pending, error.clone());
        }
    }

    fn fail(&self, pending: Pending, error: Error) {
        // A query that is cut short, as by a crash, has not failed in the sense of a criterion.
        let is_void = matches!((&pending, &error), (Pending::Update(_), _) | (_, Error::Aborted { .. }));
        let (Pending::Query(Query { ticket, call, .. }) | Pending::Update(Update { ticket, call, .. })) =
            pending;
        self.record(call.filter(|_| is_void), |call| Record::Ended(call, Ending::Void));
        ticket.resolve(Err(error));
    }

    fn answer(&mut self, query: Query) {
        self.record(query.call, |call| Record::Answering(call, self.clock.now()));
        let mut description = Vec::new();
        match self.evaluate(&query, query.call.map(|_| &mut description)) {
            Ok(result) => {
                self.record(query.call, |call| {
                    Record::Ended(call, Ending::Returned(description, self.log.seen(query.side)))
                });
                query.ticket.resolve(Ok(result));
            }
            Err(error) => {
                let call = query.call.filter(|_| matches!(error, Error::Panicked { .. }));
                self.record(call, |call| Record::Ended(call, Ending::Panicked(self.log.seen(query.side))));
                self.fail(Pending::Query(query), error);
            }
        }
    }

    fn evaluate(&mut self, query: &Query, description: Option<&mut Vec<u8>>) -> Result<Boxed> {
        let mut result = None::<Boxed>;
        let mut outlet = Outlet { slot: Some(&mut result), form: query.form, description };
        let action = &query.draft.target.action;
        match run::method(
            self.log.state(query.slot, query.side)?,
            query.method,
            (action, Decoder::trusting(&query.draft.payload)),
            &Context::default(),
            &mut outlet,
        ) {
            Err(Failure::Panicked(message)) => Err(Error::panicked(message)),
            Err(Failure::Uninterpretable(reason) | Failure::Undecodable(reason)) => {
                Err(Error::invalid(reason))
            }
            Ok(_) | Err(Failure::Declined) => {
                result.ok_or_else(|| Error::invalid(format!("{action} gave no result")))
            }
        }
    }

    /// How many updates have been held back so far, and how many of them no longer are.
    pub fn held_updates(&self) -> (u64, u64) {
        self.waiting.updates
    }
}
