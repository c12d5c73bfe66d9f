//! The commit order of a space: extending it, following a peer's, and trimming behind it.
//!
//! It only grows. Its untrimmed runs are exactly the committed operations that the streams keep.

use std::collections::{BTreeMap, VecDeque};

use super::streams::Streams;
use crate::format::MAX_COUNT;
use crate::format::commits::{CommitPoint, CommitRun, StoredCommits, Stretch};
use crate::id::WriterId;

/// Runs in one stretch.
const MAX_RUNS: usize = 4096;
/// Stretches that are held until their operations come.
const MAX_EARLY: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct CommitOrder {
    /// Where each run of the primary stopped committing, or has got to. Ascending.
    terms: Vec<CommitPoint>,
    /// The untrimmed runs, each with the count at its end.
    kept: VecDeque<(CommitRun, u64)>,
    /// By the count that they follow.
    early: BTreeMap<u64, Stretch>,
}

/// The end of the term that committed the operation numbered `count`.
fn term_of(terms: &[CommitPoint], count: u64) -> Option<CommitPoint> {
    terms.get(terms.partition_point(|end| end.count < count)).copied()
}

fn point_at(terms: &[CommitPoint], count: u64) -> Option<CommitPoint> {
    if count == 0 {
        Some(CommitPoint::default())
    } else {
        Some(CommitPoint { count, ..term_of(terms, count)? })
    }
}

fn misses(terms: &[CommitPoint], point: CommitPoint) -> bool {
    point_at(terms, point.count).is_some_and(|ours| ours != point)
}

impl CommitOrder {
    pub fn terms(&self) -> &[CommitPoint] {
        &self.terms
    }

    pub fn end(&self) -> CommitPoint {
        self.terms.last().copied().unwrap_or_default()
    }

    pub fn count(&self) -> u64 {
        self.end().count
    }

    pub fn trimmed(&self) -> u64 {
        self.kept.front().map_or(self.count(), |(run, end)| end - run.operations)
    }

    /// Whether this order reaches as far as the point, and does not pass through it.
    pub fn misses(&self, point: CommitPoint) -> bool {
        misses(&self.terms, point)
    }

    /// Whether neither this nor the order with those terms continues the other.
    pub fn forks_from(&self, terms: &[CommitPoint]) -> bool {
        self.misses(terms.last().copied().unwrap_or_default()) || misses(terms, self.end())
    }

    /// The same for an order of which only the last terms are known. That may miss a fork from which the other
    /// has gone much further.
    pub fn forks_from_end(&self, terms: &[CommitPoint]) -> bool {
        let is_within = terms.first().is_none_or(|first| first.count <= self.count());
        self.misses(terms.last().copied().unwrap_or_default()) || is_within && misses(terms, self.end())
    }

    pub(super) fn push(&mut self, run: CommitRun, primary: WriterId) {
        let count = self.count() + run.operations;
        self.terms.pop_if(|end| end.primary == primary);
        self.terms.push(CommitPoint { count, primary });
        match self.kept.back_mut() {
            Some((last, end)) if last.writer == run.writer => {
                (last.operations, *end) = (last.operations + run.operations, count)
            }
            _ => self.kept.push_back((run, count)),
        }
    }

    /// What follows `count`, unless that is trimmed or nothing does. Also the count at its end.
    pub fn stretch(&self, count: u64) -> Option<(Stretch, u64)> {
        let term = term_of(&self.terms, count + 1).filter(|_| count >= self.trimmed())?;
        let (mut reached, mut runs) = (count, Vec::new());
        let later = self.kept.range(self.kept.partition_point(|(_, end)| *end <= count)..);
        for (run, end) in later.take(MAX_RUNS) {
            if reached < term.count {
                let end = term.count.min(*end);
                runs.push(CommitRun { writer: run.writer, operations: end - reached });
                reached = end;
            }
        }
        Some((Stretch { from: point_at(&self.terms, count)?, primary: term.primary, runs }, reached))
    }

    /// Keeps a peer's stretch for [`follow`](Self::follow).
    pub(super) fn offer(&mut self, stretch: Stretch) {
        self.early.insert(stretch.from.count, stretch);
    }

    pub(super) fn has_offers(&self) -> bool {
        !self.early.is_empty()
    }

    pub(super) fn forget_offers(&mut self) {
        self.early.clear();
    }

    /// Follows the offered stretches as far as their operations are here. `commit` commits up to so
    /// many operations of a writer in its stream, and says how many it has.
    pub(super) fn follow(&mut self, mut commit: impl FnMut(CommitRun, WriterId) -> u64) {
        while let count = self.count()
            && let Some(first) = self.early.first_entry().filter(|first| *first.key() <= count)
        {
            let stretch = first.remove();
            if !self.follow_one(&stretch, &mut commit) {
                self.offer(stretch);
                break;
            }
        }
        if self.early.len() > MAX_EARLY {
            self.early.pop_last();
        }
    }

    /// Returns false if the stretch waits for operations. One from a forked order is dropped.
    fn follow_one(&mut self, stretch: &Stretch, commit: &mut impl FnMut(CommitRun, WriterId) -> u64) -> bool {
        let end = self.end();
        let mut known = end.count - stretch.from.count;
        if if known == 0 { end != stretch.from } else { end.primary != stretch.primary } {
            return true;
        }
        for run in &stretch.runs {
            let wanted = run.operations.saturating_sub(known);
            known = known.saturating_sub(run.operations);
            let operations = commit(CommitRun { operations: wanted, ..*run }, stretch.primary);
            if operations > 0 {
                self.push(CommitRun { operations, ..*run }, stretch.primary);
            }
            if operations < wanted {
                return false;
            }
        }
        true
    }

    /// Drops committed operations up to `count`, for as long as more than `keep` bytes are kept.
    pub(super) fn trim(&mut self, streams: &mut Streams, count: u64, keep: usize) {
        while streams.kept_bytes() > keep
            && let Some(run) = self.trim_run(count.min(self.trimmed().saturating_add(1024)))
        {
            let stream = streams.open(run.writer);
            streams.trim(stream, streams.all()[stream].trimmed() + run.operations);
        }
    }

    /// Drops the first run, or as much of it as lies within `count`.
    fn trim_run(&mut self, count: u64) -> Option<CommitRun> {
        let operations = count.saturating_sub(self.trimmed());
        let (first, _) = self.kept.front_mut().filter(|_| operations > 0)?;
        let dropped = CommitRun { writer: first.writer, operations: operations.min(first.operations) };
        first.operations -= dropped.operations;
        self.kept.pop_front_if(|(first, _)| first.operations == 0);
        Some(dropped)
    }

    pub(super) fn release_memory(&mut self) {
        crate::limits::shrink(&mut self.kept);
    }

    pub(super) fn stored(&self) -> StoredCommits {
        StoredCommits { terms: self.terms.clone(), kept: self.kept.clone() }
    }

    /// `None` unless the kept runs end at the count, and are exactly the kept, committed operations.
    pub(super) fn restore(StoredCommits { terms, kept }: StoredCommits, streams: &Streams) -> Option<Self> {
        let order = Self { terms, kept, early: BTreeMap::new() };
        let (mut per_writer, mut count) = (BTreeMap::<WriterId, u64>::new(), order.count());
        for (run, end) in order.kept.iter().rev() {
            if *end != count || !(1..=count).contains(&run.operations) {
                return None;
            }
            count -= run.operations;
            *per_writer.entry(run.writer).or_default() += run.operations;
        }
        let is_kept = |(writer, operations): (WriterId, u64)| {
            let stream = streams.get(writer);
            stream.is_some_and(|stream| stream.committed().checked_sub(stream.trimmed()) == Some(operations))
        };
        let is_ascending = order.terms.is_sorted_by(|earlier, later| earlier.count < later.count);
        (is_ascending && order.count() <= MAX_COUNT && per_writer.into_iter().all(is_kept)).then_some(order)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One letter for each operation: its writer. A digit names the primary from there on.
    fn order(text: &str) -> CommitOrder {
        let (mut order, mut primary) = (CommitOrder::default(), WriterId(0));
        for letter in text.bytes() {
            if letter.is_ascii_digit() {
                primary = WriterId(letter.into());
            } else {
                order.push(CommitRun { writer: WriterId(letter.into()), operations: 1 }, primary);
            }
        }
        order
    }

    fn letters(runs: impl IntoIterator<Item = CommitRun>) -> String {
        let each = |run: CommitRun| std::iter::repeat_n(run.writer.0 as u8 as char, run.operations as usize);
        runs.into_iter().flat_map(each).collect()
    }

    #[test]
    fn orders_fork_where_two_primaries_commit_at_one_index() {
        for (one, other, forks) in [
            ("1ab", "1abab", false),
            ("", "1ab", false),
            ("1ab", "1ab2b", false),
            ("1aba", "1ab2b", true),
            ("1ab2a", "1ab3ab", true),
            ("1a", "2a", true),
        ] {
            let found = [(one, other), (other, one)].map(|(a, b)| order(a).forks_from(order(b).terms()));
            assert_eq!(found, [forks; 2], "{one} and {other}");
        }
    }

    #[test]
    fn a_stretch_ends_with_its_term() {
        for (after, expected) in [(0, Some("aab")), (1, Some("ab")), (3, Some("ba")), (5, None)] {
            let stretch = order("1aab2ba").stretch(after).map(|(stretch, _)| letters(stretch.runs));
            assert_eq!(stretch.as_deref(), expected, "after {after}");
        }
    }

    #[test]
    fn a_peers_order_is_followed_as_far_as_its_operations_are_here() {
        // This node's order, the peer's, where its stretches start, and the uncommitted operations
        // here; then this node's order, and whether a stretch still waits.
        for (case, ours, theirs, starts, here, expected, waits) in [
            ("all are here", "", "1aba", &[0][..], "aab", "aba", false),
            ("one is missing", "", "1aba", &[0], "aa", "a", true),
            ("it overlaps", "1ab", "1aba", &[1], "a", "aba", false),
            ("it is old", "1aba", "1ab", &[0], "ab", "aba", false),
            ("it leaves a gap", "1a", "1abab", &[2], "bab", "a", true),
            ("they come out of order", "", "1ab2ab", &[2, 0], "aabb", "abab", false),
            ("it is of a fork", "1a2b", "1aba", &[2], "a", "ab", false),
        ] {
            let (mut ours, mut here) = (order(ours), here.as_bytes().to_vec());
            for start in starts {
                ours.offer(order(theirs).stretch(*start).unwrap().0);
                ours.follow(|run, _| {
                    let mut take = |_: &u64| {
                        let found = here.iter().position(|letter| u64::from(*letter) == run.writer.0);
                        found.map(|index| here.remove(index)).is_some()
                    };
                    (0..run.operations).filter(&mut take).count() as u64
                });
            }
            let found = letters(ours.kept.iter().map(|(run, _)| *run));
            assert_eq!((&*found, ours.has_offers()), (expected, waits), "{case}");
        }
    }

    #[test]
    fn trimming_follows_the_order_and_stops_at_the_count_or_the_size() {
        for (count, keep, trimmed) in
            [(0, 0, [0, 0]), (1, 0, [1, 0]), (3, 0, [2, 1]), (9, 0, [3, 1]), (9, 3, [2, 0])]
        {
            let (a, b) = (u64::from(b'a'), u64::from(b'b'));
            let (mut order, mut streams) = (order("1aaba"), Streams::of(&[(a, &[1, 2, 4, 5]), (b, &[3])]));
            order.trim(&mut streams, count, keep * crate::operation::weight(0));
            assert_eq!([0, 1].map(|index| streams.all()[index].trimmed()), trimmed, "{count} {keep}");
            assert_eq!(order.stretch(0).is_some(), count == 0);
        }
    }
}
