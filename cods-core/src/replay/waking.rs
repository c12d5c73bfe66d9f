//! From a dormant object's bytes and operations to its state.

use super::exceptions::Exceptions;
use super::health::Health;
use super::types::Types;
use crate::format::objects::Saved;
use crate::host::crashes::CrashWatch;
use crate::operation::ObjectKey;
use crate::spec::context::Context;
use crate::spec::kind::{Kind, State};
use crate::spec::run::{self, Author};
use crate::spec::sink::ResultSink;
use crate::value::arguments::Decoder;

/// The parts of a table that waking needs.
pub(super) struct Waking<'a> {
    pub types: &'a mut Types,
    pub exceptions: &'a Exceptions,
    pub crash_watch: Option<&'a CrashWatch>,
    pub health: &'a mut Health,
}

impl Waking<'_> {
    /// The state that `saved` stands for as far as this program can tell, and whether the object exists.
    pub fn revive(
        self,
        kind: &'static Kind,
        key: &ObjectKey,
        saved: &Saved,
    ) -> Option<(Box<dyn State>, bool)> {
        let state = match &saved.state {
            Some((version, bytes)) => kind
                .decode_whole(*version, bytes)
                .map_err(|fault| format!("version {version} of {key} {fault}")),
            None => (self.types.initial(kind).map(|state| (state, None)))
                .map_err(|cause| format!("the `Default` of {key} failed: {cause}")),
        };
        let (mut state, lost_field) = state.map_err(|reason| self.health.pause(reason)).ok()?;
        if let Some(field) = lost_field {
            self.health.note_incomplete(|| format!(
                "{key} has a field `{field}` that this program lacks: upgrade it, or raise the object's `version` if the field is gone for good"
            ));
        }
        // Each operation is tried on a copy first, so that a panic leaves `state` whole.
        let (mut copy, mut exists) = (None, saved.state.is_some());
        for operation in saved.operations.iter().filter(|operation| !self.exceptions.is_void(operation)) {
            let apply = |state: &mut dyn State| {
                self.exceptions.check(operation)?;
                let (action, context) = (operation.action(), Context::of(operation));
                let (method, call) =
                    (run::resolve(kind, action)?, (action, Decoder::new(operation.payload())));
                let run = || run::method(state, method, call, &context, &mut ResultSink::default());
                CrashWatch::during(self.crash_watch, || operation.id(), run)
            };
            let creates = !exists && !operation.action().is_sweep();
            let author = Author::of(operation.action(), operation.payload()).filter(|_| creates);
            let older = author.map_or(Ok(None), |author| self.types.older_initial(kind, author));
            let ran = older.and_then(|older| match older.map(State::duplicate) {
                Some(mut older) => apply(&mut *older).inspect(|_| (state, copy) = (older, None)),
                None => apply(&mut **copy.get_or_insert_with(|| state.duplicate()))
                    .and_then(|_| apply(&mut *state)),
            });
            match ran {
                Ok(lost) => {
                    exists |= creates;
                    lost.inspect(|field| self.health.note_lost_field(operation.action(), field));
                }
                Err(failure) if failure.pauses() => {
                    self.health.pause_at(operation, failure);
                    break;
                }
                Err(_) => copy = None,
            }
        }
        Some((state, exists))
    }
}
