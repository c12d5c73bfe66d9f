//! Calls as the searches see them.

use crate::{CallId, Kind};

/// A call that took effect, or an update that may have.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Call {
    pub id: CallId,
    pub process: u32,
    /// 0 for every call if the history has a transaction.
    pub object: u32,
    /// The operation and its recorded result. Equal actions have equal numbers.
    pub action: u32,
    pub invoked: u32,
    pub returned: u32,
    pub kind: Kind,
    pub effect: Effect,
    /// Whether the result has to be explained.
    pub checked: bool,
    pub is_final: bool,
}

/// An uncertain update follows the earlier calls of its process, but precedes none of the later.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Certain,
    /// Uncertain: an order may leave it out.
    Optional,
    /// Uncertain, and supposed to have taken effect.
    Supposed,
}

impl Call {
    pub fn is_certain(&self) -> bool {
        self.effect == Effect::Certain
    }

    pub fn is_update(&self) -> bool {
        self.kind.is_update()
    }

    /// Whether its result constrains the state.
    pub fn observes(&self) -> bool {
        self.checked && self.kind.observes()
    }

    /// The call with its result ignored.
    pub fn hidden(self) -> Self {
        Self { checked: false, is_final: false, ..self }
    }

    /// The call as it is if `keep`, otherwise only its effect: nothing remains of a query.
    pub fn projected(self, keep: bool) -> Option<Self> {
        if keep { Some(self) } else { self.is_update().then(|| self.hidden()) }
    }

    pub fn taking_effect(self) -> Self {
        if self.is_certain() { self } else { Self { effect: Effect::Supposed, ..self } }
    }
}

/// Groups calls, keeping their order within each group.
pub(super) fn split(calls: &[Call], group: impl Fn(&Call) -> u32) -> Vec<Vec<Call>> {
    let mut sorted = calls.to_vec();
    if calls.first().is_some_and(|first| calls.iter().all(|call| group(call) == group(first))) {
        return vec![sorted];
    }
    sorted.sort_by_key(&group);
    sorted.chunk_by(|a, b| group(a) == group(b)).map(<[Call]>::to_vec).collect()
}

/// The processes that have a result to explain.
pub(super) fn observers(calls: &[Call]) -> Vec<u32> {
    let mut processes: Vec<_> = calls.iter().filter(|c| c.checked).map(|c| c.process).collect();
    processes.sort_unstable();
    processes.dedup();
    processes
}
