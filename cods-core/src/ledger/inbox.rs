//! What a channel has for its criterion: an image to start from, and the events since.

use std::collections::VecDeque;

use crate::format::list::OpList;
use crate::format::snapshot::{Image, StoredEvent};
use crate::id::{OpId, Timestamp};
use crate::operation::Operation;

#[derive(Clone, Debug)]
pub(crate) enum Event {
    Delivered(Operation),
    Committed(Operation),
    Stable(Timestamp),
}

impl Event {
    fn weight(&self) -> usize {
        match self {
            Self::Delivered(operation) => operation.weight(),
            Self::Committed(_) | Self::Stable(_) => size_of::<Self>(),
        }
    }

    pub fn operation(&self) -> Option<&Operation> {
        if let Self::Delivered(operation) | Self::Committed(operation) = self {
            Some(operation)
        } else {
            None
        }
    }
}

#[derive(Debug, Default)]
struct Events {
    queue: VecDeque<Event>,
    weight: usize,
}

impl Events {
    #[inline]
    fn push(&mut self, event: Event) {
        self.weight += event.weight();
        self.queue.push_back(event);
    }

    fn pop(&mut self) -> Option<Event> {
        self.queue.pop_front().inspect(|event| self.weight -= event.weight())
    }
}

/// Where the criterion's state and the objects are, as of the first event that is kept.
#[derive(Debug, Default)]
enum Origin {
    /// With the machine, or they are still the initial ones.
    #[default]
    Machine,
    /// In an image that no machine has loaded.
    Unloaded(Box<Image>),
    /// In an image that is kept, with the events handled since, because the machine's own would lack
    /// something.
    SetAside(Box<Image>, Events),
}

/// The origin and all events here give the space as it should be, whichever program runs them.
#[derive(Debug, Default)]
pub(crate) struct Inbox {
    origin: Origin,
    unhandled: Events,
    /// Commits that this node has decided, and may not act on until they are on its disk.
    undurable: VecDeque<Operation>,
    /// How many events came with the snapshot that this was read from.
    restored: usize,
    /// The weight of the operations that the machine keeps for types that it does not know.
    dormant_bytes: usize,
}

impl Inbox {
    pub fn is_empty(&self) -> bool {
        self.unhandled.queue.is_empty()
    }

    pub fn pop(&mut self) -> Option<Event> {
        self.unhandled.pop()
    }

    /// Takes back an event that has been handled, in case it must be kept.
    #[inline]
    pub fn retire(&mut self, event: Event) {
        if let Origin::SetAside(_, handled) = &mut self.origin {
            handled.push(event);
        }
    }

    /// The image to store or send, unless the machine has to make it.
    pub fn image(&self) -> Option<&Image> {
        if let Origin::Unloaded(image) | Origin::SetAside(image, _) = &self.origin {
            Some(image)
        } else {
            None
        }
    }

    pub fn image_mut(&mut self) -> Option<&mut Image> {
        if let Origin::Unloaded(image) | Origin::SetAside(image, _) = &mut self.origin {
            Some(image)
        } else {
            None
        }
    }

    /// A machine has taken the image over.
    pub fn drop_image(&mut self) {
        self.origin = Origin::Machine;
    }

    /// Keeps this image, and all events from now on.
    pub fn set_aside(&mut self, image: Image) {
        self.origin = Origin::SetAside(image.into(), Events::default());
    }

    /// Goes back to the image that was set aside, which is then to be loaded. Says if there is one.
    pub fn rewind(&mut self) -> bool {
        let Origin::SetAside(image, handled) = &mut self.origin else { return false };
        std::iter::from_fn(|| self.unhandled.pop()).for_each(|event| handled.push(event));
        self.unhandled = std::mem::take(handled);
        self.origin = Origin::Unloaded(std::mem::take(image));
        true
    }

    /// Whether it keeps operations of types that this program has not used.
    pub fn has_dormant(&self) -> bool {
        self.dormant_bytes > 0
    }

    pub fn set_dormant_bytes(&mut self, bytes: usize) {
        self.dormant_bytes = bytes;
    }

    fn handled(&self) -> Option<&Events> {
        if let Origin::SetAside(_, handled) = &self.origin { Some(handled) } else { None }
    }

    /// What cannot be applied yet, or must be kept for a fuller program.
    pub fn weight(&self) -> usize {
        self.unhandled.weight + self.dormant_bytes + self.handled().map_or(0, |handled| handled.weight)
    }

    /// The next event.
    pub fn peek(&self) -> Option<&Event> {
        self.unhandled.queue.front()
    }

    pub fn unhandled(&self) -> impl Iterator<Item = &Event> {
        self.unhandled.queue.iter()
    }

    pub fn has_unhandled(&self, id: OpId) -> bool {
        self.unhandled.queue.iter().filter_map(Event::operation).any(|operation| operation.id() == id)
    }

    #[inline(always)]
    pub(super) fn deliver(&mut self, operation: &Operation, listener: &mut impl Listener) {
        if !(self.is_empty() && self.handled().is_none() && listener.take(operation)) {
            self.unhandled.push(Event::Delivered(operation.clone()));
        }
    }

    /// Unless it `is_durable`, a commit waits for [`release`](Self::release), and so do later ones.
    pub(super) fn commit<'a>(&mut self, operations: impl Iterator<Item = &'a Operation>, is_durable: bool) {
        if is_durable && self.undurable.is_empty() {
            operations.for_each(|operation| self.unhandled.push(Event::Committed(operation.clone())));
        } else {
            self.undurable.extend(operations.cloned());
        }
    }

    pub(super) fn undurable(&self) -> &VecDeque<Operation> {
        &self.undurable
    }

    /// Passes on the first `count` commits that waited for the disk.
    pub(super) fn release(&mut self, count: usize) {
        let count = count.min(self.undurable.len());
        self.undurable.drain(..count).for_each(|operation| self.unhandled.push(Event::Committed(operation)));
    }

    pub(super) fn stabilise(&mut self, timestamp: Timestamp) {
        self.unhandled.push(Event::Stable(timestamp));
    }

    /// Puts what has been delivered since the snapshot in timestamp order. A node that joins from
    /// a log would otherwise find operations late that no member did, and start an era that
    /// overturns their settled results.
    pub fn sort_arrivals(&mut self) {
        let rank = |event: &Event| {
            if let Event::Delivered(operation) = event { Some(operation.rank()) } else { None }
        };
        if let Some(arrivals) = self.unhandled.queue.make_contiguous().get_mut(self.restored..) {
            arrivals.sort_by_key(rank);
        }
    }

    pub(super) fn release_memory(&mut self) {
        crate::limits::shrink(&mut self.unhandled.queue);
        crate::limits::shrink(&mut self.undurable);
    }

    pub(super) fn stored(&self) -> (Vec<StoredEvent>, OpList) {
        let undurable: Vec<_> = self.undurable.iter().cloned().map(Event::Committed).collect();
        let handled = self.handled().into_iter().flat_map(|handled| &handled.queue);
        let all = handled.chain(&self.unhandled.queue).chain(&undurable);
        let events = all.clone().map(|event| match event {
            Event::Delivered(_) => StoredEvent::Delivered,
            Event::Committed(_) => StoredEvent::Committed,
            Event::Stable(timestamp) => StoredEvent::Stable(*timestamp),
        });
        (events.collect(), all.filter_map(Event::operation).cloned().collect())
    }

    /// `None` if an event lacks its operation.
    pub(super) fn restore(
        image: Option<Image>,
        events: Vec<StoredEvent>,
        operations: OpList,
    ) -> Option<Self> {
        let origin = image.map(Box::new).map_or(Origin::Machine, Origin::Unloaded);
        let mut inbox = Self { origin, restored: events.len(), ..Self::default() };
        let mut operations = operations.0.into_iter();
        for event in events {
            inbox.unhandled.push(match event {
                StoredEvent::Delivered => Event::Delivered(operations.next()?),
                StoredEvent::Committed => Event::Committed(operations.next()?),
                StoredEvent::Stable(timestamp) => Event::Stable(timestamp),
            });
        }
        Some(inbox)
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
