//! What a group replicates, whatever the criteria and the types: its members, and for each space
//! the streams of operations. Nothing here runs users' code, so a node can keep, relay and store
//! what it cannot interpret.

pub(crate) mod channel;
pub(crate) mod commits;
mod committing;
mod early;
pub(crate) mod events;
pub(crate) mod feed;
pub(crate) mod report;
pub(crate) mod roster;
pub(crate) mod stability;
pub(crate) mod stored;
pub(crate) mod stream;
pub(crate) mod voids;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::channel::Channel;
use self::feed::Feed;
use self::roster::Roster;
use crate::id::{SpaceId, Timestamp};
use crate::limits::{MAX_NAME, MAX_SPACES};
use crate::object::kind::Shape;
use crate::plan::Descriptor;
use crate::wire::Malformed;

/// Object types that a group keeps track of.
const MAX_SHAPES: usize = 4096;

/// What is fixed when a group is founded.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Charter {
    /// Random, so that separately founded groups differ. Zero until the node has a group.
    pub id: u64,
    pub name: String,
    /// The name of the member that commits, or `None` if a hub does.
    pub primary: Option<String>,
}

/// For each object type, the first shape heard of with the highest version.
pub(crate) type Shapes = BTreeMap<Arc<str>, Shape>;

#[derive(Debug, Default)]
pub(crate) struct Ledger {
    pub charter: Charter,
    pub roster: Roster,
    pub shapes: Shapes,
    /// Indexes are stable while a node runs.
    pub channels: Vec<Channel>,
    pub feed: Feed,
    /// Changes are noted for the store.
    pub journalled: bool,
    /// Grows whenever the shapes do.
    pub shapes_version: u64,
}

impl Ledger {
    #[inline]
    pub fn find(&self, id: SpaceId) -> Option<usize> {
        self.channels.iter().position(|channel| channel.id == id)
    }

    /// The index of a space's channel, which is made if it is new.
    pub fn open(&mut self, descriptor: &Descriptor) -> Result<usize, Malformed> {
        match self.find(descriptor.id()) {
            Some(index) if self.channels[index].descriptor == *descriptor => Ok(index),
            Some(index) => Err(Malformed(format!(
                "the spaces {:?} and {descriptor:?} cannot be told apart: rename one criterion",
                self.channels[index].descriptor
            ))),
            None if self.channels.len() >= MAX_SPACES => {
                Err(Malformed(format!("a group has at most {MAX_SPACES} spaces")))
            }
            None if descriptor.name.len() > MAX_NAME => Err("a criterion's name is too long".into()),
            None => {
                self.channels.push(Channel::new(descriptor.clone(), self.journalled));
                Ok(self.channels.len() - 1)
            }
        }
    }

    pub fn start_journal(&mut self) {
        self.journalled = true;
        self.channels.iter_mut().for_each(|channel| channel.unsaved = Some(Default::default()));
    }

    pub fn learn_shape(&mut self, name: &Arc<str>, shape: &Shape) {
        let is_news = self
            .shapes
            .get(name)
            .map_or(self.shapes.len() < MAX_SHAPES, |known| known.version < shape.version);
        if is_news {
            self.shapes.insert(name.clone(), shape.clone());
            self.shapes_version += 1;
        }
    }

    /// The clocks that a new writer starts from.
    pub fn clocks(&self) -> Vec<(SpaceId, Timestamp)> {
        let timed = self.channels.iter().filter(|channel| channel.descriptor.order.has_stability());
        timed.map(|channel| (channel.id, channel.clock)).collect()
    }

    /// Whether a writer that starts from these clocks stays above all that may be stable anywhere.
    pub fn is_timely(&self, born: &[(SpaceId, Timestamp)]) -> bool {
        self.channels.iter().all(|channel| {
            born.iter().find(|(space, _)| *space == channel.id).map_or(Timestamp(0), |(_, clock)| *clock)
                >= channel.promised
        })
    }
}
