//! A commit order, as runs of "the next so many operations of this writer".

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::id::WriterId;

/// A point in a commit order: how many operations are committed, and who committed the last.
///
/// One primary never commits two operations at one index, and continues only the order that it
/// has. So two orders that share a point are equal up to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CommitPoint {
    pub count: u64,
    pub primary: WriterId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CommitRun {
    pub writer: WriterId,
    pub operations: u64,
}

/// A stretch of the order that one primary decided.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stretch {
    pub from: CommitPoint,
    pub primary: WriterId,
    pub runs: Vec<CommitRun>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StoredCommits {
    /// Where each run of the primary stopped committing, or has got to. Ascending.
    pub terms: Vec<CommitPoint>,
    /// The untrimmed runs, each with the count at its end.
    pub kept: VecDeque<(CommitRun, u64)>,
}
