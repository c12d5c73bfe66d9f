//! A type's updates, in their final order.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use crate::id::OpId;
use crate::replay::{RawEffect, RawEvent};
use crate::spec::Object;
use crate::sync::feed::Feed;
use crate::value::arguments::Decoder;

/// What an operation with its final place did to one object, whose methods' calls are `Op`s.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectEvent<Op> {
    /// The object's name.
    pub name: String,
    /// The operation. A batch or a transaction can give several events.
    pub id: OpId,
    /// What it did.
    pub effect: Effect<Op>,
}

/// The kinds of [`ObjectEvent`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effect<Op> {
    /// This update ran, alone or in a batch.
    Update(Op),
    /// The transaction of this name had the object to change.
    Transaction(String),
    /// The object was deleted, alone, in a batch or by a transaction.
    Deletion,
}

/// In an [`Events`] stream: some events are missing here. Read the objects anew, and go on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("events were missed, because their reader fell behind or the node took over a snapshot")]
#[non_exhaustive]
pub struct Missed;

/// A [`Stream`](futures_core::Stream) of the events of all objects of a type, from
/// [`Space::events`](crate::Space::events). It ends when the node stops.
#[must_use = "a stream does nothing unless it is polled"]
pub struct Events<T> {
    feed: Arc<Feed<RawEvent>>,
    object: PhantomData<fn() -> T>,
}

impl<T: Object> Events<T> {
    pub(crate) fn new(limit: usize) -> Self {
        Self { feed: Arc::new(Feed::new(limit)), object: PhantomData }
    }

    pub(crate) fn feed(&self) -> Weak<Feed<RawEvent>> {
        Arc::downgrade(&self.feed)
    }

    pub(crate) fn closed(self) -> Self {
        self.feed.close();
        self
    }

    /// Waits for the next event. `None` means that the node has stopped.
    pub async fn next(&mut self) -> Option<Result<ObjectEvent<T::Op>, Missed>> {
        std::future::poll_fn(|context| self.poll(context.waker())).await
    }

    /// The next event, if it is there already.
    pub fn try_next(&mut self) -> Option<Result<ObjectEvent<T::Op>, Missed>> {
        if let Poll::Ready(event) = self.poll(Waker::noop()) { event } else { None }
    }

    fn poll(&self, waker: &Waker) -> Poll<Option<Result<ObjectEvent<T::Op>, Missed>>> {
        self.feed.poll(waker).map(|event| Some(event?.ok().and_then(Self::decode).ok_or(Missed)))
    }

    fn decode(RawEvent { name, id, effect }: RawEvent) -> Option<ObjectEvent<T::Op>> {
        let effect = match effect {
            RawEffect::Update { method, arguments } => {
                Effect::Update(T::decode(method, &mut Decoder::trusting(&arguments)).ok()??)
            }
            RawEffect::Transaction(name) => Effect::Transaction(name),
            RawEffect::Deletion => Effect::Deletion,
        };
        Some(ObjectEvent { name, id, effect })
    }
}

impl<T: Object> futures_core::Stream for Events<T> {
    type Item = Result<ObjectEvent<T::Op>, Missed>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll(context.waker())
    }
}

impl<T> fmt::Debug for Events<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Events<{}>", std::any::type_name::<T>())
    }
}
