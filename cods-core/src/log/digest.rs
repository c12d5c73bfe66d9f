//! Digests of checkpoints, by which members notice that they have diverged.
//!
//! Two replicas that have folded the same sequence of operations must have equal bases. Members
//! take digests where their sequences are likely to meet: when they are idle, and at counts that
//! are multiples of a power of two.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Log;
use super::slot::Side;
use crate::operation::ObjectKey;

/// Objects in one round of digests, about. Later rounds cover the others.
const OBJECTS_PER_ROUND: usize = 256;
/// Rounds of our own, and rounds of others, that are kept for comparison.
const ROUNDS_KEPT: usize = 8;
const MIN_STRIDE: u64 = 1 << 16;
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// Rest between idle rounds for each byte hashed, which keeps hashing to a fraction of a percent.
const REST_PER_BYTE: Duration = Duration::from_micros(10);
const MAX_DIVERGENCES: usize = 16;

/// The digests of some objects after one sequence of operations.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digests {
    sequence: u64,
    /// By a hash of the object's identity and of its type's shape. Programs with different
    /// versions of a type thus have nothing to compare.
    states: BTreeMap<u64, u64>,
}

pub(super) struct Fingerprints {
    /// One less than a power of two; all ones if digests are off.
    stride_mask: u64,
    ours: VecDeque<(Digests, BTreeMap<u64, ObjectKey>)>,
    theirs: VecDeque<(String, Digests)>,
    /// The sequence at the last tick, and since when it has stood.
    resting: (u64, Duration),
    last_bytes: u32,
    rounds: u64,
    /// For each object that differs, a member at which it does.
    diverged: BTreeMap<ObjectKey, String>,
}

impl Fingerprints {
    pub fn new(enabled: bool) -> Self {
        Self {
            stride_mask: if enabled { MIN_STRIDE - 1 } else { u64::MAX },
            ours: VecDeque::new(),
            theirs: VecDeque::new(),
            resting: (0, Duration::ZERO),
            last_bytes: 0,
            rounds: 0,
            diverged: BTreeMap::new(),
        }
    }

    #[inline]
    pub fn is_due(&self, folded: u64) -> bool {
        folded & self.stride_mask == 0
    }

    fn compare(&mut self) {
        for (member, theirs) in &self.theirs {
            for (ours, keys) in self.ours.iter().filter(|(ours, _)| ours.sequence == theirs.sequence) {
                for (id, digest) in &ours.states {
                    if theirs.states.get(id).is_some_and(|other| other != digest)
                        && self.diverged.len() < MAX_DIVERGENCES
                    {
                        self.diverged.entry(keys[id].clone()).or_insert_with(|| member.clone());
                    }
                }
            }
        }
    }
}

impl Log {
    #[cold]
    pub(super) fn fingerprint(&mut self) {
        let written: Vec<_> =
            (0..self.objects.slots.len()).filter(|slot| self.objects.slots[*slot].written).collect();
        let buckets = written.len().div_ceil(OBJECTS_PER_ROUND).next_power_of_two() as u64;
        let (mut states, mut keys, mut shapes, mut bytes) =
            (BTreeMap::new(), BTreeMap::new(), BTreeMap::new(), 0);
        for slot in written.into_iter().filter(|_| self.objects.halt.is_none() && !self.objects.lenient) {
            let slot = &self.objects.slots[slot];
            let identity = xxh3_64(&crate::wire::to_bytes(&slot.key));
            let Some(live) =
                slot.live.as_ref().filter(|_| (identity ^ self.sequence).is_multiple_of(buckets))
            else {
                continue;
            };
            let shape = *shapes
                .entry(live.kind.type_id)
                .or_insert_with(|| live.kind.shape().map_or(0, |shape| shape.digest));
            let Ok(state) = live.get(Side::Base).canonical() else { continue };
            let id = xxh3_64_with_seed(&identity.to_le_bytes(), shape);
            states.insert(id, xxh3_64(&state));
            keys.insert(id, slot.key.clone());
            bytes += state.len();
        }
        let prints = &mut self.fingerprints;
        prints.last_bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        prints.stride_mask =
            (bytes as u64).max(self.objects.slots.len() as u64 * 16).next_power_of_two().max(MIN_STRIDE) - 1;
        prints.rounds += 1;
        prints.ours.truncate(ROUNDS_KEPT - 1);
        prints.ours.push_front((Digests { sequence: self.sequence, states }, keys));
        prints.compare();
    }

    /// Takes digests if nothing has been folded for a while.
    pub(crate) fn fingerprint_if_idle(&mut self, now: Duration) {
        let prints = &mut self.fingerprints;
        if prints.resting.0 != self.sequence {
            prints.resting = (self.sequence, now);
        }
        let rested = now >= prints.resting.1 + IDLE_AFTER.max(REST_PER_BYTE * prints.last_bytes);
        let taken = prints.ours.front().map_or(0, |(digests, _)| digests.sequence) == self.sequence;
        if rested && !taken && prints.stride_mask != u64::MAX {
            self.fingerprint();
        }
    }

    /// The latest digests, with a number that grows with each round.
    pub(crate) fn digests(&self) -> Option<(u64, &Digests)> {
        Some((self.fingerprints.rounds, &self.fingerprints.ours.front()?.0))
    }

    pub(crate) fn compare_digests(&mut self, member: &str, digests: Digests) {
        let prints = &mut self.fingerprints;
        prints.theirs.retain(|(other, known)| other != member || known.sequence != digests.sequence);
        prints.theirs.truncate(ROUNDS_KEPT - 1);
        prints.theirs.push_front((member.into(), digests));
        prints.compare();
    }

    pub(crate) fn divergences(&self) -> &BTreeMap<ObjectKey, String> {
        &self.fingerprints.diverged
    }
}
