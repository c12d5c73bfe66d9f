//! Agreeing that an operation is *void*: that it keeps its place, and has no effect.
//!
//! A member that is asked to void an operation *holds* it: it promises, on its disk and in its
//! reports, not to make it final. One that has already done so says that it has *applied* it. Once
//! all members hold it under one roster, none has applied it or will, and it is void. While a member
//! says that it has applied it, the others are released from their promise, so that all end alike.
//!
//! Where replicas need not converge there is nothing to agree on, and it is void at once.

use std::collections::BTreeSet;

use crate::format::report::{Stance, Stances};
use crate::id::OpId;
use crate::limits::MAX_VOIDS;

/// This node's stances in one space.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Voids {
    stances: Stances,
    /// Held here, and applied by another member.
    overruled: BTreeSet<OpId>,
    /// Void, but applied here before that was known, as by a node that runs from an old backup.
    missed: BTreeSet<OpId>,
}

impl From<Stances> for Voids {
    fn from(stances: Stances) -> Self {
        Self { stances, ..Self::default() }
    }
}

impl Voids {
    pub fn stances(&self) -> &Stances {
        &self.stances
    }

    pub fn is_void(&self, id: OpId) -> bool {
        self.stances.get(&id) == Some(&Stance::Void)
    }

    /// Whether some member has applied it, so that it cannot be voided.
    pub fn is_refused(&self, id: OpId) -> bool {
        self.overruled.contains(&id) || self.stances.get(&id) == Some(&Stance::Applied)
    }

    /// The operations that must not run, each with whether it is void.
    pub fn withheld(&self) -> impl Iterator<Item = (OpId, bool)> {
        let withheld = self.stances.iter().filter(|(id, _)| !self.is_refused(**id));
        withheld.map(|(id, stance)| (*id, *stance == Stance::Void))
    }

    pub fn missed(&self) -> &BTreeSet<OpId> {
        &self.missed
    }

    /// Takes a stance, unless the operation is void already. Returns false if there is no room.
    pub fn take_stance(&mut self, id: OpId, stance: Stance) -> bool {
        let has_room = self.stances.len() < MAX_VOIDS || self.stances.contains_key(&id);
        if has_room && !self.is_void(id) {
            self.stances.insert(id, stance);
            self.overruled.remove(&id);
        }
        has_room
    }

    /// Takes over what another member knows to be void.
    pub fn learn(&mut self, theirs: &Stances) {
        for (id, _) in theirs.iter().filter(|(_, stance)| **stance == Stance::Void) {
            self.take_stance(*id, Stance::Void);
        }
    }

    /// Answers the other members. `is_everyone` says that these are all of them, and that they have
    /// reported under this node's roster. It must run before each report of this node's.
    pub fn review(&mut self, others: &[&Stances], is_everyone: bool, has_applied: impl Fn(OpId) -> bool) {
        let ids: BTreeSet<_> =
            others.iter().copied().chain([&self.stances]).flat_map(Stances::keys).copied().collect();
        for id in ids.into_iter().filter(|id| !self.is_void(*id)).collect::<Vec<_>>() {
            let count = |stance| others.iter().filter(|theirs| theirs.get(&id) == Some(&stance)).count();
            let (own, holders) = (self.stances.get(&id).copied(), count(Stance::Holding));
            if count(Stance::Void) > 0 {
                if self.take_stance(id, Stance::Void) && has_applied(id) {
                    self.missed.insert(id);
                }
            } else if holders == 0 && own != Some(Stance::Holding) {
                self.stances.remove(&id);
            } else if own == Some(Stance::Applied) || has_applied(id) {
                self.take_stance(id, Stance::Applied);
            } else if is_everyone && holders == others.len() {
                self.take_stance(id, Stance::Void);
            } else if self.take_stance(id, Stance::Holding) && count(Stance::Applied) > 0 {
                self.overruled.insert(id);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Stance::{Applied, Holding, Void};
    use super::*;

    #[test]
    fn an_operation_is_void_only_when_all_hold_it() {
        // This node's stance, whether it has applied the operation, the others' stances, and whether
        // they are everyone; then its next stance, and whether the operation may run.
        for (own, has_applied, others, is_everyone, next, may_run) in [
            (Some(Holding), false, &[][..], true, Some(Void), false),
            (Some(Holding), false, &[Some(Holding), Some(Holding)], true, Some(Void), false),
            (Some(Holding), false, &[Some(Holding)], false, Some(Holding), false),
            (Some(Holding), false, &[Some(Holding), None], true, Some(Holding), false),
            (Some(Holding), false, &[Some(Applied)], true, Some(Holding), true),
            (Some(Holding), true, &[Some(Applied)], true, Some(Applied), true),
            (None, false, &[Some(Holding), None], true, Some(Holding), false),
            (None, true, &[Some(Holding)], true, Some(Applied), true),
            (None, false, &[Some(Void)], false, Some(Void), false),
            (None, false, &[Some(Applied)], true, None, true),
            (Some(Applied), false, &[Some(Holding)], true, Some(Applied), true),
            (Some(Applied), true, &[Some(Applied)], true, None, true),
            (Some(Void), false, &[Some(Applied)], true, Some(Void), false),
        ] {
            let id = OpId::default();
            let stances =
                |stance: &Option<Stance>| stance.iter().map(|stance| (id, *stance)).collect::<Stances>();
            let (mut voids, theirs) =
                (Voids::from(stances(&own)), others.iter().map(stances).collect::<Vec<_>>());
            voids.review(&theirs.iter().collect::<Vec<_>>(), is_everyone, |_| has_applied);
            let found = (voids.stances().get(&id).copied(), voids.withheld().next().is_none());
            assert_eq!(found, (next, may_run), "{own:?} {has_applied} {others:?} {is_everyone}");
        }
    }
}
