//! Taking over a snapshot, without losing what it lacks.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::machines::Machines;
use super::membership::Membership;
use crate::id::{OpId, WriterId};
use crate::ledger::Ledger;
use crate::ledger::channel::Channel;
use crate::ledger::compare::could_adopt;
use crate::ledger::inbox::Absent;
use crate::ledger::roster::Roster;
use crate::ledger::stream::Stream;
use crate::operation::Draft;
use crate::operation::order::{Delivery, Order};

/// Whether a returning node adds its operations in their own places, as it does under voters. It cannot once another
/// has issued some of them again, before there were voters.
fn keeps_streams(ours: &Channel, theirs: &Ledger) -> bool {
    theirs.is_uncuttable(ours)
        && theirs.get(ours.id()).is_none_or(|other| !other.streams().would_repeat_any(ours.streams()))
}

/// The first space in which `ours` has something that `theirs` lacks and that cannot be added again.
fn irreplaceable<'a>(ours: &'a Ledger, theirs: &Ledger) -> Option<&'a str> {
    let forks = |channel: &Channel| {
        theirs.get(channel.id()).is_some_and(|other| other.commits().forks_from(channel.commits().terms()))
    };
    let is_kept = |channel: &Channel| keeps_streams(channel, theirs) && !forks(channel);

    ours.shared_channels()
        .find(|channel| !is_kept(channel) && !could_adopt(channel, theirs.get(channel.id())))
        .map(Channel::name)
}

/// Takes over one space from a member that is ahead, and delivers again what that one lacks.
/// Returns false, and changes nothing, if this node has trimmed some of that.
pub(super) fn absorb(ledger: &mut Ledger, machines: &mut Machines, mut theirs: Channel) -> bool {
    // On a mesh the one that has them in their own places is about to be closed.
    let repeats = |ours: &Channel| {
        ours.streams().would_repeat_any(theirs.streams()) || theirs.streams().would_repeat_any(ours.streams())
    };
    let is_fit = |ledger: &Ledger, space: usize| {
        let ours = &ledger.channels()[space];
        could_adopt(ours, Some(&theirs)) && !(machines.names_causes() && repeats(ours))
    };
    let Some(space) = ledger.open(theirs.descriptor()).ok().filter(|space| is_fit(ledger, *space)) else {
        return false;
    };
    theirs.add_from(&ledger.channels()[space]);
    machines.replace(ledger, space, theirs);
    true
}

/// What a returning node's operations and those of other closed writers have come to.
#[derive(Default)]
pub(super) struct Moves {
    /// Those that this node has issued again.
    pub reissued: Vec<OpId>,
    /// The new place for each old one, or `None` if the operation is final and trimmed.
    pub places: HashMap<OpId, Option<OpId>>,
}

/// Becomes the member `writer` of `theirs`. Operations of closed writers that it lacks are issued again,
/// which is right only if it is sealed. Gives their ids.
pub(super) fn adopt(
    (membership, ledger, machines): (&mut Membership, &mut Ledger, &mut Machines),
    theirs: Ledger,
    writer: WriterId,
) -> Result<Vec<OpId>, String> {
    if ledger.charter().council.is_some() && theirs.charter().council.is_none() {
        return Err("this node has voters, and the member that it asked was cut off before there were any; if that lasts, wipe that one".into());
    }
    if let Some(space) = irreplaceable(ledger, &theirs) {
        return Err(format!("in the space `{space}` this node has settled operations that the group lacks"));
    }
    for channel in theirs.shared_channels() {
        ledger.open(channel.descriptor()).map_err(|cause| cause.0)?;
    }
    // What it has of earlier ids may be with its sender alone, which can be evicted too.
    let kept = Vec::from_iter(ledger.shared_channels().filter(|channel| keeps_streams(channel, &theirs)));
    let kept_spaces = Vec::from_iter(kept.iter().map(|channel| channel.id()));
    let streams = theirs.shared_channels().chain(kept).flat_map(|channel| channel.streams().iter());
    let unsettled: Vec<_> = streams.filter(|stream| stream.kept() > 0).map(Stream::writer).collect();
    let lineage = membership.identity().lineage.clone();
    let generation = theirs.roster().get(writer).map_or(0, |member| member.generation);
    membership.admit(writer, generation, |id| unsettled.contains(&id));
    machines.set_me(writer);
    let mut arrived: BTreeMap<_, _> =
        ledger.take_over_group(theirs).into_iter().map(|channel| (channel.id(), channel)).collect();
    let mut reissued = Vec::new();
    for space in 0..ledger.channels().len() {
        let ours = &ledger.channels()[space];
        if kept_spaces.contains(&ours.id()) {
            machines.get_mut(space).into_iter().for_each(|machine| machine.note_admission(&Moves::default()));
            arrived.remove(&ours.id()).map(|theirs| absorb(ledger, machines, theirs));
            ledger.channel_mut(space).inherit();
        } else if ours.is_shared() {
            let mut channel =
                arrived.remove(&ours.id()).unwrap_or_else(|| Channel::new(ours.descriptor().clone()));
            let delivery = machines.names_causes().then_some(Delivery::Fifo);
            let moves = reissue(ours, &mut channel, (ledger.roster(), &lineage), (writer, delivery));
            machines.get_mut(space).into_iter().for_each(|machine| machine.note_admission(&moves));
            machines.replace(ledger, space, channel);
            reissued.extend(moves.reissued);
        }
    }
    Ok(reissued)
}

/// Issues again in `theirs` what it lacks of the operations of this node's lineage and of closed writers, in
/// the order that they have here. Its own may build on the others'.
fn reissue(
    ours: &Channel,
    theirs: &mut Channel,
    (roster, lineage): (&Roster, &[WriterId]),
    (writer, delivery): (WriterId, Option<Delivery>),
) -> Moves {
    let lacking = |picks: &dyn Fn(WriterId) -> bool| {
        let from = |stream: &Stream| {
            if picks(stream.writer()) { theirs.streams().head(stream.writer()) } else { stream.head() }
        };
        ours.streams().kept_after(from)
    };
    // What this node has from other members may be a cause of what it issues again.
    let causes = lacking(&|id| roster.is_live(id));
    // Only a sponsor sees to it that no two issue the same. On a shared log, nodes have nothing else of each other's.
    let cut_off = lacking(&|id| lineage.contains(&id) || delivery.is_some() && roster.is_closed(id));
    causes.into_iter().for_each(|operation| theirs.deliver(operation));
    if theirs.order() == Order::Corrected {
        theirs.inbox_mut().sort_arrivals();
    }
    theirs.inherit();
    let (taken, missing): (Vec<_>, Vec<_>) =
        cut_off.into_iter().partition(|operation| theirs.streams().has(operation.id()));
    let kept = theirs.streams().iter().flat_map(|stream| stream.after(0)).filter(|_| !taken.is_empty());
    let places: HashMap<_, _> = kept.map(|operation| (operation.id(), operation.place())).collect();
    let places =
        taken.iter().map(|operation| (operation.place(), places.get(&operation.id()).copied())).collect();
    let mut moves = Moves { reissued: Vec::new(), places };
    // Whoever has one that is issued again then knows where its writer's stream ends: see `Streams::would_repeat`.
    missing.iter().for_each(|operation| theirs.follow(operation.id().writer));
    for operation in missing {
        let again = theirs.stamp(writer, Draft::again(&operation), delivery);
        moves.reissued.push(operation.id());
        moves.places.insert(operation.place(), Some(again.place()));
        theirs.issue(again, &mut Absent);
    }
    moves
}

/// Skips ahead to a later snapshot of a shared log, as the same writer. Returns how many spaces it has
/// taken over.
pub(super) fn skip_to(ledger: &mut Ledger, machines: &mut Machines, theirs: Ledger) -> Result<u64, String> {
    if let Some(space) = irreplaceable(ledger, &theirs) {
        return Err(format!(
            "the stream's snapshot of the space `{space}` lacks operations that this node has read there"
        ));
    }
    let mut taken = 0;
    for channel in ledger.take_over_group(theirs) {
        // From a state in a lower era this node would start eras that it has started before, and one
        // era would name two orders. So it takes only the operations.
        let is_ahead = |ours: &Channel| ours.era() > channel.era() && could_adopt(&channel, Some(ours));
        match ledger.find(channel.id()).filter(|space| is_ahead(&ledger.channels()[*space])) {
            Some(space) => {
                ledger.channel_mut(space).add_from(&channel);
                machines.follow_exceptions(ledger, space);
            }
            None => taken += u64::from(absorb(ledger, machines, channel)),
        }
    }
    Ok(taken)
}
