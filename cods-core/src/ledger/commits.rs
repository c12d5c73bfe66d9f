//! The commit order of a space, as runs of "the next so many operations of this writer".

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::id::WriterId;

/// A point in a commit order: how many operations are committed, and who committed the last.
///
/// One primary never commits two operations at one index, and continues only the order that it
/// has. So two orders that share a point are equal up to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Point {
    pub count: u64,
    pub primary: WriterId,
}

/// Where each run of the primary stopped committing, or has got to. Ascending.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Terms(Vec<Point>);

impl Terms {
    pub fn from_ends(ends: Vec<Point>) -> Self {
        Self(ends)
    }

    #[inline]
    pub fn end(&self) -> Point {
        self.0.last().copied().unwrap_or_default()
    }

    /// The end of the term that committed the operation numbered `count`.
    fn covering(&self, count: u64) -> Option<Point> {
        self.0.get(self.0.partition_point(|end| end.count < count)).copied()
    }

    fn point_at(&self, count: u64) -> Option<Point> {
        if count == 0 { Some(Point::default()) } else { Some(Point { count, ..self.covering(count)? }) }
    }

    /// Whether this order reaches as far as the point, and does not pass through it.
    pub fn misses(&self, point: Point) -> bool {
        self.point_at(point.count).is_some_and(|ours| ours != point)
    }

    pub fn forks_from(&self, other: &Self) -> bool {
        self.misses(other.end()) || other.misses(self.end())
    }

    pub fn is_ascending(&self) -> bool {
        self.0.is_sorted_by(|earlier, later| earlier.count < later.count)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Run {
    pub writer: WriterId,
    pub operations: u64,
}

/// A stretch of the order that one primary decided.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stretch {
    pub from: Point,
    pub primary: WriterId,
    pub runs: Vec<Run>,
}

const MAX_RUNS: usize = 4096;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Commits {
    pub terms: Terms,
    /// The untrimmed runs, each with the count at its end.
    pub kept: VecDeque<(Run, u64)>,
}

impl Commits {
    #[inline]
    pub fn count(&self) -> u64 {
        self.terms.end().count
    }

    pub fn trimmed(&self) -> u64 {
        self.kept.front().map_or(self.count(), |(run, end)| end - run.operations)
    }

    #[inline]
    pub fn push(&mut self, run: Run, primary: WriterId) {
        let count = self.count() + run.operations;
        self.terms.0.pop_if(|end| end.primary == primary);
        self.terms.0.push(Point { count, primary });
        match self.kept.back_mut() {
            Some((last, end)) if last.writer == run.writer => {
                (last.operations, *end) = (last.operations + run.operations, count)
            }
            _ => self.kept.push_back((run, count)),
        }
    }

    /// What follows `count`, unless that is trimmed or nothing does. Also the count at its end.
    pub fn stretch(&self, count: u64) -> Option<(Stretch, u64)> {
        let term = self.terms.covering(count + 1).filter(|_| count >= self.trimmed())?;
        let mut reached = count;
        let mut runs = Vec::new();
        for (run, end) in
            self.kept.range(self.kept.partition_point(|(_, end)| *end <= count)..).take(MAX_RUNS)
        {
            if reached < term.count {
                let end = term.count.min(*end);
                runs.push(Run { writer: run.writer, operations: end - reached });
                reached = end;
            }
        }
        Some((Stretch { from: self.terms.point_at(count)?, primary: term.primary, runs }, reached))
    }

    /// Drops the first run, or as much of it as lies within `count`.
    pub fn trim_one(&mut self, count: u64) -> Option<Run> {
        let operations = count.saturating_sub(self.trimmed());
        let (first, _) = self.kept.front_mut().filter(|_| operations > 0)?;
        let dropped = Run { writer: first.writer, operations: operations.min(first.operations) };
        first.operations -= dropped.operations;
        self.kept.pop_front_if(|(first, _)| first.operations == 0);
        Some(dropped)
    }
}
