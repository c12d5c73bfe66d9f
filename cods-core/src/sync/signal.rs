//! Where a change waits for its watcher.

use std::sync::Mutex;
use std::task::{Poll, Waker};

use super::guard::{lock, wake_outside};

/// Tells a watcher that something has changed since it last looked.
#[derive(Debug, Default)]
pub(crate) struct Signal(Mutex<SignalState>);

#[derive(Debug, Default)]
struct SignalState {
    has_changed: bool,
    is_closed: bool,
    waker: Option<Waker>,
}

impl Signal {
    pub fn notify(&self) {
        self.update(|state| state.has_changed = true);
    }

    pub fn close(&self) {
        self.update(|state| state.is_closed = true);
    }

    fn update(&self, change: impl FnOnce(&mut SignalState)) {
        let mut state = lock(&self.0);
        change(&mut state);
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(wake_outside);
    }

    /// `None` once it is closed, and the last change has been given.
    pub fn poll(&self, waker: &Waker) -> Poll<Option<()>> {
        let mut state = lock(&self.0);
        if std::mem::take(&mut state.has_changed) {
            Poll::Ready(Some(()))
        } else if state.is_closed {
            Poll::Ready(None)
        } else {
            state.waker = Some(waker.clone());
            Poll::Pending
        }
    }
}
