//! Counting an object's tentative operations, by what their hints let others skip.

use crate::id::{Rank, Timestamp, WriterId};
use crate::spec::Method;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    count: usize,
    /// No counted operation ranks higher.
    latest: Rank,
}

impl Tally {
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn all_before(&self, rank: Rank) -> bool {
        self.count == 0 || self.latest < rank
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tallies {
    all: Tally,
    unkeyed: Tally,
    uncommuting: Tally,
}

impl Tallies {
    pub const NONE: Self = {
        let none = Tally { count: 0, latest: Rank(Timestamp(0), WriterId(0)) };
        Self { all: none, unkeyed: none, uncommuting: none }
    };

    /// A rank that none is above, if there is any.
    pub fn last(&self) -> Option<Rank> {
        (self.all.count > 0).then_some(self.all.latest)
    }

    pub fn count(&self) -> usize {
        self.all.count
    }

    pub fn all_before(&self, rank: Rank) -> bool {
        self.all.all_before(rank)
    }

    /// Those without a `key`.
    pub fn unkeyed(&self) -> &Tally {
        &self.unkeyed
    }

    /// Those without `commutes`.
    pub fn uncommuting(&self) -> &Tally {
        &self.uncommuting
    }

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
        self.each(method, |tally| {
            tally.latest = if tally.count == 0 { rank } else { tally.latest.max(rank) };
            tally.count += 1;
        });
    }

    pub fn remove(&mut self, method: Option<&Method>) {
        self.each(method, |tally| tally.count -= 1);
    }
}
