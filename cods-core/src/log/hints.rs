//! What `commutes`, `key` and `overwrites` allow: putting an operation elsewhere than at the end of
//! the order without a replay.
//!
//! Only heads take these short cuts. Bases run every operation in its true place, so final states
//! and settled results never rest on a hint.

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::slot::Tallies;
use super::tentative::{Entry, Footprint, Outcome, Tentative};
use crate::object::Method;
use crate::operation::Operation;
use crate::value::scan;

/// The tentative updates of one key of one object.
struct KeyUse {
    count: usize,
    /// How many of them do not overwrite. Whether those panic can depend on the order.
    partial: usize,
    latest: Operation,
    /// `latest` is still tentative, has run, and overwrites.
    erases: bool,
}

/// Tentative updates by key. It exists only from a late operation until the log is next empty or
/// replayed, so updates that come in order do not pay for it.
#[derive(Default)]
pub(super) struct KeyIndex(Option<HashMap<u128, KeyUse>>);

/// How a late update gets into a current head.
pub(super) enum Shortcut {
    /// Run it last.
    Append,
    /// Run it last, which shows whether it panics, and then this one again.
    AppendThenRedo(Operation),
}

#[inline]
fn key_of(slot: usize, method: &Method, operation: &Operation) -> Option<u128> {
    Some(xxh3_128_with_seed(scan::nth(operation.payload(), method.key?)?, slot as u64))
}

#[inline]
fn keyed(entry: &Entry) -> Option<(u128, &Method)> {
    let Footprint::One { slot, hints: Some(method) } = entry.footprint else { return None };
    Some((key_of(slot, method, &entry.operation)?, method))
}

impl KeyIndex {
    pub fn forget(&mut self) {
        self.0 = None;
    }

    #[inline]
    pub fn add(&mut self, entry: &Entry) {
        let Some(uses) = &mut self.0 else { return };
        let Some((key, method)) = keyed(entry) else { return };
        let erases = method.overwrites && matches!(entry.outcome, Outcome::Done);
        let partial = usize::from(!method.overwrites);
        uses.entry(key)
            .and_modify(|key_use| {
                key_use.count += 1;
                key_use.partial += partial;
                if key_use.latest.rank() < entry.operation.rank() {
                    (key_use.latest, key_use.erases) = (entry.operation.clone(), erases);
                }
            })
            .or_insert_with(|| KeyUse { count: 1, partial, latest: entry.operation.clone(), erases });
    }

    #[inline]
    pub fn remove(&mut self, entry: &Entry) {
        let Some(uses) = &mut self.0 else { return };
        let Some((key, method)) = keyed(entry) else { return };
        if let std::collections::hash_map::Entry::Occupied(mut found) = uses.entry(key) {
            let key_use = found.get_mut();
            key_use.count -= 1;
            key_use.partial -= usize::from(!method.overwrites);
            key_use.erases &= key_use.latest.place() != entry.operation.place();
            if key_use.count == 0 {
                found.remove();
            }
        }
    }

    fn get(&mut self, tentative: &Tentative, key: u128) -> Option<&KeyUse> {
        if self.0.is_none() {
            self.0 = Some(HashMap::default());
            tentative.entries().for_each(|entry| self.add(entry));
        }
        self.0.as_ref()?.get(&key)
    }

    /// For an update that ranks before some tentative ones of its object.
    pub fn insertion(
        &mut self,
        tentative: &Tentative,
        slot: usize,
        tallies: &Tallies,
        method: &Method,
        operation: &Operation,
    ) -> Option<Shortcut> {
        let rank = operation.rank();
        if method.commutes && tallies.uncommuting.all_before(rank) {
            return Some(Shortcut::Append);
        }
        let key = key_of(slot, method, operation).filter(|_| tallies.unkeyed.all_before(rank))?;
        match self.get(tentative, key).filter(|key_use| key_use.latest.rank() > rank) {
            None => Some(Shortcut::Append),
            Some(later) if later.erases && later.partial == 0 && method.overwrites => {
                Some(Shortcut::AppendThenRedo(later.latest.clone()))
            }
            Some(_) => None,
        }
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
        if method.commutes && tallies.uncommuting.count == 0 {
            return true;
        }
        let key = key_of(slot, method, operation).filter(|_| tallies.unkeyed.count == 0);
        key.and_then(|key| self.get(tentative, key)).is_some_and(|key_use| {
            key_use.count == 1
                || key_use.erases && key_use.latest.place() != operation.place() && key_use.partial == 0
        })
    }
}
