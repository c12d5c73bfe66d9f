//! Finding a writer's place in a list, which every operation does several times.

use foldhash::HashMap;

use crate::id::WriterId;

const BUCKETS: usize = 32;

/// Numbers writers in the order in which they are added.
#[derive(Debug, Default)]
pub(crate) struct WriterIndex {
    /// The latest writer with each value of the low bits. Ids are random, so they need no hashing,
    /// and those that have ended give way to those that run.
    latest: [Option<(WriterId, u32)>; BUCKETS],
    all: HashMap<WriterId, usize>,
}

impl WriterIndex {
    #[inline]
    pub fn get(&self, writer: WriterId) -> Option<usize> {
        match self.latest[writer.0 as usize % BUCKETS] {
            Some((latest, index)) if latest == writer => Some(index as usize),
            Some(_) => self.search(writer),
            None => None,
        }
    }

    #[inline(never)]
    fn search(&self, writer: WriterId) -> Option<usize> {
        self.all.get(&writer).copied()
    }

    /// Gives the next number to a writer that has none.
    #[cold]
    pub fn add(&mut self, writer: WriterId) -> usize {
        let index = self.all.len();
        self.all.insert(writer, index);
        self.latest[writer.0 as usize % BUCKETS] = Some((writer, index as u32));
        index
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writers_that_share_a_bucket_keep_their_numbers() {
        let (mut index, writer) = (WriterIndex::default(), |n: usize| WriterId((n * BUCKETS) as u64));
        assert_eq!([0, 1, 2].map(|n| index.add(writer(n))), [0, 1, 2]);
        assert_eq!([0, 1, 2, 3].map(|n| index.get(writer(n))), [Some(0), Some(1), Some(2), None]);
    }
}
