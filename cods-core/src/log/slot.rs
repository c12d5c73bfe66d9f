//! One object's place in a space: its two copies, and what is known about them.

use std::sync::{Arc, Weak};

use crate::id::Rank;
use crate::object::Method;
use crate::object::kind::{Kind, State};
use crate::operation::{ObjectKey, Operation, Target};
use crate::signal::Signal;

/// One of an object's two copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    /// The checkpoint: the final operations, and nothing else.
    Base,
    /// What queries read: the checkpoint, then the tentative operations.
    Head,
}

/// What the head holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Freshness {
    /// What it should.
    Current,
    /// The same as the base: a replay can start from it.
    Rewound,
    /// Anything.
    Spoilt,
}

pub(super) struct Live {
    pub kind: &'static Kind,
    /// By `Side`. One is absent only while a transaction has it.
    pub copies: [Option<Box<dyn State>>; 2],
}

impl Live {
    #[inline]
    pub fn get(&self, side: Side) -> &dyn State {
        self.copies[side as usize].as_deref().expect("no transaction is running")
    }

    #[inline]
    pub fn get_mut(&mut self, side: Side) -> &mut dyn State {
        self.copies[side as usize].as_deref_mut().expect("no transaction is running")
    }

    pub fn copy_base_to_head(&mut self) {
        // Freed first, so that a large state never exists three times.
        self.copies[Side::Head as usize] = None;
        self.copies[Side::Head as usize] = Some(self.get(Side::Base).duplicate());
    }
}

/// A checkpoint that needs no knowledge of its type: encoded bytes, and the final operations since.
#[derive(Clone, Debug, Default)]
pub(super) struct Saved {
    /// The type's version and the state; `None` is the type's `Default`.
    pub state: Option<(u32, Vec<u8>)>,
    pub operations: Vec<Operation>,
}

/// Counts some of an object's tentative operations.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub count: usize,
    /// No counted operation ranks higher.
    latest: Rank,
}

impl Tally {
    #[inline]
    pub fn all_before(&self, rank: Rank) -> bool {
        self.count == 0 || self.latest < rank
    }

    #[inline]
    fn add(&mut self, rank: Rank) {
        self.latest = if self.count == 0 { rank } else { self.latest.max(rank) };
        self.count += 1;
    }
}

/// An object's tentative operations, by what their hints let others skip.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tallies {
    pub all: Tally,
    pub unkeyed: Tally,
    pub uncommuting: Tally,
}

impl Tallies {
    #[inline]
    fn each(&mut self, method: Option<&Method>, mut change: impl FnMut(&mut Tally)) {
        change(&mut self.all);
        if method.is_none_or(|method| method.key.is_none()) {
            change(&mut self.unkeyed);
        }
        if method.is_none_or(|method| !method.commutes) {
            change(&mut self.uncommuting);
        }
    }

    #[inline]
    pub fn add(&mut self, method: Option<&Method>, rank: Rank) {
        self.each(method, |tally| tally.add(rank));
    }

    #[inline]
    pub fn remove(&mut self, method: Option<&Method>) {
        self.each(method, |tally| tally.count -= 1);
    }
}

/// Handles refer to slots by index, so a slot outlives snapshots: only its contents are replaced.
pub(super) struct Slot {
    pub key: ObjectKey,
    /// `None` while the object is dormant: not decoded yet, perhaps for want of its type.
    pub live: Option<Live>,
    /// If present, this is the checkpoint to store and pass on, and not the live base.
    pub saved: Option<Saved>,
    pub freshness: Freshness,
    pub tentative: Tallies,
    /// It is in the list of stale objects.
    pub listed: bool,
    /// The running replay has rewound it.
    pub replaying: bool,
    /// A final operation has reached it. Others need no place in a snapshot.
    pub written: bool,
    /// It has changed since it was last checked to survive serialization.
    pub is_unaudited: bool,
    /// Its state has been through serialization.
    pub was_decoded: bool,
    pub watchers: Vec<(Side, Weak<Signal>)>,
    /// By method, made on first use.
    pub targets: Vec<Option<Arc<Target>>>,
    /// The serial number of this node's last waiting update of it.
    pub last_own: u64,
}

impl Slot {
    pub fn new(key: ObjectKey) -> Self {
        Self {
            key,
            live: None,
            saved: Some(Saved::default()),
            freshness: Freshness::Current,
            tentative: Tallies::default(),
            listed: false,
            replaying: false,
            written: false,
            is_unaudited: false,
            was_decoded: false,
            watchers: Vec::new(),
            targets: Vec::new(),
            last_own: 0,
        }
    }

    /// Empties it for a snapshot, keeping what belongs to this node's callers.
    pub fn reset(&mut self) {
        let (watchers, targets) = (std::mem::take(&mut self.watchers), std::mem::take(&mut self.targets));
        *self = Self { watchers, targets, last_own: self.last_own, ..Self::new(self.key.clone()) };
        self.announce(Side::Base);
        self.announce(Side::Head);
    }

    #[inline]
    pub fn announce(&mut self, side: Side) {
        self.is_unaudited = true;
        if !self.watchers.is_empty() {
            self.watchers.retain(|(watched, signal)| {
                let signal = signal.upgrade();
                signal
                    .iter()
                    .filter(|_| *watched == side)
                    .for_each(|signal| signal.update(|state| state.changed = true));
                signal.is_some()
            });
        }
    }
}
