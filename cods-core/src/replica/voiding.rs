//! This node's part in voiding an operation. The ledger's `voids` has the agreement itself.

use super::machine::Machine;
use crate::criteria::plan::Updates;
use crate::error::{Error, Result};
use crate::format::report::{Report, Stance, Stances};
use crate::id::OpId;
use crate::ledger::channel::Channel;
use crate::limits::MAX_VOIDS;
use crate::replay::PauseCause;

/// Takes the stance that an operation is to be void.
pub(super) fn ask(channel: &mut Channel, machine: Option<&Machine>, id: OpId) -> Result<()> {
    if !(channel.streams().has(id) || machine.is_some_and(|machine| machine.is_fatal(id))) {
        return Err(Error::invalid(format!("this node has no operation {id} in this space")));
    }
    let converges = channel.order().converges();
    if converges && !channel.voids().is_void(id) && has_applied(channel, machine, id) {
        return Err(Error::refused(format!("operation {id} cannot be voided: this node has applied it")));
    }
    let stance = if converges { Stance::Holding } else { Stance::Void };
    if channel.change_voids(|voids| voids.take_stance(id, stance)) {
        Ok(())
    } else {
        Err(Error::Limit {
            name: "voids",
            limit: MAX_VOIDS,
            needed: MAX_VOIDS + 1,
            advice: "move the data to a new group",
        })
    }
}

/// Answers the stances in other members' reports. Returns whether anything has changed.
pub(super) fn review<'a>(
    channel: &mut Channel,
    machine: Option<&Machine>,
    others: impl Iterator<Item = &'a Report> + Clone,
    is_everyone: impl FnOnce() -> bool,
) -> bool {
    let (none, space) = (Stances::new(), channel.id());
    let theirs = others.map(|report| report.space(space).map_or(&none, |space| &space.voids));
    if channel.voids().stances().is_empty() && theirs.clone().all(Stances::is_empty) {
        return false;
    }
    let mut voids = channel.voids().clone();
    voids.review(&theirs.collect::<Vec<_>>(), !channel.is_shared() || is_everyone(), |id| {
        channel.order().converges() && has_applied(channel, machine, id)
    });
    let has_changed = voids != *channel.voids();
    channel.change_voids(|old| *old = voids);
    has_changed
}

/// The first release let a strong call go whose arguments nobody can read. Its caller was never told
/// that it had an effect, so it is voided unasked. If the cause is only this program, another member
/// has applied it.
pub(super) fn unreadable(channel: &Channel, machine: &Machine) -> Option<OpId> {
    let health = machine.log().health();
    let id = health.paused_at().filter(|_| health.is_paused_for(PauseCause::UnreadableFormat1))?;
    (machine.plan().updates != Updates::AtOnce && !channel.voids().stances().contains_key(&id)).then_some(id)
}

/// Whether the space is paused at an operation that is about to be void.
pub(super) fn is_awaited(channel: &Channel, machine: &Machine) -> bool {
    let paused_at = machine.log().health().paused_at();
    channel.voids().withheld().any(|(held, _)| Some(held) == paused_at)
}

/// When in doubt, it has.
fn has_applied(channel: &Channel, machine: Option<&Machine>, id: OpId) -> bool {
    let (is_unhandled, streams) = (channel.inbox().has_unhandled(id), channel.streams());
    // An operation that was issued again has another place than its id.
    let place = Some(id).filter(|id| id.seq <= streams.head(id.writer)).or_else(|| {
        Some(
            streams.iter().flat_map(|stream| stream.after(0)).find(|operation| operation.id() == id)?.place(),
        )
    });
    // The log may have forgotten a retired writer.
    let place = place.filter(|place| place.seq > streams.retired_head(place.writer));
    streams.has(id)
        && match machine {
            Some(machine) => (place.is_some() || !is_unhandled) && machine.log().has_applied(id, place),
            None => channel.inbox().image().is_some() && !is_unhandled,
        }
}
