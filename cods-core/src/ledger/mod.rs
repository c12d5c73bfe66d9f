//! What a group replicates, whatever the criteria and the types: its members, and for each space
//! the streams of operations. Nothing here runs users' code, so a node can keep, relay and store
//! what it cannot interpret.

mod causes;
pub(crate) mod channel;
pub(crate) mod commit_order;
pub(crate) mod compare;
mod early;
pub(crate) mod inbox;
pub(crate) mod past;
pub(crate) mod reports;
pub(crate) mod roster;
pub(crate) mod stability;
pub(crate) mod stream;
pub(crate) mod streams;
mod unsaved;
pub(crate) mod voids;

use std::sync::Arc;

use self::channel::Channel;
use self::roster::Roster;
use crate::format::consensus::Council;
use crate::format::entry::MAX_PIECED_BYTES;
use crate::format::group::{Charter, Identity, Partial, ReadPosition};
use crate::format::record::{Delta, SpaceDelta};
use crate::format::report::Report;
use crate::format::shapes::{Shape, Shapes};
use crate::format::snapshot::{StoredChannel, StoredLedger};
use crate::format::{MAX_COUNT, Malformed};
use crate::id::{SpaceId, Timestamp, WriterId};
use crate::limits::{MAX_NAME, MAX_SPACES};
use crate::operation::order::{Descriptor, Order};

/// A space is known by the index of its channel, which is the same for as long as the node runs.
#[derive(Debug, Default)]
pub(crate) struct Ledger {
    charter: Charter,
    roster: Roster,
    shapes: Shapes,
    /// Grows whenever the shapes do.
    shapes_version: u64,
    channels: Vec<Channel>,
    read: ReadPosition,
    /// Changes are noted for the store.
    is_journalled: bool,
    /// The digests of the roster in the write under way, and on the disk.
    writing_roster: u64,
    saved_roster: u64,
}

impl Ledger {
    pub fn new(charter: Charter) -> Self {
        Self { charter, ..Self::default() }
    }

    pub fn charter(&self) -> &Charter {
        &self.charter
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn roster_mut(&mut self) -> &mut Roster {
        &mut self.roster
    }

    pub fn shapes(&self) -> &Shapes {
        &self.shapes
    }

    pub fn shapes_version(&self) -> u64 {
        self.shapes_version
    }

    pub fn channels(&self) -> &[Channel] {
        &self.channels
    }

    pub fn shared_channels(&self) -> impl Iterator<Item = &Channel> + Clone {
        self.channels.iter().filter(|channel| channel.is_shared())
    }

    pub fn channel_mut(&mut self, space: usize) -> &mut Channel {
        &mut self.channels[space]
    }

    pub fn change_channels(&mut self, mut change: impl FnMut(&mut Channel, &Roster)) {
        self.channels.iter_mut().for_each(|channel| change(channel, &self.roster));
    }

    pub fn find(&self, id: SpaceId) -> Option<usize> {
        self.channels.iter().position(|channel| channel.id() == id)
    }

    pub fn get(&self, id: SpaceId) -> Option<&Channel> {
        Some(&self.channels[self.find(id)?])
    }

    /// The index of a space's channel, which is made if it is new.
    pub fn open(&mut self, descriptor: &Descriptor) -> Result<usize, Malformed> {
        match self.find(descriptor.id()) {
            Some(index) if self.channels[index].descriptor() == descriptor => Ok(index),
            Some(index) => Err(Malformed(format!(
                "the spaces {:?} and {descriptor:?} cannot be told apart: rename one criterion",
                self.channels[index].descriptor()
            ))),
            None if self.channels.len() >= MAX_SPACES => {
                Err(Malformed(format!("a group has at most {MAX_SPACES} spaces")))
            }
            None if descriptor.name.len() > MAX_NAME => Err("a criterion's name is too long".into()),
            None => {
                let mut channel = Channel::new(descriptor.clone());
                if self.is_journalled {
                    channel.start_journal();
                }
                self.channels.push(channel);
                Ok(self.channels.len() - 1)
            }
        }
    }

    /// For a node that had no group.
    pub fn found(&mut self, id: u64, primary: String) {
        (self.charter.id, self.charter.primary) = (id, Some(primary));
    }

    /// Leaves it with no group.
    pub fn disband(&mut self) {
        (self.charter, self.roster) =
            (Charter { name: self.charter.name.clone(), ..Charter::default() }, Roster::default());
    }

    pub fn learn_council(&mut self, council: &Council) {
        if self.charter.council.as_ref().is_none_or(|known| known.version() < council.version()) {
            self.charter.council = Some(council.clone());
        }
    }

    /// Whether an eviction leaves this channel's streams whole, since voters may have counted on them.
    pub fn is_uncuttable(&self, channel: &Channel) -> bool {
        self.charter.council.is_some() && channel.order() == Order::Commit
    }

    pub fn learn_shape(&mut self, name: &Arc<str>, shape: &Shape) {
        self.shapes_version += u64::from(self.shapes.add(name, shape));
    }

    pub fn learn_shapes(&mut self, shapes: &Shapes) {
        shapes.iter().for_each(|(name, shape)| self.learn_shape(name, shape));
    }

    /// The clocks that a new writer starts from.
    pub fn clocks(&self) -> Vec<(SpaceId, Timestamp)> {
        let timed = self.channels.iter().filter(|channel| channel.order().has_stability());
        timed.map(|channel| (channel.id(), channel.clock())).collect()
    }

    /// Whether a writer that starts from these clocks stays above all that may be stable anywhere.
    pub fn is_timely(&self, born: &[(SpaceId, Timestamp)]) -> bool {
        self.channels.iter().all(|channel| {
            born.iter().find(|(space, _)| *space == channel.id()).map_or(Timestamp(0), |(_, clock)| *clock)
                >= channel.stability().promised()
        })
    }

    /// Whether this has every operation and every commit that the reporter had.
    pub fn covers(&self, report: &Report) -> bool {
        report
            .spaces
            .iter()
            .all(|(id, space)| self.get(*id).is_some_and(|ours| compare::covers(ours, &self.roster, space)))
    }

    pub fn has_commits_of(&self, report: &Report) -> bool {
        let count = |space| self.get(space).map_or(0, |channel| channel.commits().count());
        report.spaces.iter().all(|(id, space)| space.committed().count <= count(*id))
    }

    /// A report of the channels that `include` picks.
    pub fn report(
        &self,
        writer: WriterId,
        deaf_to: Vec<WriterId>,
        include: impl Fn(&Channel) -> bool,
    ) -> Report {
        let (roster, included) =
            (self.roster.digest(), self.channels.iter().filter(|channel| include(channel)));
        let spaces = included.map(|channel| (channel.id(), channel.report(roster))).collect();
        Report { writer, roster, deaf_to, spaces, ..Report::default() }
    }
}

/// Reading a shared log.
impl Ledger {
    pub fn read_position(&self) -> &ReadPosition {
        &self.read
    }

    /// Notes that an entry with this hash has been read.
    pub fn advance(&mut self, position: u64, hash: u64) {
        (self.read.position, self.read.last_entry) = (position, hash);
        self.read.partials.retain(|writer, _| self.roster.is_live(*writer));
    }

    /// Gives the whole frame once its last piece has come.
    pub fn add_piece(
        &mut self,
        sender: WriterId,
        (message, index, is_last): (u64, u64, bool),
        bytes: &[u8],
    ) -> Option<Vec<u8>> {
        let (partials, fresh) = (&mut self.read.partials, Partial { message, ..Partial::default() });
        let mut partial =
            partials.remove(&sender).filter(|partial| partial.message == message).unwrap_or(fresh);
        if index == partial.pieces && partial.bytes.len() + bytes.len() <= MAX_PIECED_BYTES {
            partial.bytes.extend_from_slice(bytes);
            partial.pieces += 1;
            if is_last {
                return Some(partial.bytes);
            }
        }
        partials.insert(sender, partial);
        None
    }
}

/// Going to and coming from a store or a snapshot.
impl Ledger {
    pub fn start_journal(&mut self) {
        self.is_journalled = true;
        self.channels.iter_mut().for_each(Channel::start_journal);
    }

    pub fn is_journalled(&self) -> bool {
        self.is_journalled
    }

    /// Whether a crash would leave the roster as it is.
    pub fn is_roster_saved(&self) -> bool {
        !self.is_journalled || self.saved_roster == self.roster.digest()
    }

    pub fn has_unsaved(&self) -> bool {
        self.channels.iter().any(Channel::has_unsaved)
    }

    /// Takes what has happened in the channels since the last write.
    pub fn begin_write(&mut self) -> Vec<(Descriptor, SpaceDelta)> {
        self.writing_roster = self.roster.digest();
        let delta =
            |channel: &mut Channel| channel.begin_write().map(|delta| (channel.descriptor().clone(), delta));
        self.channels.iter_mut().filter_map(delta).collect()
    }

    pub fn finish_write(&mut self) {
        self.saved_roster = self.writing_roster;
        self.channels.iter_mut().for_each(Channel::finish_write);
    }

    /// Does again what a record of the store says. Gives the identity, if that has changed.
    pub fn redo(&mut self, delta: Delta) -> Result<Option<Identity>, Malformed> {
        let mut identity = None;
        if let Some(charter) = delta.charter {
            self.charter = charter;
        }
        if let Some((node, roster, shapes)) = delta.group {
            (identity, self.roster, self.shapes) =
                (Some(node), Roster::restore(roster, self.roster.retired())?, shapes);
        }
        (self.read.position, self.read.last_entry) = delta.read;
        if let Some(partials) = delta.partials {
            self.read.partials = partials;
        }
        for (descriptor, delta) in delta.spaces {
            let space = self.open(&descriptor)?;
            self.channels[space].redo(delta)?;
        }
        Ok(identity)
    }

    /// Takes all but the channels from another ledger, and gives those.
    pub fn take_over_group(&mut self, theirs: Self) -> Vec<Channel> {
        self.learn_shapes(&theirs.shapes);
        let council = std::mem::replace(&mut self.charter, theirs.charter).council;
        council.iter().for_each(|council| self.learn_council(council));
        (self.roster, self.read) = (theirs.roster, theirs.read);
        theirs.channels
    }

    pub fn into_channels(self) -> Vec<Channel> {
        self.channels
    }

    pub fn stored(&self, channels: Vec<StoredChannel>) -> StoredLedger {
        let (charter, roster, shapes) = (self.charter.clone(), self.roster.stored(), self.shapes.clone());
        StoredLedger { charter, roster, shapes, read: self.read.clone(), channels }
    }

    pub fn from_snapshot(bytes: &[u8]) -> Result<Self, Malformed> {
        Self::restore(StoredLedger::read(bytes)?)
    }

    pub fn restore(stored: StoredLedger) -> Result<Self, Malformed> {
        stored.charter.council.iter().try_for_each(Council::check)?;
        let mut ledger = Self {
            roster: Roster::restore(stored.roster, &Default::default())?,
            shapes: stored.shapes,
            read: stored.read,
            ..Self::new(stored.charter)
        };
        for channel in stored.channels {
            let known = ledger.channels.len();
            if ledger.open(&channel.descriptor)? != known || ledger.read.position > MAX_COUNT {
                return Err("a space is listed twice, or a position is out of range".into());
            }
            ledger.channels[known] = Channel::restore(channel)?;
        }
        Ok(ledger)
    }
}

#[cfg(test)]
mod tests {
    use super::Ledger;
    use crate::format::checksum::checked;
    use crate::format::v1::upgrade_notice;

    #[test]
    fn a_reader_of_format_1_quotes_the_notice() {
        let refusal = checked(&upgrade_notice()).and_then(Ledger::from_snapshot).unwrap_err();
        assert!(refusal.0.contains("format 2: upgrade this program"), "{refusal}");
    }
}
