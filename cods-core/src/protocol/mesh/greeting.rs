//! Greetings: spreading the roster, and deciding whom to believe.

use xxhash_rust::xxh3::xxh3_64;

use super::refusals::Objection;
use crate::format::consensus::Council;
use crate::format::group::Member;
use crate::format::message::{Greeting, Message};
use crate::format::{Malformed, frame};
use crate::id::WriterId;
use crate::ledger::roster::Roster;
use crate::limits::MAX_NAME;
use crate::operation::order::Order;
use crate::replica::Replica;

/// Changes whenever this node's greeting does in a way that peers must hear of. Never zero.
pub(super) fn mark(replica: &Replica) -> u64 {
    let council =
        replica.ledger().charter().council.as_ref().map_or(0, |council| council.epoch.id.0 ^ council.index);
    let parts = [replica.me().0, replica.roster().digest(), replica.ledger().shapes_version(), council];
    xxh3_64(parts.map(u64::to_le_bytes).as_flattened()).max(1)
}

pub(super) fn frame(replica: &Replica) -> Vec<u8> {
    let ledger = replica.ledger();
    let ordered = ledger.channels().iter().filter(|channel| channel.order() == Order::Commit);
    let greeting = Greeting {
        mark: mark(replica),
        name: replica.name().into(),
        charter: ledger.charter().clone(),
        roster: ledger.roster().records().clone(),
        shapes: ledger.shapes().clone(),
        terms: ordered.map(|channel| (channel.id(), channel.commits().terms().to_vec())).collect(),
    };
    frame::message(replica.me(), &Message::Greeting(greeting))
}

/// Checks a greeting, and takes its roster out.
pub(super) fn open(greeting: &mut Greeting) -> Result<Roster, Malformed> {
    let roster = Roster::restore(std::mem::take(&mut greeting.roster))?;
    if greeting.name.len() > MAX_NAME || greeting.charter.name.len() > MAX_NAME {
        return Err("a name is too long".into());
    }
    greeting.charter.council.iter().try_for_each(Council::check).map(|()| roster)
}

/// Why the sender cannot be worked with.
pub(super) fn objection(
    replica: &Replica,
    sender: WriterId,
    greeting: &Greeting,
    roster: &Roster,
) -> Option<Objection> {
    let (ours, theirs) = (replica.ledger().charter(), &greeting.charter);
    if theirs.name != ours.name {
        return Some(Objection::Stranger(format!(
            "it is in the group `{}`, and this node in `{}`",
            theirs.name, ours.name
        )));
    }
    if ours.id != 0 && theirs.id != ours.id {
        return Some(Objection::Stranger(format!(
            "its group `{}` was founded separately from this node's; to merge them, wipe one side and let it join the other",
            theirs.name
        )));
    }
    if let Some(reason) = replica.shape_conflict(&greeting.shapes) {
        return Some(Objection::Stranger(reason));
    }
    let mut shared =
        greeting.terms.iter().filter_map(|(space, terms)| Some((replica.ledger().get(*space)?, terms)));
    if let Some((channel, _)) = shared.find(|(channel, terms)| channel.commits().forks_from(terms)) {
        return Some(Objection::Fork(format!(
            "the commit orders of `{}` and `{}` have forked in the space `{}`, as when the primary runs from a copy or an old backup, or after `recover_voters`; \
             wipe the side to give up, and let it join again",
            replica.name(),
            greeting.name,
            channel.name()
        )));
    }
    let is_split = replica.is_member()
        && !replica.membership().is_closing()
        && replica.roster().is_closed(sender)
        && roster.is_closed(replica.me())
        && roster.is_live(sender);
    let split = "it and this node have evicted each other; wipe the side to give up, and let it join again";
    is_split.then(|| Objection::Stranger(split.into()))
}

/// Merges the sender's roster, unless the sender is new here and out of date.
///
/// A new writer must descend from a member, and start above all that may be stable. One that does
/// not runs from an old backup, a second copy or an evicted node. It is added as closed, which
/// makes it rejoin and issue again what the group lacks.
///
/// A writer that asked several members to let it in can be known with the wrong parent. It is judged
/// by the one whose state it took, here or by itself, whichever first sees the other's record.
pub(super) fn admit(replica: &mut Replica, sender: WriterId, greeting: &Greeting, theirs: &Roster) {
    let (me, ours) = (replica.me(), replica.roster());
    let is_new =
        |(id, member): &(WriterId, &Member)| ours.get(*id).is_none_or(|known| known.has_other_parent(member));
    let unknown: Vec<_> = theirs.ancestry(sender).take_while(is_new).collect();
    let ancestor = unknown.last().map_or(Some(sender), |(_, member)| member.parent);
    let is_timely = unknown.iter().all(|(_, member)| replica.ledger().is_timely(&member.born));
    if !(is_timely && ancestor.is_some_and(|ancestor| ours.is_live(ancestor))) {
        tracing::warn!(
            node = replica.name(),
            peer = greeting.name,
            "a peer runs from an outdated state, and has to rejoin"
        );
        return replica.roster_mut().merge(unknown.into_iter().map(|(id, member)| (id, member.closed())));
    }
    let was_live = ours.is_live(me);
    let is_orphan = ours.get(me).zip(theirs.get(me)).is_some_and(|(own, record)| {
        record.has_other_parent(own) && own.parent.is_some_and(|parent| theirs.is_closed(parent))
    });
    replica.roster_mut().close(is_orphan.then_some(me));
    replica.ledger_mut().learn_shapes(&greeting.shapes);
    greeting.charter.council.iter().for_each(|council| replica.ledger_mut().learn_council(council));
    replica.roster_mut().merge(theirs.records().clone());
    if was_live && !replica.roster().is_live(me) {
        replica.membership_mut().note_eviction();
    }
}
