//! Which objects a store's segments hold, and which the next checkpoint has to write.
//!
//! A segment is a file of objects, and never changes. A checkpoint writes the objects that have changed to
//! new ones, and lists the segments with the objects in each that still count. One that is mostly outdated is
//! emptied into the new ones too, so all together stay near the size of the data.

use crate::format::objects::ObjectNumber;
use crate::format::record::Segment;

/// Segments may take so many parts in four of what counts in them.
const MAX_QUARTERS: u64 = 5;
/// Once so many are smaller than this, they are merged.
const MAX_SMALL: usize = 16;
const SMALL_BYTES: u64 = 2 << 20;

/// The segments as of the last checkpoint, in which a census marks what still counts.
#[derive(Debug)]
pub(super) struct Census {
    /// By their first numbers, each with the bytes that count.
    segments: Vec<(Segment, u64)>,
}

impl Census {
    pub fn new(segments: &[Segment]) -> Self {
        Self { segments: segments.iter().map(|segment| (segment.emptied(), 0)).collect() }
    }

    fn find(&self, number: ObjectNumber) -> Option<usize> {
        let index = self.segments.partition_point(|(segment, _)| segment.first <= number).checked_sub(1)?;
        self.segments[index].0.has(number).then_some(index)
    }

    pub fn count(&mut self, number: ObjectNumber, size: usize) {
        if let Some(index) = self.find(number) {
            let (segment, bytes) = &mut self.segments[index];
            segment.keep(number);
            *bytes += size as u64 + Segment::BYTES_PER_OBJECT;
        }
    }

    /// Drops the segments that are not worth keeping.
    pub fn prune(&mut self) {
        self.segments.retain(|(_, counting)| *counting > 0);
        if self.segments.iter().filter(|(segment, _)| segment.bytes < SMALL_BYTES).count() > MAX_SMALL {
            self.segments.retain(|(segment, _)| segment.bytes >= SMALL_BYTES);
        }
        // Sizes are estimates, and a segment in which all counts has no waste.
        let waste = |(segment, counting): &(Segment, u64)| match segment.is_full() {
            true => 0,
            false => segment.bytes.saturating_sub(*counting),
        };
        let mut total: u64 = self.segments.iter().map(|(segment, _)| segment.bytes).sum();
        let counting = total - self.segments.iter().map(waste).sum::<u64>();
        self.segments.sort_by_key(|entry| u128::from(waste(entry)) * 1024 / u128::from(entry.0.bytes.max(1)));
        while 4 * total > MAX_QUARTERS * counting
            && let Some(worst) = self.segments.pop()
        {
            total -= waste(&worst);
        }
        self.segments.sort_by_key(|(segment, _)| segment.first);
    }

    /// Whether the object is in a segment that stays.
    pub fn has(&self, number: ObjectNumber) -> bool {
        self.find(number).is_some()
    }

    pub fn into_segments(self) -> Vec<Segment> {
        self.segments.into_iter().map(|(segment, _)| segment).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each segment has ten objects of so many megabytes, of which so many still count.
    fn kept(segments: &[(f64, u64)]) -> Vec<u64> {
        let first = |index: usize| ObjectNumber(1 + 10 * index as u64);
        let all = segments.iter().enumerate();
        let stored =
            all.clone().map(|(index, (size, _))| Segment::new(first(index), 10, (1e7 * size) as u64, 0));
        let mut census = Census::new(&Vec::from_iter(stored));
        for (index, (size, counting)) in all {
            (0..*counting)
                .for_each(|at| census.count(ObjectNumber(first(index).0 + at), (1e6 * size) as usize));
        }
        census.prune();
        census.into_segments().iter().map(|segment| segment.first.0 / 10).collect()
    }

    #[test]
    fn segments_stay_while_most_of_them_counts() {
        for (case, segments, expected) in [
            ("nothing has changed", &[(1.0, 10), (1.0, 10)][..], &[0, 1][..]),
            ("a little has", &[(1.0, 9), (1.0, 8)], &[0, 1]),
            ("all of one has", &[(1.0, 0), (1.0, 10)], &[1]),
            ("the worst goes first, and that is enough", &[(1.0, 9), (1.0, 3), (1.0, 8)], &[0, 2]),
            ("waste is borne beside much data", &[(1.0, 1), (10.0, 10)], &[0, 1]),
            ("many small ones are merged", &[(0.1, 10); 17], &[]),
        ] {
            assert_eq!(kept(segments), expected, "{case}");
        }
    }
}
