//! Becoming a member through the shared log, and closing members there.
//!
//! A node that is no member reads the log into a *shadow*: a ledger built from the log alone. It takes
//! that over once it reads its own joining.

use super::appender::{Appender, Flights};
use super::confirmed::{RetryTimer, confirmed_to, unconfirmed};
use super::notices::Notices;
use crate::error::Error;
use crate::format::entry::Entry;
use crate::format::frame;
use crate::format::group::{Charter, Member};
use crate::id::WriterId;
use crate::ledger::Ledger;
use crate::protocol::Output;
use crate::replica::Replica;

struct Shadow {
    ledger: Ledger,
    writer: WriterId,
}

/// What the last entry has made of this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Turn {
    Admitted,
    Evicted,
}

#[derive(Default)]
pub(super) struct Enrolment {
    shadow: Option<Shadow>,
    /// The writer whose joining was last appended.
    joining: Option<(WriterId, RetryTimer)>,
    evictions: Vec<WriterId>,
    closing: RetryTimer,
}

impl Enrolment {
    pub fn has_shadow(&self) -> bool {
        self.shadow.is_some()
    }

    /// Whether the shadow has this node as a member.
    pub fn is_admitted(&self) -> bool {
        self.shadow.as_ref().is_some_and(|shadow| shadow.ledger.roster().is_live(shadow.writer))
    }

    pub fn shadow_mut(&mut self) -> Option<&mut Ledger> {
        Some(&mut self.shadow.as_mut()?.ledger)
    }

    /// The ledger that entries go into.
    pub fn ledger<'a>(&'a self, replica: &'a Replica) -> &'a Ledger {
        self.shadow.as_ref().map_or(replica.ledger(), |shadow| &shadow.ledger)
    }

    pub fn ledger_mut<'a>(&'a mut self, replica: &'a mut Replica) -> &'a mut Ledger {
        self.shadow_mut().unwrap_or(replica.ledger_mut())
    }

    /// Starts an empty shadow of the log with this id.
    pub fn start_shadow(&mut self, replica: &mut Replica, id: u64) {
        let ledger = Ledger::new(Charter { id, ..replica.ledger().charter().clone() });
        self.shadow = Some(Shadow { ledger, writer: replica.next_attempt() });
    }

    fn append_join(
        &mut self,
        replica: &mut Replica,
        writer: WriterId,
        member: Member,
        log: &mut Appender<'_>,
    ) {
        self.joining.take_if(|(last, _)| *last != writer);
        if self.joining.get_or_insert((writer, RetryTimer::default())).1.fires(replica.now()) {
            let (replaces_namesakes, abandoned) =
                (replica.is_joining(), replica.membership().abandoned_attempts());
            let join = Entry::Join { member, replaces_namesakes, abandoned, log: Some(log.bounds.id) };
            log.append_as(replica, writer, &join);
        }
    }

    /// Joins once the shadow is near the end of the log, since a member holds stability back.
    pub fn join(&mut self, replica: &mut Replica, log: &mut Appender<'_>) {
        let Some(Shadow { ledger, writer }) = &self.shadow else { return };
        if let Some(reason) = replica.shape_conflict(ledger.shapes()) {
            return replica.stop(Error::refused(format!("cannot join: {reason}")));
        }
        // A returning node must have read that its old id is closed, or it would issue again what
        // can still arrive.
        let is_closed = replica.is_joining() || ledger.roster().is_closed(replica.me());
        if ledger.read_position().position >= log.bounds.last && is_closed {
            self.append_join(replica, *writer, replica.membership().record(Vec::new(), None), log);
        }
    }

    /// After a restart: hands in what earlier runs left, and then has each run follow the last.
    pub fn succeed(
        &mut self,
        replica: &mut Replica,
        (notices, flights): (&mut Notices, &mut Flights),
        log: &mut Appender<'_>,
    ) {
        let (lineage, roster) = (&replica.membership().identity().lineage, replica.roster());
        let known = lineage.iter().rposition(|writer| roster.knows(*writer));
        let Some([parent, later @ ..]) = known.map(|index| &lineage[index..]) else { return };
        let (parent, Some(&child)) = (*parent, later.first()) else { return };
        if roster.is_live(parent) && !unconfirmed(replica.channels()).all(|_, last| last.writer != parent) {
            notices.append_shapes(replica, parent, log);
            return flights.append(replica, parent, log);
        }
        let timed = replica.channels().iter().filter(|channel| channel.order().has_stability());
        let born = timed.map(|channel| (channel.id(), confirmed_to(channel, later))).collect();
        self.append_join(replica, child, replica.membership().record(born, Some(parent)), log);
    }

    pub fn withdraw(&self) -> Option<Output> {
        self.joining.map(|(writer, _)| Output::Append(frame::message(writer, &Entry::Close(vec![writer]))))
    }

    pub fn evict(&mut self, members: &[WriterId]) {
        self.evictions.extend(members);
    }

    pub fn append_evictions(&mut self, replica: &mut Replica, log: &mut Appender<'_>) {
        self.evictions.retain(|member| replica.roster().is_live(*member));
        if !self.evictions.is_empty() && self.closing.fires(replica.now()) {
            log.append(replica, &Entry::Close(self.evictions.clone()));
        }
    }

    /// Acts on what the roster now says of this node.
    pub fn follow_roster(&mut self, replica: &mut Replica) -> Option<Turn> {
        if self.is_admitted()
            && let Some(Shadow { ledger, writer }) = self.shadow.take()
        {
            replica
                .adopt(ledger, writer)
                .unwrap_or_else(|reason| replica.stop(Error::refused(format!("cannot join: {reason}"))));
            return Some(Turn::Admitted);
        }
        match &mut self.shadow {
            Some(shadow) if shadow.ledger.roster().is_closed(shadow.writer) => {
                shadow.writer = replica.next_attempt()
            }
            _ if !(replica.is_member() && replica.roster().is_closed(replica.me())) => {}
            _ if self.evictions.contains(&replica.me()) => replica.stop(Error::Stopped),
            _ => {
                replica.membership_mut().note_eviction();
                return Some(Turn::Evicted);
            }
        }
        None
    }
}
