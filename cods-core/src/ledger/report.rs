//! What a member says that it has. A member with a store says only what is on its disk.

use serde::{Deserialize, Serialize};

use super::Ledger;
use super::channel::Channel;
use super::commits::{Point, Run};
use super::voids::{MAX_VOIDS, Stances};
use crate::id::{SpaceId, Timestamp, WriterId};
use crate::limits::MAX_SPACES;
use crate::plan::{Descriptor, Era, Order};
use crate::wire::{MAX_COUNT, Malformed};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub writer: WriterId,
    pub head: u64,
    /// How many operations up to the head it can still send.
    pub kept: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SpaceReport {
    pub descriptor: Descriptor,
    /// Its later operations will have higher timestamps.
    pub clock: Timestamp,
    /// It has every operation up to here, and will admit no writer that could add one.
    pub floor: Timestamp,
    /// The version vector, sorted by writer.
    pub holdings: Vec<Holding>,
    /// The end of its commit order, and how many commits up to there it can still send.
    pub commits: Option<(Point, u64)>,
    pub era: Option<Era>,
    pub voids: Stances,
}

impl SpaceReport {
    #[inline]
    pub fn head(&self, writer: WriterId) -> u64 {
        self.holdings
            .binary_search_by_key(&writer, |holding| holding.writer)
            .map_or(0, |index| self.holdings[index].head)
    }

    pub fn committed(&self) -> Point {
        self.commits.map(|(end, _)| end).unwrap_or_default()
    }

    /// Whether it has trimmed something that the channel lacks.
    pub fn has_outrun(&self, channel: Option<&Channel>) -> bool {
        let commits = channel.map_or(0, |channel| channel.commits.count());
        self.commits.is_some_and(|(end, kept)| end.count.saturating_sub(kept) > commits)
            || self.holdings.iter().any(|holding| {
                holding.head.saturating_sub(holding.kept)
                    > channel.map_or(0, |channel| channel.head(holding.writer))
            })
    }

    /// Whether its member could take over the channel and lose nothing that it cannot add again.
    pub fn could_adopt(&self, channel: Option<&Channel>) -> bool {
        !self.has_outrun(channel)
            && self.committed().count <= channel.map_or(0, |channel| channel.commits.count())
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
}

impl Report {
    #[inline]
    pub fn space(&self, id: SpaceId) -> Option<&SpaceReport> {
        self.spaces.iter().find(|(other, _)| *other == id).map(|(_, space)| space)
    }

    #[inline]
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
        if self.spaces.len() <= MAX_SPACES && self.spaces.iter().all(sound) {
            Ok(())
        } else {
            Err("a report is out of range".into())
        }
    }
}

impl Channel {
    /// Whether `theirs` has all of this channel that cannot be delivered to it again.
    pub fn could_adopt(&self, theirs: Option<&Self>) -> bool {
        self.report(0).could_adopt(theirs)
            && theirs.is_none_or(|theirs| {
                theirs.descriptor == self.descriptor && !theirs.commits.terms.forks_from(&self.commits.terms)
            })
    }

    /// Another member's channel, with what this one has in addition.
    pub fn merged_into(&self, mut theirs: Self) -> Option<Self> {
        if !self.is_shared() || !self.could_adopt(Some(&theirs)) {
            return None;
        }
        for operation in self.kept_after(|stream| theirs.head(stream.writer)) {
            theirs.deliver(operation);
        }
        for stream in self.streams.iter().filter(|_| self.descriptor.order != Order::Commit) {
            let known = theirs.stream(stream.writer).map_or(0, |theirs| theirs.committed);
            let run = Run { writer: stream.writer, operations: stream.committed.saturating_sub(known) };
            theirs.commit(run, WriterId::default(), false);
        }
        // This node's promises stand.
        theirs.change_voids(|voids| {
            let known = std::mem::replace(voids, self.voids.stances().clone().into());
            voids.learn(known.stances());
        });
        theirs.promise(self.promised);
        theirs.inherited.clone_from(&self.inherited);
        Some(theirs)
    }

    pub fn report(&self, roster: u64) -> SpaceReport {
        let holding = |stream: &super::stream::Stream| Holding {
            writer: stream.writer,
            head: stream.head,
            kept: stream.head - stream.trimmed(),
        };
        let mut holdings: Vec<_> = self.streams.iter().map(holding).collect();
        holdings.sort_unstable_by_key(|holding| holding.writer);
        let end = self.commits.terms.end();
        SpaceReport {
            descriptor: self.descriptor.clone(),
            clock: self.clock,
            floor: if self.floor.0 == roster { self.floor.1 } else { Timestamp(0) },
            holdings,
            commits: (end.count > 0).then(|| (end, end.count - self.commits.trimmed())),
            era: Some(self.era).filter(|era| *era != Era::default()),
            voids: self.voids.stances().clone(),
        }
    }
}

impl Ledger {
    /// Whether this has every operation and every commit that the reporter had.
    pub fn covers(&self, report: &Report) -> bool {
        report.spaces.iter().all(|(id, space)| {
            self.find(*id).map(|index| &self.channels[index]).is_some_and(|channel| {
                space.committed().count <= channel.commits.count()
                    && space.holdings.iter().all(|holding| holding.head <= channel.head(holding.writer))
            })
        })
    }

    /// Brings `last` up to date for the channels that `include` picks. Returns whether it changed.
    pub fn renew_report(
        &self,
        last: &mut Report,
        writer: WriterId,
        deaf_to: Vec<WriterId>,
        include: impl Fn(&Channel) -> bool,
    ) -> bool {
        let roster = self.roster.digest();
        let spaces = self
            .channels
            .iter()
            .filter(|channel| include(channel))
            .map(|channel| (channel.id, channel.report(roster)));
        let report = Report { writer, round: last.round, roster, deaf_to, spaces: spaces.collect() };
        let changed = report != *last;
        *last = Report { round: last.round + u64::from(changed), ..report };
        changed
    }
}
