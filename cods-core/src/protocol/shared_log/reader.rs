//! Reading the shared log without a gap: from a snapshot, and on through whatever the driver does.
//!
//! A hole and a log that has lost entries are never passed over. The node reads again, loads a
//! snapshot that covers the hole, or stops. This knows positions, and nothing of what entries mean.

use std::cmp::Ordering;
use std::time::Duration;

use super::confirmed::RETRY;
use crate::error::{Error, Result};
use crate::format::group::ReadPosition;
use crate::protocol::{Bounds, Output};

/// Attempts to read past a hole, and then to find a snapshot beyond it.
const MAX_ATTEMPTS: u32 = 5;
/// How long the log may seem shorter than what has been read, as it can during an election.
const MAX_DOUBT: Duration = Duration::from_secs(10);
/// A snapshot that has not come after this long is asked for again.
const FETCH_PATIENCE: Duration = Duration::from_secs(300);

#[derive(Debug, Default)]
enum Connection {
    #[default]
    Untried,
    Up,
    Down(String),
}

#[derive(Debug, Default)]
pub(super) struct LogReader {
    connection: Connection,
    /// The last that were given, with the entries that have come since.
    bounds: Option<Bounds>,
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
    entries: u64,
    /// When it last got further.
    advanced_at: Duration,
}

impl LogReader {
    /// `None` while the log is out of reach.
    pub fn bounds(&self) -> Option<Bounds> {
        self.bounds.filter(|_| matches!(self.connection, Connection::Up))
    }

    /// Also while a link is too busy with entries for anything else to be answered.
    pub fn recent_bounds(&self, now: Duration) -> Option<Bounds> {
        self.bounds().or(self.bounds.filter(|_| now < self.advanced_at + RETRY))
    }

    /// A fast writer can add much to the log between two reports of its size.
    pub fn note_size(&mut self, position: u64, bytes: usize) {
        if let Some(bounds) = self.bounds.as_mut().filter(|bounds| position > bounds.last) {
            bounds.bytes = bounds.bytes.saturating_add(bytes as u64);
        }
    }

    /// Why the log is out of reach, once that has been tried.
    pub fn obstacle(&self) -> Option<&str> {
        if let Connection::Down(reason) = &self.connection { Some(reason) } else { None }
    }

    pub fn entries(&self) -> u64 {
        self.entries
    }

    /// Since when it has got no further, though it should have.
    pub fn stalled_since(&self) -> Duration {
        self.advanced_at.max(self.fetching_since.map_or(Duration::ZERO, |since| since + FETCH_PATIENCE))
    }

    pub fn connect(&mut self, bounds: Bounds, position: u64, now: Duration) -> Result<()> {
        // A size can be out of date, and a log shrinks only when it is cut.
        let earlier = self.bounds.filter(|earlier| (earlier.id, earlier.first) == (bounds.id, bounds.first));
        let bytes = bounds.bytes.max(earlier.map_or(0, |earlier| earlier.bytes));
        (self.connection, self.bounds) = (Connection::Up, Some(Bounds { bytes, ..bounds }));
        self.shorter_since = (bounds.last < position).then(|| self.shorter_since.unwrap_or(now));
        if self.shorter_since.is_some_and(|since| now >= since + MAX_DOUBT) {
            Err(lost_entries(bounds.last + 1))
        } else {
            Ok(())
        }
    }

    /// The driver's reading may well outlive the trouble. If not, [`watch`](Self::watch) finds out.
    pub fn disconnect(&mut self, reason: &str) {
        (self.connection, self.silent_reads) = (Connection::Down(reason.into()), 0);
    }

    /// Starts at the last entry read, to check that it is still the same.
    pub fn read(&mut self, position: u64, now: Duration, out: &mut Vec<Output>) {
        (self.moved_at, self.is_at_hole, self.silent_reads) =
            (Some(now), false, self.silent_reads.saturating_add(1));
        out.push(Output::Read(position.max(1)));
    }

    pub fn fetch(&mut self, now: Duration, out: &mut Vec<Output>) {
        self.fetching_since = Some(now);
        out.push(Output::Fetch);
    }

    /// Returns whether a snapshot was being fetched.
    pub fn end_fetch(&mut self) -> bool {
        self.fetching_since.take().is_some()
    }

    /// A fetch has ended, and has brought a snapshot beyond `position` or not.
    pub fn note_snapshot(&mut self, is_useful: bool, position: u64, now: Duration) -> Result<()> {
        (self.advanced_at, self.useless_snapshots) = (now, self.useless_snapshots + u32::from(!is_useful));
        if self.useless_snapshots <= MAX_ATTEMPTS {
            return Ok(());
        }
        Err(Error::network(format!(
            "the stream lacks entry {}, and no snapshot covers it: it was purged by hand, or the stream and \
             the object store were restored from different times; restore the two from one backup",
            position + 1
        )))
    }

    /// Reads again or fetches a snapshot when entries should come and do not.
    pub fn watch(
        &mut self,
        position: u64,
        (now, has_ticked): (Duration, bool),
        is_full: bool,
        out: &mut Vec<Output>,
    ) {
        let Some(bounds) = self.bounds().filter(|_| has_ticked || self.moved_at.is_none()) else { return };
        let is_stalled = self.moved_at.is_none_or(|at| {
            now >= at + RETRY * self.silent_reads.clamp(1, 10) && (bounds.last > position || self.is_at_hole)
        });
        match self.fetching_since {
            Some(since) if now >= since + FETCH_PATIENCE => self.fetch(now, out),
            None if is_stalled && !is_full => {
                self.holes += u32::from(self.is_at_hole);
                if bounds.first > position + 1 || self.holes >= MAX_ATTEMPTS {
                    self.fetch(now, out)
                } else {
                    self.read(position, now, out)
                }
            }
            _ => {}
        }
    }

    /// Whether an entry with this position and hash is the next. If so, it counts as read.
    pub fn accept(
        &mut self,
        read: &ReadPosition,
        (position, hash): (u64, u64),
        now: Duration,
    ) -> Result<bool> {
        if self.fetching_since.is_some() {
            return Ok(false);
        }
        if position == read.position && hash != read.last_entry {
            return Err(lost_entries(position));
        }
        let order = position.cmp(&(read.position + 1));
        self.silent_reads = 0;
        match order {
            Ordering::Less => self.moved_at = Some(now),
            Ordering::Greater => self.is_at_hole = true,
            Ordering::Equal => {
                (self.moved_at, self.advanced_at, self.entries) = (Some(now), now, self.entries + 1);
                (self.holes, self.useless_snapshots, self.is_at_hole) = (0, 0, false);
            }
        }
        Ok(order.is_eq())
    }
}

fn lost_entries(position: u64) -> Error {
    Error::network(format!(
        "the stream has lost entry {position}, which this node has read: it was restored from a backup, or its \
         servers lost acknowledged writes for want of `sync_interval: always`; wipe this node to follow what they have"
    ))
}
