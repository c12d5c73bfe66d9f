//! The one update that every object has without its author's doing: a *sweep* drops the tombstones of all texts
//! and lists in it, up to a timestamp that is its *horizon*.
//!
//! It has a place in the order like any update, so replicas drop the same ones at the same point. It reaches the
//! fields of a struct that it knows nothing about by cloning that: while a horizon is set, a text's clone is swept.

use std::cell::Cell;

use super::Method;
use super::context::Context;
use crate::operation::SWEEP;

thread_local! {
    static HORIZON: Cell<Option<u64>> = const { Cell::new(None) };
    static LEFT: Cell<usize> = const { Cell::new(0) };
static RIPE_AT: Cell<u64> = const { Cell::new(0) };
}

/// It has no hints.
pub(super) const METHOD: Method = Method {
    name: SWEEP,
    is_query: false,
    has_context: false,
    commutes: false,
    key: None,
    rewrite_key: |_, _| Ok(false),
    overwrites: false,
};

/// That of the sweep that is running on this thread.
pub(crate) fn horizon() -> Option<u64> {
    HORIZON.get()
}

/// A text or list has been swept, copied or read, and a later sweep would free about so many bytes of it.
pub(crate) fn note_left(slack: usize) {
    LEFT.set(LEFT.get().saturating_add(slack));
}

/// A sweep with this horizon would free some of what the present one leaves.
pub(crate) fn note_ripeness(horizon: u64) {
    RIPE_AT.set(RIPE_AT.get().min(horizon));
}

/// Also gives the slack of the texts and lists that `work` has swept, copied or read.
pub(crate) fn meeting<R>(work: impl FnOnce() -> R) -> (R, usize) {
    let outer = LEFT.replace(0);
    (work(), LEFT.replace(outer))
}

pub(crate) fn run<T: Clone>(state: &mut T, horizon: u64, context: &Context) {
    struct Reset;
    impl Drop for Reset {
        fn drop(&mut self) {
            HORIZON.set(None);
        }
    }
    let _reset = Reset;
    HORIZON.set(Some(horizon));
    RIPE_AT.set(u64::MAX);
    let ((), left) = meeting(|| *state = state.clone());
    context.note_sweep(left, RIPE_AT.get());
}
