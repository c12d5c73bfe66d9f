//! Members that share one ordered log, the *hub*, and never talk to each other.
//!
//! Every member reads the same entries and makes the same of them: which writers are members, and
//! which operations count and in which order. That order is the commit order, so no member is
//! special. Appends may be lost, repeated or reordered; a writer repeats whatever it has not read
//! back, and readers ignore what does not follow on.

mod archive;
mod corrections;
mod entries;
mod eras;
mod reading;
mod writing;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use self::archive::Archivist;
use self::corrections::Correction;
pub(crate) use self::entries::Message;
use self::eras::Eras;
use self::reading::Reader;
use self::writing::Flight;
use super::{Input, Marks, Output, Protocol, Spread};
use crate::id::{Timestamp, WriterId};
use crate::ledger::channel::Channel;
use crate::ledger::report::Report;
use crate::ledger::stability::{Reports, is_sealed};
use crate::ledger::{Ledger, Shapes};
use crate::members::Members;
use crate::plan::Order;
use crate::replica::{Phase, Replica};
use crate::status::{ProblemKind, Status};
use crate::wire::run::Arrival;

/// What has not been read back after this long is appended again.
const RETRY: Duration = Duration::from_secs(1);
/// Operations delivered or replayed between two reviews, whatever the clock does.
const WORK_PER_REVIEW: u64 = 4096;

/// A ledger built from the hub alone, which this node takes over once it reads its own joining.
struct Shadow {
    ledger: Ledger,
    writer: WriterId,
}

#[derive(Default)]
pub(crate) struct Hub {
    reader: Reader,
    archivist: Archivist,
    shadow: Option<Shadow>,
    /// As read from the hub, this node's own too.
    reports: Reports,
    mine: Report,
    reported_at: Duration,
    reviewed: u64,
    flights: BTreeMap<(usize, WriterId), Flight>,
    corrections: BTreeMap<usize, Correction>,
    eras: Eras,
    /// The writer whose joining was last appended, and when.
    applied: Option<(WriterId, Duration)>,
    closed_at: Option<Duration>,
    /// The shapes that the hub is known to carry, and when this node last added to them.
    announced: Shapes,
    announced_at: Option<Duration>,
    digests_sent: BTreeMap<usize, (u64, Duration)>,
    /// Why the last member with another `Default` was found to differ.
    conflict: Option<String>,
    /// The members that have written format 1.
    outdated: BTreeSet<WriterId>,
    /// The last question appended, and when; and the last one read back.
    asked: (u64, Option<Duration>),
    answered: u64,
    arrivals: Vec<Arrival>,
    join_patience: Duration,
}

impl Hub {
    pub fn new(join_patience: Duration, archive_bytes: u64) -> Self {
        Self { join_patience, archivist: Archivist::new(archive_bytes), ..Self::default() }
    }

    /// The ledger that entries go into.
    fn ledger<'a>(&'a self, replica: &'a Replica) -> &'a Ledger {
        self.shadow.as_ref().map_or(&replica.ledger, |shadow| &shadow.ledger)
    }

    fn review_voids(&mut self, replica: &mut Replica) {
        let me = replica.me;
        self.reports.0.retain(|member, _| replica.ledger.roster.is_live(*member));
        if replica.ledger.roster.is_live(me) {
            replica.review_voids(self.reports.0.values().filter(|report| report.writer != me));
        }
    }

    fn review(&mut self, replica: &mut Replica) {
        self.review_voids(replica);
        let roster = &replica.ledger.roster;
        // This node's own floor counts only once it is in the hub, where joining nodes read it.
        let reports = self.reports.unanimous(roster, &[]).filter(|_| roster.is_live(replica.me));
        for channel in replica.ledger.channels.iter_mut().filter(|channel| channel.is_shared()) {
            match (channel.descriptor.order, reports.as_deref()) {
                (Order::Commit, _) => channel.trim_committed(u64::MAX, 0),
                (Order::Local | Order::Arrival, _) => channel.trim_shared(&[], |stream| stream.committed),
                (_, Some(reports)) if channel.is_agreed(reports) && is_sealed(channel, roster, reports) => {
                    // Whoever joins next starts from the hub, and must find there all that is stable.
                    let needs_state = channel.descriptor.order == Order::Corrected && channel.kept_bytes > 0;
                    if !needs_state || self.eras.require(channel.id, (channel.era, roster.dead_ends())) {
                        channel.stabilise(roster, reports, confirmed_to(channel, &replica.identity.lineage));
                    }
                    channel.trim_shared(reports, |stream| stream.committed);
                }
                _ => {}
            }
            channel.retire_closed(roster);
        }
        replica.pump_all();
        self.reviewed = replica.work();
    }
}

/// The time up to which the hub has all operations of these writers.
fn confirmed_to(channel: &Channel, writers: &[WriterId]) -> Timestamp {
    let firsts = writers
        .iter()
        .filter_map(|writer| channel.stream(*writer))
        .filter_map(|stream| stream.after(stream.committed).next());
    firsts.map(|first| first.timestamp().earlier_by(1)).min().unwrap_or(channel.clock)
}

/// Whether the hub has these operations.
fn has_all(ledger: &Ledger, marks: &Marks) -> bool {
    marks.iter().all(|(space, last)| {
        let stream = ledger.find(*space).and_then(|space| ledger.channels[space].stream(last.writer));
        stream.is_some_and(|stream| stream.committed >= last.seq)
    })
}

impl Protocol for Hub {
    fn receive(&mut self, replica: &mut Replica, input: Input<'_>, out: &mut Vec<Output>) {
        match input {
            Input::Bounds(bounds) => self.take_bounds(replica, bounds, out),
            Input::Unreachable(reason) => self.lose_hub(replica, reason),
            Input::Entry(position, bytes) => self.take_entry(replica, position, bytes, out),
            Input::Fetched(snapshot) => self.take_snapshot(replica, snapshot, out),
            Input::Unfetched(reason) => self.lose_snapshot(replica, reason),
            Input::Archived => self.archivist.finish(replica.now),
            Input::Up(_) | Input::Down(_) | Input::Frame(..) | Input::Dialled(..) => {}
        }
    }

    fn poll(&mut self, replica: &mut Replica, ticked: bool, out: &mut Vec<Output>) {
        self.watch(replica, ticked, out);
        if self.reader.bounds().is_none() || matches!(replica.phase, Phase::Stopped(_)) {
            return;
        }
        if self.shadow.is_some() {
            return self.apply(replica, out);
        }
        let is_due = ticked || replica.work().wrapping_sub(self.reviewed) >= WORK_PER_REVIEW;
        if is_due {
            self.review(replica);
        }
        self.append(replica, is_due, out);
        if ticked {
            self.archivist.tend(replica, self.reader.bounds(), &mut self.eras, out);
        }
    }

    fn withdraw(&self, _: &Replica, out: &mut Vec<Output>) {
        let close =
            |(writer, _)| Output::Append(crate::wire::frame::message(writer, &Message::Close(vec![writer])));
        out.extend(self.applied.map(close));
    }

    fn spread(&self, replica: &Replica, marks: &Marks) -> Spread {
        let others = replica.others().count();
        let is_safe = has_all(&replica.ledger, marks);
        Spread {
            copies: if is_safe { usize::MAX } else { 0 },
            others: others.max(1),
            is_safe,
            is_moving: !is_safe && self.reader.bounds().is_some(),
            may_move: !is_safe && self.reader.unreachable.is_none(),
        }
    }

    fn is_caught_up(&self, _: &Replica, question: u64, members: Members) -> bool {
        self.answered >= question || members == Members::Reachable && self.reader.unreachable.is_some()
    }

    fn obstacle(&self, _: &Replica) -> Option<String> {
        self.reader.unreachable.clone()
    }

    fn activity(&self) -> u64 {
        self.reader.entries
    }

    fn describe(&self, replica: &Replica, status: &mut Status) {
        status.connections = usize::from(self.reader.bounds().is_some());
        status.name_laggards(replica, &self.reports, |channel| channel.descriptor.order.has_stability());
        if let Some(reason) = &self.reader.unreachable {
            status.add_problem(ProblemKind::ServerUnreachable, reason.clone());
        }
        for member in replica.others().filter(|member| self.outdated.contains(member)) {
            let name = replica.ledger.roster.name_of(member);
            let message = format!(
                "`{name}` has format 1, and stops at the first entry of this node's: upgrade it; nothing is lost meanwhile"
            );
            status.add_problem(ProblemKind::Refused, message);
        }
        if let Some(reason) = &self.conflict {
            status.add_problem(ProblemKind::Refused, reason.clone());
        }
    }
}
