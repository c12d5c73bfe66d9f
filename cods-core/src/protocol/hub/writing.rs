//! Appending to the hub, again and again until it has been read back.

use std::collections::VecDeque;
use std::time::Duration;

use super::entries::Message;
use super::{Hub, RETRY, confirmed_to};
use crate::id::{Timestamp, WriterId};
use crate::ledger::channel::Channel;
use crate::ledger::roster::Member;
use crate::protocol::{Marks, Output};
use crate::replica::{Phase, Replica};
use crate::wire::frame;
use crate::wire::run::{self, SpaceRef};

/// Appends of one stream that may be under way before small ones wait, and so grow into batches.
const SMALL_FLIGHTS: usize = 2;
/// A batch of this weight waits for nothing but the window.
const FULL_BATCH: u64 = 512 << 10;
const WINDOW_BYTES: u64 = 16 << 20;
/// What a piece's own framing takes.
pub(super) const PIECE_OVERHEAD: usize = 64;
/// The least time between two reports, for each eight members.
const REPORT_GAP: Duration = Duration::from_millis(40);
/// The least time between two digests, for each member.
const DIGEST_GAP: Duration = Duration::from_secs(1);

/// One stream's operations on their way to the hub.
#[derive(Debug, Default)]
pub(super) struct Flight {
    /// The last operation of each append that has not been read back.
    ends: VecDeque<u64>,
    moved_at: Duration,
    /// The log's end when the appends became overdue. A node that is only slow to read must not
    /// repeat them, which would make every reader slower still.
    overdue_at: Option<u64>,
}

/// The operations that the hub is not known to have.
pub(super) fn unconfirmed(channels: &[Channel]) -> Marks {
    let streams = channels
        .iter()
        .filter(|channel| channel.is_shared())
        .flat_map(|channel| channel.streams.iter().map(|stream| (channel.id, stream)));
    streams
        .filter(|(_, stream)| stream.committed < stream.head)
        .map(|(space, stream)| (space, stream.last()))
        .collect()
}

/// Sets the time, and returns true, if the last attempt is old enough to repeat.
pub(super) fn is_due(last: &mut Option<Duration>, now: Duration) -> bool {
    let is_due = last.is_none_or(|at| now >= at + RETRY);
    *last = if is_due { Some(now) } else { *last };
    is_due
}

impl Hub {
    fn send_frame(&self, replica: &mut Replica, sender: WriterId, frame: Vec<u8>, out: &mut Vec<Output>) {
        let max_entry = self.reader.bounds().map_or(usize::MAX, |bounds| bounds.max_entry);
        if frame.len() <= max_entry {
            return out.push(Output::Append(frame));
        }
        let (message, pieces) =
            (replica.random.u64(..), frame.chunks(max_entry.saturating_sub(PIECE_OVERHEAD).max(1)));
        let count = pieces.len();
        for (index, bytes) in pieces.enumerate() {
            let piece = Message::Piece { message, index: index as u64, is_last: index + 1 == count, bytes };
            out.push(Output::Append(frame::message(sender, &piece)));
        }
    }

    pub(super) fn send(
        &self,
        replica: &mut Replica,
        sender: WriterId,
        message: &Message<'_>,
        out: &mut Vec<Output>,
    ) {
        self.send_frame(replica, sender, frame::message(sender, message), out);
    }

    fn send_join(&mut self, replica: &mut Replica, writer: WriterId, member: Member, out: &mut Vec<Output>) {
        if self.applied.is_none_or(|(last, at)| last != writer || replica.now >= at + RETRY) {
            self.applied = Some((writer, replica.now));
            self.send(
                replica,
                writer,
                &Message::Join {
                    member,
                    replaces_namesakes: replica.phase == Phase::Joining,
                    abandoned: replica.abandoned_attempts(),
                },
                out,
            );
        }
    }

    /// Joins once the shadow is near the end of the log, since a member holds stability back.
    pub(super) fn apply(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        let Some((shadow, bounds)) = self.shadow.as_ref().zip(self.reader.bounds()) else { return };
        if let Some(reason) = replica.shape_conflict(&shadow.ledger.shapes) {
            return replica.stop(crate::Error::refused(format!("cannot join: {reason}")));
        }
        // A returning node must have read that its old id is closed, or it would issue again what
        // can still arrive.
        let is_closed = replica.phase == Phase::Joining || shadow.ledger.roster.is_closed(replica.me);
        if shadow.ledger.feed.position >= bounds.last && is_closed {
            self.send_join(replica, shadow.writer, Member { born: Vec::new(), ..replica.member(None) }, out);
        }
    }

    pub(super) fn append(&mut self, replica: &mut Replica, is_due: bool, out: &mut Vec<Output>) {
        if !replica.ledger.roster.is_live(replica.me) {
            return self.succeed(replica, out);
        }
        self.announce_shapes(replica, out);
        self.append_operations(replica, replica.me, out);
        replica.evictions.retain(|member| replica.ledger.roster.is_live(*member));
        if !replica.evictions.is_empty() && self::is_due(&mut self.closed_at, replica.now) {
            self.send(replica, replica.me, &Message::Close(replica.evictions.clone()), out);
        }
        self.append_question(replica, out);
        if is_due {
            self.append_report(replica, out);
            self.append_corrections(replica, out);
            self.append_digests(replica, out);
        }
    }

    /// After a restart: hands in what earlier runs left, and then has each run follow the last.
    fn succeed(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        let (lineage, roster) = (&replica.identity.lineage, &replica.ledger.roster);
        let Some(index) = lineage
            .iter()
            .rposition(|writer| roster.get(*writer).is_some())
            .filter(|index| index + 1 < lineage.len())
        else {
            return;
        };
        let (parent, child) = (lineage[index], lineage[index + 1]);
        if roster.is_live(parent)
            && unconfirmed(&replica.ledger.channels).iter().any(|(_, last)| last.writer == parent)
        {
            return self.append_operations(replica, parent, out);
        }
        let timed = replica.ledger.channels.iter().filter(|channel| channel.descriptor.order.has_stability());
        let born: Vec<(_, Timestamp)> =
            timed.map(|channel| (channel.id, confirmed_to(channel, &lineage[index + 1..]))).collect();
        self.send_join(replica, child, Member { born, ..replica.member(Some(parent)) }, out);
    }

    fn append_operations(&mut self, replica: &mut Replica, writer: WriterId, out: &mut Vec<Output>) {
        let (mut frames, log_end) = (Vec::new(), self.reader.bounds().map_or(0, |bounds| bounds.last));
        for (space, channel) in
            replica.ledger.channels.iter().enumerate().filter(|(_, channel)| channel.is_shared())
        {
            let Some(stream) = channel.stream(writer).filter(|stream| stream.committed < stream.head) else {
                continue;
            };
            let flight = self.flights.entry((space, writer)).or_default();
            while flight.ends.pop_front_if(|end| *end <= stream.committed).is_some() {
                (flight.moved_at, flight.overdue_at) = (replica.now, None);
            }
            // A large append takes its time.
            let patience = RETRY
                * (1 + (stream.weight_between(stream.committed, flight.ends.front().copied().unwrap_or(0))
                    >> 22) as u32);
            let is_lost = replica.now >= flight.moved_at + patience
                && *flight.overdue_at.get_or_insert(log_end) <= replica.ledger.feed.position;
            if flight.ends.is_empty() || is_lost {
                *flight = Flight { moved_at: replica.now, ..Flight::default() };
            }
            loop {
                let sent = flight.ends.back().copied().unwrap_or(stream.committed);
                let may_wait = flight.ends.len() >= SMALL_FLIGHTS
                    && stream.weight_between(sent, stream.head) < FULL_BATCH;
                if may_wait || stream.weight_between(stream.committed, sent) >= WINDOW_BYTES {
                    break;
                }
                let space = SpaceRef::Described(&channel.descriptor);
                let Some((frame, last)) = run::encode(writer, space, stream.after(sent)) else { break };
                frames.push(frame);
                flight.ends.push_back(last);
            }
        }
        frames.into_iter().for_each(|frame| self.send_frame(replica, writer, frame, out));
    }

    fn append_question(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        let (question, (asked, at)) = (replica.question, &mut self.asked);
        if question > self.answered
            && (std::mem::replace(asked, question) != question) | is_due(at, replica.now)
        {
            self.send(replica, replica.me, &Message::Question(question), out);
        }
    }

    fn announce_shapes(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        let is_new = |(name, shape): &(&_, &crate::object::kind::Shape)| {
            self.announced.get(*name).is_none_or(|known| known.version < shape.version)
        };
        let new: crate::ledger::Shapes = replica
            .ledger
            .shapes
            .iter()
            .filter(is_new)
            .map(|(name, shape)| (name.clone(), shape.clone()))
            .collect();
        if new.is_empty() {
            self.announced_at = None;
        } else if is_due(&mut self.announced_at, replica.now) {
            self.send(replica, replica.me, &Message::Shapes(new), out);
        }
    }

    /// Only spaces in timestamp order, or with something to void, need reports. So others cost the same
    /// in a group of any size.
    fn append_report(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        let gap = REPORT_GAP * replica.ledger.roster.live().len().div_ceil(8) as u32;
        if replica.now < self.reported_at + gap {
            return;
        }
        let is_needed = |channel: &Channel| {
            channel.descriptor.order.has_stability() && !channel.streams.is_empty()
                || channel.is_shared() && !channel.voids().stances().is_empty()
        };
        let had_spaces = !self.mine.spaces.is_empty();
        // Reports are not in snapshots, so a node that has loaded one asks for them again.
        let unheard = replica
            .ledger
            .roster
            .live()
            .iter()
            .copied()
            .filter(|member| *member != replica.me && !self.reports.0.contains_key(member));
        let is_news = replica.ledger.renew_report(&mut self.mine, replica.me, unheard.collect(), is_needed);
        let is_lost = self.reports.0.get(&replica.me).is_none_or(|read| read.round < self.mine.round)
            && replica.now >= self.reported_at + RETRY;
        if (is_news || is_lost) && (had_spaces || !self.mine.spaces.is_empty()) {
            self.reported_at = replica.now;
            self.send(replica, replica.me, &Message::Report(self.mine.clone()), out);
        }
    }

    fn append_digests(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        let gap = DIGEST_GAP * replica.ledger.roster.live().len() as u32;
        for space in 0..replica.machines.len() {
            let Some((round, digests)) =
                replica.machines[space].as_ref().and_then(|machine| machine.log.digests())
            else {
                continue;
            };
            let last = self.digests_sent.entry(space).or_default();
            if last.0 != round && (last.0 == 0 || replica.now >= last.1 + gap) {
                *last = (round, replica.now);
                let message = Message::Digests(replica.ledger.channels[space].id, digests.clone());
                self.send(replica, replica.me, &message, out);
            }
        }
    }
}
