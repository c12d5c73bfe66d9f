//! Which eras the shared log holds a state of.
//!
//! A node that joins starts from the log alone, and may start an era that every member then takes
//! over. It must so start from the order that the members have settled in. Three rules see to that:
//!
//! - Nothing becomes stable in an era that the log lacks.
//! - No snapshot of such an era is stored, since its maker could be evicted before any member has
//!   heard of it.
//! - After an eviction the log needs a fresh state. The last may be the evicted member's, for which
//!   an operation can be late although it is not for any that remain.

use std::collections::BTreeMap;

use crate::id::SpaceId;
use crate::ledger::Ledger;
use crate::ledger::channel::Channel;
use crate::operation::order::Era;

/// An era, and the number of dead ends in the roster under which its state was made.
type Version = (Era, u64);

#[derive(Debug, Default)]
pub(super) struct Eras {
    /// The highest that this run has read. The first needs no state.
    read: BTreeMap<SpaceId, Version>,
    /// The highest that something waits for.
    awaited: BTreeMap<SpaceId, Version>,
}

impl Eras {
    /// For a snapshot or a correction that has come from the log.
    pub fn learn(&mut self, ledger: &Ledger) {
        for channel in ledger.channels() {
            raise(&mut self.read, channel.id(), (channel.era(), ledger.roster().dead_ends()));
        }
    }

    /// Whether the log has this version or a higher one. If not, a correction is owed.
    pub fn require(&mut self, space: SpaceId, version: Version) -> bool {
        let is_there = self.has(space, version);
        if !is_there {
            raise(&mut self.awaited, space, version);
        }
        is_there
    }

    /// A node that has since taken over a lower era can give only that.
    pub fn is_owed(&self, channel: &Channel) -> bool {
        let awaited = self.awaited.get(&channel.id());
        awaited.is_some_and(|(era, dead_ends)| !self.has(channel.id(), (channel.era().min(*era), *dead_ends)))
    }

    fn has(&self, space: SpaceId, version: Version) -> bool {
        version <= self.read.get(&space).copied().unwrap_or_default()
    }
}

fn raise(versions: &mut BTreeMap<SpaceId, Version>, space: SpaceId, version: Version) {
    let highest = versions.entry(space).or_default();
    *highest = version.max(*highest);
}
