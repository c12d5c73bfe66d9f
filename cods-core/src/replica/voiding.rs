//! Voiding an operation, and trying again one that has killed the process.

use super::Replica;
use super::machine::Machine;
use crate::error::{Error, Result};
use crate::id::OpId;
use crate::ledger::channel::Channel;
use crate::ledger::events::Event;
use crate::ledger::report::Report;
use crate::ledger::voids::{MAX_VOIDS, Stance, Stances};
use crate::log::Halt;
use crate::plan::{Order, Updates};

impl Replica {
    /// Asks the group to void an operation.
    pub fn void(&mut self, space: usize, id: OpId) -> Result<()> {
        self.check_running()?;
        let (channel, machine) = (&mut self.ledger.channels[space], self.machines[space].as_ref());
        if !(channel.has(id) || machine.is_some_and(|machine| machine.is_fatal(id))) {
            return Err(Error::invalid(format!("this node has no operation {id} in this space")));
        }
        let converges = channel.descriptor.order.converges();
        if converges && !channel.voids().is_void(id) && has_applied(channel, machine, id) {
            return Err(Error::refused(format!("operation {id} cannot be voided: this node has applied it")));
        }
        let stance = if converges { Stance::Holding } else { Stance::Void };
        if !channel.change_voids(|voids| voids.take_stance(id, stance)) {
            let advice = "move the data to a new group";
            return Err(Error::Limit { name: "voids", limit: MAX_VOIDS, needed: MAX_VOIDS + 1, advice });
        }
        tracing::warn!(node = self.identity.name, space = channel.descriptor.name, "voiding operation {id}");
        self.follow_voids(space);
        Ok(())
    }

    /// Runs an operation again that this node has died in.
    pub fn retry(&mut self, space: usize, id: OpId) -> Result<()> {
        self.check_running()?;
        if !self.machine(space).pardon(id) {
            return Err(Error::invalid(format!(
                "this node has not been dying in operation {id} of this space"
            )));
        }
        self.follow_voids(space);
        Ok(())
    }

    /// Answers the stances in other members' reports. It must run before each report of this node's.
    pub fn review_voids<'a>(&mut self, others: impl Iterator<Item = &'a Report> + Clone) {
        let (none, roster) = (Stances::new(), self.ledger.roster.digest());
        for space in 0..self.ledger.channels.len() {
            self.void_unreadable(space);
            let (channel, machine) =
                (&self.ledger.channels[space], self.machines.get(space).and_then(Option::as_ref));
            let theirs =
                || others.clone().map(|report| report.space(channel.id).map_or(&none, |space| &space.voids));
            if channel.voids().stances().is_empty() && theirs().all(Stances::is_empty) {
                continue;
            }
            let is_everyone = channel.descriptor.order == Order::Local
                || others.clone().filter(|report| report.roster == roster).count() == self.others().count();
            let converges = channel.descriptor.order.converges();
            let mut voids = channel.voids().clone();
            voids.review(&theirs().collect::<Vec<_>>(), is_everyone, |id| {
                converges && has_applied(channel, machine, id)
            });
            if voids != *channel.voids() {
                self.ledger.channels[space].change_voids(|old| *old = voids);
                self.follow_voids(space);
            }
        }
    }

    /// The first release let a strong call go whose arguments nobody can read. Its caller was never
    /// told that it had an effect. If the cause is only this program, another member has applied it.
    fn void_unreadable(&mut self, space: usize) {
        if let Some(Some(machine)) = self.machines.get(space)
            && let Some(Halt::Paused { at: Some(id), is_unreadable_format_1: true, .. }) = machine.log.halt()
            && machine.plan.updates != Updates::AtOnce
            && !self.ledger.channels[space].voids().stances().contains_key(id)
        {
            _ = self.void(space, *id);
        }
    }

    /// Whether a space is paused only until the members have agreed on something.
    pub fn is_voiding(&self) -> bool {
        self.ledger.channels.iter().any(|channel| channel.voids().withheld().any(|(_, is_void)| !is_void))
    }

    /// Whether the space's calls wait, and it is paused at an operation that is about to be void.
    #[cold]
    pub(super) fn awaits_voiding(&mut self, space: usize) -> bool {
        self.void_unreadable(space);
        let (voids, machine) = (self.ledger.channels[space].voids(), self.machines[space].as_ref());
        machine.filter(|machine| machine.plan.updates != Updates::AtOnce).is_some_and(|machine| {
            matches!(machine.log.halt(), Some(Halt::Paused { at: Some(id), .. }) if voids.withheld().any(|(held, _)| held == *id))
        })
    }

    pub fn follow_voids(&mut self, space: usize) {
        if let Some(Some(machine)) = self.machines.get_mut(space) {
            machine.follow_exceptions(&mut self.ledger.channels[space]);
        }
        self.pump(space);
    }
}

/// When in doubt, it has.
fn has_applied(channel: &Channel, machine: Option<&Machine>, id: OpId) -> bool {
    let is_unhandled = channel.inbox.queue.iter().any(|event| {
        matches!(event, Event::Delivered(operation) | Event::Committed(operation) if operation.id() == id)
    });
    // An operation that was issued again has another place than its id.
    let place = Some(id).filter(|id| id.seq <= channel.head(id.writer)).or_else(|| {
        let mut kept = channel.streams.iter().flat_map(|stream| stream.after(0));
        Some(kept.find(|operation| operation.id() == id)?.place())
    });
    channel.has(id)
        && match machine {
            Some(machine) => (place.is_some() || !is_unhandled) && machine.log.has_applied(id, place),
            None => channel.image.is_some() && !is_unhandled,
        }
}
