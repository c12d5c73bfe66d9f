//! What a space has shown its callers, and whether it shows what another node has.

use foldhash::HashMap;

use super::Replica;
use super::machine::Machine;
use crate::criteria::plan::Updates;
use crate::error::{Error, Result};
use crate::format::token::Past;
use crate::id::WriterId;
use crate::ledger::channel::Channel;
use crate::ledger::inbox::Event;
use crate::ledger::past::{self, Route};

/// What waits in the inbox: how many commits, and for each writer the last operation before those.
fn unshown(channel: &Channel, machine: &Machine) -> (u64, HashMap<WriterId, u64>) {
    let (mut commits, mut lasts) = (0, HashMap::default());
    for event in channel.inbox().unhandled() {
        match event {
            Event::Committed(_) => commits += 1,
            Event::Delivered(operation)
                if machine.plan().updates == Updates::AtOnce && !machine.log().has(operation.place()) =>
            {
                lasts.entry(operation.writer()).or_insert(operation.place().seq - 1);
            }
            Event::Delivered(_) | Event::Stable(_) => {}
        }
    }
    (commits, lasts)
}

impl Replica {
    fn shows_tentative(&self, space: usize) -> bool {
        self.machines.get(space).is_some_and(|machine| machine.plan().updates == Updates::AtOnce)
    }

    fn unshown(&self, space: usize) -> (u64, HashMap<WriterId, u64>) {
        self.machines.get(space).map(|machine| unshown(&self.channels()[space], machine)).unwrap_or_default()
    }

    /// All that this node's calls in a space can have seen or done.
    pub fn past(&self, space: usize) -> Past {
        let (commits, lasts) = self.unshown(space);
        let route = if self.machines.names_causes() { Route::Mesh } else { Route::SharedLog };
        let is_seen = |writer| self.shows_tentative(space) || writer == self.me();
        past::of(&self.channels()[space], (self.ledger.charter().id, route), (commits, &lasts), is_seen)
    }

    /// Refuses a past that this space will never have.
    pub fn check_past(&self, space: usize, past: &Past) -> Result<()> {
        let channel = &self.channels()[space];
        let fault = if past.group != self.ledger.charter().id {
            format!("the token is of another group than this node's `{}`", self.ledger.charter().name)
        } else if past.space != channel.id() {
            let other = self
                .ledger
                .get(past.space)
                .map_or("another space".into(), |other| format!("the space `{}`", other.name()));
            format!("the token is of {other}, and not of `{}`", channel.name())
        } else if !channel.is_shared() && !self.has_past(space, past) {
            format!("the token is of another node, and the space `{}` shares nothing", channel.name())
        } else {
            return Ok(());
        };
        Err(Error::invalid(fault))
    }

    /// Whether all its operations are here, though some may be held.
    pub fn has_past(&self, space: usize, past: &Past) -> bool {
        past::has(&self.channels()[space], past, !self.shows_tentative(space))
    }

    /// Fails if the space is paused, or would be by the next query.
    pub fn check_readable(&mut self, space: usize) -> Result<()> {
        self.machines.get_mut(space).into_iter().for_each(|machine| machine.log_mut().refresh());
        self.check_space_unpaused(space)
    }

    /// Whether queries see them all. While updates are held, a no proves nothing.
    pub fn shows_past(&self, space: usize, past: &Past) -> bool {
        let (commits, lasts) = self.unshown(space);
        let is_shown = |(writer, shown): (&WriterId, &u64)| {
            past.lasts.iter().any(|last| last.writer == *writer && last.seq <= *shown)
        };
        let needs_commits = commits > 0
            && (!self.shows_tentative(space) || past::needs_commits(&self.channels()[space], past, commits));
        self.has_past(space, past) && !needs_commits && lasts.iter().all(is_shown)
    }
}
