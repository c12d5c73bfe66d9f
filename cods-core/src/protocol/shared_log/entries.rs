//! What an entry of the shared log does to a ledger. That depends on the entries before it and on
//! nothing else, so all readers agree.

use std::collections::BTreeSet;

use crate::format::entry::{ClockNotice, Entry};
use crate::format::frame::{self, Frame, FrameType};
use crate::format::group::Member;
use crate::format::report::{Digests, Report};
use crate::format::run::{self, Arrival, SpaceRef};
use crate::format::shapes::Shapes;
use crate::format::{self, Malformed, commits::CommitRun, v1};
use crate::id::{SpaceId, WriterId};
use crate::ledger::Ledger;
use crate::ledger::inbox::Absent;
use crate::ledger::roster::Roster;
use crate::limits::{Limits, RETIRED_AT_ONCE};

/// What an entry means to the node that reads it, beyond what it has done to the ledger.
pub(super) enum News {
    Nothing,
    /// This space has new events.
    Operations(usize),
    Report(Report),
    Shapes(WriterId, Shapes),
    Digests(WriterId, SpaceId, Digests),
    Correction(Box<Ledger>),
    Question(WriterId, u64),
    Clock(WriterId, ClockNotice),
}

#[derive(Default)]
pub(super) struct Entries {
    /// The members that have written format 1.
    outdated: BTreeSet<WriterId>,
    /// The entry being read is of format 1.
    is_format_1: bool,
    /// A roster's digest, and what format 1 had for it.
    digests: (u64, u64),
    /// Kept to save an allocation for each entry.
    arrivals: Vec<Arrival>,
}

impl Entries {
    pub fn new(outdated: BTreeSet<WriterId>) -> Self {
        Self { outdated, ..Self::default() }
    }

    pub fn is_outdated(&self, member: WriterId) -> bool {
        self.outdated.contains(&member)
    }

    pub fn apply(&mut self, ledger: &mut Ledger, bytes: &[u8], limits: &Limits) -> Result<News, Malformed> {
        self.apply_any(ledger, bytes, limits, true)
    }

    fn apply_any(
        &mut self,
        ledger: &mut Ledger,
        bytes: &[u8],
        limits: &Limits,
        is_whole: bool,
    ) -> Result<News, Malformed> {
        self.is_format_1 = bytes.first().is_some_and(|head| head >> 4 == 1);
        if !self.is_format_1 {
            return self.apply_frame(ledger, &frame::open(bytes)?, limits, is_whole);
        }
        // Only a run becomes several frames, all for one space.
        let mut news = News::Nothing;
        for bytes in v1::upgrade::entry(frame::checked(bytes)?.1)? {
            let frame = frame::open(&bytes)?;
            match self.apply_frame(ledger, &frame, limits, is_whole)? {
                News::Nothing => {}
                more => news = more,
            }
            self.outdated.insert(frame.sender);
        }
        self.outdated.retain(|member| ledger.roster().is_live(*member));
        Ok(news)
    }

    fn apply_frame(
        &mut self,
        ledger: &mut Ledger,
        frame: &Frame<'_>,
        limits: &Limits,
        is_whole: bool,
    ) -> Result<News, Malformed> {
        let (sender, is_member) = (frame.sender, ledger.roster().is_live(frame.sender));
        let entry = match frame.frame_type {
            FrameType::Message => format::from_bytes(frame.body)?,
            FrameType::Run(flags) if is_member => return self.apply_run(ledger, frame, flags, limits),
            FrameType::Run(_) => return Ok(News::Nothing),
        };
        match entry {
            Entry::Join { log: Some(id), .. } if id != ledger.charter().id => Ok(News::Nothing),
            Entry::Join { member, replaces_namesakes, abandoned, .. } => {
                ledger.roster_mut().bar(&abandoned);
                apply_join(ledger, sender, member, replaces_namesakes)?;
                // The digests in format 1 cover every record.
                ledger.roster_mut().retire(if self.is_format_1 {
                    usize::MAX
                } else {
                    limits.scale.threshold(RETIRED_AT_ONCE)
                });
                Ok(News::Nothing)
            }
            _ if !is_member => Ok(News::Nothing),
            Entry::Close(writers) => {
                ledger.roster_mut().close(writers);
                Ok(News::Nothing)
            }
            Entry::Report(mut report) if report.writer == sender => {
                if self.is_format_1 && report.roster == self.digest_of_format_1(ledger.roster()) {
                    report.roster = ledger.roster().digest();
                }
                apply_report(ledger, &report).map(|()| News::Report(report))
            }
            Entry::Report(_) => Err("a member reports for another".into()),
            Entry::Shapes(shapes) => Ok(News::Shapes(sender, shapes)),
            Entry::Digests(space, digests) => Ok(News::Digests(sender, space, digests)),
            Entry::Correction(snapshot) => Ok(News::Correction(Ledger::from_snapshot(snapshot)?.into())),
            Entry::Question(question) => Ok(News::Question(sender, question)),
            Entry::Clock(notice) => Ok(News::Clock(sender, notice)),
            Entry::Piece { .. } if !is_whole => Err("a piece holds pieces".into()),
            Entry::Piece { message, index, is_last, bytes } => {
                match ledger.add_piece(sender, (message, index, is_last), bytes) {
                    Some(whole) => self.apply_any(ledger, &whole, limits, false),
                    None => Ok(News::Nothing),
                }
            }
        }
    }

    fn digest_of_format_1(&mut self, roster: &Roster) -> u64 {
        if self.digests.0 != roster.digest() {
            self.digests = (roster.digest(), roster.digest_of_format_1());
        }
        self.digests.1
    }

    /// Commits the run if it follows on from what the log has of its writer.
    fn apply_run(
        &mut self,
        ledger: &mut Ledger,
        frame: &Frame<'_>,
        flags: u8,
        limits: &Limits,
    ) -> Result<News, Malformed> {
        let SpaceRef::Described(descriptor) = run::decode(frame, flags, &mut self.arrivals)? else {
            return Err("a run does not name its space".into());
        };
        let space = ledger.open(&descriptor)?;
        let (channel, writer) = (ledger.channel_mut(space), frame.sender);
        let committed = channel.streams().committed(writer);
        let Some((first, last)) = self
            .arrivals
            .first()
            .zip(self.arrivals.last())
            .map(|(first, last)| (first.place, last.place.seq))
        else {
            return Ok(News::Nothing);
        };
        // A retried append can land after a later one. The later is dropped, and its writer repeats it.
        if first.writer != writer || first.seq > committed + 1 || last <= committed {
            return Ok(News::Nothing);
        }
        channel.receive(&mut self.arrivals, limits, &mut Absent)?;
        match channel.commit(CommitRun { writer, operations: last - committed }, WriterId::default()) {
            true => Ok(News::Operations(space)),
            false => Err("a run lacks its causes".into()),
        }
    }
}

fn apply_report(ledger: &mut Ledger, report: &Report) -> Result<(), Malformed> {
    report.check()?;
    for (_, reported) in &report.spaces {
        let space = ledger.open(&reported.descriptor)?;
        ledger.channel_mut(space).recall_retired(reported);
        if report.roster == ledger.roster().digest() {
            ledger.channel_mut(space).promise(reported.floor);
        }
    }
    Ok(())
}

fn apply_join(
    ledger: &mut Ledger,
    writer: WriterId,
    member: Member,
    replaces_namesakes: bool,
) -> Result<(), Malformed> {
    member.check()?;
    let (is_timely, roster) = (ledger.is_timely(&member.born), ledger.roster_mut());
    match member.parent {
        _ if roster.knows(writer) => {}
        Some(parent) => {
            let is_current = roster.is_live(parent) && is_timely;
            // A node that returns from a backup leaves its last run behind, under the same name.
            let namesakes = roster.named(&member.name).map(|(id, _)| id).filter(|_| !is_current);
            roster.close(namesakes.chain([parent]).collect::<Vec<_>>());
            roster.merge([(writer, if is_current { member } else { member.closed() })]);
        }
        None if replaces_namesakes => roster.replace_by(writer, member),
        None => roster.merge([(writer, member)]),
    }
    Ok(())
}
