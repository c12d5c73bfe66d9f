//! Waiting for a ticket, until a deadline.

use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::host::meter::{Meter, Sample};
use crate::id::OpId;
use crate::spec::sink::Copier;
use crate::sync::guard::Section;
use crate::sync::ticket::Ticket;

/// How often a blocked thread looks whether its node still runs.
const NAP: Duration = Duration::from_millis(100);
/// A busy machine can keep a node from running for a while, however short a call's deadline is.
const MIN_STALL: Duration = Duration::from_secs(2);

pub(super) struct Pending {
    ticket: Arc<Ticket>,
    id: Option<OpId>,
    patience: Duration,
    deadline: Option<Duration>,
    has_alarm: bool,
    /// It is no operation and no query, and goes on whatever its caller does.
    is_goal: bool,
    /// The wall clock when it began to wait, if the meter has yet to hear of it.
    since: Option<Duration>,
}

impl Pending {
    pub fn new(
        ticket: Arc<Ticket>,
        id: Option<OpId>,
        patience: Duration,
        deadline: Option<Duration>,
    ) -> Option<Self> {
        let since = (Meter::IS_ON && deadline.is_some()).then(|| ticket.clock().host().wall_clock());
        Some(Self { ticket, id, patience, deadline, has_alarm: false, is_goal: false, since })
    }

    /// The node itself ends it at its deadline.
    pub fn goal(ticket: Arc<Ticket>, patience: Duration) -> Option<Self> {
        Self::new(ticket, None, patience, Some(Duration::MAX))
            .map(|pending| Self { is_goal: true, ..pending })
    }

    pub fn poll<R: 'static>(&mut self, waker: &Waker, copier: Copier<R>) -> Poll<Result<R>> {
        let (polled, clock) = (self.poll_ticket(waker, copier), self.ticket.clock());
        match &polled {
            _ if !Meter::IS_ON => {}
            Poll::Pending => _ = self.since.get_or_insert_with(|| clock.host().wall_clock()),
            Poll::Ready(result) => {
                let waited = self.since.take().map(|since| clock.host().wall_clock().saturating_sub(since));
                waited
                    .into_iter()
                    .for_each(|time| clock.meter().note("cods_wait_seconds", &[], Sample::Time(time)));
                result.as_ref().err().into_iter().for_each(|error| clock.meter().note_error(error));
            }
        }
        polled
    }

    fn poll_ticket<R: 'static>(&mut self, waker: &Waker, copier: Copier<R>) -> Poll<Result<R>> {
        // Read first, so that a call which the node ends at its deadline is never seen as overdue.
        let now = self.ticket.clock().now();
        if let Poll::Ready(result) = self.ticket.poll(waker, copier) {
            return Poll::Ready(result);
        }
        let deadline = *self.deadline.get_or_insert_with(|| self.ticket.clock().deadline(self.patience));
        // A call that has no id yet is ended by the node itself, which knows if it may still issue it.
        if now >= deadline
            && let Some(id) = self.id.or_else(|| self.ticket.id())
        {
            return Poll::Ready(Err(Error::Unknown {
                id,
                reason: self.ticket.clock().explain("it had no final place by the deadline"),
            }));
        }
        if !std::mem::replace(&mut self.has_alarm, true) && deadline < Duration::MAX {
            self.ticket.set_alarm(deadline);
        }
        Poll::Pending
    }

    /// The same result for one more caller, with a deadline of its own.
    pub fn share<R: 'static>(&self, copy: fn(&R) -> R) -> Option<Self> {
        self.ticket.share(copy);
        Self::new(self.ticket.clone(), self.id, self.patience, None)
            .map(|pending| Self { is_goal: self.is_goal, ..pending })
    }

    /// Blocks this thread. Deadlines pass by the node's clock, which stands still if this is the
    /// thread that drives the node, so that is watched by the host's.
    pub fn wait<R: 'static>(&mut self) -> Result<R> {
        struct Unpark(std::thread::Thread);
        impl Wake for Unpark {
            fn wake(self: Arc<Self>) {
                self.0.unpark();
            }
        }
        let (waker, clock) =
            (Waker::from(Arc::new(Unpark(std::thread::current()))), self.ticket.clock().clone());
        let mut stalled = Duration::ZERO;
        loop {
            match self.poll(&waker, None) {
                Poll::Ready(result) => return result,
                Poll::Pending if Section::is_active() => return Err(Error::Reentrant),
                Poll::Pending if clock.host().advance() => {}
                Poll::Pending if stalled >= self.patience.max(MIN_STALL) => self.give_up(stalled)?,
                Poll::Pending => {
                    let (reading, before) = (clock.now(), clock.host().wall_clock());
                    std::thread::park_timeout(NAP);
                    // The wall clock can jump.
                    let slept = clock.host().wall_clock().saturating_sub(before).min(NAP);
                    stalled = if clock.now() == reading { stalled + slept } else { Duration::ZERO };
                }
            }
        }
    }

    /// Gives the error, or leaves it in the ticket of a call that has yet to be issued.
    fn give_up(&self, stalled: Duration) -> Result<()> {
        let reason = format!(
            "the node has not run for {stalled:.1?}: if this is a thread of the runtime that drives it, use `.await` and not `.wait()`"
        );
        match self.id.or_else(|| self.ticket.id()) {
            _ if self.ticket.is_resolved() => Ok(()),
            Some(id) => Err(Error::Unknown { id, reason }),
            None if self.is_goal => Err(Error::timed_out(format!("this node: {reason}"))),
            None => {
                self.ticket.abort(Error::Aborted { reason });
                Ok(())
            }
        }
    }
}
