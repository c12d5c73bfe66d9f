//! Saying whom this node cannot reach, and why.

use std::collections::BTreeMap;

use super::{Mesh, SILENCE};
use crate::id::WriterId;
use crate::plan::Order;
use crate::protocol::Dialled;
use crate::replica::Replica;
use crate::status::{ProblemKind, Status};

/// Members, and addresses, that one message names.
const MAX_NAMED: usize = 8;
/// Addresses whose failures are kept.
const MAX_FAILURES: usize = 512;

/// The addresses that the network cannot use, each with the reason and whether that is a refusal.
#[derive(Debug, Default)]
pub(super) struct Failures(BTreeMap<String, (String, bool)>);

impl Failures {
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
            let mut members = replica.ledger.roster.live_members().map(|(_, member)| member);
            match members.find(|member| member.address.as_ref() == Some(address)) {
                Some(member) => format!("cannot connect to `{}` at {address}: {reason}", member.name),
                None => format!("cannot connect to {address}: {reason}"),
            }
        };
        self.0.iter().take(MAX_NAMED).map(describe).collect()
    }
}

impl Mesh {
    /// Whether all peers have had time to answer, and have refused: waiting will not mend that.
    pub(super) fn is_shut_out(&self, replica: &Replica) -> bool {
        let failures = &self.failures.0;
        replica.now >= SILENCE
            && self.lines.is_empty()
            && !failures.is_empty()
            && failures.values().all(|(_, is_refusal)| *is_refusal)
    }

    pub(super) fn unheard(&self, replica: &Replica) -> impl Iterator<Item = WriterId> {
        replica.others().filter(|member| !self.hears(*member, replica.now))
    }

    pub(super) fn out_of_reach(&self, replica: &Replica) -> Option<String> {
        let primary = replica.primary();
        let (first, others): (Vec<_>, Vec<_>) =
            self.unheard(replica).partition(|member| Some(*member) == primary);
        let name = |member: &WriterId| {
            let role = if Some(*member) == primary { " (the primary)" } else { "" };
            format!("`{}`{role}", replica.ledger.roster.name_of(*member))
        };
        let mut names: Vec<_> = first.iter().chain(&others).take(MAX_NAMED).map(name).collect();
        names.extend((first.len() + others.len() > MAX_NAMED).then(|| "others".into()));
        let mut parts: Vec<_> = vacancy(replica).or_else(|| replica.fork.clone()).into_iter().collect();
        if !names.is_empty() {
            parts.push(format!("this node does not hear from {}", names.join(" or ")));
            parts.extend(self.failures.reasons(replica));
        }
        (!parts.is_empty()).then(|| parts.join("; "))
    }

    pub(super) fn describe_reach(&self, replica: &Replica, status: &mut Status) {
        // An address that fails is no problem while every member is heard some other way.
        if replica.ledger.roster.live().len() < 2 || self.unheard(replica).next().is_some() {
            for reason in self.failures.reasons(replica) {
                status.add_problem(ProblemKind::PeerUnreachable, reason);
            }
        }
        let is_needed = replica.ledger.channels.iter().zip(&replica.machines).any(|(channel, machine)| {
            channel.descriptor.order == Order::Commit && machine.as_ref().is_some_and(|machine| machine.used)
        });
        if !(replica.is_member() && is_needed) {
            return;
        }
        let is_away = |primary: &WriterId| *primary != replica.me && !self.may_be_running(replica, *primary);
        let away = replica.primary().filter(is_away).map(|primary| {
            format!("the primary `{}` is out of reach", replica.ledger.roster.name_of(primary))
        });
        if let Some(cause) = away.or_else(|| vacancy(replica)) {
            let advice = "nothing is committed here until it is back, or a new node joins under its name";
            status.add_problem(ProblemKind::PrimaryUnreachable, format!("{cause}: {advice}"));
        }
    }
}

fn vacancy(replica: &Replica) -> Option<String> {
    let name = replica.ledger.charter.primary.as_ref().filter(|_| replica.primary().is_none())?;
    Some(format!("the primary `{name}` is not a member"))
}
