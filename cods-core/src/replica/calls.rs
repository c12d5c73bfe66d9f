//! The path of a call into a space.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::Replica;
use super::machine::Machine;
use super::waiting::{Query, Update};
use crate::error::{Error, Result};
use crate::id::OpId;
use crate::ledger::channel::Channel;
use crate::log::Side;
use crate::object::kind::{Kind, State};
use crate::object::outlet::{Form, Outlet};
use crate::object::run::Failure;
use crate::operation::{Draft, weight};
use crate::plan::{Queries, Updates};
use crate::record::{Ending, Invocation, Record};
use crate::ticket::Ticket;
use crate::value::payload::Payload;

/// What every call comes with.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub space: usize,
    /// The object, unless the call is a transaction or a batch.
    pub slot: Option<usize>,
    /// The types that the call names.
    pub kinds: &'a [&'static Kind],
    pub form: Form,
    pub patience: Duration,
}

/// How far a call got at once. A result that is there already has gone to the caller's slot.
pub(crate) enum Started {
    Final,
    /// The ticket will have the final result.
    Tentative(OpId, Arc<Ticket>),
    /// The ticket will have the only result, or else the deadline passes.
    Waiting(Arc<Ticket>, Duration),
}

impl Replica {
    /// The slot of an object.
    pub fn connect(&mut self, space: usize, kind: &'static Kind, name: &str) -> Result<usize> {
        self.limits.check_name(name)?;
        let slot = self.machine(space).log.connect(kind, name)?;
        self.pump(space);
        Ok(slot)
    }

    #[inline]
    pub fn update(&mut self, request: Request<'_>, draft: Draft, result: &mut dyn Any) -> Result<Started> {
        self.check_running()?;
        if self.closing {
            return Err(Error::Stopped);
        }
        self.check_open(request.space)?;
        let channel = &mut self.ledger.channels[request.space];
        let machine = self.machines[request.space].as_mut().ok_or(Error::Stopped)?;
        let held = channel.backlog_bytes() + machine.waiting.bytes;
        self.limits.check_backlog(held + weight(draft.payload.len()))?;
        let started = if machine.plan.updates == Updates::AtOnce {
            self.unawaited += 1;
            machine.update_at_once(channel, request, draft, result)
        } else {
            self.update_later(request, draft)
        };
        self.pump(request.space);
        started
    }

    /// A call that waits anyway also waits for the members to void an operation.
    #[inline]
    fn check_open(&mut self, space: usize) -> Result<()> {
        let running = self.machine(space).check_running();
        if running.is_err() && self.awaits_voiding(space) { Ok(()) } else { running }
    }

    #[inline(never)]
    fn update_later(&mut self, request: Request<'_>, draft: Draft) -> Result<Started> {
        check_commit_order(&self.fork)?;
        let (deadline, ticket) = (self.deadline(request.patience), Ticket::new(&self.clock));
        let machine = self.machines[request.space].as_mut().ok_or(Error::Stopped)?;
        self.limits.check_waiting(machine.waiting.len() + 1)?;
        let call = machine.record_call(|| invocation(&draft, request));
        let update = Update { draft, slot: request.slot, form: request.form, ticket: ticket.clone(), call };
        machine.update_later(&mut self.ledger.channels[request.space], update, deadline);
        Ok(Started::Waiting(ticket, deadline))
    }

    /// A tick is added, since `now` is as old as the last one.
    #[inline]
    pub fn deadline(&self, patience: Duration) -> Duration {
        self.now.saturating_add(patience).saturating_add(crate::host::TICK)
    }

    /// The state to run a query on, if the query can be answered at once and is not recorded.
    #[inline]
    pub fn read(&mut self, space: usize, slot: usize, side: Side) -> Result<Option<&mut dyn State>> {
        self.check_running()?;
        let machine = self.machine(space);
        if machine.log.recorder.is_some()
            || machine.plan.queries != Queries::AtOnce && !machine.can_answer(slot)
        {
            return Ok(None);
        }
        machine.log.state(slot, side).map(Some)
    }

    /// Runs an encoded query, or leaves it waiting.
    pub fn query(
        &mut self,
        request: Request<'_>,
        slot: usize,
        side: Side,
        method: usize,
        payload: Payload,
    ) -> Result<Started> {
        self.check_running()?;
        let deadline = self.deadline(request.patience);
        if self.machine(request.space).plan.queries == Queries::AfterBarrier {
            self.check_open(request.space)?;
            check_commit_order(&self.fork)?;
        }
        let machine = self.machines[request.space].as_mut().ok_or(Error::Stopped)?;
        self.limits.check_waiting(machine.waiting.len() + 1)?;
        let draft = Draft {
            target: machine.log.target(slot, request.kinds[0], method),
            payload,
            time: None,
            origin: None,
        };
        let ticket = Ticket::new(&self.clock);
        // The committed view of a tentative log is no part of the history that its criterion judges.
        let is_recorded = side == Side::Head || machine.plan.updates != Updates::AtOnce;
        let call = is_recorded.then(|| machine.record_call(|| invocation(&draft, request))).flatten();
        machine.query(
            Query { draft, slot, side, method, form: request.form, ticket: ticket.clone(), call },
            deadline,
        );
        Ok(Started::Waiting(ticket, deadline))
    }
}

fn check_commit_order(fork: &Option<String>) -> Result<()> {
    fork.as_ref().map_or(Ok(()), |reason| Err(Error::refused(reason.clone())))
}

fn invocation(draft: &Draft, request: Request<'_>) -> Invocation {
    Invocation {
        action: draft.target.action.clone(),
        payload: draft.payload.to_vec(),
        kinds: request.kinds.to_vec(),
        time: draft.time,
    }
}

impl Machine {
    /// Runs the update here first. If it fails, nothing is issued.
    #[inline]
    fn update_at_once(
        &mut self,
        channel: &mut Channel,
        request: Request<'_>,
        draft: Draft,
        result: &mut dyn Any,
    ) -> Result<Started> {
        let call = self.record_call(|| invocation(&draft, request));
        let seen = call.map(|_| self.log.seen(Side::Head));
        let mut description = Vec::new();
        let operation = channel.stamp(self.log.me, draft, self.delivery);
        let mut outlet =
            Outlet { slot: Some(result), form: request.form, description: call.map(|_| &mut description) };
        if let Err(failure) = self.log.attempt(&operation, &mut outlet) {
            self.record(call, |call| Record::Ended(call, Ending::Void));
            return match failure {
                Failure::Declined => Ok(Started::Final),
                Failure::Panicked(message) => Err(Error::panicked(message)),
                failure => self.check_running().and(Err(Error::invalid(failure.into_reason()))),
            };
        }
        let id = operation.place();
        if let Some(seen) = seen {
            self.record(call, |call| Record::Issued(call, id));
            self.record(call, |call| Record::Ended(call, Ending::Returned(description, seen)));
        }
        let claim = |machine: &mut Self| machine.log.tickets.add_optional(id, request.form, &machine.clock);
        // The claim comes first where its result may differ, since the criterion may fold it at once.
        let ticket = self.plan.order.converges().then(|| claim(self));
        channel.issue(operation, self);
        let ticket = match ticket {
            Some(ticket) => ticket,
            None => {
                self.pump(channel);
                if self.log.is_final(id) {
                    return Ok(Started::Final);
                }
                claim(self)
            }
        };
        if self.plan.queries != Queries::AtOnce {
            self.note_update(request.slot, self.clock.now().saturating_add(request.patience));
        }
        Ok(Started::Tentative(id, ticket))
    }
}
