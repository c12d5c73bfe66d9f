//! A ledger as bytes: the form of snapshots, and of checkpoints on disk.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::channel::Channel;
use super::commits::Commits;
use super::events::Event;
use super::feed::Feed;
use super::roster::Roster;
use super::voids::Stances;
use super::{Charter, Ledger, Shapes};
use crate::id::{Timestamp, WriterId};
use crate::operation::{Action, Target};
use crate::plan::{Descriptor, Era, Order};
use crate::wire::list::OpList;
use crate::wire::{self, FORMAT, MAX_COUNT, Malformed};

/// A ledger of format 1 starts with the group's id, which is never zero.
const PREFIX: [u8; 2] = [0, FORMAT];

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredStream {
    pub writer: WriterId,
    pub trimmed: u64,
    pub latest: Timestamp,
    pub committed: u64,
    pub symbols: Vec<Option<Action>>,
    pub kept: OpList,
}

/// An event, whose operation is the next in a list.
#[derive(Serialize, Deserialize)]
pub(crate) enum StoredEvent {
    Delivered,
    Committed,
    Stable(Timestamp),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredChannel<'a> {
    pub descriptor: Descriptor,
    pub streams: Vec<StoredStream>,
    pub clock: Timestamp,
    pub commits: Commits,
    pub reissued: BTreeMap<WriterId, u64>,
    pub promised: Timestamp,
    pub stable: Timestamp,
    pub era: Era,
    pub voids: Stances,
    #[serde(borrow, with = "serde_bytes")]
    pub image: Option<Cow<'a, [u8]>>,
    /// What has happened since the image.
    pub events: Vec<StoredEvent>,
    pub event_operations: OpList,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredLedger<'a> {
    pub charter: Cow<'a, Charter>,
    pub roster: Cow<'a, Roster>,
    pub shapes: Cow<'a, Shapes>,
    pub feed: Cow<'a, Feed>,
    #[serde(borrow)]
    pub channels: Vec<StoredChannel<'a>>,
}

impl Channel {
    /// `image` is that of a live machine; without it the channel's own is used.
    pub fn store(&self, image: Option<Vec<u8>>) -> StoredChannel<'_> {
        let undurable: Vec<_> = self.undurable.iter().cloned().map(Event::Committed).collect();
        let mut event_operations = Vec::new();
        let all =
            self.handled.iter().flat_map(|handled| &handled.queue).chain(&self.inbox.queue).chain(&undurable);
        let events = all.map(|event| {
            let (stored, operation) = match event {
                Event::Delivered(operation) => (StoredEvent::Delivered, Some(operation)),
                Event::Committed(operation) => (StoredEvent::Committed, Some(operation)),
                Event::Stable(timestamp) => (StoredEvent::Stable(*timestamp), None),
            };
            event_operations.extend(operation.cloned());
            stored
        });
        let streams = self.streams.iter().map(|stream| StoredStream {
            writer: stream.writer,
            trimmed: stream.trimmed(),
            latest: stream.latest,
            committed: stream.committed,
            symbols: stream.symbols.iter().map(|target| Some(target.as_ref()?.action.clone())).collect(),
            kept: stream.after(0).cloned().collect(),
        });
        StoredChannel {
            descriptor: self.descriptor.clone(),
            streams: streams.collect(),
            clock: self.clock,
            commits: self.commits.clone(),
            reissued: self.reissued.clone(),
            promised: self.promised,
            stable: self.stable,
            era: self.era,
            voids: self.voids.stances().clone(),
            image: image.map(Cow::Owned).or(self.image.as_deref().map(Cow::Borrowed)),
            events: events.collect(),
            event_operations: OpList(event_operations),
        }
    }

    fn restore(&mut self, stored: StoredChannel<'_>) -> Result<(), Malformed> {
        let inconsistent = || Malformed::from("a space's streams are inconsistent");
        for StoredStream { writer, trimmed, latest, committed, symbols, kept: OpList(kept) } in stored.streams
        {
            let index = self.stream_index(writer);
            let stream = &mut self.streams[index];
            if stream.head > 0 || trimmed > MAX_COUNT {
                return Err(inconsistent());
            }
            (stream.head, stream.latest, stream.committed) = (trimmed, latest, committed);
            stream.symbols = symbols.into_iter().map(|action| action.map(Target::new)).collect();
            for (offset, operation) in kept.into_iter().enumerate() {
                let follows = offset == 0 || operation.timestamp() > stream.latest;
                if operation.writer() != writer || operation.place().seq != stream.head + 1 || !follows {
                    return Err(inconsistent());
                }
                self.kept_bytes += operation.weight();
                stream.keep(operation);
            }
            if committed > stream.head
                || stream.latest > stored.clock
                || self.descriptor.order == Order::Commit && committed < trimmed
            {
                return Err(inconsistent());
            }
            if trimmed < stream.head {
                self.note_growth(index);
            }
        }
        if !is_sound(&stored.commits, self) || stored.clock.0 > MAX_COUNT {
            return Err(inconsistent());
        }
        let mut operations = stored.event_operations.0.into_iter();
        for event in stored.events {
            self.inbox.push(match event {
                StoredEvent::Delivered => Event::Delivered(operations.next().ok_or_else(inconsistent)?),
                StoredEvent::Committed => Event::Committed(operations.next().ok_or_else(inconsistent)?),
                StoredEvent::Stable(timestamp) => Event::Stable(timestamp),
            });
        }
        (self.restored_events, self.voids) = (self.inbox.queue.len(), stored.voids.into());
        (self.clock, self.promised, self.stable, self.era) =
            (stored.clock, stored.promised, stored.stable, stored.era);
        (self.commits, self.reissued, self.image) =
            (stored.commits, stored.reissued, stored.image.map(Cow::into_owned));
        Ok(())
    }
}

/// Whether the kept runs end at the count, and are exactly the kept, committed operations.
fn is_sound(commits: &Commits, channel: &Channel) -> bool {
    let mut per_writer = BTreeMap::<WriterId, u64>::new();
    let mut count = commits.count();
    for (run, end) in commits.kept.iter().rev() {
        if *end != count || run.operations == 0 || run.operations > count {
            return false;
        }
        count -= run.operations;
        *per_writer.entry(run.writer).or_default() += run.operations;
    }
    let matches = |(writer, operations): (WriterId, u64)| {
        channel
            .stream(writer)
            .is_some_and(|stream| stream.committed.checked_sub(stream.trimmed()) == Some(operations))
    };
    commits.terms.is_ascending() && commits.count() <= MAX_COUNT && per_writer.into_iter().all(matches)
}

impl Ledger {
    pub fn store(&self, channels: Vec<StoredChannel<'_>>, feed: &Feed, out: &mut Vec<u8>) {
        let stored = StoredLedger {
            charter: Cow::Borrowed(&self.charter),
            roster: Cow::Borrowed(&self.roster),
            shapes: Cow::Borrowed(&self.shapes),
            feed: Cow::Borrowed(feed),
            channels,
        };
        wire::put(out, &(PREFIX, stored));
    }

    pub fn restore(bytes: &[u8]) -> Result<Self, Malformed> {
        Self::from_stored(match bytes {
            [0, FORMAT, stored @ ..] => wire::from_bytes(stored)?,
            [0, format, ..] => {
                return Err(Malformed(format!(
                    "it has format {format}, and this program reads {FORMAT}: upgrade it"
                )));
            }
            _ => crate::format1::upgrade::snapshot(bytes)?,
        })
    }

    /// Replaces a space by one that [`Channel::store`] gave.
    pub fn replace_channel(&mut self, space: usize, bytes: &[u8]) -> Result<(), Malformed> {
        self.channels[space] = Channel::new(self.channels[space].descriptor.clone(), self.journalled);
        self.channels[space].restore(wire::from_bytes(bytes)?)
    }

    pub fn from_stored(stored: StoredLedger<'_>) -> Result<Self, Malformed> {
        stored.roster.check()?;
        let mut ledger = Self {
            charter: stored.charter.into_owned(),
            roster: stored.roster.into_owned(),
            shapes: stored.shapes.into_owned(),
            feed: stored.feed.into_owned(),
            ..Self::default()
        };
        for channel in stored.channels {
            let known = ledger.channels.len();
            if ledger.open(&channel.descriptor)? != known || ledger.feed.position > MAX_COUNT {
                return Err("a space is listed twice, or a position is out of range".into());
            }
            ledger.channels[known].restore(channel)?;
        }
        Ok(ledger)
    }
}
