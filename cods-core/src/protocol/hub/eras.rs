//! Which eras the hub's log holds a state of.
//!
//! A node that joins starts from the hub alone, and may start an era that every member then takes
//! over. It must so start from the order that the members have settled in. Two rules see to that:
//! nothing becomes stable in an era that the log lacks, and no snapshot of such an era is stored,
//! since its maker could be evicted before any member has heard of it.

use std::collections::BTreeMap;

use crate::id::SpaceId;
use crate::ledger::channel::Channel;
use crate::plan::Era;

#[derive(Debug, Default)]
pub(super) struct Eras {
    /// The highest that this run has read. The first era needs no state.
    read: BTreeMap<SpaceId, Era>,
    /// The highest that something waits for.
    awaited: BTreeMap<SpaceId, Era>,
}

impl Eras {
    /// For channels that have come from the hub.
    pub fn learn(&mut self, channels: &[Channel]) {
        for channel in channels {
            raise(&mut self.read, channel.id, channel.era);
        }
    }

    /// Whether the log has this era or a higher one. If not, a correction is owed.
    pub fn require(&mut self, space: SpaceId, era: Era) -> bool {
        let is_there = self.has(space, era);
        if !is_there {
            raise(&mut self.awaited, space, era);
        }
        is_there
    }

    /// A node that has since taken over a lower era can give only that.
    pub fn is_owed(&self, channel: &Channel) -> bool {
        self.awaited.get(&channel.id).is_some_and(|era| !self.has(channel.id, channel.era.min(*era)))
    }

    fn has(&self, space: SpaceId, era: Era) -> bool {
        era <= self.read.get(&space).copied().unwrap_or_default()
    }
}

fn raise(eras: &mut BTreeMap<SpaceId, Era>, space: SpaceId, era: Era) {
    let highest = eras.entry(space).or_default();
    *highest = era.max(*highest);
}
