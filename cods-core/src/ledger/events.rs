//! What a channel tells its criterion, and how.

use std::collections::VecDeque;

use crate::id::Timestamp;
use crate::operation::Operation;

#[derive(Clone, Debug)]
pub(crate) enum Event {
    Delivered(Operation),
    Committed(Operation),
    Stable(Timestamp),
}

impl Event {
    #[inline]
    pub fn weight(&self) -> usize {
        match self {
            Self::Delivered(operation) => operation.weight(),
            Self::Committed(_) | Self::Stable(_) => size_of::<Self>(),
        }
    }
}

/// Events that the criterion has yet to handle, or that must be kept although it has.
#[derive(Debug, Default)]
pub(crate) struct Events {
    pub queue: VecDeque<Event>,
    pub weight: usize,
}

impl Events {
    #[inline]
    pub fn push(&mut self, event: Event) {
        self.weight += event.weight();
        self.queue.push_back(event);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Event> {
        self.queue.pop_front().inspect(|event| self.weight -= event.weight())
    }
}

/// Whoever handles a channel's events. While none waits, it is offered each delivery directly,
/// which spares the operation two copies.
pub(crate) trait Listener {
    /// Returns false to have it put into the inbox.
    fn take(&mut self, operation: &Operation) -> bool;
}

/// Leaves everything to the inbox.
pub(crate) struct Absent;

impl Listener for Absent {
    fn take(&mut self, _: &Operation) -> bool {
        false
    }
}

impl<L: Listener> Listener for Option<&mut L> {
    #[inline]
    fn take(&mut self, operation: &Operation) -> bool {
        self.as_mut().is_some_and(|listener| listener.take(operation))
    }
}
