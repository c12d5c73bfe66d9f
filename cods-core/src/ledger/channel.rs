//! Delivery in one space: each operation exactly once, after all that it depends on.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::commits::{Commits, Run, Stretch};
use super::early::Early;
use super::events::{Absent, Event, Events, Listener};
use super::stream::Stream;
use super::voids::{Stances, Voids};
use crate::id::{OpId, SpaceId, Timestamp, WriterId};
use crate::limits::{Limits, MAX_WRITERS};
use crate::operation::{Draft, Extras, Operation, Symbol, Target};
use crate::plan::{Delivery, Descriptor, Era, Order};
use crate::wire::Malformed;
use crate::wire::list::OpList;
use crate::wire::run::Arrival;
use crate::writers::WriterIndex;

/// What has happened in a space since the store last heard.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Changes {
    /// A `StoredChannel` that the space has been replaced by. The rest has happened since.
    #[serde(with = "serde_bytes")]
    pub replacement: Option<Vec<u8>>,
    pub voids: Option<Stances>,
    pub operations: OpList,
    /// Each with its primary.
    pub commits: Vec<(Run, WriterId)>,
    pub promised: Option<Timestamp>,
    #[serde(skip)]
    pub weight: usize,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.operations.0.is_empty()
            && self.commits.is_empty()
            && self.promised.is_none()
            && self.replacement.is_none()
            && self.voids.is_none()
    }
}

#[derive(Debug)]
pub(crate) struct Channel {
    pub descriptor: Descriptor,
    pub id: SpaceId,
    pub streams: Vec<Stream>,
    pub(super) by_writer: WriterIndex,
    /// The weight of the operations in the streams.
    pub kept_bytes: usize,
    pub clock: Timestamp,
    pub commits: Commits,
    /// For each evicted writer, its last operation that another writer has issued again.
    pub reissued: BTreeMap<WriterId, u64>,

    /// The highest floor that this node has reported, or with a hub that anyone has.
    pub promised: Timestamp,
    /// A roster's digest, and a time up to which this node has all its members' operations.
    pub floor: (u64, Timestamp),
    pub stable: Timestamp,
    pub era: Era,
    pub(super) voids: Voids,

    /// The criterion's state and objects before `handled`, if they are not with a live machine.
    pub image: Option<Vec<u8>>,
    /// The events handled since `image`, while a machine runs whose own image would be incomplete.
    pub handled: Option<Events>,
    pub inbox: Events,
    /// The weight of the operations that the machine keeps for types that it does not know.
    pub dormant_bytes: usize,
    /// How many events came with the snapshot that this channel was read from.
    pub restored_events: usize,
    /// Commits that this node has decided, and may not act on until they are on its disk.
    pub undurable: VecDeque<Operation>,
    pub unsaved: Option<Changes>,
    /// The clock as of the last write that is on disk.
    pub saved_clock: Timestamp,

    early: Early,
    pub(super) early_stretches: BTreeMap<u64, Stretch>,
    /// The streams that have grown since this node's last operation.
    grown: Vec<usize>,
    pub inherited: Vec<OpId>,
    /// Grows with each delivery and each commit.
    pub progress: u64,
}

impl Channel {
    pub fn new(descriptor: Descriptor, journalled: bool) -> Self {
        Self {
            id: descriptor.id(),
            descriptor,
            streams: Vec::new(),
            by_writer: WriterIndex::default(),
            kept_bytes: 0,
            clock: Timestamp(0),
            commits: Commits::default(),
            reissued: BTreeMap::new(),
            promised: Timestamp(0),
            floor: (0, Timestamp(0)),
            stable: Timestamp(0),
            era: Era::default(),
            voids: Voids::default(),
            image: None,
            handled: None,
            inbox: Events::default(),
            dormant_bytes: 0,
            restored_events: 0,
            undurable: VecDeque::new(),
            unsaved: journalled.then(Changes::default),
            saved_clock: Timestamp(0),
            early: Early::default(),
            early_stretches: BTreeMap::new(),
            grown: Vec::new(),
            inherited: Vec::new(),
            progress: 0,
        }
    }

    #[inline]
    pub fn is_shared(&self) -> bool {
        self.descriptor.order != Order::Local
    }

    #[inline]
    pub fn stream(&self, writer: WriterId) -> Option<&Stream> {
        Some(&self.streams[self.by_writer.get(writer)?])
    }

    #[inline]
    pub fn head(&self, writer: WriterId) -> u64 {
        self.stream(writer).map_or(0, |stream| stream.head)
    }

    #[inline]
    pub fn stream_index(&mut self, writer: WriterId) -> usize {
        self.by_writer.get(writer).unwrap_or_else(|| self.add_stream(writer))
    }

    #[cold]
    fn add_stream(&mut self, writer: WriterId) -> usize {
        self.streams.push(Stream::new(writer));
        self.by_writer.add(writer)
    }

    /// What cannot be applied yet, or must be kept for a fuller program.
    #[inline]
    pub fn unapplied_bytes(&self) -> usize {
        self.inbox.weight + self.dormant_bytes + self.handled.as_ref().map_or(0, |handled| handled.weight)
    }

    #[inline]
    pub fn backlog_bytes(&self) -> usize {
        self.kept_bytes
            .max(self.unapplied_bytes())
            .max(self.unsaved.as_ref().map_or(0, |unsaved| unsaved.weight))
    }

    /// Makes this node's next operation, without issuing it. With no `delivery`, something else
    /// keeps operations in causal order.
    #[inline]
    pub fn stamp(&self, writer: WriterId, draft: Draft, delivery: Option<Delivery>) -> Operation {
        let names_causes = delivery == Some(Delivery::Causal) && !self.grown.is_empty()
            || delivery.is_some() && !self.inherited.is_empty();
        let has_extras = names_causes || draft.time.is_some() || draft.origin.is_some();
        let extras = if has_extras { self.extras(writer, &draft, delivery) } else { None };
        let stream = self.stream(writer);
        Operation {
            place: OpId { writer, seq: stream.map_or(0, |stream| stream.head) + 1 },
            timestamp: self.clock.next(),
            symbol: stream.map_or_else(
                || Stream::new(writer).symbol_for(&draft.target),
                |stream| stream.symbol_for(&draft.target),
            ),
            target: draft.target,
            payload: draft.payload,
            extras,
        }
    }

    #[inline(never)]
    fn extras(&self, writer: WriterId, draft: &Draft, delivery: Option<Delivery>) -> Option<Arc<Extras>> {
        let mut extras = Extras { time: draft.time, origin: draft.origin, ..Extras::default() };
        if delivery.is_some() {
            self.inherited.iter().for_each(|cause| extras.after.push(*cause));
        }
        if delivery == Some(Delivery::Causal) {
            let lasts = self.grown.iter().map(|stream| self.streams[*stream].last());
            lasts.filter(|last| last.writer != writer).for_each(|cause| extras.after.push(cause));
        }
        extras.shared()
    }

    /// Issues the operation that `stamp` has just made.
    #[inline]
    pub fn issue(&mut self, operation: Operation, listener: &mut impl Listener) {
        let index = self.stream_index(operation.writer());
        self.append(index, operation, listener);
        self.inherited.clear();
        while let Some(stream) = self.grown.pop() {
            self.streams[stream].grown = false;
        }
    }

    /// Puts what has been delivered since the snapshot in timestamp order. A node that joins from
    /// a log would otherwise find operations late that no member did, and start an era that
    /// overturns their settled results.
    pub fn sort_arrivals(&mut self) {
        let rank = |event: &Event| {
            if let Event::Delivered(operation) = event { Some(operation.rank()) } else { None }
        };
        if let Some(arrivals) = self.inbox.queue.make_contiguous().get_mut(self.restored_events..) {
            arrivals.sort_by_key(rank);
        }
    }

    /// Makes this node's next operation follow all that it starts from, under any delivery. That
    /// keeps its program order across a restart.
    pub fn inherit(&mut self) {
        self.inherited =
            self.streams.iter().filter(|stream| stream.trimmed() < stream.head).map(Stream::last).collect();
    }

    #[inline]
    pub fn note_growth(&mut self, stream: usize) {
        if !std::mem::replace(&mut self.streams[stream].grown, true) {
            self.grown.push(stream);
        }
    }

    /// Appends an operation that is known to be next in its stream.
    pub fn deliver(&mut self, operation: Operation) {
        let index = self.stream_index(operation.writer());
        self.note_growth(index);
        self.append(index, operation, &mut Absent);
    }

    #[inline(always)]
    fn append(&mut self, index: usize, operation: Operation, listener: &mut impl Listener) {
        self.clock = self.clock.max(operation.timestamp());
        self.progress += 1 + operation.payload().len() as u64 / 256;
        if let Some(origin) = operation.origin() {
            let last = self.reissued.entry(origin.writer).or_default();
            *last = origin.seq.max(*last);
        }
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.weight += operation.weight();
            unsaved.operations.0.push(operation.clone());
        }
        if !(self.inbox.queue.is_empty() && self.handled.is_none() && listener.take(&operation)) {
            self.inbox.push(Event::Delivered(operation.clone()));
        }
        let stream = &mut self.streams[index];
        self.kept_bytes += operation.weight();
        stream.push(operation);
        if self.descriptor.order == Order::Local {
            self.kept_bytes -= stream.trim(stream.head);
        }
    }

    /// Delivers what it can of a run, and holds the rest within the limit. What it drops is sent
    /// again, since it is never acknowledged.
    #[inline]
    pub fn receive(
        &mut self,
        arrivals: &mut [Arrival],
        limits: &Limits,
        listener: &mut impl Listener,
    ) -> Result<(), Malformed> {
        if !self.is_shared() || self.streams.len() >= MAX_WRITERS {
            return Err("operations came for a space that takes none".into());
        }
        let before = self.progress;
        for arrival in arrivals {
            if !self.offer(arrival, listener)? {
                self.early.hold(std::mem::take(arrival), limits.early_bytes);
            }
        }
        if self.progress != before && !(self.early.is_empty() && self.early_stretches.is_empty()) {
            self.retry_early()?;
        }
        Ok(())
    }

    /// Returns false, and leaves the arrival as it is, if it has come before its causes.
    #[inline(always)]
    fn offer(&mut self, arrival: &mut Arrival, listener: &mut impl Listener) -> Result<bool, Malformed> {
        let Arrival { place, timestamp, .. } = *arrival;
        let index = self.by_writer.get(place.writer);
        let stream = index.map(|index| &self.streams[index]);
        let (head, latest) = stream.map_or((0, Timestamp(0)), |stream| (stream.head, stream.latest));
        if place.seq <= head {
            return Ok(true);
        }
        let lacks_cause =
            |extras: &Extras| extras.after.iter().any(|cause| self.head(cause.writer) < cause.seq);
        if place.seq > head + 1 || arrival.extras.as_deref().is_some_and(lacks_cause) {
            return Ok(false);
        }
        if timestamp <= latest || self.descriptor.order == Order::Timestamp && timestamp <= self.stable {
            return Err(Malformed(format!(
                "operation {} is dated before what is already stable",
                arrival.place
            )));
        }
        let symbol = Symbol { number: arrival.symbol, defines: arrival.definition.is_some() };
        let target = match arrival.definition.take() {
            Some(action) => Target::new(*action),
            None => stream
                .and_then(|stream| stream.symbols.get(usize::from(symbol.number))?.clone())
                .ok_or("an operation has an undefined symbol")?,
        };
        let (payload, extras) = (std::mem::take(&mut arrival.payload), arrival.extras.take());
        let index = index.unwrap_or_else(|| self.add_stream(place.writer));
        self.note_growth(index);
        self.append(index, Operation { place, timestamp, target, symbol, payload, extras }, listener);
        Ok(true)
    }

    #[inline(never)]
    fn retry_early(&mut self) -> Result<(), Malformed> {
        let (mut early, mut before) = (std::mem::take(&mut self.early), None);
        while before.replace(self.progress) != Some(self.progress) {
            early.retry(|arrival| self.offer(arrival, &mut Absent))?;
        }
        self.early = early;
        self.retry_stretches();
        Ok(())
    }

    /// When a member is closed, what it sent must not be delivered after all.
    pub fn forget_early(&mut self) {
        (self.early, self.early_stretches) = Default::default();
    }

    pub fn promise(&mut self, floor: Timestamp) {
        if floor > self.promised {
            (self.promised, self.clock) = (floor, self.clock.max(floor));
            self.unsaved.iter_mut().for_each(|unsaved| unsaved.promised = Some(floor));
        }
    }

    pub fn voids(&self) -> &Voids {
        &self.voids
    }

    pub fn change_voids<R>(&mut self, change: impl FnOnce(&mut Voids) -> R) -> R {
        let before = self.voids.stances().clone();
        let result = change(&mut self.voids);
        if *self.voids.stances() != before {
            self.progress += 1;
            self.unsaved.iter_mut().for_each(|unsaved| unsaved.voids = Some(self.voids.stances().clone()));
        }
        result
    }

    pub fn trim(&mut self, stream: usize, seq: u64) {
        self.kept_bytes -= self.streams[stream].trim(seq);
    }

    /// Each stream's kept operations after `from`, in an order that respects causality.
    pub fn kept_after(&self, from: impl Fn(&Stream) -> u64) -> Vec<Operation> {
        let mut operations: Vec<_> =
            self.streams.iter().flat_map(|stream| stream.after(from(stream))).cloned().collect();
        operations.sort_by_key(Operation::rank);
        operations
    }

    /// Whether the operation is here, under its own id or issued again.
    pub fn has(&self, id: OpId) -> bool {
        id.seq <= self.head(id.writer).max(self.reissued.get(&id.writer).copied().unwrap_or(0))
    }

    /// Whether the operation has its final place.
    pub fn is_final(&self, id: OpId) -> bool {
        let waiting = |stream: &Stream| match self.descriptor.order {
            Order::Commit => stream.after(stream.committed).any(|operation| operation.id() == id),
            Order::Timestamp | Order::Corrected => {
                stream.after(0).any(|operation| operation.id() == id && operation.timestamp() > self.stable)
            }
            Order::Local | Order::Arrival => false,
        };
        self.has(id)
            && !self.streams.iter().any(waiting)
            && self.undurable.iter().all(|operation| operation.id() != id)
    }

    pub fn release_memory(&mut self) {
        self.streams.iter_mut().for_each(Stream::release_memory);
        crate::memory::shrink(&mut self.inbox.queue);
        crate::memory::shrink(&mut self.commits.kept);
        crate::memory::shrink(&mut self.undurable);
    }
}
