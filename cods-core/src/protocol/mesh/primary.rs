//! The embedded commit order: the primary commits operations as they reach it.
//!
//! Each stream is committed in sequence, so each operation exactly once; and operations are
//! delivered after their causes and committed by timestamp, so causality holds. A commit is acted
//! on and sent only once it is on the primary's disk.

use std::time::Duration;

use super::reach::Reach;
use crate::id::WriterId;
use crate::ledger::reports::Reports;
use crate::operation::order::Order;
use crate::replica::Replica;
use crate::status::{ProblemKind, Status};

/// How long a restarted primary waits for absent members, which could show that its store is an
/// old backup.
pub(super) const GRACE: Duration = Duration::from_secs(1);

/// This node's part in the commit order.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) enum Primacy {
    /// It is not the primary, or is not yet sure that it has the whole order.
    #[default]
    Following,
    Committing,
    /// It is the primary, and a member holds another order.
    Forked(String),
}

impl Primacy {
    /// A node that takes over from a lost one waits for every member, since any may hold its last
    /// commits. One that continues its own store need not.
    pub fn reconsider(&mut self, replica: &mut Replica, reports: &Reports, fork: Option<&str>) {
        let (is_primary, was_primary) =
            (replica.primary() == Some(replica.me()), replica.membership().identity().was_primary);
        let may_start = || {
            was_primary && replica.now() >= GRACE
                || reports.unanimous(replica.roster(), &[replica.me()]).is_some()
        };
        let fork = fork.filter(|_| is_primary).map(String::from);
        *self = match fork.clone() {
            Some(reason) => Self::Forked(reason),
            None if is_primary && (self.is_committing() || may_start()) => Self::Committing,
            None => Self::Following,
        };
        replica.refuse_strong_calls(fork);
        replica.membership_mut().note_primacy(is_primary && (self.is_committing() || was_primary));
    }

    pub fn is_committing(&self) -> bool {
        matches!(self, Self::Committing)
    }

    #[inline]
    pub fn commit(&self, replica: &mut Replica, reports: &Reports) {
        for space in 0..if self.is_committing() { replica.channels().len() } else { 0 } {
            let (channel, me) = (&replica.channels()[space], replica.me());
            // A member may hold commits of an earlier run that this node has yet to get back.
            let mut reported = reports.iter().filter_map(|report| report.space(channel.id()));
            if channel.awaits_commits()
                && reported.all(|space| space.committed().count <= channel.commits().count())
            {
                replica.change_channel(space, |channel| channel.commit_all(me));
            }
        }
    }

    /// Why nobody commits, if the cause is not that the primary is out of reach.
    pub fn obstacle(&self, replica: &Replica) -> Option<String> {
        vacancy(replica).or_else(|| if let Self::Forked(reason) = self { Some(reason.clone()) } else { None })
    }
}

pub(super) fn describe(replica: &Replica, reach: Reach<'_>, status: &mut Status) {
    let is_needed =
        replica.machines().any(|(_, machine)| machine.plan().order == Order::Commit && machine.is_used());
    let is_away = |primary: &WriterId| *primary != replica.me() && !reach.may_be_running(replica, *primary);
    status.leader = replica
        .primary()
        .filter(|primary| !is_away(primary))
        .map(|primary| replica.roster().name_of(primary));
    let away = replica.primary().filter(is_away);
    let away =
        away.map(|primary| format!("the primary `{}` is out of reach", replica.roster().name_of(primary)));
    if let Some(cause) = away.or_else(|| vacancy(replica)).filter(|_| replica.is_member() && is_needed) {
        let advice = "nothing is committed here until it is back, or a new node joins under its name";
        status.add_problem(ProblemKind::PrimaryUnreachable, format!("{cause}: {advice}"));
    }
}

fn vacancy(replica: &Replica) -> Option<String> {
    let name = replica
        .ledger()
        .charter()
        .primary
        .as_ref()
        .filter(|_| replica.primary().is_none() && replica.ledger().charter().council.is_none())?;
    Some(format!("the primary `{name}` is not a member"))
}
