//! Taking over a space in which a peer has trimmed what this node lacks, or holds a higher era.

use std::time::Duration;

use super::download::Download;
use super::links::send;
use super::reach::Reach;
use crate::format::message::Message;
use crate::format::report::SpaceReport;
use crate::host::TICK;
use crate::ledger::Ledger;
use crate::ledger::channel::Channel;
use crate::ledger::compare::has_outrun;
use crate::ledger::roster::Roster;
use crate::protocol::Output;
use crate::replica::Replica;

#[derive(Debug, Default)]
pub(super) struct CatchUp {
    /// Snapshots are dear, so one that could not be used is not followed by another at once.
    resting_until: Duration,
}

fn is_correction(theirs: &SpaceReport, ours: Option<&Channel>) -> bool {
    ours.is_some_and(|ours| theirs.era.is_some_and(|era| era > ours.era()))
}

fn is_ahead(theirs: &SpaceReport, ours: Option<&Channel>, roster: &Roster) -> bool {
    has_outrun(theirs, ours, roster) || is_correction(theirs, ours)
}

impl CatchUp {
    pub fn rest_until(&mut self, time: Duration) {
        self.resting_until = time + 2 * TICK;
    }

    /// Asks the peer that is furthest ahead for a snapshot, if any is.
    pub fn poll(
        &mut self,
        replica: &Replica,
        reach: Reach<'_>,
        download: &mut Download,
        out: &mut Vec<Output>,
    ) {
        let now = replica.now();
        download.tend(reach.links, replica.me(), now, out);
        if download.is_busy(now) {
            return;
        }
        let heard = reach
            .links
            .peers()
            .filter(|(member, peer)| peer.has_our_greeting && reach.links.hears(*member, now));
        let spaces = heard
            .filter_map(|(member, peer)| Some((peer.link, reach.reports.get(member)?)))
            .flat_map(|(link, report)| report.spaces.iter().map(move |(id, space)| (link, *id, space)));
        let ahead =
            spaces.filter(|(_, id, space)| is_ahead(space, replica.ledger().get(*id), replica.roster()));
        let Some((link, space, _)) = ahead.max_by_key(|(.., space)| (space.era, space.committed().count))
        else {
            return download.cancel();
        };
        if download.is_idle() && now < self.resting_until {
            return;
        } else if download.is_idle() {
            download.begin(now);
        }
        self.rest_until(now);
        out.push(send(link, replica.me(), &Message::Pull { request: download.ask(now), space }));
    }
}

/// Takes over the spaces of a snapshot that are still ahead.
pub(super) fn install(replica: &mut Replica, ledger: Ledger) {
    for theirs in ledger.into_channels() {
        let (report, ours) = (theirs.report(0), replica.ledger().get(theirs.id()));
        let is_correction = is_correction(&report, ours);
        if is_ahead(&report, ours, replica.roster()) && replica.absorb(theirs) {
            tracing::info!(
                node = replica.name(),
                space = report.descriptor.name,
                is_correction,
                "took over a snapshot"
            );
        }
    }
}
