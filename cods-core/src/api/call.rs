//! The one type that every call returns.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::pending::Pending;
use crate::criterion::WaitFree;
use crate::error::Result;
use crate::replica::Started;
use crate::spec::sink::Copier;
use crate::sync::ticket::{Ticket, taken};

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

impl<R: Send + 'static> Call<R> {
    pub(crate) fn goal(ticket: Result<Arc<Ticket>>, patience: Duration) -> Self {
        match ticket {
            Ok(ticket) => Self {
                first: None,
                pending: Pending::goal(ticket, patience),
                copier: None,
                criterion: PhantomData,
            },
            Err(error) => Self::ready(Err(error)),
        }
    }
}

impl<R: Send + 'static, C> Call<R, C> {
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
    /// In async code, use `.await`. On a thread of the runtime that drives the node, this can keep
    /// the node from running, and then fails at the deadline with an error that says so.
    ///
    /// # Errors
    ///
    /// As for [`now`](Self::now), and if the deadline passes.
    pub fn wait(mut self) -> Result<R> {
        self.first.take().unwrap_or_else(|| self.pending.ok_or_else(taken)?.wait())
    }

    /// The update's result at its final place in the order. Under a criterion that reorders, that
    /// can differ from the first one.
    ///
    /// Its deadline runs from when it is first polled. After [`Error::Unknown`](crate::Error::Unknown), call it again to
    /// wait longer.
    pub fn settled(&self) -> Call<R>
    where
        R: Clone,
    {
        let copy: fn(&R) -> R = R::clone;
        let Some(pending) = &self.pending else {
            return Call::ready(self.first.clone().unwrap_or_else(|| Err(taken())));
        };
        Call { first: None, pending: pending.share(copy), copier: Some(copy), criterion: PhantomData }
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
