//! Which of the operations that a node holds are in the shared log, and when to append one again.

use std::time::Duration;

use crate::id::{Timestamp, WriterId};
use crate::ledger::Ledger;
use crate::ledger::channel::Channel;
use crate::protocol::Marks;

/// What has not been read back after this long is appended again.
pub(super) const RETRY: Duration = Duration::from_secs(1);

/// When something was last tried.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RetryTimer(Option<Duration>);

impl RetryTimer {
    /// Returns true, and notes the time, if the last try is old enough to repeat.
    pub fn fires(&mut self, now: Duration) -> bool {
        let fires = self.0.is_none_or(|at| now >= at + RETRY);
        self.0 = if fires { Some(now) } else { self.0 };
        fires
    }
}

/// The operations that the log is not known to have.
pub(super) fn unconfirmed(channels: &[Channel]) -> Marks {
    Marks::of(channels, |stream| stream.uncommitted() > 0)
}

/// Whether the log has these operations.
pub(super) fn has_all(ledger: &Ledger, marks: &Marks) -> bool {
    marks.all(|space, last| {
        ledger.get(space).is_some_and(|channel| channel.streams().committed(last.writer) >= last.seq)
    })
}

/// The time up to which the log has all operations of these writers.
pub(super) fn confirmed_to(channel: &Channel, writers: &[WriterId]) -> Timestamp {
    let streams = writers.iter().filter_map(|writer| channel.streams().get(*writer));
    let firsts = streams.filter_map(|stream| stream.after(stream.committed()).next());
    firsts.map(|first| first.timestamp().earlier_by(1)).min().unwrap_or(channel.clock())
}
