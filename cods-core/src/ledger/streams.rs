//! All writers' operations in one space.

use std::collections::BTreeMap;

use super::stream::Stream;
use crate::format::MAX_COUNT;
use crate::format::commits::CommitRun;
use crate::format::report::SpaceReport;
use crate::format::retired::{Fingerprint, RetiredWriters};
use crate::format::snapshot::StoredStream;
use crate::id::{OpId, WriterId};
use crate::operation::Operation;
use crate::operation::writer_index::WriterIndex;

/// A stream keeps its index until some are retired. Of a *retired* stream, which has ended and has been
/// trimmed, only the head is kept. It is listed again whenever that is of use.
#[derive(Debug, Default)]
pub(crate) struct Streams {
    all: Vec<Stream>,
    by_writer: WriterIndex,
    retired: RetiredWriters,
    /// The operations of those that are not listed.
    unlisted: Fingerprint,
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
        self.get(writer).map_or_else(|| self.retired_head(writer), Stream::head)
    }

    pub fn committed(&self, writer: WriterId) -> u64 {
        self.get(writer).map_or_else(|| self.retired_head(writer), Stream::committed)
    }

    /// Up to where a writer's operations are final and trimmed, if it has ever been retired.
    #[cold]
    pub fn retired_head(&self, writer: WriterId) -> u64 {
        self.retired.get(writer).unwrap_or(0).min(MAX_COUNT)
    }

    /// The operations that a report of these streams leaves out, if there are any.
    pub fn unlisted(&self) -> Option<Fingerprint> {
        Some(self.unlisted).filter(|unlisted| unlisted.count > 0)
    }

    /// The operations of closed writers that are here, and of which another's report has no holding.
    pub fn missing_from(&self, report: &SpaceReport, is_closed: impl Fn(WriterId) -> bool) -> Fingerprint {
        let ours = self
            .iter()
            .filter(|stream| report.holding(stream.writer()).is_none() && is_closed(stream.writer()));
        let theirs = report.holdings.iter().filter(|holding| self.find(holding.writer).is_none());
        self.unlisted + ours.map(|stream| Fingerprint::of_stream(stream.writer(), stream.head())).sum()
            - theirs
                .map(|holding| Fingerprint::of_stream(holding.writer, self.retired_head(holding.writer)))
                .sum()
    }

    /// Whether these have all the operations of another's retired streams.
    pub fn has_retired_of(&self, other: &Self) -> bool {
        other.retired.beyond(&self.retired).all(|(writer, head)| head <= self.head(writer))
    }

    #[inline]
    pub(super) fn find(&self, writer: WriterId) -> Option<usize> {
        self.by_writer.get(writer)
    }

    /// The index of a writer's stream, which is made if it is new.
    #[inline]
    pub(super) fn open(&mut self, writer: WriterId) -> usize {
        self.find(writer).unwrap_or_else(|| self.add(Stream::ended(writer, self.retired_head(writer))))
    }

    #[cold]
    fn add(&mut self, stream: Stream) -> usize {
        let index = self.by_writer.add(stream.writer());
        self.unlisted =
            self.unlisted - Fingerprint::of_stream(stream.writer(), self.retired_head(stream.writer()));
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

    /// Whether one who has a writer's operations up to `last` in their own places has some that are here only as issued
    /// again. To take those too would apply them twice.
    pub fn would_repeat(&self, last: OpId) -> bool {
        self.reissued
            .get(&last.writer)
            .is_some_and(|reissued| last.seq.min(*reissued) > self.head(last.writer))
    }

    /// The same for any of another's streams.
    pub fn would_repeat_any(&self, other: &Self) -> bool {
        other.iter().any(|stream| self.would_repeat(stream.last()))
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
        if let Some(origin) = operation.origin().map(|origin| origin.id) {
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

    /// Retires the trimmed streams that `picks` picks, if there are so many. Returns whether there are.
    pub(super) fn retire(&mut self, at_least: usize, picks: impl Fn(&Stream) -> bool) -> bool {
        let is_done = |stream: &Stream| stream.kept() == 0 && picks(stream);
        if self.all.len() < at_least || self.iter().filter(|stream| is_done(stream)).count() < at_least {
            return false;
        }
        let (done, rest): (Vec<_>, Vec<_>) = std::mem::take(&mut self.all).into_iter().partition(is_done);
        self.retired
            .extend(done.iter().map(|stream| (stream.writer(), stream.head())), Fingerprint::of_stream);
        (self.by_writer, self.kept_bytes, self.unlisted) =
            (WriterIndex::default(), 0, self.retired.fingerprint());
        rest.into_iter().for_each(|stream| _ = self.add(stream));
        true
    }

    pub(super) fn release_memory(&mut self) {
        self.all.iter_mut().for_each(Stream::release_memory);
    }

    pub(super) fn stored(&self) -> (Vec<StoredStream>, RetiredWriters, BTreeMap<WriterId, u64>) {
        (self.iter().map(Stream::stored).collect(), self.retired.clone(), self.reissued.clone())
    }

    /// `None` if they are inconsistent.
    pub(super) fn restore(
        stored: Vec<StoredStream>,
        retired: RetiredWriters,
        reissued: BTreeMap<WriterId, u64>,
    ) -> Option<Self> {
        let mut streams = Self { unlisted: retired.fingerprint(), retired, reissued, ..Self::default() };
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
