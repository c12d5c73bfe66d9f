//! Where a change waits for its watcher.

use std::sync::Mutex;
use std::task::Waker;

use crate::guard::{lock, wake_outside};

/// Tells a watcher that something has changed since it last looked.
#[derive(Debug, Default)]
pub(crate) struct Signal(pub Mutex<SignalState>);

#[derive(Debug, Default)]
pub(crate) struct SignalState {
    pub changed: bool,
    pub closed: bool,
    pub waker: Option<Waker>,
}

impl Signal {
    pub fn update(&self, change: impl FnOnce(&mut SignalState)) {
        let mut state = lock(&self.0);
        change(&mut state);
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(wake_outside);
    }
}
