//! This node's operations whose callers wait for them to become final.
//!
//! A node's own operations become final in the order it issued them, so a queue is enough.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::history::CallId;
use crate::id::{OpId, Timestamp};
use crate::spec::sink::ResultForm;
use crate::sync::ticket::{Boxed, Clock, Ticket};

/// A caller's interest in an operation's final result.
pub(crate) struct Claim {
    pub place: OpId,
    /// The id that the caller knows, which stays if the operation is issued again.
    pub id: OpId,
    pub ticket: Arc<Ticket>,
    pub form: ResultForm,
    /// The recorded call that ends with this result.
    pub call: Option<CallId>,
}

pub(crate) struct Claims {
    open: VecDeque<Claim>,
    /// Results that a correction could still change.
    unconfirmed: VecDeque<(Claim, Timestamp, Result<Boxed>)>,
    needs_confirmation: bool,
    issued: u64,
}

impl Claims {
    pub(super) fn new(needs_confirmation: bool) -> Self {
        Self { open: VecDeque::new(), unconfirmed: VecDeque::new(), needs_confirmation, issued: 0 }
    }

    /// How many claims have been made. A claim's serial number is this count, with itself.
    pub fn issued(&self) -> u64 {
        self.issued
    }

    /// The serial number up to which all claimed operations are final.
    pub fn finished(&self) -> u64 {
        self.issued - self.open.len() as u64
    }

    pub fn is_next(&self, place: OpId) -> bool {
        self.open.front().is_some_and(|claim| claim.place == place)
    }

    /// The claim on an operation, if that is the next.
    pub(super) fn peek(&self, place: OpId) -> Option<&Claim> {
        self.open.front().filter(|claim| claim.place == place)
    }

    pub(super) fn needs_confirmation(&self) -> bool {
        self.needs_confirmation
    }

    pub fn add(&mut self, claim: Claim) {
        self.issued += 1;
        self.open.push_back(claim);
    }

    /// For a call that has its first result already. Most callers never ask for the final one, so
    /// the previous ticket is reused if it has been dropped.
    #[inline]
    pub fn add_optional(&mut self, place: OpId, form: ResultForm, clock: &Arc<Clock>) -> Arc<Ticket> {
        if let Some(last) =
            self.open.back_mut().filter(|last| !last.ticket.is_wanted() && last.call.is_none())
        {
            (last.place, last.id, last.form) = (place, place, form);
            return last.ticket.clone();
        }
        let ticket = Ticket::new(clock);
        self.add(Claim { place, id: place, ticket: ticket.clone(), form, call: None });
        ticket
    }

    /// The claim on an operation that is becoming final, if anyone still cares.
    pub(super) fn take(&mut self, place: OpId) -> Option<Claim> {
        self.open
            .pop_front_if(|claim| claim.place == place)
            .filter(|claim| claim.ticket.is_wanted() || claim.call.is_some())
    }

    pub(super) fn deliver(&mut self, claim: Claim, timestamp: Timestamp, result: Result<Boxed>) {
        if self.needs_confirmation {
            self.unconfirmed.pop_back_if(|(last, ..)| !last.ticket.is_wanted());
            self.unconfirmed.push_back((claim, timestamp, result));
        } else {
            claim.ticket.resolve(result);
        }
    }

    /// Every member has the operations up to `stable`, in this node's order.
    pub fn confirm(&mut self, stable: Timestamp) {
        while let Some((claim, _, result)) =
            self.unconfirmed.pop_front_if(|(_, timestamp, _)| *timestamp <= stable)
        {
            claim.ticket.resolve(result);
        }
    }

    /// After a snapshot: operations that it has folded will not run here.
    pub(super) fn drop_folded(&mut self, is_final: impl Fn(OpId) -> bool) {
        for (claim, ..) in self.unconfirmed.drain(..).rev() {
            self.open.push_front(claim);
        }
        while let Some(claim) = self.open.pop_front_if(|claim| is_final(claim.place)) {
            claim.ticket.resolve(Err(Error::ResultLost { id: claim.id }));
        }
    }

    /// Follows operations to the places where they were issued again. One that has none will not run here.
    pub fn relocate(&mut self, new_place: impl Fn(OpId) -> Option<OpId>) {
        let follow = |claim: &mut Claim| match new_place(claim.place) {
            Some(place) => {
                claim.place = place;
                true
            }
            None => {
                claim.ticket.resolve(Err(Error::ResultLost { id: claim.id }));
                false
            }
        };
        self.unconfirmed.retain_mut(|(claim, ..)| follow(claim));
        self.open.retain_mut(follow);
    }

    pub(super) fn abandon(&mut self, reason: &str) {
        for claim in self.unconfirmed.drain(..).map(|(claim, ..)| claim).chain(self.open.drain(..)) {
            claim.ticket.resolve(Err(Error::Unknown { id: claim.id, reason: reason.into() }));
        }
    }

    pub(super) fn release_memory(&mut self) {
        crate::limits::shrink(&mut self.open);
        crate::limits::shrink(&mut self.unconfirmed);
    }
}
