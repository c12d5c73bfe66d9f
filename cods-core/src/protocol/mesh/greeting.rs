//! Greetings: spreading the roster, and deciding whom to believe.

use xxhash_rust::xxh3::xxh3_64;

use super::refusals::Objection;
use crate::format::consensus::Council;
use crate::format::group::Member;
use crate::format::group::StoredRoster;
use crate::format::message::{Greeting, Message};
use crate::format::report::Report;
use crate::format::retired::RetiredWriters;
use crate::format::{Malformed, frame};
use crate::id::{OpId, WriterId};
use crate::ledger::channel::Channel;
use crate::ledger::commit_order::CommitOrder;
use crate::ledger::reports::Reports;
use crate::ledger::roster::Roster;
use crate::limits::MAX_NAME;
use crate::operation::order::Order;
use crate::replica::Replica;
use crate::replica::paths::RareEvent;

/// Terms of a commit order that a greeting has: usually, and when a peer has forked, so that it sees that too.
const TERMS: usize = 16;
const TERMS_AFTER_FORK: usize = 100_000;

/// Changes whenever this node's greeting does in a way that peers must hear of. Never zero.
pub(super) fn mark(replica: &Replica) -> u64 {
    let council =
        replica.ledger().charter().council.as_ref().map_or(0, |council| council.epoch.id.0 ^ council.index);
    let parts = [replica.me().0, replica.roster().digest(), replica.ledger().shapes_version(), council];
    xxh3_64(parts.map(u64::to_le_bytes).as_flattened()).max(1)
}

pub(super) fn frame(replica: &Replica, has_fork: bool) -> Vec<u8> {
    let last_terms = |channel: &Channel| {
        let terms = channel.commits().terms();
        let skipped = terms.len().saturating_sub(if has_fork { TERMS_AFTER_FORK } else { TERMS });
        (channel.id(), terms[skipped..].to_vec(), skipped == 0)
    };
    let ledger = replica.ledger();
    let ordered = ledger.channels().iter().filter(|channel| channel.order() == Order::Commit);
    let greeting = Greeting {
        mark: mark(replica),
        name: replica.name().into(),
        charter: ledger.charter().clone(),
        roster: ledger.roster().records().clone(),
        retired: ledger.roster().retired().fingerprint(),
        shapes: ledger.shapes().clone(),
        terms: ordered.map(last_terms).collect(),
    };
    frame::message(replica.me(), &Message::Greeting(greeting))
}

/// Checks a greeting, and gives its roster, with the retired writers if those have been asked for.
pub(super) fn open(greeting: &Greeting, retired: Option<&RetiredWriters>) -> Result<Roster, Malformed> {
    let stored =
        StoredRoster { retired: retired.cloned().unwrap_or_default(), ..greeting.roster.clone().into() };
    let roster = Roster::restore(stored, &RetiredWriters::default())?;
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
            "its group `{}` was founded separately from this node's; groups cannot be merged: wipe the side whose data you can give up, and let it join the other",
            theirs.name
        )));
    }
    if let Some(reason) = replica.shape_conflict(&greeting.shapes) {
        return Some(Objection::Stranger(reason));
    }
    let forked = greeting.terms.iter().find_map(|(space, terms, is_whole)| {
        let forks = if *is_whole { CommitOrder::forks_from } else { CommitOrder::forks_from_end };
        replica.ledger().get(*space).filter(|channel| forks(channel.commits(), terms))
    });
    if let Some(channel) = forked {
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
    let is_new = |(id, member): &(WriterId, Member)| {
        ours.get(*id).map_or_else(|| !ours.knows(*id), |known| known.has_other_parent(member))
    };
    let unknown: Vec<_> = theirs.ancestry(sender).take_while(is_new).collect();
    let ancestor = unknown.last().map_or(Some(sender), |(_, member)| member.parent);
    // The start of a retired writer is forgotten, but its child has it unless a member has checked it.
    let is_timely = unknown
        .iter()
        .all(|(id, member)| theirs.get(*id).is_none() || replica.ledger().is_timely(&member.born));
    // A sender that descends from what this node has done and forgotten, or from a return that it has not heard of,
    // shows that it is this node which runs from a backup. A return bars the old id, whose record then has no parent.
    let identity = replica.membership().identity();
    let is_behind = identity.is_unchecked
        && greeting.name != identity.name
        && unknown.last().is_some_and(|(id, member)| {
            member.parent.is_none_or(|parent| !ours.knows(*id) && identity.lineage.contains(&parent))
        });
    if is_behind {
        replica.roster_mut().close([me]);
        return replica.membership_mut().note_eviction();
    }
    replica.membership_mut().note_peer();
    let ours = replica.roster();
    if !(is_timely && ancestor.is_some_and(|ancestor| ours.is_live(ancestor))) {
        tracing::warn!(
            node = replica.name(),
            peer = greeting.name,
            "a peer runs from an outdated state, and has to rejoin"
        );
        replica.note_rare(RareEvent::OutdatedPeer);
        return replica.roster_mut().merge(unknown.into_iter().map(|(id, member)| (id, member.closed())));
    }
    let was_live = ours.is_live(me);
    let is_orphan = ours.get(me).zip(theirs.get(me)).is_some_and(|(own, record)| {
        record.has_other_parent(own) && own.parent.is_some_and(|parent| theirs.is_closed(parent))
    });
    replica.roster_mut().close(is_orphan.then_some(me));
    replica.ledger_mut().learn_shapes(&greeting.shapes);
    greeting.charter.council.iter().for_each(|council| replica.ledger_mut().learn_council(council));
    replica.roster_mut().merge_all(theirs);
    replica.roster_mut().note_closed_set(greeting.retired);
    if was_live && !replica.roster().is_live(me) {
        replica.membership_mut().note_eviction();
    }
}

/// Closes the members that have operations in their own places which have been issued again, or which lie beyond the
/// end of a sealed stream. Such a one has been restored, has forgotten an eviction, and has heard the evicted node.
/// Its return drops them, or issues them again.
pub(super) fn close_repeaters(replica: &mut Replica, reports: &Reports) {
    let repeats = |report: &&Report| {
        replica.ledger().shared_channels().any(|channel| {
            let mut holdings = report.space(channel.id()).into_iter().flat_map(|space| &space.holdings);
            holdings.any(|holding| {
                let last = OpId { writer: holding.writer, seq: holding.head };
                channel.streams().would_repeat(last) || channel.ends_before(last)
            })
        })
    };
    let members = Vec::from_iter(reports.iter().filter(repeats).map(|report| report.writer));
    if !members.is_empty() {
        tracing::warn!(
            node = replica.name(),
            ?members,
            "peers run from an outdated state, and have to rejoin"
        );
        replica.note_rare(RareEvent::RepeatingPeer);
        replica.roster_mut().close(members);
    }
}
