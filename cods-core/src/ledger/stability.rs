//! From members' reports to what is stable and what can be trimmed.
//!
//! Nothing is concluded unless every member has reported under this node's own roster. A writer
//! that joins later starts from the state of one of them, after its report, and so has all that
//! was trimmed and a clock above all that is stable.
//!
//! Stability takes two steps. Each member works out its *floor*, the time up to which it has all
//! operations, and reports it; *stable* is the lowest floor. So any single member knows a bound on
//! what is stable anywhere, and can by itself admit a restarted node or find it out of date.

use std::collections::BTreeMap;

use super::Ledger;
use super::channel::Channel;
use super::events::Event;
use super::report::Report;
use super::roster::Roster;
use crate::id::{Timestamp, WriterId};
use crate::plan::Order;

/// The latest report of each other member.
#[derive(Debug, Default)]
pub(crate) struct Reports(pub BTreeMap<WriterId, Report>);

impl Reports {
    pub fn is_news(&self, report: &Report) -> bool {
        self.0.get(&report.writer).is_none_or(|known| known.round < report.round)
    }

    pub fn learn(&mut self, report: Report) {
        if self.is_news(&report) {
            self.0.insert(report.writer, report);
        }
    }

    /// The reports of all members but those excepted, if all were made under this roster.
    pub fn unanimous(&self, roster: &Roster, except: &[WriterId]) -> Option<Vec<&Report>> {
        let others = roster.live().iter().filter(|member| !except.contains(member));
        others.map(|member| self.0.get(member).filter(|report| report.roster == roster.digest())).collect()
    }

    /// The members for whose sake the channel cannot be trimmed or folded further.
    pub fn laggards(&self, roster: &Roster, channel: &Channel, me: WriterId) -> Vec<WriterId> {
        let lags = |member: &WriterId| {
            self.0
                .get(member)
                .is_none_or(|report| report.roster != roster.digest() || lag(report, channel) > 0)
        };
        roster
            .live()
            .iter()
            .copied()
            .filter(|member| *member != me && channel.kept_bytes > 0)
            .filter(lags)
            .collect()
    }
}

/// How many of the channel's operations the reporter lacks.
pub(crate) fn lag(report: &Report, channel: &Channel) -> u64 {
    let space = report.space(channel.id);
    channel
        .streams
        .iter()
        .map(|stream| stream.head.saturating_sub(space.map_or(0, |space| space.head(stream.writer))))
        .sum()
}

/// Whether the channel has every operation of closed writers that will ever count.
///
/// A member that reports under a roster takes nothing more from the writers closed in it, so the
/// most that any of them has is final.
pub(crate) fn is_sealed(channel: &Channel, roster: &Roster, reports: &[&Report]) -> bool {
    let mut holdings =
        reports.iter().filter_map(|report| report.space(channel.id)).flat_map(|space| &space.holdings);
    holdings.all(|holding| roster.is_live(holding.writer) || holding.head <= channel.head(holding.writer))
}

impl Ledger {
    pub fn is_sealed(&self, reports: &[&Report]) -> bool {
        self.channels.iter().all(|channel| is_sealed(channel, &self.roster, reports))
    }
}

impl Channel {
    /// Whether all hold the order that this node does, so that no correction is still to come.
    pub fn is_agreed(&self, reports: &[&Report]) -> bool {
        let era = |report: &&Report| report.space(self.id).and_then(|space| space.era).unwrap_or_default();
        self.descriptor.order != Order::Corrected
            || self.inbox.queue.is_empty() && reports.iter().map(era).all(|era| era == self.era)
    }

    /// Raises the floor and the stable time, at most to `ceiling`. The channel must be sealed and agreed.
    pub fn stabilise(&mut self, roster: &Roster, reports: &[&Report], ceiling: Timestamp) {
        let complete_to = |report: &&Report| match (report.space(self.id), self.stream(report.writer)) {
            (Some(space), stream) if space.head(report.writer) <= self.head(report.writer) => {
                space.clock.max(stream.map_or(Timestamp(0), |stream| stream.latest))
            }
            (_, stream) => stream.map_or(Timestamp(0), |stream| stream.latest),
        };
        // Even a lone member settles only what a crash cannot take back.
        let own = if self.unsaved.is_some() { self.saved_clock } else { self.clock };
        let floor = reports.iter().map(complete_to).fold(own.min(ceiling), Timestamp::min);
        let floor = if self.floor.0 == roster.digest() { floor.max(self.floor.1) } else { floor };
        self.floor = (roster.digest(), floor);
        let floors =
            reports.iter().map(|report| report.space(self.id).map_or(Timestamp(0), |space| space.floor));
        let stable = floors.fold(floor, Timestamp::min);
        if stable > self.stable {
            self.stable = stable;
            self.inbox.push(Event::Stable(stable));
        }
    }

    /// Trims what every member has, as far as `bound` allows in each stream.
    pub fn trim_shared(&mut self, reports: &[&Report], bound: impl Fn(&super::stream::Stream) -> u64) {
        for index in 0..self.streams.len() {
            let stream = &self.streams[index];
            if stream.trimmed() < stream.head {
                let shared = reports
                    .iter()
                    .map(|report| report.head(self.id, stream.writer))
                    .fold(bound(stream), u64::min);
                // What is not stable stays, so that the backlog limit covers tentative operations.
                let unstable = |operation: &&crate::operation::Operation| {
                    self.descriptor.order.has_stability() && operation.timestamp() > self.stable
                };
                let first_unstable =
                    stream.after(0).take_while(|operation| operation.place().seq <= shared).find(unstable);
                self.trim(index, first_unstable.map_or(shared, |operation| operation.place().seq - 1));
            }
        }
    }

    /// Trims what every member has, stable or not.
    pub fn trim_reported(&mut self, reports: &[&Report]) {
        for index in 0..self.streams.len() {
            let heads = reports.iter().map(|report| report.head(self.id, self.streams[index].writer));
            self.trim(index, heads.min().unwrap_or(0));
        }
    }

    /// Frees the symbols of streams that have ended.
    pub fn retire_closed(&mut self, roster: &Roster) {
        for stream in self
            .streams
            .iter_mut()
            .filter(|stream| stream.trimmed() == stream.head && roster.is_closed(stream.writer))
        {
            stream.symbols = Vec::new();
        }
    }
}
