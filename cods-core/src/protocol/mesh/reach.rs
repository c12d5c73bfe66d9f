//! Whom this node cannot reach, and why.

use std::collections::BTreeMap;

use super::links::Links;
use super::timing::SILENCE;
use crate::id::WriterId;
use crate::ledger::reports::Reports;
use crate::protocol::Dialled;
use crate::replica::Replica;
use crate::status::{ProblemKind, Status};

/// Members, and addresses, that one message names.
const MAX_NAMED: usize = 8;
/// Addresses whose failures are kept.
const MAX_FAILURES: usize = 512;

/// The addresses that the network cannot use, each with the reason and whether that is a refusal.
#[derive(Debug, Default)]
pub(super) struct DialFailures(BTreeMap<String, (String, bool)>);

impl DialFailures {
    pub fn note(&mut self, address: &str, dialled: Dialled<'_>) {
        self.0.remove(address);
        if let Dialled::Unreachable(reason) | Dialled::Refused(reason) = dialled
            && self.0.len() < MAX_FAILURES
        {
            self.0.insert(address.into(), (reason.into(), matches!(dialled, Dialled::Refused(_))));
        }
    }

    pub fn reasons(&self, replica: &Replica) -> Vec<String> {
        let describe = |(address, (reason, _)): (&String, &(String, bool))| {
            let mut members = replica.roster().live_members().map(|(_, member)| member);
            match members.find(|member| member.address.as_ref() == Some(address)) {
                Some(member) => format!("cannot connect to `{}` at {address}: {reason}", member.name),
                None => format!("cannot connect to {address}: {reason}"),
            }
        };
        self.0.iter().take(MAX_NAMED).map(describe).collect()
    }

    /// Whether all peers have had time to answer, and have refused: waiting will not mend that.
    pub fn is_shut_out(&self, replica: &Replica, links: &Links) -> bool {
        replica.now() >= SILENCE
            && links.count() == 0
            && !self.0.is_empty()
            && self.0.values().all(|(_, is_refusal)| *is_refusal)
    }

    /// Names the members that are not heard, the primary first.
    pub fn explain_silence(&self, replica: &Replica, links: &Links) -> Option<String> {
        let primary = replica.primary();
        let (first, others): (Vec<_>, Vec<_>) =
            unheard(replica, links).partition(|member| Some(*member) == primary);
        let name = |member: &WriterId| {
            let role = if Some(*member) == primary { " (the primary)" } else { "" };
            format!("`{}`{role}", replica.roster().name_of(*member))
        };
        let mut names: Vec<_> = first.iter().chain(&others).take(MAX_NAMED).map(name).collect();
        names.extend((first.len() + others.len() > MAX_NAMED).then(|| "others".into()));
        let silence =
            (!names.is_empty()).then(|| format!("this node does not hear from {}", names.join(" or ")))?;
        Some([vec![silence], self.reasons(replica)].concat().join("; "))
    }

    pub fn describe(&self, replica: &Replica, links: &Links, status: &mut Status) {
        // An address that fails is no problem while every member is heard some other way.
        if replica.roster().live().len() < 2 || unheard(replica, links).next().is_some() {
            self.reasons(replica)
                .into_iter()
                .for_each(|reason| status.add_problem(ProblemKind::PeerUnreachable, reason));
        }
    }
}

/// The other members that this node does not hear directly.
pub(super) fn unheard(replica: &Replica, links: &Links) -> impl Iterator<Item = WriterId> {
    replica.others().filter(|member| !links.hears(*member, replica.now()))
}

/// What this node hears, directly and from others.
#[derive(Clone, Copy)]
pub(super) struct Reach<'a> {
    pub links: &'a Links,
    pub reports: &'a Reports,
}

impl Reach<'_> {
    /// Whether this node or one that it hears still hears the member, or has not had time to.
    pub fn may_be_running(self, replica: &Replica, id: WriterId) -> bool {
        let hears = |member| self.links.hears(member, replica.now());
        let mut witnesses = self.reports.iter().filter(|report| report.writer != id && hears(report.writer));
        replica.awake_for() < 2 * SILENCE
            || hears(id)
            || witnesses.any(|report| !report.deaf_to.contains(&id))
    }
}
