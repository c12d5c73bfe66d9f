//! Digests of bases, by which members notice that they have diverged.
//!
//! Two replicas that have folded the same sequence of operations must have equal bases. Members
//! take digests where their sequences are likely to meet: when they are idle, and at counts that
//! are multiples of a power of two.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::bases;
use super::finals::Finals;
use super::loan::Lent;
use super::slot::{HeadState, Mark, Side};
use super::table::Table;
use crate::format::report::Digests;
use crate::id::WriterId;
use crate::operation::ObjectKey;
use crate::spec::kind::State;
use crate::sync::job::{Job, Promise};
use crate::value::Layout;

/// Objects in one round of digests, about. Later rounds cover the others.
const OBJECTS_PER_ROUND: usize = 256;
/// Rounds of our own, and rounds of others, that are kept for comparison.
const ROUNDS_KEPT: usize = 8;
const MIN_STRIDE: u64 = 1 << 16;
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// Rest between idle rounds for each byte hashed, which keeps hashing to a fraction of a percent.
const REST_PER_BYTE: Duration = Duration::from_micros(10);
const MAX_DIVERGENCES: usize = 16;
const MAX_INSPECTED_BYTES: usize = 4 << 20;

/// The likeliest cause of a divergence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cause {
    /// This node's two copies differ.
    Update,
    Migration,
    Serialization,
    Program,
}

impl Cause {
    fn explanation(self) -> &'static str {
        match self {
            Self::Update => {
                "an update is not deterministic, or a hint is false: this node's own two copies differ"
            }
            Self::Migration => {
                "if the two were upgraded at different times, an update and then `migrate` may not give the same as \
                 `migrate` and then that update, or the versions differ in what an update or a transaction does; \
                 if not, serialization may leave out something that updates use"
            }
            Self::Serialization => {
                "one of the two has loaded it from a store or a snapshot, so serialization may leave out something \
                 that updates use, such as a `#[serde(skip)]` field or a slot map's free list; \
                 if not, the two programs differ"
            }
            Self::Program => {
                "the two programs may differ in what an update or a transaction does; \
                 if not, an update depends on the order of a `HashMap` or `HashSet`, or on its process or machine"
            }
        }
    }
}

/// One run of another member.
#[derive(Clone, Debug)]
pub(super) struct Peer {
    pub writer: WriterId,
    pub name: String,
}

/// It stands until a later run of that member agrees. An update that merely covers the difference has not mended the cause.
struct Finding {
    object: ObjectKey,
    peer: Peer,
    cause: Cause,
}

/// One of this node's objects in a round.
struct Subject {
    key: ObjectKey,
    slot: usize,
}

fn type_hash(key: &ObjectKey) -> u64 {
    xxh3_64(key.kind.as_bytes())
}

/// A round of digests that is being taken.
#[derive(Default)]
struct Draft {
    digests: Digests,
    subjects: BTreeMap<u64, Subject>,
    layouts: BTreeMap<u64, Layout>,
    bytes: usize,
}

impl Draft {
    /// Gives the state's size.
    fn add(&mut self, id: u64, key: &ObjectKey, state: &dyn State) -> usize {
        let Ok((digest, size)) = state.digest(self.layouts.entry(type_hash(key)).or_default()) else {
            return 0;
        };
        self.digests.states.insert(id, digest);
        self.bytes += size;
        size
    }
}

pub(super) struct DivergenceCheck {
    /// One less than a power of two; all ones if digests are off.
    stride_mask: u64,
    ours: VecDeque<(Digests, BTreeMap<u64, Subject>)>,
    theirs: VecDeque<(Peer, Digests)>,
    /// The sequence and the table's wakings at the last tick, and since when they have stood.
    resting: ((u64, u64), Duration),
    /// The same at the last round. A dormant object has no digest.
    covered: (u64, u64),
    last_bytes: u32,
    rounds: u64,
    /// The round whose large objects a job has, and that job until the driver has it.
    pending: Option<Promise<Draft>>,
    job: Option<Job>,
    /// At most one for each object and member's name.
    diverged: Vec<Finding>,
}

impl DivergenceCheck {
    pub fn new(enabled: bool) -> Self {
        Self {
            stride_mask: if enabled { MIN_STRIDE - 1 } else { u64::MAX },
            ours: VecDeque::new(),
            theirs: VecDeque::new(),
            resting: Default::default(),
            covered: (0, 0),
            last_bytes: 0,
            rounds: 0,
            pending: None,
            job: None,
            diverged: Vec::new(),
        }
    }

    pub fn note_fold(&mut self, table: &mut Table, finals: &Finals) {
        if finals.count() & self.stride_mask == 0 {
            self.take_digests(table, finals.hash());
        }
    }

    /// Takes digests if nothing has been folded or woken for a while.
    pub fn tick(&mut self, table: &mut Table, finals: &Finals, now: Duration) -> Option<Job> {
        if let Some(draft) = self.pending.as_ref().and_then(Promise::take) {
            self.pending = None;
            draft.into_iter().for_each(|draft| self.publish(table, draft));
        }
        let point = (finals.hash(), table.wakings());
        if self.resting.0 != point {
            self.resting = (point, now);
        }
        let rested = now >= self.resting.1 + IDLE_AFTER.max(REST_PER_BYTE * self.last_bytes);
        if rested && self.covered != point && self.stride_mask != u64::MAX {
            self.take_digests(table, finals.hash());
        }
        self.job.take()
    }

    #[cold]
    fn take_digests(&mut self, table: &mut Table, sequence: u64) {
        if self.pending.is_some() || !table.lag().is_none() {
            return;
        }
        self.covered = (sequence, table.wakings());
        let buckets = table.slots().object_count().div_ceil(OBJECTS_PER_ROUND).next_power_of_two() as u64;
        let is_whole = !table.health().is_halted() && !table.health().is_set_aside();
        let chosen = table.slots().iter().filter(|_| is_whole).filter_map(|(index, slot)| {
            let kind = slot.live().filter(|_| slot.exists(Side::Base))?.kind();
            let identity = xxh3_64_with_seed(slot.name().as_bytes(), xxh3_64(kind.name.as_bytes()));
            let shape = || kind.shape().ok().and_then(|shape| shape.digest).unwrap_or(kind.version.into());
            let id = || xxh3_64_with_seed(&identity.to_le_bytes(), shape());
            (identity ^ sequence).is_multiple_of(buckets).then(|| (index, id()))
        });
        let (mut draft, mut large) = (Draft::default(), Vec::new());
        draft.digests.sequence = sequence;
        for (index, id) in chosen.collect::<Vec<_>>() {
            bases::settle(table, index);
            let key = table[index].key();
            if table.measure(index, Side::Base) || draft.bytes > table.large_bytes() {
                large.push((index, id));
            } else if let Some(live) = table[index].live() {
                draft.add(id, &key, live.get(Side::Base));
            }
            draft.digests.decoded.extend(table[index].is(Mark::Decoded).then_some(id));
            // With a name of its own, so that it does not keep the slot of a deleted object.
            let key = ObjectKey { name: key.name.as_ref().into(), ..key };
            draft.subjects.insert(id, Subject { key, slot: index });
        }
        let (slots, ids): (Vec<_>, Vec<_>) = large.into_iter().unzip();
        let Some(borrower) = bases::lend(table, &slots) else { return self.publish(table, draft) };
        let (job, promise) = Job::new(move || {
            let mut add =
                |base: &Lent, id| base.release(base.read(|state| draft.add(id, &base.key(), state)));
            borrower.bases().iter().zip(ids).for_each(|(base, id)| add(base, id));
            draft
        });
        (self.job, self.pending) = (Some(job), Some(promise));
    }

    fn publish(&mut self, table: &Table, Draft { mut digests, subjects, layouts, bytes }: Draft) {
        digests.layouts = layouts.into_iter().map(|(kind, layout)| (kind, layout.summary())).collect();
        self.last_bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        self.stride_mask =
            (bytes as u64).max(table.slots().end() as u64 * 16).next_power_of_two().max(MIN_STRIDE) - 1;
        self.rounds += 1;
        self.ours.truncate(ROUNDS_KEPT - 1);
        self.ours.push_front((digests, subjects));
        self.compare(table);
    }

    /// The latest digests, with a number that grows with each round.
    pub fn latest(&self) -> Option<(u64, &Digests)> {
        Some((self.rounds, &self.ours.front()?.0))
    }

    pub fn receive(&mut self, table: &Table, peer: Peer, digests: Digests) {
        self.theirs.retain(|(other, known)| {
            other.name != peer.name || other.writer == peer.writer && known.sequence != digests.sequence
        });
        self.theirs.truncate(ROUNDS_KEPT - 1);
        self.theirs.push_front((peer, digests));
        self.compare(table);
    }

    fn compare(&mut self, table: &Table) {
        for (peer, theirs) in &self.theirs {
            for (ours, subjects) in self.ours.iter().filter(|(ours, _)| ours.sequence == theirs.sequence) {
                for (id, subject) in subjects {
                    let is_about =
                        |found: &Finding| found.object == subject.key && found.peer.name == peer.name;
                    if let Some(index) = self.diverged.iter().position(is_about) {
                        let agrees =
                            ours.states.get(id).is_some_and(|own| theirs.states.get(id) == Some(own));
                        if agrees && peer.writer != self.diverged[index].peer.writer {
                            self.diverged.remove(index);
                        }
                    } else if self.diverged.len() < MAX_DIVERGENCES
                        && let Some(cause) = cause(table, (*id, subject), ours, theirs)
                    {
                        self.diverged.push(Finding {
                            object: subject.key.clone(),
                            peer: peer.clone(),
                            cause,
                        });
                    }
                }
            }
        }
    }

    pub fn findings(&self) -> impl Iterator<Item = String> {
        self.diverged.iter().map(|Finding { object, peer, cause }| {
            format!(
                "{object} differs from that of `{}` after the same updates: {}",
                peer.name,
                cause.explanation()
            )
        })
    }
}

/// `None` unless the object has diverged.
fn cause(table: &Table, (id, subject): (u64, &Subject), ours: &Digests, theirs: &Digests) -> Option<Cause> {
    let difference = Some(ours.states.get(&id)? ^ theirs.states.get(&id)?).filter(|bits| *bits != 0)?;
    let (slot, kind) =
        (table.slots().get(subject.slot).filter(|slot| slot.key() == subject.key)?, type_hash(&subject.key));
    let layouts = ours.layouts.get(&kind).zip(theirs.layouts.get(&kind));
    let is_reordered = difference >> 32 == 0;
    // A large object is not worth a look under the lock.
    let live = slot.live().filter(|_| slot.is_settled() && slot.size() <= MAX_INSPECTED_BYTES);
    if layouts.is_some_and(|(ours, theirs)| ours.contradicts(theirs))
        || is_reordered && live.is_none_or(|live| live.kind().has_unstable_order(live.get(Side::Base)))
    {
        return None;
    }
    let is_idle = slot.head() == HeadState::Current && slot.tallies().count() == 0;
    let is_decoded = ours.decoded.contains(&id) || theirs.decoded.contains(&id);
    Some(match live {
        Some(live) if is_idle && live.get(Side::Head).canonical() != live.get(Side::Base).canonical() => {
            Cause::Update
        }
        _ if is_decoded && slot.live().is_some_and(|live| live.kind().version > 1) => Cause::Migration,
        _ if is_decoded => Cause::Serialization,
        _ => Cause::Program,
    })
}
