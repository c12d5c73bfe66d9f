//! Greetings: spreading the roster, and deciding whom to believe.

use std::collections::BTreeMap;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::message::{Greeting, Message};
use super::{HEARTBEAT, Mesh};
use crate::error::Error;
use crate::id::{Link, WriterId};
use crate::ledger::roster::{Member, Records};
use crate::limits::MAX_NAME;
use crate::plan::Order;
use crate::protocol::Output;
use crate::replica::{Phase, Replica};
use crate::status::{ProblemKind, Status};
use crate::wire::Malformed;
use crate::wire::frame::advice_on_format;

const MAX_REFUSALS: usize = 64;
/// A refusal stays in the status this long after the peer last tried.
const SHOWN_FOR: Duration = Duration::from_secs(30);

#[derive(Debug)]
struct Refusal {
    name: String,
    reason: String,
    is_fork: bool,
    at: Duration,
}

/// The peers whose frames are ignored.
#[derive(Debug, Default)]
pub(super) struct Refusals(BTreeMap<WriterId, Refusal>);

impl Refusals {
    #[inline]
    pub fn covers(&self, writer: WriterId) -> bool {
        self.0.contains_key(&writer)
    }

    fn add(&mut self, writer: WriterId, refusal: Refusal) {
        let oldest =
            self.0.iter().min_by_key(|(_, refusal)| (refusal.is_fork, refusal.at)).map(|(writer, _)| *writer);
        if let Some(oldest) = oldest.filter(|_| self.0.len() >= MAX_REFUSALS) {
            self.0.remove(&oldest);
        }
        self.0.insert(writer, refusal);
    }

    /// A primary stops committing while one of its members holds another order. A stranger that
    /// does, such as a copy of this node, is only refused.
    pub fn fork(&self, replica: &Replica) -> Option<String> {
        let is_member =
            |name: &str| name != replica.identity.name && replica.ledger.roster.holder(name).is_some();
        self.0
            .values()
            .find(|refusal| refusal.is_fork && is_member(&refusal.name))
            .map(|refusal| refusal.reason.clone())
    }

    pub fn note_format(&mut self, format: u8, now: Duration) {
        let (name, reason) = ("a peer".into(), advice_on_format(format));
        self.add(WriterId::default(), Refusal { name, reason, is_fork: false, at: now });
    }

    /// Why a peer's frames cannot be read.
    pub fn of_format(&self) -> Option<&str> {
        Some(&self.0.get(&WriterId::default())?.reason)
    }

    pub fn describe(&self, now: Duration, status: &mut Status) {
        for refusal in self.0.values().filter(|refusal| now < refusal.at + SHOWN_FOR) {
            status.add_problem(
                ProblemKind::Refused,
                format!("refusing `{}`: {}", refusal.name, refusal.reason),
            );
        }
    }
}

/// Changes whenever the greeting does in a way that peers must hear of. Never zero.
pub(super) fn mark(replica: &Replica) -> u64 {
    let parts = [replica.me.0, replica.ledger.roster.digest(), replica.ledger.shapes_version];
    xxh3_64(parts.map(u64::to_le_bytes).as_flattened()).max(1)
}

impl Mesh {
    pub(super) fn greet(&mut self, replica: &Replica, out: &mut Vec<Output>) {
        let (ledger, mark) = (&replica.ledger, mark(replica));
        let mut frame = None;
        for (link, line) in self.lines.iter_mut().filter(|(_, line)| line.confirmed != mark) {
            if line.greeted.is_some_and(|(last, at)| last == mark && replica.now < at + HEARTBEAT) {
                continue;
            }
            line.greeted = Some((mark, replica.now));
            let frame = frame.get_or_insert_with(|| {
                let ordered =
                    ledger.channels.iter().filter(|channel| channel.descriptor.order == Order::Commit);
                let greeting = Greeting {
                    mark,
                    name: replica.identity.name.clone(),
                    charter: ledger.charter.clone(),
                    roster: ledger.roster.clone(),
                    shapes: ledger.shapes.clone(),
                    terms: ordered.map(|channel| (channel.id, channel.commits.terms.clone())).collect(),
                };
                crate::wire::frame::message(replica.me, &Message::Greeting(greeting))
            });
            out.push(Output::Send(*link, frame.clone()));
        }
    }

    /// Asks for a greeting, since the other end may learn of a link only from its first frame.
    pub(super) fn knock(&mut self, replica: &Replica, out: &mut Vec<Output>) {
        for (link, line) in self.lines.iter_mut().filter(|(_, line)| !line.vetted) {
            if line.reported_at.is_none_or(|at| replica.now >= at + HEARTBEAT) {
                line.reported_at = Some(replica.now);
                out.push(Message::Reports { seen: line.seen, reports: Vec::new() }.to(*link, replica.me));
            }
        }
    }

    /// Makes both ends of a member's links greet each other again.
    pub(super) fn greet_again(&mut self, member: WriterId) {
        for line in
            self.lines.values_mut().filter(|line| line.speaker.is_some_and(|(speaker, _)| speaker == member))
        {
            (line.seen, line.confirmed) = (0, 0);
        }
    }

    pub(super) fn take_greeting(
        &mut self,
        replica: &mut Replica,
        link: Link,
        sender: WriterId,
        greeting: Greeting,
    ) -> Result<(), Malformed> {
        greeting.roster.check()?;
        if greeting.name.len() > MAX_NAME || greeting.charter.name.len() > MAX_NAME {
            return Err("a name is too long".into());
        }
        if sender == replica.me {
            return Err("the link leads back to this node".into());
        }
        let objection = objection(replica, sender, &greeting);
        let Some(line) = self.lines.get_mut(&link) else { return Ok(()) };
        (line.seen, line.vetted, line.reported_at) = (greeting.mark, objection.is_none(), None);
        line.greeter = sender;
        if let Some((reason, is_fork)) = objection {
            let is_foreign = greeting.charter.id != replica.ledger.charter.id;
            match replica.phase {
                Phase::Joining => {
                    replica.stop(Error::refused(format!("cannot join through `{}`: {reason}", greeting.name)))
                }
                Phase::Resuming if is_foreign => replica.stop(Error::refused(format!(
                    "the store is of another group than the peer `{}`: {reason}",
                    greeting.name
                ))),
                _ => {}
            }
            self.peers.remove(&sender);
            self.refusals.add(sender, Refusal { name: greeting.name, reason, is_fork, at: replica.now });
            return Ok(());
        }
        self.refusals.0.retain(|_, refusal| refusal.name != greeting.name);
        if replica.phase == Phase::Resuming {
            replica.phase = Phase::Member;
        }
        if replica.is_member() && !replica.ledger.roster.is_closed(sender) {
            replica.identity.newcomers.retain(|newcomer| *newcomer != sender);
            admit(replica, sender, greeting);
            self.note_speaker(replica, link, sender);
        }
        Ok(())
    }

    /// Whether a member has this node's present greeting.
    pub(super) fn is_greeting_confirmed(&self, replica: &Replica) -> bool {
        let mark = mark(replica);
        let is_member = |(speaker, _): (WriterId, Duration)| replica.ledger.roster.is_live(speaker);
        self.lines
            .values()
            .any(|line| line.vetted && line.confirmed == mark && line.speaker.is_some_and(is_member))
    }

    /// Tells the peers that this node has closed its own id, and stops once one knows.
    pub(super) fn take_leave(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        if self.is_greeting_confirmed(replica) || replica.ledger.roster.live().is_empty() {
            return replica.stop(Error::Stopped);
        }
        self.greet(replica, out);
    }
}

/// Why the sender cannot be worked with, and whether that is a fork of the commit order.
fn objection(replica: &Replica, sender: WriterId, greeting: &Greeting) -> Option<(String, bool)> {
    let (ledger, theirs) = (&replica.ledger, &greeting.charter);
    if theirs.name != ledger.charter.name {
        return Some((
            format!("it is in the group `{}`, and this node in `{}`", theirs.name, ledger.charter.name),
            false,
        ));
    }
    if ledger.charter.id != 0 && theirs.id != ledger.charter.id {
        let reason = format!(
            "its group `{}` was founded separately from this node's; to merge them, wipe one side and let it join the other",
            theirs.name
        );
        return Some((reason, false));
    }
    if let Some(reason) = replica.shape_conflict(&greeting.shapes) {
        return Some((reason, false));
    }
    let mut shared = greeting
        .terms
        .iter()
        .filter_map(|(space, terms)| Some((&ledger.channels[ledger.find(*space)?], terms)));
    if let Some((channel, _)) = shared.find(|(channel, terms)| channel.commits.terms.forks_from(terms)) {
        let reason = format!(
            "the commit orders of `{}` and `{}` have forked in the space `{}`, as when the primary runs from a copy or an old backup; \
             wipe the side to give up, and let it join again",
            replica.identity.name, greeting.name, channel.descriptor.name
        );
        return Some((reason, true));
    }
    let is_split = replica.is_member()
        && !replica.closing
        && ledger.roster.is_closed(sender)
        && greeting.roster.is_closed(replica.me)
        && greeting.roster.is_live(sender);
    is_split.then(|| {
        (
            "it and this node have evicted each other; wipe the side to give up, and let it join again"
                .into(),
            false,
        )
    })
}

/// Merges the sender's roster, unless the sender is new here and out of date.
///
/// A new writer must descend from a member, and start above all that may be stable. One that does
/// not runs from an old backup, a second copy or an evicted node. It is added as closed, which
/// makes it rejoin and issue again what the group lacks.
///
/// A writer that asked several members to let it in can be known with the wrong parent. It is judged
/// by the one whose state it took, here or by itself, whichever first sees the other's record.
fn admit(replica: &mut Replica, sender: WriterId, greeting: Greeting) {
    let ledger = &mut replica.ledger;
    let is_new = |(id, member): &(WriterId, &Member)| {
        ledger.roster.get(*id).is_none_or(|known| known.has_other_parent(member))
    };
    let unknown: Vec<_> = greeting.roster.ancestry(sender).take_while(is_new).collect();
    let ancestor = unknown.last().map_or(Some(sender), |(_, member)| member.parent);
    let is_timely = unknown.iter().all(|(_, member)| ledger.is_timely(&member.born));
    if !(is_timely && ancestor.is_some_and(|ancestor| ledger.roster.is_live(ancestor))) {
        tracing::warn!(
            node = replica.identity.name,
            peer = greeting.name,
            "a peer runs from an outdated state, and has to rejoin"
        );
        ledger.roster.merge(unknown.into_iter().map(|(id, member)| (id, member.closed())));
        return;
    }
    let was_live = ledger.roster.is_live(replica.me);
    let records = ledger.roster.get(replica.me).zip(greeting.roster.get(replica.me));
    if records.is_some_and(|(own, theirs)| {
        theirs.has_other_parent(own) && own.parent.is_some_and(|parent| greeting.roster.is_closed(parent))
    }) {
        ledger.roster.close([replica.me]);
    }
    greeting.shapes.iter().for_each(|(name, shape)| ledger.learn_shape(name, shape));
    ledger.roster.merge(Records::from(greeting.roster));
    if was_live && !ledger.roster.is_live(replica.me) {
        replica.phase = Phase::Rejoining(
            "it was evicted, replaced by a node of the same name, or started from an outdated state".into(),
        );
    }
}
