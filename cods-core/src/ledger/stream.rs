//! One writer's operations in one space.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::id::{OpId, Timestamp, WriterId};
use crate::operation::{Operation, Symbol, Target};

const SYMBOLS: usize = u8::MAX as usize + 1;

#[derive(Debug, Default)]
pub(crate) struct Stream {
    pub writer: WriterId,
    /// The last operation delivered.
    pub head: u64,
    /// Its timestamp.
    pub latest: Timestamp,
    /// The last operation committed. With a hub: the last seen there, whatever the space's order.
    pub committed: u64,
    /// What each symbol means after the head.
    pub symbols: Vec<Option<Arc<Target>>>,
    /// The untrimmed operations up to the head, each with the weight of all kept before it.
    kept: VecDeque<(Operation, u64)>,
    weight: u64,
    /// It has grown since this node's last own operation.
    pub grown: bool,
}

impl Stream {
    pub fn new(writer: WriterId) -> Self {
        Self { writer, ..Self::default() }
    }

    #[inline]
    pub fn last(&self) -> OpId {
        OpId { writer: self.writer, seq: self.head }
    }

    /// The last operation that is no longer kept.
    #[inline]
    pub fn trimmed(&self) -> u64 {
        self.head - self.kept.len() as u64
    }

    /// The kept operations after `seq`.
    #[inline]
    pub fn after(&self, seq: u64) -> impl Iterator<Item = &Operation> {
        let skipped = seq.clamp(self.trimmed(), self.head) - self.trimmed();
        self.kept.range(skipped as usize..).map(|(operation, _)| operation)
    }

    /// The weight of the kept operations after `from`, up to `to`.
    #[inline]
    pub fn weight_between(&self, from: u64, to: u64) -> u64 {
        self.weight_after(from).saturating_sub(self.weight_after(to))
    }

    #[inline]
    pub fn weight_after(&self, seq: u64) -> u64 {
        self.kept
            .get(seq.saturating_sub(self.trimmed()) as usize)
            .map_or(0, |(_, before)| self.weight - before)
    }

    #[inline(always)]
    pub fn push(&mut self, operation: Operation) {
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
    pub fn keep(&mut self, operation: Operation) {
        (self.head, self.latest) = (operation.place().seq, operation.timestamp());
        let before = self.weight;
        self.weight += operation.weight() as u64;
        self.kept.push_back((operation, before));
    }

    /// The symbol for the next operation of this node's own stream.
    #[inline]
    pub fn symbol_for(&self, target: &Arc<Target>) -> Symbol {
        let hint = target.symbol_hint.load(Relaxed);
        if self
            .symbols
            .get(usize::from(hint))
            .and_then(Option::as_ref)
            .is_some_and(|known| Arc::ptr_eq(known, target))
        {
            return Symbol { number: hint, defines: false };
        }
        let number = if self.symbols.len() < SYMBOLS { self.symbols.len() as u8 } else { self.head as u8 };
        target.symbol_hint.store(number, Relaxed);
        Symbol { number, defines: true }
    }

    /// Drops the operations up to `seq`, and returns their weight.
    pub fn trim(&mut self, seq: u64) -> usize {
        let freed = self.weight_between(0, seq.min(self.head));
        self.kept.drain(..seq.min(self.head).saturating_sub(self.trimmed()) as usize);
        freed as usize
    }

    pub fn release_memory(&mut self) {
        crate::memory::shrink(&mut self.kept);
    }
}
