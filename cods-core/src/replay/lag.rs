//! What waits while bases are lent: the final operations that have not run on them.

use std::collections::VecDeque;
use std::sync::Arc;

use super::claims::Claim;
use super::loan::Loan;
use super::outcome::KeptResult;
use crate::history::Seen;
use crate::id::Timestamp;
use crate::operation::Operation;

/// The weight of the operations that may wait. Beyond it the bases are copied.
const MAX_WEIGHT: usize = 256 << 20;

/// A caller that waits for the result on the base.
pub(super) struct Awaited {
    pub claim: Claim,
    pub timestamp: Timestamp,
    /// For the recorder, what came before the operation.
    pub seen: Option<Seen>,
    pub kept: KeptResult,
}

/// Every object that a waiting operation touches is marked as deferred, so later ones wait behind it.
#[derive(Default)]
pub(super) struct Lag {
    loan: Option<Arc<Loan>>,
    /// The loan has a base that is dear to copy.
    has_large: bool,
    queue: VecDeque<(Operation, Option<Box<Awaited>>)>,
    weight: usize,
    deferred: Vec<usize>,
    /// The callers whose operations have run since.
    answered: Vec<Awaited>,
}

impl Lag {
    pub fn loan(&self) -> Option<&Arc<Loan>> {
        self.loan.as_ref()
    }

    pub fn has_large_loan(&self) -> bool {
        self.has_large
    }

    /// Whether no base is lent, and no operation waits.
    pub fn is_none(&self) -> bool {
        self.loan.is_none() && self.queue.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.weight > MAX_WEIGHT
    }

    pub fn deferred(&self) -> &[usize] {
        &self.deferred
    }

    pub fn begin_loan(&mut self, loan: Arc<Loan>, has_large: bool) {
        (self.loan, self.has_large) = (Some(loan), has_large);
    }

    /// A base of unknown size has turned out to be large.
    pub fn note_large(&mut self) {
        self.has_large = self.loan.is_some();
    }

    /// The loan, if its job is done.
    pub fn end_loan(&mut self) -> Option<Arc<Loan>> {
        self.loan.take_if(|loan| loan.is_over()).inspect(|_| self.has_large = false)
    }

    /// `slots` are those that it is the first waiting operation to touch.
    pub fn push(&mut self, operation: Operation, awaited: Option<Box<Awaited>>, slots: &[usize]) {
        self.weight += operation.weight();
        self.queue.push_back((operation, awaited));
        self.deferred.extend(slots);
    }

    pub fn pop(&mut self) -> Option<(Operation, Option<Box<Awaited>>)> {
        self.queue.pop_front().inspect(|(operation, _)| self.weight -= operation.weight())
    }

    /// The slots that were deferred, once no operation waits.
    pub fn take_caught_up(&mut self) -> Vec<usize> {
        if !self.queue.is_empty() {
            return Vec::new();
        }
        self.queue = VecDeque::new();
        std::mem::take(&mut self.deferred)
    }

    pub fn answer(&mut self, awaited: Awaited) {
        self.answered.push(awaited);
    }

    pub fn has_answered(&self) -> bool {
        !self.answered.is_empty()
    }

    pub fn take_answered(&mut self) -> Vec<Awaited> {
        std::mem::take(&mut self.answered)
    }

    pub fn has_unanswered(&self) -> bool {
        self.queue.iter().any(|(_, awaited)| awaited.is_some())
    }

    /// The callers of operations that are not going to run here.
    pub fn take_unanswered(&mut self) -> Vec<Awaited> {
        self.queue.iter_mut().filter_map(|(_, awaited)| awaited.take()).map(|awaited| *awaited).collect()
    }
}
