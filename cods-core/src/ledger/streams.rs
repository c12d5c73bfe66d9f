//! All writers' operations in one space.

use std::collections::BTreeMap;

use super::stream::Stream;
use crate::format::commits::CommitRun;
use crate::format::snapshot::StoredStream;
use crate::id::{OpId, WriterId};
use crate::operation::Operation;
use crate::operation::writer_index::WriterIndex;

/// A stream keeps its index for as long as this lasts.
#[derive(Debug, Default)]
pub(crate) struct Streams {
    all: Vec<Stream>,
    by_writer: WriterIndex,
    kept_bytes: usize,
    /// For each evicted writer, its last operation that another writer has issued again.
    reissued: BTreeMap<WriterId, u64>,
}

impl Streams {
    pub fn all(&self) -> &[Stream] {
        &self.all
    }

    pub fn iter(&self) -> impl Iterator<Item = &Stream> + Clone {
        self.all.iter()
    }

    #[inline]
    pub fn get(&self, writer: WriterId) -> Option<&Stream> {
        Some(&self.all[self.find(writer)?])
    }

    #[inline]
    pub fn head(&self, writer: WriterId) -> u64 {
        self.get(writer).map_or(0, Stream::head)
    }

    #[inline]
    pub(super) fn find(&self, writer: WriterId) -> Option<usize> {
        self.by_writer.get(writer)
    }

    /// The index of a writer's stream, which is made if it is new.
    #[inline]
    pub(super) fn open(&mut self, writer: WriterId) -> usize {
        self.find(writer).unwrap_or_else(|| self.add(Stream::new(writer)))
    }

    #[cold]
    fn add(&mut self, stream: Stream) -> usize {
        let index = self.by_writer.add(stream.writer());
        self.kept_bytes += stream.weight_after(0) as usize;
        self.all.push(stream);
        index
    }

    /// The weight of the untrimmed operations.
    pub fn kept_bytes(&self) -> usize {
        self.kept_bytes
    }

    /// Whether the operation is here, under its own id or issued again.
    pub fn has(&self, id: OpId) -> bool {
        id.seq <= self.head(id.writer).max(self.reissued.get(&id.writer).copied().unwrap_or(0))
    }

    /// Each stream's kept operations after `from`, in an order that respects causality.
    pub fn kept_after(&self, from: impl Fn(&Stream) -> u64) -> Vec<Operation> {
        let mut operations: Vec<_> =
            self.iter().flat_map(|stream| stream.after(from(stream))).cloned().collect();
        operations.sort_by_key(Operation::rank);
        operations
    }

    #[inline(always)]
    pub(super) fn push(&mut self, index: usize, operation: Operation) {
        if let Some(origin) = operation.origin() {
            let last = self.reissued.entry(origin.writer).or_default();
            *last = origin.seq.max(*last);
        }
        self.kept_bytes += operation.weight();
        self.all[index].push(operation);
    }

    /// Commits a writer's next operations and gives them, if they are all here.
    pub(super) fn commit(&mut self, run: CommitRun) -> Option<impl Iterator<Item = &Operation>> {
        let index = self.find(run.writer)?;
        self.all[index].commit(run.operations)
    }

    pub(super) fn trim(&mut self, index: usize, seq: u64) {
        self.kept_bytes -= self.all[index].trim(seq);
    }

    /// Trims each stream up to the number that `limit` gives.
    pub(super) fn trim_each(&mut self, limit: impl Fn(&Stream) -> u64) {
        for stream in self.all.iter_mut().filter(|stream| stream.kept() > 0) {
            self.kept_bytes -= stream.trim(limit(stream));
        }
    }

    /// Frees the symbols of streams that have ended.
    pub(super) fn forget_symbols(&mut self, is_closed: impl Fn(WriterId) -> bool) {
        let ended = self.all.iter_mut().filter(|stream| stream.kept() == 0 && is_closed(stream.writer()));
        ended.for_each(Stream::forget_symbols);
    }

    pub(super) fn release_memory(&mut self) {
        self.all.iter_mut().for_each(Stream::release_memory);
    }

    pub(super) fn stored(&self) -> (Vec<StoredStream>, BTreeMap<WriterId, u64>) {
        (self.iter().map(Stream::stored).collect(), self.reissued.clone())
    }

    /// `None` if they are inconsistent.
    pub(super) fn restore(stored: Vec<StoredStream>, reissued: BTreeMap<WriterId, u64>) -> Option<Self> {
        let mut streams = Self { reissued, ..Self::default() };
        for stream in stored {
            streams.add(Stream::restore(stream).filter(|stream| streams.find(stream.writer()).is_none())?);
        }
        Some(streams)
    }
}

#[cfg(test)]
impl Streams {
    /// Each writer with the timestamps of its operations.
    pub(super) fn of(writers: &[(u64, &[u64])]) -> Self {
        let mut streams = Self::default();
        for (writer, timestamps) in writers {
            timestamps.iter().for_each(|timestamp| streams.extend(*writer, *timestamp));
        }
        streams
    }

    pub(super) fn extend(&mut self, writer: u64, timestamp: u64) {
        let place = OpId { writer: WriterId(writer), seq: self.head(WriterId(writer)) + 1 };
        let index = self.open(place.writer);
        self.push(index, Operation::example(place, timestamp, crate::operation::Draft::barrier()));
    }
}
