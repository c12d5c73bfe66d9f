//! How an operation ended on the heads.

use super::claims::Claim;
use super::health::Health;
use crate::operation::Operation;
use crate::spec::run::Failure;
use crate::spec::sink::ResultSink;
use crate::sync::ticket::Boxed;

/// What a caller is told about an operation that had no effect.
#[derive(Debug)]
pub(super) enum NoEffect {
    Panicked(String),
    /// A transaction returned `Err`.
    Declined(KeptResult),
}

#[derive(Debug)]
pub(super) enum Outcome {
    NotRun,
    Done,
    Failed(Box<NoEffect>),
}

impl Outcome {
    /// A failure that another program might not have pauses the log.
    pub fn of(
        result: Result<(), Failure>,
        kept: KeptResult,
        operation: &Operation,
        health: &mut Health,
    ) -> Self {
        match result {
            Ok(()) => Self::Done,
            Err(Failure::Panicked(message)) => Self::Failed(Box::new(NoEffect::Panicked(message))),
            Err(Failure::Declined) => Self::Failed(Box::new(NoEffect::Declined(kept))),
            Err(failure) => {
                health.pause_at(operation, failure);
                Self::NotRun
            }
        }
    }

    pub fn no_effect(self) -> Option<Box<NoEffect>> {
        if let Self::Failed(no_effect) = self { Some(no_effect) } else { None }
    }
}

/// A result that its caller has yet to hear of, and its description for a history.
#[derive(Debug, Default)]
pub(super) struct KeptResult {
    pub result: Option<Boxed>,
    pub description: Vec<u8>,
}

impl KeptResult {
    pub fn sink(&mut self) -> ResultSink<'_> {
        let (slot, description) = (Some(&mut self.result as _), Some(&mut self.description));
        ResultSink { slot, description, ..ResultSink::default() }
    }

    /// Takes the result as this caller wants it.
    pub fn sink_for(&mut self, claim: &Claim) -> ResultSink<'_> {
        let description = claim.call.map(|_| &mut self.description);
        ResultSink { slot: Some(&mut self.result), form: claim.form, description }
    }
}
