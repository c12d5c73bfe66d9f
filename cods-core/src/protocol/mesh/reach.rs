//! Saying whom this node cannot reach, and why.

use super::Mesh;
use crate::id::WriterId;
use crate::plan::Order;
use crate::replica::Replica;
use crate::status::{ProblemKind, Status};

/// Members that one message names, and reasons of the network's that are kept.
pub(super) const MAX_NAMED: usize = 8;

impl Mesh {
    fn unheard(&self, replica: &Replica) -> impl Iterator<Item = WriterId> {
        let others = replica.ledger.roster.live().iter().copied();
        others.filter(|member| *member != replica.me && !self.hears(*member, replica.now))
    }

    pub(super) fn out_of_reach(&self, replica: &Replica) -> Option<String> {
        let primary = replica.primary();
        let (first, others): (Vec<_>, Vec<_>) =
            self.unheard(replica).partition(|member| Some(*member) == primary);
        let name = |member: &WriterId| {
            let role = if Some(*member) == primary { "the primary " } else { "" };
            format!("{role}`{}`", replica.ledger.roster.name_of(*member))
        };
        let mut names: Vec<_> = first.iter().chain(&others).take(MAX_NAMED).map(name).collect();
        names.extend((first.len() + others.len() > MAX_NAMED).then(|| "others".into()));
        let mut parts: Vec<_> = vacancy(replica).or_else(|| replica.fork.clone()).into_iter().collect();
        if !names.is_empty() {
            parts.push(format!("this node does not hear from {}", names.join(", ")));
            parts.extend(self.unreachable.iter().cloned());
        }
        (!parts.is_empty()).then(|| parts.join("; "))
    }

    pub(super) fn describe_reach(&self, replica: &Replica, status: &mut Status) {
        // An address that fails is no problem while every member is heard some other way.
        if replica.ledger.roster.live().len() < 2 || self.unheard(replica).next().is_some() {
            self.unreachable
                .iter()
                .for_each(|reason| status.add_problem(ProblemKind::Unreachable, reason.clone()));
        }
        if !replica.is_member()
            || replica.ledger.channels.iter().all(|channel| channel.descriptor.order != Order::Commit)
        {
            return;
        }
        let is_away = |primary: &WriterId| *primary != replica.me && !self.may_be_running(replica, *primary);
        let away = replica.primary().filter(is_away).map(|primary| {
            format!("the primary `{}` is out of reach", replica.ledger.roster.name_of(primary))
        });
        if let Some(cause) = away.or_else(|| vacancy(replica)) {
            let advice = "nothing is committed here until it is back, or a new node joins under its name";
            status.add_problem(ProblemKind::Unreachable, format!("{cause}: {advice}"));
        }
    }
}

fn vacancy(replica: &Replica) -> Option<String> {
    let name = replica.ledger.charter.primary.as_ref().filter(|_| replica.primary().is_none())?;
    Some(format!("the primary `{name}` is not a member"))
}
