//! The one type that every call returns.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use crate::criterion::WaitFree;
use crate::error::{Error, Result};
use crate::guard::{Section, lock};
use crate::id::OpId;
use crate::object::outlet::Copier;
use crate::replica::calls::Started;
use crate::ticket::Ticket;

/// Stands in the place of a criterion for calls that may always have to wait.
#[derive(Debug)]
pub enum Waits {}

/// A call that has been made, and its result to come: `.await` it, or use [`now`](Self::now) or
/// [`wait`](Self::wait).
///
/// An update is issued when it is called, in program order. Dropping its `Call` only drops the
/// result.
///
/// ```
/// use cods::{objects::Queue, prelude::*};
///
/// let sim = Sim::builder().nodes(2).build();
/// let queue = |node| sim.node(node).space::<CausalConvergence>().connect::<Queue<u8>>("jobs");
/// queue(0).push(7).now()?;
/// sim.settle();
/// let (one, other) = (queue(0).pop(), queue(1).pop());
/// let settled = [one.settled(), other.settled()];
/// assert_eq!((one.now()?, other.now()?), (Some(7), Some(7))); // each takes the job at first
/// assert_eq!(settled.map(|result| result.wait().unwrap()).iter().flatten().count(), 1);
/// # cods::Result::<()>::Ok(())
/// ```
#[must_use = "the call has been made, but its result, which may be an error, is dropped: use `.await`, `.now()` or `.wait()`"]
pub struct Call<R, C = Waits> {
    /// The result that was there at once.
    first: Option<Result<R>>,
    /// Where the final result will be, unless `first` is final.
    pending: Option<Pending>,
    copier: Copier<R>,
    criterion: PhantomData<fn() -> C>,
}

struct Pending {
    ticket: Arc<Ticket>,
    id: Option<OpId>,
    patience: Duration,
    deadline: Option<Duration>,
    has_alarm: bool,
}

impl Pending {
    fn new(
        ticket: Arc<Ticket>,
        id: Option<OpId>,
        patience: Duration,
        deadline: Option<Duration>,
    ) -> Option<Self> {
        Some(Self { ticket, id, patience, deadline, has_alarm: false })
    }

    fn poll<R: 'static>(&mut self, waker: &Waker, copier: Copier<R>) -> Poll<Result<R>> {
        let mut contents = lock(&self.ticket.contents);
        match (&contents.result, copier.or_else(|| contents.copier.as_ref()?.downcast_ref().copied())) {
            (Some(Err(error)), _) => return Poll::Ready(Err(error.clone())),
            (Some(Ok(result)), Some(copy)) => {
                return Poll::Ready(result.downcast_ref().map(copy).ok_or_else(taken));
            }
            (Some(Ok(_)), None) => {
                let result =
                    contents.result.replace(Err(taken())).and_then(|result| result.ok()?.downcast().ok());
                return Poll::Ready(result.map(|result| *result).ok_or_else(taken));
            }
            (None, _) => {}
        }
        let now = self.ticket.clock.now();
        let deadline = *self
            .deadline
            .get_or_insert_with(|| now.saturating_add(self.patience).saturating_add(crate::ticket::TICK));
        // A call that has no id yet is ended by the node itself, which knows if it may still issue it.
        if let Some(id) = self.id.or(contents.id).filter(|_| now >= deadline) {
            return Poll::Ready(Err(Error::Unknown {
                id,
                reason: "it had no final place by the deadline".into(),
            }));
        }
        contents.register(waker);
        drop(contents);
        if !std::mem::replace(&mut self.has_alarm, true) && deadline < Duration::MAX {
            self.ticket.set_alarm(deadline);
        }
        Poll::Pending
    }
}

fn taken() -> Error {
    Error::Invalid("the call's result has been taken already".into())
}

impl<R: Send + 'static> Call<R> {
    pub(crate) fn goal(ticket: Result<Arc<Ticket>>) -> Self {
        Self::new(ticket.map(|ticket| Started::Waiting(ticket, Duration::MAX)), None, Duration::MAX, None)
    }
}

impl<R: Send + 'static, C> Call<R, C> {
    #[inline]
    pub(crate) fn ready(result: Result<R>) -> Self {
        Self { first: Some(result), pending: None, copier: None, criterion: PhantomData }
    }

    #[inline]
    pub(crate) fn new(
        started: Result<Started>,
        result: Option<R>,
        patience: Duration,
        copier: Copier<R>,
    ) -> Self {
        let (first, pending) = match started {
            Ok(Started::Final) => (Some(result.ok_or_else(taken)), None),
            Ok(Started::Tentative(id, ticket)) => {
                (Some(result.ok_or_else(taken)), Pending::new(ticket, Some(id), patience, None))
            }
            Ok(Started::Waiting(ticket, deadline)) => {
                (None, Pending::new(ticket, None, patience, Some(deadline)))
            }
            Err(error) => (Some(Err(error)), None),
        };
        Self { first, pending, copier, criterion: PhantomData }
    }

    /// The result, without a runtime and without waiting.
    ///
    /// # Errors
    ///
    /// If the method panicked, a limit was reached, or the node has stopped.
    #[inline]
    pub fn now(self) -> Result<R>
    where
        C: WaitFree,
    {
        const { assert!(C::PLAN.is_wait_free(), "this criterion implements `WaitFree`, but its plan waits") };
        self.first.unwrap_or_else(|| Self::answered(self.pending))
    }

    #[cold]
    fn answered(pending: Option<Pending>) -> Result<R> {
        match pending.map(|mut pending| pending.poll(Waker::noop(), None)) {
            Some(Poll::Ready(result)) => result,
            _ => Err(taken()),
        }
    }

    /// Blocks this thread until the result is there. In a simulation it runs the network.
    ///
    /// In async code, use `.await`. On a thread of the runtime that drives the node, this can stop
    /// the node and its deadlines, and so block for ever.
    ///
    /// # Errors
    ///
    /// As for [`now`](Self::now), and if the deadline passes.
    pub fn wait(mut self) -> Result<R> {
        struct Unpark(std::thread::Thread);
        impl Wake for Unpark {
            fn wake(self: Arc<Self>) {
                self.0.unpark();
            }
        }
        if let Some(first) = self.first.take() {
            return first;
        }
        let mut pending = self.pending.take().ok_or_else(taken)?;
        let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
        loop {
            match pending.poll(&waker, None) {
                Poll::Ready(result) => return result,
                Poll::Pending if Section::is_active() => return Err(Error::Reentrant),
                Poll::Pending if pending.ticket.clock.host.advance() => {}
                Poll::Pending => std::thread::park(),
            }
        }
    }

    /// The update's result at its final place in the order. Under a criterion that reorders, that
    /// can differ from the first one.
    ///
    /// Its deadline runs from when it is first polled. After [`Error::Unknown`], call it again to
    /// wait longer.
    pub fn settled(&self) -> Call<R>
    where
        R: Clone,
    {
        let copy: fn(&R) -> R = R::clone;
        let Some(pending) = &self.pending else {
            return Call::ready(self.first.clone().unwrap_or_else(|| Err(taken())));
        };
        lock(&pending.ticket.contents).copier.get_or_insert_with(|| Box::new(copy));
        Call {
            first: None,
            pending: Pending::new(pending.ticket.clone(), pending.id, pending.patience, None),
            copier: Some(copy),
            criterion: PhantomData,
        }
    }
}

/// The result is never pinned.
impl<R, C> Unpin for Call<R, C> {}

impl<R: Send + 'static, C> Future for Call<R, C> {
    type Output = Result<R>;

    /// It leaves a copy of an update's result if it can, for a later `settled()`.
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<R>> {
        let call = &mut *self;
        match (&call.first, &mut call.pending, call.copier) {
            (Some(Ok(first)), None, Some(copy)) => Poll::Ready(Ok(copy(first))),
            (Some(Err(error)), ..) => Poll::Ready(Err(error.clone())),
            (None, Some(pending), copier) => pending.poll(context.waker(), copier),
            _ => Poll::Ready(call.first.take().unwrap_or_else(|| Err(taken()))),
        }
    }
}

impl<R, C> fmt::Debug for Call<R, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("has_result", &self.first.is_some()).finish_non_exhaustive()
    }
}
