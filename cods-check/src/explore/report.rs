//! The counts of an exploration.

/// What an exploration did without finding a failure.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The runs, one for each seed.
    pub runs: u64,
    /// The calls that returned.
    pub returned: u64,
    /// The calls that aborted, failed at their author, or never ended.
    pub unanswered: u64,
    /// The checks of a criterion that took a search, since what the calls saw did not show it.
    pub searched: u64,
    /// The checks of a criterion that passed only with an allowance for a node that took over a
    /// snapshot or was evicted. See [`Explorer::promises`](crate::Explorer::promises).
    pub excused: u64,
}
