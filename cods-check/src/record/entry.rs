//! A recorded call.

use std::sync::Arc;

use cods_core::inspect::Step;

use crate::{ObjectOp, View};

/// One call. Its times count the records of its space.
#[derive(Clone)]
pub(crate) struct Entry {
    pub op: ObjectOp,
    pub caller: Caller,
    pub called: usize,
    pub ended: usize,
    pub end: End,
    /// The updates that it saw, if it returned.
    pub view: View,
    pub is_final: bool,
    /// When its operation was last issued again, or zero.
    pub reissued: usize,
    /// Its node returned from an eviction after it, so it may have seen an update at its old place
    /// even after that update moved.
    pub is_before_return: bool,
}

#[derive(Clone, PartialEq)]
pub(crate) enum End {
    Returned(Step),
    Void,
    Unknown,
}

/// A node at the time of a call. Each count starts from 1.
#[derive(Clone, Default)]
pub(crate) struct Caller {
    pub node: Arc<str>,
    /// Its writer ids so far: it takes a new one at each start, and when it has been evicted.
    pub run: usize,
    pub starts: usize,
    /// The stores and snapshots that it has loaded.
    pub loads: usize,
}

impl Entry {
    pub fn has_returned(&self) -> bool {
        matches!(self.end, End::Returned(_))
    }

    /// Whether an update that was issued again at this time, if ever, can have been at its old place.
    pub fn missed_move(&self, moved_at: usize) -> bool {
        self.ended < moved_at || moved_at > 0 && self.is_before_return
    }
}
