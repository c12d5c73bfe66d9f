//! The sequence of final operations, and running them on the bases.

use xxhash_rust::xxh3::xxh3_64;

use super::slot::Side;
use super::source::{RunAt, span};
use super::table::Table;
use crate::format::batch::Part;
use crate::id::Rank;
use crate::operation::{Action, Extras, Operation, Symbol, Target};
use crate::spec::run::Failure;
use crate::spec::sink::ResultSink;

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

/// Runs an operation that has succeeded on the heads.
#[inline(always)]
pub(super) fn run(table: &mut Table, operation: &Operation, sink: &mut ResultSink<'_>) {
    let result = match operation.action() {
        Action::Method { object, .. } => match table.locate(operation, object) {
            (slot, Some(method)) => {
                table[slot].note_written();
                table.run((slot, method), Side::Base, operation, sink)
            }
            (slot, None) => return table.keep_dormant(slot, operation.clone()),
        },
        _ => run_spanning(table, operation, sink),
    };
    if result.is_err() {
        table.health_mut().note_damage(operation.action());
    }
}

#[inline(never)]
fn run_spanning(table: &mut Table, operation: &Operation, sink: &mut ResultSink<'_>) -> Result<(), Failure> {
    let (spanned, _) = span(table, operation, RunAt::Final, sink, false);
    spanned.touches.iter().filter(|touch| touch.wrote).for_each(|touch| table[touch.object].note_written());
    for (slot, part) in spanned.left_out {
        table.keep_dormant(slot, lone_update(operation, part));
    }
    spanned.result
}

/// One update of a batch, as an operation that a dormant object can keep.
fn lone_update(batch: &Operation, part: Part) -> Operation {
    Operation {
        place: batch.place(),
        timestamp: batch.timestamp(),
        target: Target::new(part.action),
        symbol: Symbol::default(),
        payload: part.payload[..].into(),
        extras: Extras { time: batch.time(), origin: batch.origin(), ..Extras::default() }.shared(),
    }
}
