//! What a member says that it has. A member with a store says only what is on its disk.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::commits::CommitPoint;
use super::consensus::{Voting, Wish};
use super::retired::Fingerprint;
use super::{MAX_COUNT, Malformed};
use crate::id::{OpId, SpaceId, Timestamp, WriterId};
use crate::limits::{MAX_SPACES, MAX_VOIDS, MAX_VOTERS};
use crate::operation::order::{Descriptor, Era};
use crate::value::LayoutSummary;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub writer: WriterId,
    pub head: u64,
    /// How many operations up to the head it can still send.
    pub kept: u64,
}

/// Where a member stands on voiding an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Stance {
    Holding,
    Applied,
    Void,
}

pub(crate) type Stances = BTreeMap<OpId, Stance>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SpaceReport {
    pub descriptor: Descriptor,
    /// Its later operations will have higher timestamps.
    pub clock: Timestamp,
    /// It has every operation up to here, and will admit no writer that could add one.
    pub floor: Timestamp,
    /// The version vector, sorted by writer.
    pub holdings: Vec<Holding>,
    /// The operations of the retired writers, which that leaves out.
    pub retired: Option<Fingerprint>,
    /// The end of its commit order, and how many commits up to there it can still send.
    pub commits: Option<(CommitPoint, u64)>,
    pub era: Option<Era>,
    pub voids: Stances,
}

impl SpaceReport {
    pub fn holding(&self, writer: WriterId) -> Option<&Holding> {
        self.holdings.get(self.holdings.binary_search_by_key(&writer, |holding| holding.writer).ok()?)
    }

    pub fn head(&self, writer: WriterId) -> u64 {
        self.holding(writer).map_or(0, |holding| holding.head)
    }

    pub fn committed(&self) -> CommitPoint {
        self.commits.map(|(end, _)| end).unwrap_or_default()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub writer: WriterId,
    /// Grows with each different report.
    pub round: u64,
    /// The digest of its roster.
    #[serde(with = "postcard::fixint::be")]
    pub roster: u64,
    /// The members that it does not hear from directly, whose news it wants relayed.
    pub deaf_to: Vec<WriterId>,
    pub spaces: Vec<(SpaceId, SpaceReport)>,
    pub voting: Option<Voting>,
    pub wish: Option<Wish>,
    /// A slow link is bringing it something, so what it lacks may be on its way.
    pub is_receiving: bool,
}

impl Report {
    pub fn space(&self, id: SpaceId) -> Option<&SpaceReport> {
        self.spaces.iter().find(|(other, _)| *other == id).map(|(_, space)| space)
    }

    pub fn head(&self, space: SpaceId, writer: WriterId) -> u64 {
        self.space(space).map_or(0, |space| space.head(writer))
    }

    pub fn check(&self) -> Result<(), Malformed> {
        let sound = |(id, space): &(SpaceId, SpaceReport)| {
            *id == space.descriptor.id()
                && space.committed().count <= MAX_COUNT
                && space.voids.len() <= MAX_VOIDS
                && space.holdings.iter().all(|holding| holding.head <= MAX_COUNT)
        };
        let is_modest = self.wish.as_ref().is_none_or(|wish| (1..=MAX_VOTERS).contains(&wish.names.len()));
        if is_modest && self.spaces.len() <= MAX_SPACES && self.spaces.iter().all(sound) {
            Ok(())
        } else {
            Err("a report is out of range".into())
        }
    }
}

/// The digests of some objects after one sequence of operations.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digests {
    pub sequence: u64,
    /// By a hash of the object's identity and of its type's shape. Programs with different
    /// versions of a type thus have nothing to compare. The upper half is blind to the order of items.
    pub states: BTreeMap<u64, u64>,
    /// Those whose states have been through serialization.
    pub decoded: BTreeSet<u64>,
    /// By a hash of the type's name. They show a field that a program has added where `Default` does
    /// not, as inside a `Vec`.
    pub layouts: BTreeMap<u64, LayoutSummary>,
}
