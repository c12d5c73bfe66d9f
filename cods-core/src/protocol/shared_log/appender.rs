//! Appending to the shared log: entries of any size, and operations again and again until they have
//! been read back.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::confirmed::RETRY;
use crate::format::entry::{Entry, PIECE_OVERHEAD};
use crate::format::frame;
use crate::format::run::{self, SpaceRef};
use crate::id::WriterId;
use crate::ledger::channel::Channel;
use crate::ledger::stream::Stream;
use crate::protocol::{Bounds, Output};
use crate::replica::Replica;

/// Appends of one stream that may be under way before small ones wait, and so grow into batches.
const SMALL_FLIGHTS: usize = 2;
/// A batch of this weight waits for nothing but the window.
const FULL_BATCH: u64 = 512 << 10;
const WINDOW_BYTES: u64 = 16 << 20;

/// The way to a log that is within reach.
pub(super) struct Appender<'a> {
    pub bounds: Bounds,
    pub out: &'a mut Vec<Output>,
}

impl Appender<'_> {
    /// Appends an entry of this node's.
    pub fn append(&mut self, replica: &mut Replica, entry: &Entry<'_>) {
        self.append_as(replica, replica.me(), entry);
    }

    pub fn append_as(&mut self, replica: &mut Replica, sender: WriterId, entry: &Entry<'_>) {
        self.append_frame(replica, sender, frame::message(sender, entry));
    }

    fn append_frame(&mut self, replica: &mut Replica, sender: WriterId, frame: Vec<u8>) {
        if frame.len() <= self.bounds.max_entry {
            return self.out.push(Output::Append(frame));
        }
        let (message, pieces) =
            (replica.random(), frame.chunks(self.bounds.max_entry.saturating_sub(PIECE_OVERHEAD).max(1)));
        let count = pieces.len();
        for (index, bytes) in pieces.enumerate() {
            let piece = Entry::Piece { message, index: index as u64, is_last: index + 1 == count, bytes };
            self.out.push(Output::Append(frame::message(sender, &piece)));
        }
    }
}

/// The operations on their way to the log, by space and writer.
#[derive(Debug, Default)]
pub(super) struct Flights(BTreeMap<(usize, WriterId), Flight>);

impl Flights {
    /// The appends have not been made yet, so the time until now does not count against them.
    pub fn postpone(&mut self, now: Duration) {
        self.0.values_mut().for_each(|flight| (flight.moved_at, flight.overdue_at) = (now, None));
    }

    /// Appends what the log lacks of a writer's operations, as far as the window allows.
    pub fn append(&mut self, replica: &mut Replica, writer: WriterId, log: &mut Appender<'_>) {
        let mut frames = Vec::new();
        for (space, channel) in
            replica.channels().iter().enumerate().filter(|(_, channel)| channel.is_shared())
        {
            if let Some(stream) = channel.streams().get(writer).filter(|stream| stream.uncommitted() > 0) {
                let flight = self.0.entry((space, writer)).or_default();
                flight.review(
                    stream,
                    replica.now(),
                    (replica.ledger().read_position().position, log.bounds.last),
                );
                frames.extend(std::iter::from_fn(|| flight.next(channel, stream)));
            }
        }
        frames.into_iter().for_each(|frame| log.append_frame(replica, writer, frame));
    }
}

#[derive(Debug, Default)]
struct Flight {
    /// The last operation of each append that has not been read back.
    ends: VecDeque<u64>,
    moved_at: Duration,
    /// The log's end when the appends became overdue. A node that is only slow to read must not
    /// repeat them, which would make every reader slower still.
    overdue_at: Option<u64>,
}

impl Flight {
    /// Drops the appends that have been read back, or all if they are lost.
    fn review(&mut self, stream: &Stream, now: Duration, (position, log_end): (u64, u64)) {
        while self.ends.pop_front_if(|end| *end <= stream.committed()).is_some() {
            (self.moved_at, self.overdue_at) = (now, None);
        }
        // A large append takes its time.
        let first = stream.weight_between(stream.committed(), self.ends.front().copied().unwrap_or(0));
        let is_lost = now >= self.moved_at + RETRY * (1 + (first >> 22) as u32)
            && *self.overdue_at.get_or_insert(log_end) <= position;
        if self.ends.is_empty() || is_lost {
            *self = Self { moved_at: now, ..Self::default() };
        }
    }

    fn next(&mut self, channel: &Channel, stream: &Stream) -> Option<Vec<u8>> {
        let sent = self.ends.back().copied().unwrap_or(stream.committed());
        let may_wait =
            self.ends.len() >= SMALL_FLIGHTS && stream.weight_between(sent, stream.head()) < FULL_BATCH;
        if may_wait || stream.weight_between(stream.committed(), sent) >= WINDOW_BYTES {
            return None;
        }
        let (frame, last) =
            run::encode(stream.writer(), SpaceRef::Described(channel.descriptor()), stream.after(sent))?;
        self.ends.push_back(last);
        Some(frame)
    }
}
