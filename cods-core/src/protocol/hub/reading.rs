//! Reading the hub's log without a gap: from a snapshot, and on through whatever the reader does.
//!
//! A hole, a log that has been made anew and one that has lost entries are never passed over. The
//! node reads again, loads a snapshot that covers the hole, or stops.

use std::cmp::Ordering;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::{Hub, RETRY, Shadow};
use crate::error::Error;
use crate::ledger::{Charter, Ledger};
use crate::protocol::{Bounds, Output};
use crate::replica::{Phase, Replica};
use crate::wire::sealed::checked;

/// Attempts to read past a hole, and then to find a snapshot beyond it.
const MAX_ATTEMPTS: u32 = 5;
/// How long the log may seem shorter than what has been read, as it can during an election.
const MAX_DOUBT: Duration = Duration::from_secs(10);
/// A snapshot that has not come after this long is asked for again.
const FETCH_PATIENCE: Duration = Duration::from_secs(300);

#[derive(Debug, Default)]
pub(super) struct Reader {
    bounds: Option<Bounds>,
    pub unreachable: Option<String>,
    /// When the last entry came, or reading last began.
    moved_at: Option<Duration>,
    fetching_since: Option<Duration>,
    /// Since the last entry: reads that met a hole, and snapshots that did not help.
    holes: u32,
    useless_snapshots: u32,
    is_at_hole: bool,
    /// Reads in a row that have brought nothing. Each gives the next more time, for a slow link.
    silent_reads: u32,
    shorter_since: Option<Duration>,
    pub entries: u64,
    /// When joining began or last got further.
    joining_since: Duration,
}

impl Reader {
    /// `None` while the hub is out of reach.
    pub fn bounds(&self) -> Option<Bounds> {
        self.bounds.filter(|_| self.unreachable.is_none())
    }
}

impl Hub {
    fn position(&self, replica: &Replica) -> u64 {
        self.ledger(replica).feed.position
    }

    /// Starts at the last entry read, to check that it is still the same.
    fn read(&mut self, replica: &Replica, out: &mut Vec<Output>) {
        (self.reader.moved_at, self.reader.is_at_hole) = (Some(replica.now), false);
        self.reader.silent_reads = self.reader.silent_reads.saturating_add(1);
        out.push(Output::Read(self.position(replica).max(1)));
    }

    fn fetch(&mut self, now: Duration, out: &mut Vec<Output>) {
        self.reader.fetching_since = Some(now);
        out.push(Output::Fetch);
    }

    pub(super) fn lose_hub(&mut self, replica: &mut Replica, reason: &str) {
        // The reader may well outlive the trouble. If not, the watchdog finds out.
        (self.reader.unreachable, self.reader.silent_reads) = (Some(reason.into()), 0);
        if replica.phase == Phase::Resuming {
            replica.phase = Phase::Member;
        }
    }

    pub(super) fn lose_snapshot(&mut self, replica: &mut Replica, reason: &str) {
        self.reader.fetching_since = None;
        self.lose_hub(replica, reason);
    }

    pub(super) fn take_bounds(&mut self, replica: &mut Replica, bounds: Bounds, out: &mut Vec<Output>) {
        let known = self.ledger(replica).charter.id;
        if known != 0 && known != bounds.id {
            let reason = "this node's data is of another group than the stream: the stream has been created anew, or is another deployment's; \
                          restore the stream, or wipe this node";
            return replica.stop(Error::refused(reason));
        }
        (self.reader.bounds, self.reader.unreachable) = (Some(bounds), None);
        if replica.phase == Phase::Resuming {
            replica.phase = Phase::Member;
        }
        if self.shadow.is_none() && !replica.is_member() {
            self.start_shadow(replica, bounds.id, out);
        }
        let position = self.position(replica);
        self.reader.shorter_since =
            (bounds.last < position).then(|| self.reader.shorter_since.unwrap_or(replica.now));
        if self.reader.shorter_since.is_some_and(|since| replica.now >= since + MAX_DOUBT) {
            replica.stop(lost_entries(bounds.last + 1));
        }
    }

    fn start_shadow(&mut self, replica: &mut Replica, id: u64, out: &mut Vec<Output>) {
        let ledger =
            Ledger { charter: Charter { id, ..replica.ledger.charter.clone() }, ..Ledger::default() };
        self.shadow = Some(Shadow { ledger, writer: replica.next_attempt() });
        self.reports.0.clear();
        self.fetch(replica.now, out);
    }

    /// The watchdog: reads again or fetches a snapshot when entries should come and do not.
    pub(super) fn watch(&mut self, replica: &mut Replica, ticked: bool, out: &mut Vec<Output>) {
        let (now, position) = (replica.now, self.position(replica));
        let reader = &mut self.reader;
        if replica.phase == Phase::Joining
            && now
                >= reader
                    .joining_since
                    .max(reader.fetching_since.map_or(Duration::ZERO, |since| since + FETCH_PATIENCE))
                    .saturating_add(self.join_patience)
        {
            let cause =
                reader.unreachable.as_deref().unwrap_or("its entry did not come back from the stream");
            return replica.stop(Error::timed_out(format!("the group to let this node in: {cause}")));
        }
        let Some(bounds) = reader.bounds().filter(|_| ticked || reader.moved_at.is_none()) else { return };
        if let Some(since) = reader.fetching_since {
            return if now >= since + FETCH_PATIENCE {
                self.fetch(now, out)
            };
        }
        let is_stalled = reader.moved_at.is_none_or(|at| {
            now >= at + RETRY * reader.silent_reads.clamp(1, 10)
                && (bounds.last > position || reader.is_at_hole)
        });
        if !is_stalled
            || replica
                .ledger
                .channels
                .iter()
                .any(|channel| channel.unapplied_bytes() > replica.limits.backlog_bytes)
        {
            return;
        }
        reader.holes += u32::from(reader.is_at_hole);
        if bounds.first > position + 1 || reader.holes >= MAX_ATTEMPTS {
            self.fetch(now, out)
        } else {
            self.read(replica, out)
        }
    }

    pub(super) fn take_entry(
        &mut self,
        replica: &mut Replica,
        position: u64,
        bytes: &[u8],
        out: &mut Vec<Output>,
    ) {
        let (feed, hash) = (&self.ledger(replica).feed, xxh3_64(bytes));
        // A node that has more than it can apply stops reading; the hub keeps the rest for it.
        let is_full = replica
            .ledger
            .channels
            .iter()
            .any(|channel| channel.unapplied_bytes() > replica.limits.backlog_bytes);
        if self.reader.fetching_since.is_some() || is_full || self.shadow.is_none() && !replica.is_member() {
            return;
        }
        if position == feed.position && hash != feed.last_entry {
            return replica.stop(lost_entries(position));
        }
        let order = position.cmp(&(feed.position + 1));
        self.reader.silent_reads = 0;
        match order {
            Ordering::Less => return self.reader.moved_at = Some(replica.now),
            Ordering::Greater => return self.reader.is_at_hole = true,
            Ordering::Equal => {}
        }
        // Skipping an entry that another program version understands would fork this node.
        if let Err(cause) = self.interpret(replica, bytes, true) {
            return replica.stop(Error::network(format!(
                "entry {position} of the stream cannot be read: {cause}; only members may write to it"
            )));
        }
        let ledger = self.shadow.as_mut().map_or(&mut replica.ledger, |shadow| &mut shadow.ledger);
        (ledger.feed.position, ledger.feed.last_entry) = (position, hash);
        ledger.feed.partials.retain(|writer, _| ledger.roster.is_live(*writer));
        let reader = &mut self.reader;
        (reader.moved_at, reader.joining_since, reader.entries) =
            (Some(replica.now), replica.now, reader.entries + 1);
        (reader.holes, reader.useless_snapshots, reader.is_at_hole) = (0, 0, false);
        if self.follow_membership(replica) {
            self.start_shadow(replica, replica.ledger.charter.id, out);
        }
    }

    pub(super) fn take_snapshot(
        &mut self,
        replica: &mut Replica,
        snapshot: Option<&[u8]>,
        out: &mut Vec<Output>,
    ) {
        if self.reader.fetching_since.take().is_none() {
            return;
        }
        self.reader.joining_since = replica.now;
        let (position, id) = (self.position(replica), self.ledger(replica).charter.id);
        let ledger = match snapshot.map(|bytes| checked(bytes).and_then(Ledger::restore)).transpose() {
            Ok(ledger) => ledger.filter(|ledger| ledger.charter.id == id && ledger.feed.position > position),
            Err(cause) => {
                return replica.stop(Error::network(format!("the group's snapshot is damaged: {cause}")));
            }
        };
        ledger.iter().for_each(|ledger| self.eras.learn(ledger));
        match (ledger, &mut self.shadow) {
            (Some(ledger), Some(shadow)) => {
                shadow.ledger = ledger;
                self.reports.0.clear();
            }
            (Some(ledger), None) => {
                tracing::info!(
                    node = replica.identity.name,
                    position = ledger.feed.position,
                    "skipping to a snapshot"
                );
                self.reports.0.clear();
                self.mine.spaces.clear();
                if let Err(reason) = replica.skip_to(ledger) {
                    return replica.stop(Error::refused(reason));
                }
            }
            (None, _) => self.reader.useless_snapshots += 1,
        }
        if self.reader.useless_snapshots > MAX_ATTEMPTS {
            let reason = format!(
                "the stream lacks entry {}, and no snapshot covers it: it was deleted or purged by hand; restore the stream",
                position + 1
            );
            return replica.stop(Error::network(reason));
        }
        if self.follow_membership(replica) {
            return self.start_shadow(replica, id, out);
        }
        self.read(replica, out);
    }
}

fn lost_entries(position: u64) -> Error {
    Error::network(format!(
        "the stream has lost entry {position}, which this node has read: its servers lost acknowledged writes; \
         set `sync_interval: always` on them, and wipe this node to follow what they have"
    ))
}
