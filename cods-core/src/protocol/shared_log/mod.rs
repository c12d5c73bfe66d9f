//! Members that share one ordered log, and never talk to each other.
//!
//! Every member reads the same entries and makes the same of them: which writers are members, and
//! which operations count and in which order. That order is the commit order, so no member is
//! special. Appends may be lost, repeated or reordered; a writer repeats whatever it has not read
//! back, and readers ignore what does not follow on.

mod appender;
mod clocks;
mod confirmed;
mod corrections;
mod enrolment;
mod entries;
mod eras;
mod notices;
mod reader;
mod snapshotter;

use std::collections::BTreeSet;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use self::appender::{Appender, Flights};
use self::clocks::Clocks;
use self::confirmed::{confirmed_to, has_all};
use self::corrections::Corrections;
use self::enrolment::{Enrolment, Turn};
use self::entries::{Entries, News};
use self::eras::Eras;
use self::notices::Notices;
use self::reader::LogReader;
use self::snapshotter::Snapshotter;
use super::{Bounds, Input, Marks, Members, Output, Protocol, Spread};
use crate::error::{Error, Result};
use crate::format::Malformed;
use crate::format::checksum::checked;
use crate::format::report::Report;
use crate::id::WriterId;
use crate::ledger::Ledger;
use crate::ledger::compare::{is_agreed, is_sealed};
use crate::ledger::reports::Reports;
use crate::ledger::stream::Stream;
use crate::operation::order::Order;
use crate::replica::{self, Replica};
use crate::status::{ProblemKind, Status};

/// Operations delivered or replayed between two reviews, whatever the clock does.
const WORK_PER_REVIEW: u64 = 4096;

#[derive(Default)]
pub(crate) struct SharedLog {
    reader: LogReader,
    entries: Entries,
    enrolment: Enrolment,
    /// As read from the log, this node's own too.
    reports: Reports,
    flights: Flights,
    notices: Notices,
    corrections: Corrections,
    eras: Eras,
    clocks: Clocks,
    snapshotter: Snapshotter,
    /// What the servers refuse, and whether that blocks this node.
    refusal: Option<(String, bool)>,
    /// The work at the last review.
    reviewed: u64,
    join_patience: Duration,
}

/// A node that has more than it can apply stops reading; the log keeps the rest for it.
fn is_full(replica: &Replica) -> bool {
    replica.channels().iter().any(|channel| replica.is_full(channel))
}

/// Reading. An error stops the node.
impl SharedLog {
    /// The `outdated` members are known to have format 1.
    pub fn new(join_patience: Duration, snapshot_bytes: u64, outdated: BTreeSet<WriterId>) -> Self {
        Self {
            join_patience,
            entries: Entries::new(outdated),
            snapshotter: Snapshotter::new(snapshot_bytes),
            ..Self::default()
        }
    }

    fn position(&self, replica: &Replica) -> u64 {
        self.enrolment.ledger(replica).read_position().position
    }

    /// Why entries do not get to the log, or back.
    fn hindrance(&self) -> Option<&str> {
        let blocking = self.refusal.as_ref().filter(|(_, is_blocking)| *is_blocking);
        self.reader.obstacle().or(blocking.map(|(reason, _)| reason.as_str()))
    }

    fn take_bounds(&mut self, replica: &mut Replica, bounds: Bounds, out: &mut Vec<Output>) -> Result<()> {
        if ![0, bounds.id].contains(&self.enrolment.ledger(replica).charter().id) {
            return Err(Error::refused(
                "this node's data is of another group than the stream: the stream has been created anew, or is another deployment's; \
                 restore the stream, or wipe this node",
            ));
        }
        replica.membership_mut().finish_resuming();
        // No snapshot is made until this node's operations are in the log, and then it needs room too.
        replica.limit_unconfirmed(usize::try_from(bounds.room / 2).unwrap_or(usize::MAX));
        if !self.enrolment.has_shadow() && !replica.is_member() {
            self.start_shadow(replica, bounds.id, out);
        }
        self.reader.connect(bounds, self.position(replica), replica.now())
    }

    fn disconnect(&mut self, replica: &mut Replica, reason: &str) {
        self.reader.disconnect(reason);
        replica.membership_mut().finish_resuming();
    }

    fn start_shadow(&mut self, replica: &mut Replica, id: u64, out: &mut Vec<Output>) {
        self.enrolment.start_shadow(replica, id);
        self.reports = Reports::default();
        self.reader.fetch(replica.now(), out);
    }

    fn take_entry(
        &mut self,
        replica: &mut Replica,
        position: u64,
        bytes: &[u8],
        out: &mut Vec<Output>,
    ) -> Result<()> {
        let (hash, is_reading) = (xxh3_64(bytes), self.enrolment.has_shadow() || replica.is_member());
        let read = self.enrolment.ledger(replica).read_position();
        if is_full(replica) || !is_reading || !self.reader.accept(read, (position, hash), replica.now())? {
            return Ok(());
        }
        self.reader.note_size(position, bytes.len());
        let limits = replica.limits().clone();
        let news = self.entries.apply(self.enrolment.ledger_mut(replica), bytes, &limits);
        // Skipping an entry that another program version understands would fork this node.
        news.and_then(|news| self.take_news(replica, news)).map_err(|cause| {
            Error::network(format!(
                "entry {position} of the stream cannot be read: {cause}; only members may write to it"
            ))
        })?;
        self.enrolment.ledger_mut(replica).advance(position, hash);
        self.follow_roster(replica, out);
        Ok(())
    }

    fn take_news(&mut self, replica: &mut Replica, news: News) -> Result<(), Malformed> {
        if let News::Correction(snapshot) = &news {
            self.eras.learn(snapshot);
        }
        match (news, self.enrolment.shadow_mut()) {
            (News::Operations(space), None) => replica.pump(space),
            (News::Report(report), _) => self.take_report(replica, report),
            (News::Shapes(_, shapes), Some(shadow)) => shadow.learn_shapes(&shapes),
            (News::Shapes(sender, shapes), None) => self.notices.take_shapes(replica, sender, shapes),
            (News::Digests(sender, space, digests), _) => replica.compare_digests(
                space,
                sender,
                self.enrolment.ledger(replica).roster().name_of(sender),
                digests,
            ),
            (News::Correction(snapshot), Some(shadow)) => corrections::take_into_shadow(shadow, *snapshot)?,
            (News::Correction(snapshot), None) => {
                if !self.corrections.take(replica, *snapshot)? {
                    self.notices.repeat_report();
                }
            }
            (News::Clock(sender, notice), _) => {
                self.clocks.note(replica, self.enrolment.ledger(replica).roster(), sender, &notice)
            }
            (News::Question(sender, question), _) if sender == replica.me() => {
                self.notices.note_answer(question)
            }
            (News::Nothing | News::Operations(_) | News::Question(..), _) => {}
        }
        Ok(())
    }

    fn take_report(&mut self, replica: &mut Replica, report: Report) {
        match self.enrolment.shadow_mut() {
            // A joining node runs what it has read as soon as it is a member.
            Some(shadow) => shadow.change_channels(|channel, _| {
                report
                    .space(channel.id())
                    .inspect(|space| channel.change_voids(|voids| voids.learn(&space.voids)));
            }),
            None => self.corrections.note_report(replica, &report),
        }
        if report.deaf_to.contains(&replica.me()) {
            self.notices.repeat_report();
        }
        let has_stances = report.spaces.iter().any(|(_, space)| !space.voids.is_empty());
        self.reports.learn(report);
        // A snapshot that is made after this entry must have what it says.
        if has_stances && !self.enrolment.has_shadow() {
            self.review_voids(replica);
        }
    }

    fn take_snapshot(
        &mut self,
        replica: &mut Replica,
        snapshot: Option<&[u8]>,
        out: &mut Vec<Output>,
    ) -> Result<()> {
        if !self.reader.end_fetch() {
            return Ok(());
        }
        let (position, id) = (self.position(replica), self.enrolment.ledger(replica).charter().id);
        let ledger = snapshot.map(|bytes| checked(bytes).and_then(Ledger::from_snapshot)).transpose();
        let ledger =
            ledger.map_err(|cause| Error::network(format!("the group's snapshot is damaged: {cause}")))?;
        let ledger =
            ledger.filter(|ledger| ledger.charter().id == id && ledger.read_position().position > position);
        self.reader.note_snapshot(ledger.is_some(), position, replica.now())?;
        if let Some(ledger) = ledger {
            self.eras.learn(&ledger);
            self.reports = Reports::default();
            if let Some(shadow) = self.enrolment.shadow_mut() {
                *shadow = ledger;
            } else {
                tracing::info!(
                    node = replica.name(),
                    position = ledger.read_position().position,
                    "skipping to a snapshot"
                );
                self.notices.repeat_report();
                replica.skip_to(ledger).map_err(Error::refused)?;
            }
        }
        if self.follow_roster(replica, out) != Some(Turn::Evicted) {
            self.reader.read(self.position(replica), replica.now(), out);
        }
        Ok(())
    }

    fn follow_roster(&mut self, replica: &mut Replica, out: &mut Vec<Output>) -> Option<Turn> {
        let ledger = self.enrolment.ledger(replica);
        let announced = self.enrolment.is_admitted().then(|| ledger.shapes().clone());
        let turn = self.enrolment.follow_roster(replica)?;
        match turn {
            Turn::Admitted => {
                self.notices.start_over(announced.unwrap_or_default());
                (self.flights, self.corrections) = Default::default();
            }
            Turn::Evicted => self.start_shadow(replica, replica.ledger().charter().id, out),
        }
        Some(turn)
    }
}

/// Polls.
impl SharedLog {
    fn review_voids(&mut self, replica: &mut Replica) {
        let me = replica.me();
        self.reports.forget_closed(replica.roster());
        if replica.roster().is_live(me) {
            replica.review_voids(self.reports.iter().filter(|report| report.writer != me));
        }
    }

    /// Makes operations stable, and trims.
    fn review(&mut self, replica: &mut Replica) {
        self.review_voids(replica);
        // This node's own floor counts only once it is in the log, where joining nodes read it.
        let reports =
            self.reports.unanimous(replica.roster(), &[]).filter(|_| replica.roster().is_live(replica.me()));
        let (lineage, scale) = (replica.membership().identity().lineage.clone(), replica.limits().scale);
        replica.change_shared_channels(|channel, roster| {
            match (channel.order(), reports.as_deref()) {
                (Order::Commit, _) => channel.trim_committed(u64::MAX, 0),
                (Order::Local | Order::Arrival, _) => channel.trim_shared(&[], Stream::committed),
                (order, Some(reports))
                    if is_agreed(channel, reports) && is_sealed(channel, roster, reports) =>
                {
                    // Whoever joins next starts from the log, and must find there all that is stable.
                    let needs_state = order == Order::Corrected && channel.streams().kept_bytes() > 0;
                    if !needs_state || self.eras.require(channel.id(), (channel.era(), roster.dead_ends())) {
                        channel.stabilise(roster, reports, confirmed_to(channel, &lineage));
                    }
                    channel.trim_shared(reports, Stream::committed);
                    channel.retire_closed(roster, reports, scale);
                }
                _ => {}
            }
            if !channel.order().has_stability() {
                channel.retire_closed(roster, &[], scale);
            }
        });
        self.reviewed = replica.work();
    }

    fn append(&mut self, replica: &mut Replica, is_due: bool, log: &mut Appender<'_>) {
        if !replica.roster().is_live(replica.me()) {
            return self.enrolment.succeed(replica, (&mut self.notices, &mut self.flights), log);
        }
        self.notices.append_shapes(replica, replica.me(), log);
        if !self.snapshotter.needs_room(replica, log.bounds) {
            self.flights.append(replica, replica.me(), log);
        }
        self.enrolment.append_evictions(replica, log);
        self.notices.append_question(replica, log);
        if is_due {
            self.notices.append_report(replica, &self.reports, log);
            self.corrections.append(replica, (&self.reports, &self.eras), log);
            self.notices.append_digests(replica, log);
            self.clocks.append(replica, log);
        }
    }
}

impl Protocol for SharedLog {
    fn receive(&mut self, replica: &mut Replica, input: Input<'_>, out: &mut Vec<Output>) {
        let mut result = Ok(());
        match input {
            Input::Bounds(bounds) => result = self.take_bounds(replica, bounds, out),
            Input::Entry(position, bytes) => result = self.take_entry(replica, position, bytes, out),
            Input::Fetched(snapshot) => result = self.take_snapshot(replica, snapshot, out),
            Input::Unreachable(reason) => self.disconnect(replica, reason),
            Input::Unfetched(reason) => {
                self.reader.end_fetch();
                self.disconnect(replica, reason);
            }
            Input::SnapshotStored(is_stored) => self.snapshotter.end_upload(is_stored, replica.now()),
            Input::Refusal(refusal) => {
                self.refusal = refusal.map(|refusal| (refusal.reason.into(), refusal.is_blocking))
            }
            Input::Up(_) | Input::Down(_) | Input::Frame(..) | Input::Receiving(_) | Input::Dialled(..) => {}
        }
        result.unwrap_or_else(|error| replica.stop(error));
    }

    fn poll(&mut self, replica: &mut Replica, has_ticked: bool, out: &mut Vec<Output>) {
        if replica.is_joining()
            && replica.now() >= self.reader.stalled_since().saturating_add(self.join_patience)
        {
            let cause = self.hindrance().unwrap_or("its entry did not come back from the stream");
            return replica.stop(Error::timed_out(format!("the group to let this node in: {cause}")));
        }
        self.reader.watch(self.position(replica), (replica.now(), has_ticked), is_full(replica), out);
        let Some(bounds) = self.reader.bounds() else { return };
        if self.enrolment.has_shadow() {
            return self.enrolment.join(replica, &mut Appender { bounds, out });
        }
        let is_due = has_ticked || replica.work().wrapping_sub(self.reviewed) >= WORK_PER_REVIEW;
        if is_due {
            self.review(replica);
        }
        if bounds.is_backed_up || bounds.is_sending {
            self.flights.postpone(replica.now());
        }
        if !bounds.is_backed_up {
            self.append(replica, is_due, &mut Appender { bounds, out });
        }
        if has_ticked {
            self.snapshotter.tend(replica, bounds, &mut self.eras, out);
        }
    }

    fn evict(&mut self, members: &[WriterId]) {
        self.enrolment.evict(members);
    }

    fn ask(&mut self, question: u64) {
        self.notices.ask(question);
    }

    fn owes_snapshot(&self, replica: &Replica) -> bool {
        let is_refused = self.refusal.as_ref().is_some_and(|(_, is_blocking)| *is_blocking);
        self.snapshotter.is_owed(replica, self.reader.recent_bounds(replica.now()).filter(|_| !is_refused))
    }

    fn withdraw(&self, _: &Replica, out: &mut Vec<Output>) {
        out.extend(self.enrolment.withdraw());
    }

    fn spread(&self, replica: &Replica, marks: &Marks) -> Spread {
        let is_safe = has_all(replica.ledger(), marks);
        Spread {
            copies: if is_safe { usize::MAX } else { 0 },
            others: replica.others().count().max(1),
            is_safe,
            is_moving: !is_safe && self.reader.bounds().is_some(),
            may_move: !is_safe && self.hindrance().is_none(),
        }
    }

    fn is_caught_up(&self, _: &Replica, question: u64, members: Members) -> bool {
        self.notices.is_answered(question) || members == Members::Reachable && self.hindrance().is_some()
    }

    fn obstacle(&self, _: &Replica) -> Option<String> {
        self.hindrance().map(String::from)
    }

    fn reports(&self) -> &Reports {
        &self.reports
    }

    fn activity(&self) -> u64 {
        self.reader.entries()
    }

    fn describe(&self, replica: &Replica, status: &mut Status) {
        status.connections = usize::from(self.reader.bounds().is_some());
        replica::status::name_laggards(status, replica, &self.reports, |channel| {
            channel.order().has_stability()
        });
        self.reader
            .obstacle()
            .or(self.refusal.as_ref().map(|(reason, _)| reason.as_str()))
            .inspect(|reason| status.add_problem(ProblemKind::ServerUnreachable, reason.to_string()));
        self.clocks.describe(replica, status);
        for member in replica.others().filter(|member| self.entries.is_outdated(*member)) {
            let name = replica.roster().name_of(member);
            let message = format!(
                "`{name}` has format 1, and stops at the first entry of this node's: upgrade it; nothing is lost meanwhile"
            );
            status.add_problem(ProblemKind::Refused, message);
        }
        self.notices
            .conflict()
            .inspect(|reason| status.add_problem(ProblemKind::Refused, reason.to_string()));
    }
}
