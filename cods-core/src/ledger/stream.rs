//! One writer's operations in one space.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::format::MAX_COUNT;
use crate::format::report::Holding;
use crate::format::snapshot::StoredStream;
use crate::id::{OpId, Timestamp, WriterId};
use crate::operation::{Operation, Symbol, Target};

const SYMBOLS: usize = u8::MAX as usize + 1;

/// It has no gap, and its timestamps grow.
#[derive(Debug, Default)]
pub(crate) struct Stream {
    writer: WriterId,
    head: u64,
    latest: Timestamp,
    committed: u64,
    /// What each symbol means after the head.
    symbols: Vec<Option<Arc<Target>>>,
    /// The untrimmed operations up to the head, each with the weight of all kept before it.
    kept: VecDeque<(Operation, u64)>,
    weight: u64,
}

impl Stream {
    pub(super) fn new(writer: WriterId) -> Self {
        Self { writer, ..Self::default() }
    }

    /// One that had been retired.
    pub(super) fn ended(writer: WriterId, head: u64) -> Self {
        Self { head, committed: head, ..Self::new(writer) }
    }

    pub fn writer(&self) -> WriterId {
        self.writer
    }

    /// The number of the last operation delivered.
    pub fn head(&self) -> u64 {
        self.head
    }

    pub fn last(&self) -> OpId {
        OpId { writer: self.writer, seq: self.head }
    }

    /// The timestamp of the last operation.
    pub fn latest(&self) -> Timestamp {
        self.latest
    }

    /// The last operation committed. On a shared log: the last seen there, whatever the space's order.
    pub fn committed(&self) -> u64 {
        self.committed
    }

    /// How many operations are not.
    pub fn uncommitted(&self) -> u64 {
        self.head - self.committed
    }

    pub fn kept(&self) -> u64 {
        self.kept.len() as u64
    }

    /// The last operation that is no longer kept.
    pub fn trimmed(&self) -> u64 {
        self.head - self.kept()
    }

    pub fn holding(&self) -> Holding {
        Holding { writer: self.writer, head: self.head, kept: self.kept() }
    }

    /// The kept operations after `seq`.
    pub fn after(&self, seq: u64) -> impl Iterator<Item = &Operation> {
        let skipped = seq.clamp(self.trimmed(), self.head) - self.trimmed();
        self.kept.range(skipped as usize..).map(|(operation, _)| operation)
    }

    /// The weight of the kept operations after `from`, up to `to`.
    pub fn weight_between(&self, from: u64, to: u64) -> u64 {
        self.weight_after(from).saturating_sub(self.weight_after(to))
    }

    pub fn weight_after(&self, seq: u64) -> u64 {
        self.kept
            .get(seq.saturating_sub(self.trimmed()) as usize)
            .map_or(0, |(_, before)| self.weight - before)
    }

    #[inline(always)]
    pub(super) fn push(&mut self, operation: Operation) {
        let Symbol { number, defines } = operation.symbol;
        if defines {
            self.define(number.into(), &operation.target);
        }
        self.keep(operation);
    }

    #[cold]
    fn define(&mut self, symbol: usize, target: &Arc<Target>) {
        self.symbols.resize(self.symbols.len().max(symbol + 1), None);
        self.symbols[symbol] = Some(target.clone());
    }

    /// Appends without touching the symbols.
    #[inline(always)]
    fn keep(&mut self, operation: Operation) {
        debug_assert_eq!(operation.place().seq, self.head + 1, "a stream has no gap");
        (self.head, self.latest) = (operation.place().seq, operation.timestamp());
        let before = self.weight;
        self.weight += operation.weight() as u64;
        self.kept.push_back((operation, before));
    }

    pub(super) fn target_of(&self, symbol: u8) -> Option<&Arc<Target>> {
        self.symbols.get(usize::from(symbol))?.as_ref()
    }

    /// The symbol for the next operation of this node's own stream.
    #[inline]
    pub(super) fn symbol_for(&self, target: &Arc<Target>) -> Symbol {
        let hint = target.symbol_hint.load(Relaxed);
        if self.target_of(hint).is_some_and(|known| Arc::ptr_eq(known, target)) {
            return Symbol { number: hint, defines: false };
        }
        let number = if self.symbols.len() < SYMBOLS { self.symbols.len() as u8 } else { self.head as u8 };
        target.symbol_hint.store(number, Relaxed);
        Symbol { number, defines: true }
    }

    /// For a stream that has ended.
    pub(super) fn forget_symbols(&mut self) {
        self.symbols = Vec::new();
    }

    pub(super) fn lacks_symbols(&self) -> bool {
        self.symbols.is_empty()
    }

    /// Commits the next operations and gives them, if they are all here.
    pub(super) fn commit(&mut self, count: u64) -> Option<impl Iterator<Item = &Operation>> {
        if !(1..=self.uncommitted()).contains(&count) {
            return None;
        }
        self.committed += count;
        Some(self.after(self.committed - count).take(count as usize))
    }

    /// Drops the operations up to `seq`, and returns their weight.
    pub(super) fn trim(&mut self, seq: u64) -> usize {
        let freed = self.weight_between(0, seq.min(self.head));
        self.kept.drain(..seq.min(self.head).saturating_sub(self.trimmed()) as usize);
        freed as usize
    }

    pub(super) fn release_memory(&mut self) {
        crate::limits::shrink(&mut self.kept);
    }

    pub(super) fn stored(&self) -> StoredStream {
        StoredStream {
            writer: self.writer,
            trimmed: self.trimmed(),
            latest: self.latest,
            committed: self.committed,
            symbols: self.symbols.iter().map(|target| Some(target.as_ref()?.action.clone())).collect(),
            kept: self.after(0).cloned().collect(),
        }
    }

    /// `None` if it is inconsistent.
    pub(super) fn restore(stored: StoredStream) -> Option<Self> {
        let StoredStream { writer, trimmed, latest, committed, symbols, kept } = stored;
        let symbols = symbols.into_iter().map(|action| action.map(Target::new)).collect();
        let mut stream = Self { head: trimmed, latest, committed, symbols, ..Self::new(writer) };
        if trimmed > MAX_COUNT {
            return None;
        }
        for operation in kept.0 {
            let is_later = stream.kept.is_empty() || operation.timestamp() > stream.latest;
            if operation.place() != (OpId { writer, seq: stream.head + 1 }) || !is_later {
                return None;
            }
            stream.keep(operation);
        }
        (committed <= stream.head).then_some(stream)
    }
}
