//! Comparing wall clocks through the shared log, with few entries while they agree.

use std::time::Duration;

use super::appender::Appender;
use crate::format::entry::{ClockNotice, Entry};
use crate::id::WriterId;
use crate::ledger::roster::Roster;
use crate::protocol::skew::{Skews, TOLERANCE_MILLIS, wall_clock};
use crate::replica::Replica;
use crate::status::Status;

/// The most and the least time between two notices.
const LONGEST_GAP: Duration = Duration::from_secs(600);
const SHORTEST_GAP: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Clocks {
    skews: Skews,
    /// When the last notice was appended: by the node's time, and by the wall clock.
    sent: Option<(Duration, u64)>,
    /// Another's notice has shown or ended a difference, which it can confirm only from an answer.
    owes_answer: bool,
}

impl Clocks {
    pub fn note(&mut self, replica: &Replica, roster: &Roster, sender: WriterId, notice: &ClockNotice) {
        self.skews.forget_closed(roster);
        if sender != replica.me() {
            let echo = notice.echoes.iter().find(|(member, _)| *member == replica.me());
            let before = self.skews.sides(sender);
            self.skews.note(replica, sender, notice.millis, echo.map_or(0, |(_, millis)| *millis));
            let is_far = notice.millis.abs_diff(wall_clock(replica)) > TOLERANCE_MILLIS;
            self.owes_answer |= before != self.skews.sides(sender) || is_far && !notice.is_answer;
        }
    }

    /// Appends this node's clock at its start, when that has been set, when it is owed, and now and then.
    pub fn append(&mut self, replica: &mut Replica, log: &mut Appender<'_>) {
        let (now, millis) = (replica.now(), wall_clock(replica));
        let is_due = self.sent.is_none_or(|(at, then)| {
            let expected = then.saturating_add((now - at).as_millis() as u64);
            now >= at + LONGEST_GAP || millis.abs_diff(expected) > TOLERANCE_MILLIS / 2
        });
        if (is_due || self.owes_answer) && self.sent.is_none_or(|(at, _)| now >= at + SHORTEST_GAP) {
            (self.sent, self.owes_answer) = (Some((now, millis)), false);
            let notice = ClockNotice { millis, echoes: self.skews.ahead().collect(), is_answer: !is_due };
            log.append(replica, &Entry::Clock(notice));
        }
    }

    pub fn describe(&self, replica: &Replica, status: &mut Status) {
        self.skews.describe(replica, status);
    }
}
