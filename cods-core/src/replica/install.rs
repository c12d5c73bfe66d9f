//! Making snapshots, and taking one over without losing what it lacks.

use std::collections::BTreeMap;

use super::{Phase, Replica};
use crate::id::{SpaceId, WriterId};
use crate::ledger::Ledger;
use crate::ledger::channel::{Changes, Channel};
use crate::ledger::events::Absent;
use crate::ledger::feed::Feed;
use crate::operation::Draft;
use crate::plan::{Delivery, Order};
use crate::record::Record;

/// What a snapshot holds.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Scope {
    /// For this node's store.
    Everything,
    /// For a node that starts from it.
    Shared,
    /// For a member, which has its own place in the feed. The feed's unfinished messages may be
    /// earlier such snapshots, and would make each larger than the last.
    Space(SpaceId),
}

impl Replica {
    /// Appends a snapshot.
    pub fn snapshot(&mut self, scope: Scope, out: &mut Vec<u8>) -> Result<(), String> {
        let include = |channel: &Channel| match scope {
            Scope::Everything => true,
            Scope::Shared => channel.is_shared(),
            Scope::Space(id) => channel.is_shared() && channel.id == id,
        };
        let mut channels = Vec::new();
        for (space, channel) in
            self.ledger.channels.iter().enumerate().filter(|(_, channel)| include(channel))
        {
            let machine = self.machines.get_mut(space).and_then(Option::as_mut);
            channels.push(channel.store(machine.map_or(Ok(None), |machine| machine.image(channel))?));
        }
        let feed = &self.ledger.feed;
        let place = Feed { partials: BTreeMap::new(), ..*feed };
        self.ledger.store(channels, if matches!(scope, Scope::Space(_)) { &place } else { feed }, out);
        Ok(())
    }

    /// The first space in which this node has something that the ledger lacks and that cannot be
    /// added again.
    fn irreplaceable(&self, other: &Ledger) -> Option<&str> {
        let lost =
            |ours: &&Channel| !ours.could_adopt(other.find(ours.id).map(|index| &other.channels[index]));
        self.ledger
            .channels
            .iter()
            .filter(|channel| channel.is_shared())
            .find(lost)
            .map(|channel| channel.descriptor.name.as_str())
    }

    /// Takes over one space from a member that is ahead, and delivers again what that one lacks.
    /// Returns false, and changes nothing, if this node has trimmed some of that.
    pub fn absorb(&mut self, theirs: Channel) -> bool {
        let Ok(space) = self.ledger.open(&theirs.descriptor) else { return false };
        let Some(merged) = self.ledger.channels[space].merged_into(theirs) else { return false };
        self.swap_channel(space, merged);
        self.finish_install();
        true
    }

    /// Becomes the member `writer` of the ledger. Operations of this node's that the ledger lacks
    /// are issued again, which is right only if the ledger is sealed.
    pub fn adopt(&mut self, mut theirs: Ledger, writer: WriterId) -> Result<(), String> {
        if let Some(space) = self.irreplaceable(&theirs) {
            return Err(format!(
                "in the space `{space}` this node has settled operations that the group lacks"
            ));
        }
        let mut arrived: Vec<Option<Channel>> = Vec::new();
        for channel in theirs.channels.drain(..).filter(Channel::is_shared) {
            let space = self.ledger.open(&channel.descriptor).map_err(|cause| cause.0)?;
            arrived.resize_with(self.ledger.channels.len(), || None);
            arrived[space] = Some(channel);
        }
        arrived.resize_with(self.ledger.channels.len(), || None);
        // What the ledger has of earlier ids may be with its sender alone, which can be evicted too.
        let is_unsettled = |id: &WriterId| {
            let mut streams = arrived.iter().flatten().filter_map(|channel| channel.stream(*id));
            streams.any(|stream| stream.trimmed() < stream.head)
        };
        let kept = self.identity.lineage.iter().copied().filter(is_unsettled).chain([writer]).collect();
        let lineage = std::mem::replace(&mut self.identity.lineage, kept);
        self.me = writer;
        self.identity.generation = theirs.roster.get(writer).map_or(0, |member| member.generation);
        (self.identity.was_primary, self.identity.attempts, self.identity.newcomers) = Default::default();
        self.machines.iter_mut().flatten().for_each(|machine| machine.log.me = writer);
        theirs.shapes.iter().for_each(|(name, shape)| self.ledger.learn_shape(name, shape));
        (self.ledger.charter, self.ledger.roster, self.ledger.feed) =
            (theirs.charter, theirs.roster, theirs.feed);

        for (space, channel) in arrived.into_iter().enumerate() {
            let ours = &self.ledger.channels[space];
            if !ours.is_shared() {
                continue;
            }
            let mut channel = channel.unwrap_or_else(|| Channel::new(ours.descriptor.clone(), false));
            let own = ours.kept_after(|stream| {
                if lineage.contains(&stream.writer) { channel.head(stream.writer) } else { stream.head }
            });
            // What this node has from other members may be a cause of what it issues again.
            let roster = &self.ledger.roster;
            let causes = ours.kept_after(|stream| {
                if roster.is_live(stream.writer) { channel.head(stream.writer) } else { stream.head }
            });
            causes.into_iter().for_each(|operation| channel.deliver(operation));
            let machine = self.machines.get_mut(space).and_then(Option::as_mut);
            if channel.descriptor.order == Order::Corrected {
                channel.sort_arrivals();
            }
            channel.inherit();
            let delivery = self.names_causes.then_some(Delivery::Fifo);
            let recorder = machine.as_ref().and_then(|machine| machine.log.recorder.as_ref());
            recorder.iter().for_each(|recorder| recorder.note(Record::Admitted));
            let mut moved = BTreeMap::new();
            for operation in own.iter().filter(|operation| !channel.has(operation.id())).collect::<Vec<_>>() {
                let again = channel.stamp(writer, Draft::again(operation), delivery);
                moved.insert(operation.place(), again.place());
                channel.issue(again, &mut Absent);
                recorder.iter().for_each(|recorder| recorder.note(Record::Reissued(operation.id())));
            }
            machine
                .into_iter()
                .for_each(|machine| machine.log.tickets.relocate(|place| moved.get(&place).copied()));
            self.swap_channel(space, channel);
        }
        self.phase = Phase::Member;
        self.finish_install();
        Ok(())
    }

    /// Skips ahead to a later snapshot of the hub's log, as the same writer.
    pub fn skip_to(&mut self, mut theirs: Ledger) -> Result<(), String> {
        if let Some(space) = self.irreplaceable(&theirs) {
            return Err(format!(
                "the hub's snapshot of the space `{space}` lacks operations that this node has read there"
            ));
        }
        theirs.shapes.iter().for_each(|(name, shape)| self.ledger.learn_shape(name, shape));
        for channel in theirs.channels.drain(..) {
            if !self.catch_up_in_own_era(&channel) {
                self.absorb(channel);
            }
        }
        (self.ledger.roster, self.ledger.feed) = (theirs.roster, theirs.feed);
        self.needs_checkpoint = true;
        Ok(())
    }

    /// Takes only the operations of a channel in a lower era. From its state this node would start
    /// eras that it has started before, and one era would name two orders.
    fn catch_up_in_own_era(&mut self, theirs: &Channel) -> bool {
        let Some(space) = self.ledger.find(theirs.id) else { return false };
        let ours = &mut self.ledger.channels[space];
        if ours.era <= theirs.era || !theirs.could_adopt(Some(ours)) {
            return false;
        }
        let taken = std::mem::replace(ours, Channel::new(theirs.descriptor.clone(), false));
        *ours = theirs.merged_into(taken).expect("it lacks only what can be delivered again");
        self.follow_voids(space);
        true
    }

    fn swap_channel(&mut self, space: usize, mut channel: Channel) {
        // The checkpoint that follows can fail, on a state of another space.
        let replacement = || Some(crate::wire::to_bytes(&channel.store(None)));
        channel.unsaved =
            self.ledger.journalled.then(|| Changes { replacement: replacement(), ..Changes::default() });
        channel.progress = self.ledger.channels[space].progress + 1;
        if let Some(Some(machine)) = self.machines.get_mut(space) {
            machine.log.set_shapes(&self.stored_shapes, &self.ledger.shapes);
            machine.load(&mut channel);
            machine.pump(&mut channel);
        }
        self.ledger.channels[space] = channel;
    }

    fn finish_install(&mut self) {
        self.needs_checkpoint = true;
        self.installs += 1;
        self.pump_all();
    }
}
