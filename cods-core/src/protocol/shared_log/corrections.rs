//! Corrections through the shared log: a snapshot of one space, for members in a lower era and for
//! those to come.

use std::collections::BTreeMap;
use std::time::Duration;

use super::appender::Appender;
use super::confirmed::{RETRY, RetryTimer, has_all, unconfirmed};
use super::eras::Eras;
use crate::format::Malformed;
use crate::format::entry::{Entry, MAX_PIECED_BYTES, PIECE_OVERHEAD};
use crate::format::report::Report;
use crate::host::files::Spool;
use crate::ledger::Ledger;
use crate::ledger::compare::could_adopt;
use crate::ledger::reports::Reports;
use crate::operation::order::Order;
use crate::protocol::Marks;
use crate::replay::Obstacle;
use crate::replica::{Replica, Scope};
use crate::sync::job::Promise;

#[derive(Debug)]
struct Correction {
    /// Since when a member has been known to be in a lower era, or the log to lack this one.
    wanted_since: Duration,
    /// A snapshot that waits until the log has this node's operations in it.
    ready: Option<(Marks, Promise<Result<Spool, Obstacle>>)>,
    making: RetryTimer,
}

/// Those that are wanted of this node, by space.
#[derive(Debug, Default)]
pub(super) struct Corrections(BTreeMap<usize, Correction>);

impl Corrections {
    fn want(&mut self, space: usize, now: Duration) {
        self.0.entry(space).or_insert(Correction {
            wanted_since: now,
            ready: None,
            making: RetryTimer::default(),
        });
    }

    pub fn note_report(&mut self, replica: &Replica, report: &Report) {
        for (space, channel) in
            replica.channels().iter().enumerate().filter(|_| report.writer != replica.me())
        {
            if report
                .space(channel.id())
                .is_some_and(|reported| reported.era.unwrap_or_default() < channel.era())
            {
                self.want(space, replica.now());
            }
        }
    }

    pub fn append(
        &mut self,
        replica: &mut Replica,
        (reports, eras): (&Reports, &Eras),
        log: &mut Appender<'_>,
    ) {
        let (me, now) = (replica.me(), replica.now());
        // The unread entries may hold one, and repeating it could grow the log faster than it is read.
        let is_behind = replica.ledger().read_position().position < log.bounds.last;
        for space in 0..replica.channels().len() {
            let (channel, live) = (&replica.channels()[space], replica.roster().live());
            let is_leader =
                live.iter().find(|member| **member == channel.era().leader).or(live.first()) == Some(&me);
            // Members also reach an era by a snapshot, and then need no correction.
            let mut others = reports
                .iter()
                .filter(|report| report.writer != me)
                .filter_map(|report| report.space(channel.id()));
            if eras.is_owed(channel) {
                self.want(space, now);
            } else if others.all(|reported| reported.era.unwrap_or_default() >= channel.era()) {
                self.0.remove(&space);
            }
            let Some(correction) = self.0.get_mut(&space).filter(|_| channel.order() == Order::Corrected)
            else {
                continue;
            };
            // The others give the era's leader, or else the first member, time to do it.
            let is_turn = is_leader || now >= correction.wanted_since + RETRY;
            let scope = Scope::Space(replica.channels()[space].id());
            if is_turn
                && !is_behind
                && correction.ready.is_none()
                && replica.can_capture(scope)
                && correction.making.fires(now)
            {
                let marks = unconfirmed(&replica.channels()[space..=space]);
                correction.ready = replica.snapshot(scope, false).map(|promise| (marks, promise));
            }
            let confirmed = correction.ready.as_ref().filter(|(marks, _)| has_all(replica.ledger(), marks));
            let Some(made) = confirmed.and_then(|(_, promise)| promise.take()) else { continue };
            correction.ready = None;
            let snapshot = made.ok().and_then(|made| made.ok()?.into_bytes().ok());
            match snapshot.filter(|snapshot| snapshot.len() < MAX_PIECED_BYTES - PIECE_OVERHEAD) {
                Some(snapshot) => log.append(replica, &Entry::Correction(&snapshot)),
                None => tracing::warn!(
                    node = replica.name(),
                    "cannot make a correction, so the stream keeps growing: a space cannot be serialized, or is over 1 GiB"
                ),
            }
        }
    }

    /// Returns false if one is too old to merge, so that another has to be asked for.
    pub fn take(&mut self, replica: &mut Replica, snapshot: Ledger) -> Result<bool, Malformed> {
        let mut is_merged = true;
        for theirs in snapshot.into_channels() {
            let space = replica.ledger_mut().open(theirs.descriptor())?;
            let order = theirs.era().cmp(&replica.channels()[space].era());
            if order.is_ge() {
                self.0.remove(&space);
            }
            is_merged &= order.is_le() || replica.absorb(theirs);
        }
        Ok(is_merged)
    }
}

/// Takes a correction into a ledger that no machine runs.
pub(super) fn take_into_shadow(shadow: &mut Ledger, snapshot: Ledger) -> Result<(), Malformed> {
    for mut theirs in snapshot.into_channels() {
        let space = shadow.open(theirs.descriptor())?;
        let ours = shadow.channel_mut(space);
        if theirs.era() >= ours.era() && could_adopt(ours, Some(&theirs)) {
            theirs.add_from(ours);
            ours.replace_by(theirs);
        }
    }
    Ok(())
}
