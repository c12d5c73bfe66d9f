//! Lending bases to a job, which reads them off the node's lock.
//!
//! Nothing changes a base that is lent. A node that needs one before the job is done with it takes a copy.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use crate::operation::ObjectKey;
use crate::spec::kind::{Kind, State};
use crate::sync::guard::lock;

struct Custody {
    state: Option<Box<dyn State>>,
    /// The size that the job has found, once it is done with the state.
    size: Option<usize>,
}

/// One base.
pub(crate) struct Lent {
    slot: usize,
    name: Arc<str>,
    kind: &'static Kind,
    custody: Mutex<Custody>,
}

impl Lent {
    pub(super) fn new(slot: usize, name: Arc<str>, kind: &'static Kind, state: Box<dyn State>) -> Self {
        Self { slot, name, kind, custody: Mutex::new(Custody { state: Some(state), size: None }) }
    }

    pub(super) fn slot(&self) -> usize {
        self.slot
    }

    pub fn key(&self) -> ObjectKey {
        ObjectKey { kind: self.kind.name.clone(), name: self.name.clone() }
    }

    pub fn kind(&self) -> &'static Kind {
        self.kind
    }

    /// The node waits for this, if it needs the base meanwhile.
    pub fn read<R>(&self, read: impl FnOnce(&dyn State) -> R) -> R {
        read(lock(&self.custody).state.as_deref().expect("a base is not read after its release"))
    }

    /// The job is done with it, and has found it to have this size.
    pub fn release(&self, size: usize) {
        lock(&self.custody).size = Some(size);
    }

    /// Gives the base or a copy of it, and its size if that is known.
    pub(super) fn recall(&self, is_over: bool) -> (Box<dyn State>, Option<usize>) {
        let mut custody = lock(&self.custody);
        let state = match custody.size {
            None if !is_over => custody.state.as_ref().map(|state| state.duplicate()),
            _ => custody.state.take(),
        };
        (state.expect("a base is recalled once"), custody.size)
    }
}

/// The bases of one space that one job has.
pub(super) struct Loan {
    /// By slot.
    bases: Vec<Lent>,
    is_over: AtomicBool,
}

impl Loan {
    pub fn new(bases: Vec<Lent>) -> (Arc<Self>, Borrower) {
        let loan = Arc::new(Self { bases, is_over: AtomicBool::new(false) });
        (loan.clone(), Borrower(loan))
    }

    pub fn bases(&self) -> &[Lent] {
        &self.bases
    }

    pub fn find(&self, slot: usize) -> Option<&Lent> {
        self.bases.get(self.bases.binary_search_by_key(&slot, Lent::slot).ok()?)
    }

    pub fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Acquire)
    }
}

/// A job's side of a loan, which ends when this is dropped.
pub(crate) struct Borrower(Arc<Loan>);

impl Borrower {
    pub fn bases(&self) -> &[Lent] {
        &self.0.bases
    }
}

impl Drop for Borrower {
    fn drop(&mut self) {
        self.0.is_over.store(true, Ordering::Release);
    }
}
