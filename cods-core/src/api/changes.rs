//! Change notification.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use crate::sync::signal::Signal;

/// A [`Stream`](futures_core::Stream) of changes of one object, from [`Handle::watch`](crate::Handle::watch),
/// or of any of a type, from [`Space::watch`](crate::Space::watch). It ends when the node stops.
///
/// ```
/// use cods::{objects::Counter, prelude::*};
///
/// async fn reach(goal: i64, node: &Node) -> cods::Result<()> {
///     let visits = node.space::<Causal>().connect::<Counter>("visits");
///     let mut changes = visits.watch(); // before the first query, so that none is missed
///     while visits.read().await? < goal {
///         changes.next().await;
///     }
///     Ok(())
/// }
/// # let sim = Sim::builder().nodes(2).build();
/// # sim.node(1).space::<Causal>().connect::<Counter>("visits").add(3).now().unwrap();
/// # sim.block_on(reach(3, &sim.node(0))).unwrap();
/// ```
#[derive(Debug)]
#[must_use = "a stream does nothing unless it is polled"]
pub struct Changes(Arc<Signal>);

impl Changes {
    pub(crate) fn new() -> Self {
        Self(Arc::default())
    }

    pub(crate) fn signal(&self) -> Weak<Signal> {
        Arc::downgrade(&self.0)
    }

    pub(crate) fn closed(self) -> Self {
        self.0.close();
        self
    }

    /// Waits for the next change. `None` means that the node has stopped.
    pub async fn next(&mut self) -> Option<()> {
        std::future::poll_fn(|context| futures_core::Stream::poll_next(Pin::new(&mut *self), context)).await
    }
}

impl futures_core::Stream for Changes {
    type Item = ();

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<()>> {
        self.0.poll(context.waker())
    }
}
