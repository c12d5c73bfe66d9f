//! A node's first start: it founds its group or is let in, says why while neither happens, and gives up
//! at its deadline.

use std::time::Duration;

use super::founding::{self, Founding};
use super::links::{Links, send};
use super::reach::DialFailures;
use crate::error::Error;
use crate::format::consensus::Candidacy;
use crate::id::{Link, WriterId};
use crate::protocol::Output;
use crate::replica::Replica;

/// How often a node that is not in its group yet logs why.
const EXPLAIN_EVERY: Duration = Duration::from_secs(3);

/// What a node without a group has heard from its peers.
#[derive(Clone, Copy)]
pub(super) struct Contacts<'a> {
    pub links: &'a Links,
    pub dial_failures: &'a DialFailures,
    /// Why a member has turned it away.
    pub refusal: Option<&'a str>,
}

/// What a node without a group does next.
pub(super) enum NextStep {
    Join,
    /// With so many voters.
    Found(usize),
    Stop(Error),
}

#[derive(Default)]
pub(super) struct Startup {
    patience: Duration,
    /// For a node that may found its group.
    founding: Option<Founding>,
    /// It has started from nothing, and its group has not been formed yet.
    is_under_way: bool,
    explained_at: Duration,
}

impl Startup {
    pub fn new(patience: Duration, voters: Option<usize>) -> Self {
        Self { patience, founding: voters.map(Founding::new), ..Self::default() }
    }

    pub fn may_found(&self) -> bool {
        self.founding.is_some()
    }

    pub fn give_up_founding(&mut self) {
        self.founding = None;
    }

    pub fn take_candidacy(
        &mut self,
        replica: &Replica,
        (link, sender): (Link, WriterId),
        candidacy: Candidacy,
        out: &mut Vec<Output>,
    ) {
        match &mut self.founding {
            Some(founding) if replica.is_joining() => founding.note(replica, sender, candidacy),
            _ if replica.is_joining() || candidacy.pledge.is_none() => {}
            _ => out.push(send(link, replica.me(), &founding::veto(replica))),
        }
    }

    /// For a node that has no group.
    pub fn poll(
        &mut self,
        replica: &Replica,
        contacts: Contacts<'_>,
        unanswered_since: Option<Duration>,
        out: &mut Vec<Output>,
    ) -> NextStep {
        self.is_under_way = true;
        if contacts.dial_failures.is_shut_out(replica, contacts.links) {
            return NextStep::Stop(Error::refused(contacts.dial_failures.reasons(replica).join("; ")));
        }
        if unanswered_since.is_some_and(|since| replica.now() >= since.saturating_add(self.patience)) {
            let reason = self.explain(replica, contacts);
            return NextStep::Stop(Error::timed_out(format!("the group to let this node in: {reason}")));
        }
        if let Some(founding) = self.founding.take_if(|founding| founding.poll(replica, contacts.links, out))
        {
            return NextStep::Found(founding.voters());
        }
        if self.may_found() && replica.now() >= self.explained_at + EXPLAIN_EVERY {
            self.log_wait(replica, &self.explain(replica, contacts));
        }
        NextStep::Join
    }

    /// For a node that has been a member `since` then, of a group whose voters may still be missing.
    pub fn await_voters(
        &mut self,
        replica: &mut Replica,
        since: Duration,
        obstacle: impl FnOnce(&Replica) -> Option<String>,
    ) {
        self.is_under_way &= !replica.ledger().charter().is_formed();
        let Some(reason) = self.is_under_way.then(|| obstacle(replica)).flatten() else { return };
        if replica.now() >= since.saturating_add(self.patience) {
            replica.stop(Error::timed_out(format!("the voters: {reason}")));
        } else if replica.now() >= self.explained_at.max(since) + EXPLAIN_EVERY {
            self.log_wait(replica, &reason);
        }
    }

    fn log_wait(&mut self, replica: &Replica, reason: &str) {
        self.explained_at = replica.now();
        tracing::warn!(node = replica.name(), "waiting for the group: {reason}");
    }

    /// Why a node that has no group has not got one.
    pub fn explain(&self, replica: &Replica, contacts: Contacts<'_>) -> String {
        let founding = self.founding.as_ref().and_then(|founding| founding.explain(replica, contacts.links));
        match (contacts.refusal, founding, &*contacts.dial_failures.reasons(replica).join("; ")) {
            (Some(refusal), ..) => refusal.into(),
            (None, Some(founding), "") => founding,
            (None, Some(founding), reasons) => format!("{founding}; {reasons}"),
            (None, None, "") => "no member answered: check the peers' addresses and credentials".into(),
            (None, None, reasons) => format!("no member answered: {reasons}"),
        }
    }
}
