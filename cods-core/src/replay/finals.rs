//! The sequence of final operations.

use xxhash_rust::xxh3::xxh3_64;

use crate::id::Rank;
use crate::operation::{Action, Operation};

/// Which operations are final, in which order. Barriers do not count.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Finals {
    count: u64,
    hash: u64,
    /// The highest rank.
    frontier: Rank,
}

impl Finals {
    pub fn restore(count: u64, hash: u64, frontier: Rank) -> Self {
        Self { count, hash, frontier }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// Identifies the sequence. Zero is the empty one.
    pub fn hash(&self) -> u64 {
        self.hash
    }

    pub fn frontier(&self) -> Rank {
        self.frontier
    }

    /// Returns whether it counts.
    #[inline]
    pub fn push(&mut self, operation: &Operation) -> bool {
        self.frontier = self.frontier.max(operation.rank());
        let counts = !matches!(operation.action(), Action::Barrier);
        if counts {
            let id = operation.id();
            self.hash = xxh3_64([self.hash, id.writer.0, id.seq].map(u64::to_le_bytes).as_flattened());
            self.count += 1;
        }
        counts
    }
}
