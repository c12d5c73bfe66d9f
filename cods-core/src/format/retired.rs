//! What is remembered of writers that have been retired: one number each.

use std::sync::Arc;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64;

use crate::id::WriterId;

/// An id and its number, big-endian, so that entries sort as bytes.
type Entry = [u8; 16];

/// How many writers, or operations, a set has, and a sum of hashes that tells it from any other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    pub count: u64,
    pub sum: u64,
}

impl Fingerprint {
    /// That of one writer.
    pub fn of_writer(writer: WriterId) -> Self {
        Self { count: 1, sum: xxh3_64(&writer.0.to_be_bytes()) }
    }

    /// That of a writer's operations up to `head`.
    pub fn of_stream(writer: WriterId, head: u64) -> Self {
        Self { count: head, sum: if head == 0 { 0 } else { xxh3_64(&entry((writer, head))) } }
    }
}

impl std::ops::Add for Fingerprint {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { count: self.count.wrapping_add(other.count), sum: self.sum.wrapping_add(other.sum) }
    }
}

impl std::ops::Sub for Fingerprint {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { count: self.count.wrapping_sub(other.count), sum: self.sum.wrapping_sub(other.sum) }
    }
}

impl std::iter::Sum for Fingerprint {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| sum + part)
    }
}

/// Sorted by id. It is read and written as one block, so that a long past costs a start little.
#[derive(Clone, Debug, Default)]
pub(crate) struct RetiredWriters {
    entries: Arc<Vec<Entry>>,
    /// Its owner's account of them all.
    fingerprint: Fingerprint,
}

fn entry((writer, number): (WriterId, u64)) -> Entry {
    (u128::from(writer.0) << 64 | u128::from(number)).to_be_bytes()
}

fn parts(entry: &Entry) -> (WriterId, u64) {
    let both = u128::from_be_bytes(*entry);
    (WriterId((both >> 64) as u64), both as u64)
}

impl RetiredWriters {
    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, writer: WriterId) -> Option<u64> {
        let index = self.entries.binary_search_by_key(&writer, |entry| parts(entry).0).ok()?;
        Some(parts(&self.entries[index]).1)
    }

    /// Those from the one with this index on.
    pub fn iter_from(&self, index: usize) -> impl Iterator<Item = (WriterId, u64)> {
        self.entries.iter().skip(index).map(parts)
    }

    /// Those that `other` lacks, or has with another number.
    pub fn beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (WriterId, u64)> {
        let is_same = Arc::ptr_eq(&self.entries, &other.entries) || self.entries == other.entries;
        let mut theirs = other.entries.iter().peekable();
        let is_new = move |entry: &&Entry| {
            while theirs.next_if(|other| other < entry).is_some() {}
            theirs.peek() != Some(entry)
        };
        self.entries.iter().take(if is_same { 0 } else { usize::MAX }).filter(is_new).map(parts)
    }

    /// Adds writers, or gives them other numbers. `weigh` is what each adds to the fingerprint.
    pub fn extend(
        &mut self,
        writers: impl IntoIterator<Item = (WriterId, u64)>,
        weigh: impl Fn(WriterId, u64) -> Fingerprint,
    ) {
        let new = std::collections::BTreeMap::from_iter(writers);
        if new.is_empty() {
            return;
        }
        let (mut merged, mut rest) = (Vec::with_capacity(self.len() + new.len()), &self.entries[..]);
        for (writer, number) in new {
            let (before, after) = rest.split_at(rest.partition_point(|entry| parts(entry).0 < writer));
            rest = after;
            if let Some((_, old)) = rest.first().map(parts).filter(|(other, _)| *other == writer) {
                (self.fingerprint, rest) = (self.fingerprint - weigh(writer, old), &rest[1..]);
            }
            merged.extend_from_slice(before);
            merged.push(entry((writer, number)));
            self.fingerprint = self.fingerprint + weigh(writer, number);
        }
        merged.extend_from_slice(rest);
        self.entries = Arc::new(merged);
    }
}

impl Serialize for RetiredWriters {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (serde_bytes::Bytes::new(self.entries.as_flattened()), self.fingerprint).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for RetiredWriters {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (bytes, fingerprint) = <(&[u8], _)>::deserialize(deserializer)?;
        match bytes.as_chunks() {
            (entries, []) if entries.is_sorted_by(|one, next| parts(one).0 < parts(next).0) => {
                Ok(Self { entries: Arc::new(entries.to_vec()), fingerprint })
            }
            _ => Err(D::Error::custom("retired writers are out of order")),
        }
    }
}
