//! Whether operations may be folded into the bases, and whether those may be stored.

use crate::id::OpId;
use crate::operation::{Action, Operation};
use crate::spec::run::Failure;
use crate::value::format1;

/// Why no more operations may be folded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Halt {
    /// The program cannot interpret something. It lasts until an upgrade, or until the operation
    /// that it is `at` is void.
    Paused { reason: String, at: Option<OpId>, cause: PauseCause },
    /// The program could go on, but its bases would lack something that a newer or fuller program
    /// needs. It lasts until an image of the present ones has been set aside.
    Incomplete(String),
}

/// Tells the pauses that can end without an operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PauseCause {
    /// The arguments of an operation of format 1 cannot be read.
    UnreadableFormat1,
    MissingShape,
    Other,
}

/// A pause is never replaced by another halt.
#[derive(Default)]
pub(crate) struct Health {
    halt: Option<Halt>,
    /// Why a base cannot be trusted. There is a pause too.
    damage: Option<String>,
    /// An image has been set aside, so the bases need not be complete any more.
    is_set_aside: bool,
}

impl Health {
    pub fn halt(&self) -> Option<&Halt> {
        self.halt.as_ref()
    }

    pub fn is_halted(&self) -> bool {
        self.halt.is_some()
    }

    /// Why it is paused, if it is.
    pub fn pause_reason(&self) -> Option<&String> {
        if let Halt::Paused { reason, .. } = self.halt()? { Some(reason) } else { None }
    }

    pub fn paused_at(&self) -> Option<OpId> {
        if let Halt::Paused { at, .. } = self.halt()? { *at } else { None }
    }

    pub fn is_paused_for(&self, wanted: PauseCause) -> bool {
        matches!(self.halt, Some(Halt::Paused { cause, .. }) if cause == wanted)
    }

    pub(super) fn damage(&self) -> Option<&String> {
        self.damage.as_ref()
    }

    pub(super) fn is_set_aside(&self) -> bool {
        self.is_set_aside
    }

    fn pause_with(&mut self, reason: String, at: Option<OpId>, cause: PauseCause) {
        if self.pause_reason().is_none() {
            self.halt = Some(Halt::Paused { reason, at, cause });
        }
    }

    pub(super) fn pause(&mut self, reason: String) {
        self.pause_with(reason, None, PauseCause::Other);
    }

    #[cold]
    pub(super) fn pause_at(&mut self, operation: &Operation, failure: Failure) {
        let cause = match failure {
            Failure::Undecodable(_) if format1::unmarked(operation.payload()).is_some() => {
                PauseCause::UnreadableFormat1
            }
            Failure::MissingShape(_) => PauseCause::MissingShape,
            _ => PauseCause::Other,
        };
        self.pause_with(failure.into_reason(), Some(operation.id()), cause);
    }

    /// A base may be half changed, and nothing is behind it. It must be neither stored nor sent.
    #[cold]
    pub(super) fn note_damage(&mut self, action: &Action) {
        let reason = format!(
            "{action} succeeded once and then failed on an equal state: it is not deterministic, or a hint is false; \
             fix it and restart this node"
        );
        self.damage = Some(reason.clone());
        self.pause(reason);
    }

    pub(super) fn note_incomplete(&mut self, reason: impl FnOnce() -> String) {
        if !self.is_set_aside && self.halt.is_none() {
            self.halt = Some(Halt::Incomplete(reason()));
        }
    }

    #[cold]
    pub(super) fn note_lost_field(&mut self, action: &Action, field: &str) {
        self.note_incomplete(|| {
            format!("an argument of {action} has a field `{field}` that this program lacks: upgrade it")
        });
    }

    pub(super) fn set_aside(&mut self) {
        (self.halt, self.is_set_aside) = (None, true);
    }

    /// Ends a pause at an operation, and says if there was one.
    pub(super) fn unpause(&mut self) -> bool {
        self.halt.take_if(|halt| matches!(halt, Halt::Paused { at: Some(_), .. })).is_some()
    }
}
