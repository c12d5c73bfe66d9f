//! What an entry of the hub's log means. Whether it counts depends on the entries before it and on
//! nothing else, so all readers agree.

use serde::{Deserialize, Serialize};

use super::Hub;
use crate::error::Error;
use crate::id::{SpaceId, WriterId};
use crate::ledger::commits::Run;
use crate::ledger::events::Absent;
use crate::ledger::feed::Partial;
use crate::ledger::report::Report;
use crate::ledger::roster::Member;
use crate::ledger::{Ledger, Shapes};
use crate::limits::Limits;
use crate::log::Digests;
use crate::replica::{Phase, Replica};
use crate::wire::frame::{self, Frame, Kind};
use crate::wire::run::{self, Arrival, SpaceRef};
use crate::wire::{self, Malformed};

/// The largest message that is put together from pieces.
pub(super) const MAX_MESSAGE: usize = 1 << 30;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message<'a> {
    /// The sender becomes a member. With a parent it is that writer's next run.
    Join {
        member: Member,
        replaces_namesakes: bool,
        abandoned: Vec<WriterId>,
    },
    Close(Vec<WriterId>),
    Report(Report),
    Shapes(Shapes),
    Digests(SpaceId, Digests),
    /// A snapshot of one space, for members in a lower era.
    Correction(#[serde(with = "serde_bytes")] &'a [u8]),
    /// Part of a frame that is too large for one entry.
    Piece {
        message: u64,
        index: u64,
        is_last: bool,
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
    /// When its sender reads it back, it has read all that was in the log before it asked.
    Question(u64),
}

impl Hub {
    pub(super) fn interpret(
        &mut self,
        replica: &mut Replica,
        bytes: &[u8],
        is_whole: bool,
    ) -> Result<(), Malformed> {
        if bytes.first().is_some_and(|head| head >> 4 == 1) {
            let frames = crate::format1::upgrade::entry(frame::checked(bytes)?.1)?;
            frames.iter().try_for_each(|frame| self.interpret(replica, frame, is_whole))?;
            let sender = frames.first().and_then(|frame| Some(frame::open(frame).ok()?.sender));
            let roster = &self.shadow.as_ref().map_or(&replica.ledger, |shadow| &shadow.ledger).roster;
            self.outdated.extend(sender);
            self.outdated.retain(|member| roster.is_live(*member));
            return Ok(());
        }
        let frame = frame::open(bytes)?;
        let ledger = self.shadow.as_mut().map_or(&mut replica.ledger, |shadow| &mut shadow.ledger);
        let is_member = ledger.roster.is_live(frame.sender);
        let message = match frame.kind {
            Kind::Message => wire::from_bytes(frame.body)?,
            Kind::Run(_) if !is_member => return Ok(()),
            Kind::Run(flags) => {
                let space = take_run(ledger, &frame, flags, &mut self.arrivals, &replica.limits)?;
                space.filter(|_| self.shadow.is_none()).into_iter().for_each(|space| replica.pump(space));
                return Ok(());
            }
        };
        match message {
            Message::Join { member, replaces_namesakes, abandoned } => {
                ledger.roster.bar(&abandoned);
                take_join(ledger, frame.sender, member, replaces_namesakes)?
            }
            _ if !is_member => {}
            Message::Close(writers) => ledger.roster.close(writers),
            Message::Report(report) if report.writer == frame.sender => self.take_report(replica, report)?,
            Message::Report(_) => return Err("a member reports for another".into()),
            Message::Shapes(shapes) => self.take_shapes(replica, frame.sender, &shapes),
            Message::Digests(space, digests) => {
                let (member, space) = (ledger.roster.name_of(frame.sender), replica.ledger.find(space));
                let machine = space.and_then(|space| replica.machines.get_mut(space)?.as_mut());
                machine.into_iter().for_each(|machine| machine.log.compare_digests(&member, digests.clone()));
            }
            Message::Correction(snapshot) => self.take_correction(replica, Ledger::restore(snapshot)?)?,
            Message::Question(question) if frame.sender == replica.me => {
                self.answered = self.answered.max(question)
            }
            Message::Question(_) => {}
            Message::Piece { .. } if !is_whole => return Err("a piece holds pieces".into()),
            Message::Piece { message, index, is_last, bytes } => {
                if let Some(whole) = take_piece(ledger, frame.sender, (message, index, is_last), bytes) {
                    self.interpret(replica, &whole, false)?;
                }
            }
        }
        Ok(())
    }

    fn take_report(&mut self, replica: &mut Replica, report: Report) -> Result<(), Malformed> {
        report.check()?;
        let is_shadow = self.shadow.is_some();
        let ledger = self.shadow.as_mut().map_or(&mut replica.ledger, |shadow| &mut shadow.ledger);
        let is_current = report.roster == ledger.roster.digest();
        for (_, reported) in &report.spaces {
            let space = ledger.open(&reported.descriptor)?;
            let channel = &mut ledger.channels[space];
            if is_current {
                channel.promise(reported.floor);
            }
            // A joining node runs what it has read as soon as it is a member.
            if is_shadow {
                channel.change_voids(|voids| voids.learn(&reported.voids));
            }
            if !is_shadow && report.writer != replica.me && reported.era.unwrap_or_default() < channel.era {
                self.corrections.entry(space).or_default().wanted_since.get_or_insert(replica.now);
            }
        }
        if report.deaf_to.contains(&replica.me) {
            self.mine.spaces.clear();
        }
        let has_stances = report.spaces.iter().any(|(_, space)| !space.voids.is_empty());
        self.reports.learn(report);
        // A snapshot that is made after this entry must have what it says.
        if has_stances && !is_shadow {
            self.review_voids(replica);
        }
        Ok(())
    }

    /// Of two programs that differ, the one that comes later in the log gives way.
    fn take_shapes(&mut self, replica: &mut Replica, sender: WriterId, shapes: &Shapes) {
        let (known, new): (Shapes, Shapes) =
            shapes.clone().into_iter().partition(|(name, _)| self.announced.contains_key(name));
        if let Some(reason) = replica.shape_conflict(&new).filter(|_| self.shadow.is_none()) {
            return replica.stop(Error::refused(reason));
        }
        let ledger = self.shadow.as_mut().map_or(&mut replica.ledger, |shadow| &mut shadow.ledger);
        shapes.iter().for_each(|(name, shape)| ledger.learn_shape(name, shape));
        let member = ledger.roster.name_of(sender);
        if self.shadow.is_none() {
            self.conflict = replica
                .shape_conflict(&known)
                .map(|reason| format!("`{member}` differs: {reason}"))
                .or(self.conflict.take());
            self.announced.extend(shapes.clone());
        }
    }

    /// Acts on what the last entry has made of this node's membership.
    pub(super) fn follow_membership(&mut self, replica: &mut Replica) -> bool {
        if let Some(shadow) = self.shadow.take_if(|shadow| shadow.ledger.roster.is_live(shadow.writer)) {
            self.announced = shadow.ledger.shapes.clone();
            let adopted = replica
                .shape_conflict(&self.announced)
                .map_or_else(|| replica.adopt(shadow.ledger, shadow.writer), Err);
            match adopted {
                Ok(()) => tracing::info!(node = replica.identity.name, id = %replica.me, "joined the group"),
                Err(reason) => replica.stop(Error::refused(format!("cannot join: {reason}"))),
            }
            (self.flights, self.corrections, self.mine) = Default::default();
        } else if let Some(shadow) =
            self.shadow.as_mut().filter(|shadow| shadow.ledger.roster.is_closed(shadow.writer))
        {
            shadow.writer = replica.next_attempt();
        } else if replica.is_member() && replica.ledger.roster.is_closed(replica.me) {
            if replica.evictions.contains(&replica.me) {
                replica.stop(Error::Stopped);
            } else {
                replica.phase = Phase::Rejoining(
                    "it was evicted, replaced by a node of the same name, or started from an outdated state"
                        .into(),
                );
                return true;
            }
        }
        false
    }
}

/// Commits the run if it follows on from what the hub has of its writer. Returns its space.
fn take_run(
    ledger: &mut Ledger,
    frame: &Frame<'_>,
    flags: u8,
    arrivals: &mut Vec<Arrival>,
    limits: &Limits,
) -> Result<Option<usize>, Malformed> {
    let SpaceRef::Described(descriptor) = run::decode(frame, flags, arrivals)? else {
        return Err("a run does not name its space".into());
    };
    let space = ledger.open(&descriptor)?;
    let channel = &mut ledger.channels[space];
    let (writer, committed) =
        (frame.sender, channel.stream(frame.sender).map_or(0, |stream| stream.committed));
    let (Some(first), Some(last)) =
        (arrivals.first().map(|first| first.place), arrivals.last().map(|last| last.place.seq))
    else {
        return Ok(None);
    };
    // A retried append can land after a later one. The later is dropped, and its writer repeats it.
    if first.writer != writer || first.seq > committed + 1 || last <= committed {
        return Ok(None);
    }
    channel.receive(arrivals, limits, &mut Absent)?;
    if channel.commit(Run { writer, operations: last - committed }, WriterId::default(), false) {
        Ok(Some(space))
    } else {
        Err("a run lacks its causes".into())
    }
}

fn take_join(
    ledger: &mut Ledger,
    writer: WriterId,
    member: Member,
    replaces_namesakes: bool,
) -> Result<(), Malformed> {
    member.check()?;
    match member.parent {
        _ if ledger.roster.get(writer).is_some() => {}
        Some(parent) => {
            let is_current = ledger.roster.is_live(parent) && ledger.is_timely(&member.born);
            // A node that returns from a backup leaves its last run behind, under the same name.
            let namesakes = ledger.roster.named(&member.name).map(|(id, _)| id).filter(|_| !is_current);
            ledger.roster.close(namesakes.chain([parent]).collect::<Vec<_>>());
            ledger.roster.merge([(writer, if is_current { member } else { member.closed() })]);
        }
        None if replaces_namesakes => ledger.roster.replace_by(writer, member),
        None => ledger.roster.merge([(writer, member)]),
    }
    Ok(())
}

fn take_piece(
    ledger: &mut Ledger,
    sender: WriterId,
    (message, index, is_last): (u64, u64, bool),
    bytes: &[u8],
) -> Option<Vec<u8>> {
    let partials = &mut ledger.feed.partials;
    let fresh = Partial { message, ..Partial::default() };
    let mut partial = partials.remove(&sender).filter(|partial| partial.message == message).unwrap_or(fresh);
    if index == partial.pieces && partial.bytes.len() + bytes.len() <= MAX_MESSAGE {
        partial.bytes.extend_from_slice(bytes);
        partial.pieces += 1;
        if is_last {
            return Some(partial.bytes);
        }
    }
    partials.insert(sender, partial);
    None
}
