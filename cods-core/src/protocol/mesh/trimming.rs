//! Acting on members' reports: making operations stable, and dropping those that all have.

use crate::format::report::Report;
use crate::ledger::channel::Channel;
use crate::ledger::compare::{is_agreed, is_sealed};
use crate::ledger::reports::Reports;
use crate::ledger::roster::Roster;
use crate::ledger::stream::Stream;
use crate::limits::{RETIRED_AT_ONCE, Scale};
use crate::operation::order::Order;
use crate::replica::Replica;

/// Committed operations may take one part in so many of the backlog limit, for the sake of a member
/// that is away, or of one that is catching up. Beyond that it needs a snapshot.
const SHARE_FOR_ABSENT: usize = 16;
const SHARE_FOR_PRESENT: usize = 2;
/// So many closed writers are retired from the roster even while a member is away.
const MAX_CLOSED: usize = 256;

/// What goes on around a node that trims.
#[derive(Clone, Copy, Debug)]
pub(super) struct Surroundings {
    /// Whoever lacks operations is catching up.
    pub are_all_present: bool,
    /// This node has asked for a snapshot.
    pub is_downloading: bool,
}

pub(super) fn review(replica: &mut Replica, reports: &Reports, surroundings: Surroundings) {
    // To have heard a member does not show that it has judged this node, but its report under this roster does.
    let is_judged = |replica: &Replica| {
        replica.others().any(|member| reports.current(member, replica.roster()).is_some())
    };
    // A crash could bring back an evicted member, with operations that belong before what has settled without it.
    let reports =
        reports.unanimous(replica.roster(), &[replica.me()]).filter(|_| replica.ledger().is_roster_saved());
    // A peer that does not know all the writers that this node has retired has to ask for them.
    let scale = replica.limits().scale;
    match reports {
        Some(_) => replica.roster_mut().retire(scale.threshold(RETIRED_AT_ONCE)),
        None if is_judged(replica) => replica.roster_mut().retire(scale.threshold(MAX_CLOSED)),
        None => replica.roster_mut().retire_unjudged(scale.threshold(MAX_CLOSED)),
    }
    let keep = replica.limits().backlog_bytes
        / if surroundings.are_all_present { SHARE_FOR_PRESENT } else { SHARE_FOR_ABSENT };
    replica.change_shared_channels(|channel, roster| {
        if channel.order() == Order::Commit {
            channel.trim_committed(u64::MAX, keep);
        }
        match reports.as_deref() {
            Some(reports) if is_agreed(channel, reports) => settle(channel, roster, reports, scale),
            // A correction that is asked for from now on has all that its sender has reported.
            Some(reports) if !surroundings.is_downloading => channel.trim_reported(reports),
            _ => {}
        }
    });
}

fn settle(channel: &mut Channel, roster: &Roster, reports: &[&Report], scale: Scale) {
    if is_sealed(channel, roster, reports) {
        if channel.order().has_stability() {
            channel.stabilise(roster, reports, channel.clock());
            channel.promise(channel.stability().floor(roster.digest()));
        }
        channel.retire_closed(roster, reports, scale);
    }
    if channel.order() == Order::Commit {
        let counts = reports
            .iter()
            .map(|report| report.space(channel.id()).map_or(0, |space| space.committed().count));
        channel.trim_committed(counts.min().unwrap_or(u64::MAX), 0);
    } else {
        channel.trim_shared(reports, Stream::head);
    }
}
