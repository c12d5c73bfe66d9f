//! Asking to become a member, for the first time or after an eviction. The `sponsor` module has the
//! other side.

use std::time::Duration;

use super::download::Download;
use super::links::{Links, send};
use crate::error::Error;
use crate::format::message::{Join, Message, Return};
use crate::id::{Link, WriterId};
use crate::ledger::Ledger;
use crate::ledger::channel::Channel;
use crate::protocol::Output;
use crate::replica::Replica;
use crate::status::{ProblemKind, Status};

/// Requests sent over one link before the next is tried.
const TRIES_PER_LINK: usize = 4;
/// The pause after a snapshot that could not be used. Each attempt uses up a writer id.
pub(super) const REST: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
enum Attempt {
    #[default]
    Asking,
    /// The group has yet to be told that the attempt has failed. It rests until then.
    Failed(Duration),
    Resting(Duration),
}

#[derive(Debug, Default)]
pub(super) struct Joiner {
    state: Attempt,
    /// The id under which it asks.
    writer: Option<WriterId>,
    tries: usize,
    /// What the last member that was asked said.
    obstacle: Option<String>,
}

impl Joiner {
    /// The id under which this node speaks.
    pub fn speaker(&self, replica: &Replica) -> WriterId {
        self.writer.unwrap_or(replica.me())
    }

    pub fn obstacle(&self) -> Option<&str> {
        self.obstacle.as_deref()
    }

    pub fn note_obstacle(&mut self, reason: String) {
        self.obstacle = Some(reason);
    }

    /// The member on this link is making the snapshot, so no other is to be asked.
    pub fn note_preparing(&mut self, link: Link, links: &Links) {
        self.tries = links
            .accepted()
            .position(|other| other == link)
            .map_or(self.tries, |index| index * TRIES_PER_LINK);
    }

    /// Ends an attempt that cannot succeed. A node that has no group yet stops.
    pub fn fail(&mut self, replica: &mut Replica, reason: String) {
        if replica.is_joining() {
            replica.stop(Error::refused(format!("cannot join: {reason}")));
        }
        (self.state, self.obstacle) = (Attempt::Failed(replica.now() + REST), Some(reason));
    }

    pub fn withdraw(&self, replica: &Replica, links: &Links, out: &mut Vec<Output>) {
        out.extend(links.all().map(|link| send(link, self.speaker(replica), &Message::Withdraw)));
    }

    /// Keeps an attempt going, and asks the members in turn until one answers.
    pub fn poll(
        &mut self,
        replica: &mut Replica,
        links: &Links,
        download: &mut Download,
        out: &mut Vec<Output>,
    ) {
        let now = replica.now();
        match self.state {
            Attempt::Failed(until) if now < until => {
                self.state = Attempt::Resting(until);
                return self.withdraw(replica, links, out);
            }
            Attempt::Resting(until) if now < until => return,
            _ => self.state = Attempt::Asking,
        }
        if let Some(attempt) = self.writer {
            download.tend(links, attempt, now, out);
        }
        if self.writer.is_none() || download.is_idle() {
            self.writer = Some(replica.next_attempt());
            download.begin(now);
        }
        let accepted: Vec<_> = links.accepted().collect();
        if !accepted.is_empty() && !download.is_busy(now) && !links.is_receiving(None, now) {
            let link = accepted[self.tries / TRIES_PER_LINK % accepted.len()];
            self.tries += 1;
            out.push(send(link, self.speaker(replica), &Message::Join(request(replica, download.ask(now)))));
        }
    }

    /// Takes over the snapshot that has come. Returns whether this node is a member now.
    pub fn finish(&mut self, replica: &mut Replica, ledger: Ledger) -> bool {
        let writer = self.speaker(replica);
        let adopted = match ledger.roster().is_live(writer) && ledger.charter().primary.is_some() {
            true => replica.adopt(ledger, writer),
            false => Err("the snapshot is not for this node".into()),
        };
        adopted.map(|()| *self = Self::default()).map_err(|reason| self.fail(replica, reason)).is_ok()
    }

    fn refusal(&self) -> Option<String> {
        self.obstacle.as_ref().map(|obstacle| format!("the group does not let this node in yet: {obstacle}"))
    }

    /// Why a returning node is not back yet. What a member said counts only while one can be asked.
    pub fn explain_return(&self, links: &Links, silence: Option<String>) -> String {
        const RETURNING: &str = "this node is rejoining its group";
        match silence.filter(|_| links.accepted().next().is_none()) {
            Some(silence) => format!("{RETURNING}; {silence}"),
            None => self.refusal().unwrap_or_else(|| RETURNING.into()),
        }
    }

    pub fn describe(&self, replica: &Replica, status: &mut Status) {
        if let Some(refusal) = self.refusal().filter(|_| !replica.is_member()) {
            status.add_problem(ProblemKind::Rejoining, refusal);
        }
    }
}

fn request(replica: &Replica, request: u64) -> Join {
    let (ledger, record) = (replica.ledger(), replica.record(None));
    let returning = (!replica.is_joining()).then(|| Return {
        group: ledger.charter().id,
        generation: record.generation,
        report: ledger.report(replica.me(), Vec::new(), Channel::is_shared),
    });
    let (group, abandoned) = (ledger.charter().name.clone(), replica.membership().abandoned_attempts());
    Join { request, group, name: record.name, address: record.address, abandoned, returning }
}
