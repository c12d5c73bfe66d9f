//! What `commutes`, `key` and `overwrites` allow: putting an operation elsewhere than at the end of
//! the order without a replay.
//!
//! Only heads take these short cuts. Bases run every operation in its true place, so final states
//! and settled results never rest on a hint.

use std::collections::hash_map;
use std::hash::{Hash, Hasher};

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::outcome::Outcome;
use super::tally::Tallies;
use super::tentative::{Footprint, Tentative, TentativeOp};
use crate::id::{OpId, Rank};
use crate::operation::Operation;
use crate::spec::Method;
use crate::value::arguments::{Decoder, Encoder};

/// The index may grow to this size, and keeps a table of it, however few updates are tentative.
const SPARE_KEYS: usize = 512;

/// The tentative updates of one key of one object.
struct KeyUse {
    /// How many there are, if the index counts.
    count: u32,
    /// How many of them do not overwrite, likewise. Whether those panic can depend on the order.
    partial: u32,
    /// None of those ranks higher.
    last_partial: Rank,
    /// The rank and the number of the last update.
    latest: (Rank, u64),
    /// That one has run and overwrites. If the index counts, it is also still tentative.
    erases: bool,
    /// It has to run again, since an earlier one has run after it.
    needs_redo: bool,
}

impl KeyUse {
    fn place(&self) -> OpId {
        let (Rank(_, writer), seq) = self.latest;
        OpId { writer, seq }
    }
}

/// A hash of an object and a key, wide enough to stand for them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Key([u64; 2]);

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.0[0]);
    }
}

/// Tentative updates by key. It exists only from a late operation until the log is next empty or
/// replayed, so updates that come in order do not pay for it.
///
/// While operations become final in rank order, they are not taken out one by one: all that an
/// insertion asks about ranks above it, and so is still tentative.
#[derive(Default)]
pub(super) struct KeyIndex {
    uses: HashMap<Key, KeyUse>,
    is_built: bool,
    /// The criterion folds out of rank order, for which the index has to be exact.
    counts: bool,
    /// The keys whose last update has to run again.
    redos: Vec<Key>,
}

/// A key that cannot be read is none, which only costs a replay.
#[inline]
pub(super) fn key_of(slot: usize, method: &Method, operation: &Operation) -> Option<Key> {
    let ((mut decoder, bytes), mut rewritten) = (Decoder::at(operation.payload(), method.key?)?, Ok(false));
    let key = Encoder::collect_key(|encoder| rewritten = (method.rewrite_key)(&mut decoder, encoder)).ok()?;
    let hash = xxh3_128_with_seed(if rewritten.ok()? { &key } else { bytes }, slot as u64);
    Some(Key([hash as u64, (hash >> 64) as u64]))
}

/// `known` is the entry's key, if that has been worked out.
fn keyed(entry: &TentativeOp, known: Option<Key>) -> Option<(Key, &Method)> {
    let Footprint::One { slot, hints: Some(method) } = entry.footprint else { return None };
    Some((known.or_else(|| key_of(slot, method, &entry.operation))?, method))
}

impl KeyIndex {
    pub fn has_redos(&self) -> bool {
        !self.redos.is_empty()
    }

    /// An overwrite that has to run again.
    pub fn next_redo(&mut self) -> Option<OpId> {
        loop {
            if let Some(key_use) = self.uses.get_mut(&self.redos.pop()?) {
                key_use.needs_redo = false;
                return Some(key_use.place());
            }
        }
    }

    pub fn forget(&mut self) {
        if std::mem::take(&mut self.is_built) {
            self.redos.clear();
            self.uses.clear();
            self.uses.shrink_to(SPARE_KEYS);
        }
    }

    pub fn add(&mut self, entry: &TentativeOp, known: Option<Key>) {
        if self.is_built {
            self.count_in(entry, known);
        }
    }

    fn count_in(&mut self, entry: &TentativeOp, known: Option<Key>) {
        let Some((key, method)) = keyed(entry, known) else { return };
        let erases = method.overwrites && matches!(entry.outcome, Outcome::Done);
        let latest = (entry.operation.rank(), entry.operation.place().seq);
        let first =
            KeyUse { count: 0, partial: 0, last_partial: Rank::default(), latest, erases, needs_redo: false };
        let key_use = self.uses.entry(key).or_insert(first);
        key_use.count += u32::from(self.counts);
        if !method.overwrites {
            key_use.partial += u32::from(self.counts);
            key_use.last_partial = key_use.last_partial.max(latest.0);
        }
        if key_use.latest.0 < latest.0 {
            (key_use.latest, key_use.erases) = (latest, erases);
        }
    }

    /// For an entry that has just left `tentative`.
    #[inline]
    pub fn remove(&mut self, entry: &TentativeOp, tentative: &Tentative) {
        match tentative.count() {
            _ if !self.is_built => {}
            0 => self.forget(),
            _ if self.counts => self.count_out(entry),
            count if self.uses.len() > SPARE_KEYS + 2 * count => self.sweep(tentative),
            _ => {}
        }
        debug_assert!(self.uses.len() <= SPARE_KEYS + 2 * tentative.count(), "the index outgrows the log");
    }

    fn count_out(&mut self, entry: &TentativeOp) {
        let Some((key, method)) = keyed(entry, None) else { return };
        if let hash_map::Entry::Occupied(mut found) = self.uses.entry(key) {
            let key_use = found.get_mut();
            key_use.count -= 1;
            key_use.partial -= u32::from(!method.overwrites);
            key_use.erases &= key_use.place() != entry.operation.place();
            if key_use.count == 0 {
                found.remove();
            }
        }
    }

    #[cold]
    fn sweep(&mut self, tentative: &Tentative) {
        let lowest = tentative.first().map(|(rank, _)| rank);
        self.uses.retain(|_, key_use| lowest.is_some_and(|lowest| key_use.latest.0 >= lowest));
        // The surplus became final out of rank order, and no later sweep need free it either.
        if self.uses.len() > tentative.count() {
            return self.forget();
        }
        self.uses.shrink_to(2 * (SPARE_KEYS + 2 * tentative.count()));
    }

    #[inline]
    fn get(&mut self, tentative: &Tentative, key: Key) -> Option<&mut KeyUse> {
        if !std::mem::replace(&mut self.is_built, true) {
            tentative.entries().for_each(|entry| self.count_in(entry, None));
        }
        self.uses.get_mut(&key)
    }

    /// Whether an update that ranks before some tentative ones of its object may run last. If one of
    /// those overwrites it, running it still shows whether it panics, and that one then runs again.
    #[inline]
    pub fn may_go_last(
        &mut self,
        tentative: &Tentative,
        tallies: &Tallies,
        method: &Method,
        (rank, key): (Rank, Option<Key>),
    ) -> bool {
        if method.commutes && tallies.uncommuting().all_before(rank) {
            return true;
        }
        let Some(key) = key.filter(|_| tallies.unkeyed().all_before(rank)) else { return false };
        let Some(later) = self.get(tentative, key).filter(|key_use| key_use.latest.0 > rank) else {
            return true;
        };
        let is_erased = method.overwrites
            && later.erases
            && later.last_partial < rank
            && (later.needs_redo || tentative.find(later.place()).is_some());
        if is_erased && !std::mem::replace(&mut later.needs_redo, true) {
            self.redos.push(key);
        }
        is_erased
    }

    /// Whether the head stays as it is if this tentative update moves before all others.
    pub fn may_go_first(
        &mut self,
        tentative: &Tentative,
        slot: usize,
        tallies: &Tallies,
        method: &Method,
        operation: &Operation,
    ) -> bool {
        if method.commutes && tallies.uncommuting().is_empty() {
            return true;
        }
        if !std::mem::replace(&mut self.counts, true) {
            self.forget();
        }
        let key = key_of(slot, method, operation).filter(|_| tallies.unkeyed().is_empty());
        key.and_then(|key| self.get(tentative, key)).is_some_and(|key_use| {
            key_use.count == 1
                || key_use.erases && key_use.place() != operation.place() && key_use.partial == 0
        })
    }
}
