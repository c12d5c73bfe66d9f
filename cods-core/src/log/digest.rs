//! Digests of checkpoints, by which members notice that they have diverged.
//!
//! Two replicas that have folded the same sequence of operations must have equal bases. Members
//! take digests where their sequences are likely to meet: when they are idle, and at counts that
//! are multiples of a power of two.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Log;
use super::slot::{Freshness, Side};
use crate::operation::ObjectKey;
use crate::value::{Layout, LayoutSummary};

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
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digests {
    sequence: u64,
    /// By a hash of the object's identity and of its type's shape. Programs with different
    /// versions of a type thus have nothing to compare.
    states: BTreeMap<u64, u64>,
    /// Those whose states have been through serialization.
    decoded: BTreeSet<u64>,
    /// By a hash of the type's name. They show a field that a program has added where `Default` does
    /// not, as inside a `Vec`.
    layouts: BTreeMap<u64, LayoutSummary>,
}

/// The likeliest cause of a divergence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// This node's two copies differ.
    Update,
    Serialization,
    Program,
}

impl Cause {
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Update => {
                "an update is not deterministic, or a hint is false: this node's own two copies differ"
            }
            Self::Serialization => {
                "one of the two has loaded it from a store or a snapshot, so serialization may leave out something \
                 that updates use, such as a `#[serde(skip)]` field or a slot map's free list; \
                 if not, the two programs differ"
            }
            Self::Program => {
                "the two programs may differ in what an update does; \
                 if not, an update depends on something of its process or machine"
            }
        }
    }
}

/// One of this node's objects in a round.
struct Subject {
    key: ObjectKey,
    slot: usize,
}

fn type_hash(key: &ObjectKey) -> u64 {
    xxh3_64(key.kind.as_bytes())
}

pub(super) struct Fingerprints {
    /// One less than a power of two; all ones if digests are off.
    stride_mask: u64,
    ours: VecDeque<(Digests, BTreeMap<u64, Subject>)>,
    theirs: VecDeque<(String, Digests)>,
    /// The sequence at the last tick, and since when it has stood.
    resting: (u64, Duration),
    last_bytes: u32,
    rounds: u64,
    /// For each object that differs, a member at which it does.
    diverged: BTreeMap<ObjectKey, (String, Cause)>,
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
}

impl Log {
    fn compare(&mut self) {
        let prints = &mut self.fingerprints;
        for (member, theirs) in &prints.theirs {
            for (ours, subjects) in prints.ours.iter().filter(|(ours, _)| ours.sequence == theirs.sequence) {
                for (id, digest) in &ours.states {
                    let Subject { key, slot } = &subjects[id];
                    let layouts = ours.layouts.get(&type_hash(key)).zip(theirs.layouts.get(&type_hash(key)));
                    if theirs.states.get(id).is_none_or(|other| other == digest)
                        || layouts.is_some_and(|(ours, theirs)| ours.contradicts(theirs))
                        || prints.diverged.len() >= MAX_DIVERGENCES
                        || prints.diverged.contains_key(key)
                    {
                        continue;
                    }
                    let slot = &self.objects.slots[*slot];
                    if theirs.states.get(id).is_some_and(|other| (other ^ digest) >> 32 == 0)
                        && slot
                            .live
                            .as_ref()
                            .is_none_or(|live| live.kind.has_unstable_order(live.get(Side::Base)))
                    {
                        continue;
                    }
                    let is_idle = slot.freshness == Freshness::Current && slot.tentative.all.count == 0;
                    let cause = match &slot.live {
                        Some(live)
                            if is_idle
                                && live.get(Side::Head).canonical() != live.get(Side::Base).canonical() =>
                        {
                            Cause::Update
                        }
                        _ if ours.decoded.contains(id) || theirs.decoded.contains(id) => Cause::Serialization,
                        _ => Cause::Program,
                    };
                    prints.diverged.insert(key.clone(), (member.clone(), cause));
                }
            }
        }
    }

    #[cold]
    pub(super) fn fingerprint(&mut self) {
        let written: Vec<_> =
            (0..self.objects.slots.len()).filter(|slot| self.objects.slots[*slot].written).collect();
        let buckets = written.len().div_ceil(OBJECTS_PER_ROUND).next_power_of_two() as u64;
        let mut digests = Digests { sequence: self.sequence, ..Digests::default() };
        let (mut subjects, mut layouts, mut bytes) = (BTreeMap::new(), BTreeMap::<_, Layout>::new(), 0);
        for index in written.into_iter().filter(|_| self.objects.halt.is_none() && !self.objects.lenient) {
            let slot = &self.objects.slots[index];
            let identity = xxh3_64(&crate::wire::to_bytes(&slot.key));
            let Some(live) =
                slot.live.as_ref().filter(|_| (identity ^ self.sequence).is_multiple_of(buckets))
            else {
                continue;
            };
            let layout = layouts.entry(type_hash(&slot.key)).or_default();
            let Ok(state) = live.get(Side::Base).digestible(layout) else { continue };
            let shape = live.kind.shape().ok().and_then(|shape| shape.digest);
            let id = xxh3_64_with_seed(&identity.to_le_bytes(), shape.unwrap_or(live.kind.version.into()));
            digests.states.insert(id, crate::value::unordered_digest(&state) << 32 | xxh3_64(&state) >> 32);
            digests.decoded.extend(slot.was_decoded.then_some(id));
            subjects.insert(id, Subject { key: slot.key.clone(), slot: index });
            bytes += state.len();
        }
        digests.layouts = layouts.into_iter().map(|(kind, layout)| (kind, layout.summary())).collect();
        let prints = &mut self.fingerprints;
        prints.last_bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        prints.stride_mask =
            (bytes as u64).max(self.objects.slots.len() as u64 * 16).next_power_of_two().max(MIN_STRIDE) - 1;
        prints.rounds += 1;
        prints.ours.truncate(ROUNDS_KEPT - 1);
        prints.ours.push_front((digests, subjects));
        self.compare();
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
        self.compare();
    }

    pub(crate) fn divergences(&self) -> &BTreeMap<ObjectKey, (String, Cause)> {
        &self.fingerprints.diverged
    }
}
