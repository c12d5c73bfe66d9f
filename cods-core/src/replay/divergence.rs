//! Digests of bases, by which members notice that they have diverged.
//!
//! Two replicas that have folded the same sequence of operations must have equal bases. Members
//! take digests where their sequences are likely to meet: when they are idle, and at counts that
//! are multiples of a power of two.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::bases::Finals;
use super::slot::{HeadState, Side};
use super::table::Table;
use crate::format::report::Digests;
use crate::operation::ObjectKey;
use crate::value::{Layout, unordered_digest};

/// Objects in one round of digests, about. Later rounds cover the others.
const OBJECTS_PER_ROUND: usize = 256;
/// Rounds of our own, and rounds of others, that are kept for comparison.
const ROUNDS_KEPT: usize = 8;
const MIN_STRIDE: u64 = 1 << 16;
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// Rest between idle rounds for each byte hashed, which keeps hashing to a fraction of a percent.
const REST_PER_BYTE: Duration = Duration::from_micros(10);
const MAX_DIVERGENCES: usize = 16;

/// The likeliest cause of a divergence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cause {
    /// This node's two copies differ.
    Update,
    Serialization,
    Program,
}

impl Cause {
    fn explanation(self) -> &'static str {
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

pub(super) struct DivergenceCheck {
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

impl DivergenceCheck {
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
    pub fn note_fold(&mut self, table: &Table, finals: &Finals) {
        if finals.count() & self.stride_mask == 0 {
            self.take_digests(table, finals.hash());
        }
    }

    /// Takes digests if nothing has been folded for a while.
    pub fn tick(&mut self, table: &Table, finals: &Finals, now: Duration) {
        let sequence = finals.hash();
        if self.resting.0 != sequence {
            self.resting = (sequence, now);
        }
        let rested = now >= self.resting.1 + IDLE_AFTER.max(REST_PER_BYTE * self.last_bytes);
        let taken = self.ours.front().map_or(0, |(digests, _)| digests.sequence) == sequence;
        if rested && !taken && self.stride_mask != u64::MAX {
            self.take_digests(table, sequence);
        }
    }

    #[cold]
    fn take_digests(&mut self, table: &Table, sequence: u64) {
        let written = || table.slots().iter().enumerate().filter(|(_, slot)| slot.is_written());
        let buckets = written().count().div_ceil(OBJECTS_PER_ROUND).next_power_of_two() as u64;
        let mut digests = Digests { sequence, ..Digests::default() };
        let (mut subjects, mut layouts, mut bytes) = (BTreeMap::new(), BTreeMap::<_, Layout>::new(), 0);
        for (index, slot) in
            written().filter(|_| !table.health().is_halted() && !table.health().is_set_aside())
        {
            let identity = xxh3_64(&crate::format::to_bytes(slot.key()));
            let Some(live) = slot.live().filter(|_| (identity ^ sequence).is_multiple_of(buckets)) else {
                continue;
            };
            let layout = layouts.entry(type_hash(slot.key())).or_default();
            let Ok(state) = live.get(Side::Base).digestible(layout) else { continue };
            let shape = live.kind().shape().ok().and_then(|shape| shape.digest);
            let id = xxh3_64_with_seed(&identity.to_le_bytes(), shape.unwrap_or(live.kind().version.into()));
            digests.states.insert(id, unordered_digest(&state) << 32 | xxh3_64(&state) >> 32);
            digests.decoded.extend(live.was_decoded().then_some(id));
            subjects.insert(id, Subject { key: slot.key().clone(), slot: index });
            bytes += state.len();
        }
        digests.layouts = layouts.into_iter().map(|(kind, layout)| (kind, layout.summary())).collect();
        self.last_bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        self.stride_mask =
            (bytes as u64).max(table.slots().len() as u64 * 16).next_power_of_two().max(MIN_STRIDE) - 1;
        self.rounds += 1;
        self.ours.truncate(ROUNDS_KEPT - 1);
        self.ours.push_front((digests, subjects));
        self.compare(table);
    }

    /// The latest digests, with a number that grows with each round.
    pub fn latest(&self) -> Option<(u64, &Digests)> {
        Some((self.rounds, &self.ours.front()?.0))
    }

    pub fn receive(&mut self, table: &Table, member: &str, digests: Digests) {
        self.theirs.retain(|(other, known)| other != member || known.sequence != digests.sequence);
        self.theirs.truncate(ROUNDS_KEPT - 1);
        self.theirs.push_front((member.into(), digests));
        self.compare(table);
    }

    fn compare(&mut self, table: &Table) {
        for (member, theirs) in &self.theirs {
            for (ours, subjects) in self.ours.iter().filter(|(ours, _)| ours.sequence == theirs.sequence) {
                for (id, subject) in subjects {
                    if self.diverged.len() < MAX_DIVERGENCES
                        && !self.diverged.contains_key(&subject.key)
                        && let Some(cause) = cause(table, (*id, subject), ours, theirs)
                    {
                        self.diverged.insert(subject.key.clone(), (member.clone(), cause));
                    }
                }
            }
        }
    }

    pub fn findings(&self) -> impl Iterator<Item = String> {
        self.diverged.iter().map(|(object, (member, cause))| {
            format!(
                "{object} differs from that of `{member}` after the same updates: {}",
                cause.explanation()
            )
        })
    }
}

/// `None` unless the object has diverged.
fn cause(table: &Table, (id, subject): (u64, &Subject), ours: &Digests, theirs: &Digests) -> Option<Cause> {
    let difference = Some(ours.states.get(&id)? ^ theirs.states.get(&id)?).filter(|bits| *bits != 0)?;
    let (slot, kind) = (&table[subject.slot], type_hash(&subject.key));
    let layouts = ours.layouts.get(&kind).zip(theirs.layouts.get(&kind));
    let is_reordered = difference >> 32 == 0;
    if layouts.is_some_and(|(ours, theirs)| ours.contradicts(theirs))
        || is_reordered && slot.live().is_none_or(|live| live.kind().has_unstable_order(live.get(Side::Base)))
    {
        return None;
    }
    let is_idle = slot.head() == HeadState::Current && slot.tallies().count() == 0;
    Some(match slot.live() {
        Some(live) if is_idle && live.get(Side::Head).canonical() != live.get(Side::Base).canonical() => {
            Cause::Update
        }
        _ if ours.decoded.contains(&id) || theirs.decoded.contains(&id) => Cause::Serialization,
        _ => Cause::Program,
    })
}
