//! The tentative operations, in rank order.
//!
//! Ranks grow along each writer's stream, so one queue for each writer keeps them sorted: adding
//! and removing are O(1), and the whole order is a merge.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::outcome::Outcome;
use crate::id::{OpId, Rank, WriterId};
use crate::operation::Operation;
use crate::operation::writer_index::WriterIndex;
use crate::spec::Method;
use crate::spec::tx::Touch;

/// The objects that an operation concerns.
#[derive(Debug)]
pub(super) enum Footprint {
    /// An update's, with the hints that were known when it came.
    One { slot: usize, hints: Option<&'static Method> },
    /// Those that a transaction or a batch used when it last ran.
    Many(Box<[Touch]>),
}

#[derive(Debug)]
pub(super) struct TentativeOp {
    pub operation: Operation,
    pub footprint: Footprint,
    /// How it ended when it last ran on the heads.
    pub outcome: Outcome,
}

#[derive(Debug)]
struct WriterQueue {
    writer: WriterId,
    /// The writer's operations up to this one are final.
    folded: u64,
    entries: VecDeque<TentativeOp>,
}

/// An entry's queue, and its index in it.
pub(super) type Position = (usize, usize);

#[derive(Debug, Default)]
pub(super) struct Tentative {
    queues: Vec<WriterQueue>,
    by_writer: WriterIndex,
    /// The queues that are not empty, each with the rank of its front.
    active: Vec<(Rank, usize)>,
    count: usize,
    /// How many entries are transactions or batches.
    spanning: usize,
}

impl Tentative {
    /// None, after each writer's last final operation.
    pub fn after(last_finals: &[OpId]) -> Self {
        let mut tentative = Self::default();
        for last in last_finals {
            let queue = tentative.queue(last.writer);
            tentative.set_folded(queue, last.seq);
        }
        tentative
    }

    pub fn last_finals(&self) -> impl Iterator<Item = OpId> {
        self.queues.iter().map(|queue| OpId { writer: queue.writer, seq: queue.folded })
    }

    pub fn writer_count(&self) -> usize {
        self.queues.len()
    }

    /// Forgets the writers that have no tentative operation, and whose last final one `picks` picks.
    pub fn forget_writers(&mut self, picks: impl Fn(OpId) -> bool) {
        let mut queues = std::mem::take(self).queues;
        queues.retain(|queue| {
            !(queue.entries.is_empty() && picks(OpId { writer: queue.writer, seq: queue.folded }))
        });
        for WriterQueue { writer, folded, entries } in queues {
            let queue = self.queue(writer);
            self.set_folded(queue, folded);
            entries.into_iter().for_each(|entry| self.push(queue, entry));
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Whether any is a transaction or a batch.
    pub fn has_spanning(&self) -> bool {
        self.spanning > 0
    }

    /// The number of the queue's last final operation.
    pub fn folded(&self, queue: usize) -> u64 {
        self.queues[queue].folded
    }

    pub fn set_folded(&mut self, queue: usize, seq: u64) {
        self.queues[queue].folded = seq;
    }

    pub fn front(&self, queue: usize) -> Option<&TentativeOp> {
        self.queues[queue].entries.front()
    }

    pub fn queue_of(&self, writer: WriterId) -> Option<usize> {
        self.by_writer.get(writer)
    }

    #[inline]
    pub fn queue(&mut self, writer: WriterId) -> usize {
        self.by_writer.get(writer).unwrap_or_else(|| self.add_queue(writer))
    }

    #[cold]
    fn add_queue(&mut self, writer: WriterId) -> usize {
        self.queues.push(WriterQueue { writer, folded: 0, entries: VecDeque::new() });
        self.by_writer.add(writer)
    }

    pub fn is_final(&self, place: OpId) -> bool {
        self.by_writer.get(place.writer).is_some_and(|queue| place.seq <= self.queues[queue].folded)
    }

    /// Whether the operation is final or tentative already.
    pub fn has(&self, queue: usize, seq: u64) -> bool {
        let queue = &self.queues[queue];
        seq <= queue.entries.back().map_or(queue.folded, |last| last.operation.place().seq)
    }

    #[inline(always)]
    pub fn push(&mut self, queue: usize, entry: TentativeOp) {
        self.count += 1;
        self.spanning += usize::from(matches!(entry.footprint, Footprint::Many(_)));
        if self.queues[queue].entries.is_empty() {
            self.active.push((entry.operation.rank(), queue));
        }
        self.queues[queue].entries.push_back(entry);
    }

    #[inline(always)]
    pub fn pop(&mut self, queue: usize) -> Option<TentativeOp> {
        let entries = &mut self.queues[queue].entries;
        let entry = entries.pop_front()?;
        let index = self.active.iter().position(|(_, other)| *other == queue)?;
        match entries.front() {
            Some(next) => self.active[index].0 = next.operation.rank(),
            None => _ = self.active.remove(index),
        }
        self.count -= 1;
        self.spanning -= usize::from(matches!(entry.footprint, Footprint::Many(_)));
        Some(entry)
    }

    /// The queue of the lowest entry, and that entry's rank.
    pub fn first(&self) -> Option<(Rank, usize)> {
        self.active.iter().copied().reduce(|low, next| if next.0 < low.0 { next } else { low })
    }

    #[inline]
    pub fn find(&self, place: OpId) -> Option<&Operation> {
        let entries = &self.queues[self.by_writer.get(place.writer)?].entries;
        let seq = |entry: &TentativeOp| entry.operation.place().seq;
        // A criterion may leave gaps, though none of the built-in ones does.
        let guess = usize::try_from(place.seq.checked_sub(seq(entries.front()?))?).ok()?;
        let search = || entries.get(entries.binary_search_by_key(&place.seq, seq).ok()?);
        Some(&entries.get(guess).filter(|entry| seq(entry) == place.seq).or_else(search)?.operation)
    }

    pub fn all_before(&self, rank: Rank) -> bool {
        let lasts = self.active.iter().filter_map(|(_, queue)| self.queues[*queue].entries.back());
        lasts.map(|entry| entry.operation.rank()).all(|other| other < rank)
    }

    /// In no particular order.
    pub fn entries(&self) -> impl Iterator<Item = &TentativeOp> {
        self.active.iter().flat_map(|(_, queue)| &self.queues[*queue].entries)
    }

    pub fn in_order(&self) -> Vec<Position> {
        let at = |(queue, index): Position| {
            self.queues[queue].entries.get(index).map(|entry| Reverse((entry.operation.rank(), queue, index)))
        };
        let mut fronts: BinaryHeap<_> = self.active.iter().filter_map(|(_, queue)| at((*queue, 0))).collect();
        let mut order = Vec::with_capacity(self.count);
        while let Some(Reverse((_, queue, index))) = fronts.pop() {
            order.push((queue, index));
            fronts.extend(at((queue, index + 1)));
        }
        order
    }

    pub fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.in_order().into_iter().map(|(queue, index)| &self.queues[queue].entries[index].operation)
    }

    /// Takes all operations out, in order.
    pub fn drain(&mut self) -> Vec<Operation> {
        let operations = self.operations().cloned().collect();
        self.queues.iter_mut().for_each(|queue| queue.entries.clear());
        (self.active, self.count, self.spanning) = (Vec::new(), 0, 0);
        operations
    }

    pub fn at(&mut self, (queue, index): Position) -> &mut TentativeOp {
        &mut self.queues[queue].entries[index]
    }

    pub fn release_memory(&mut self) {
        self.queues.iter_mut().for_each(|queue| crate::limits::shrink(&mut queue.entries));
    }
}
