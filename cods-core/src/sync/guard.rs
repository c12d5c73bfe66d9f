//! Running users' code under the node's lock: panics are caught, re-entry is detected, and wakers
//! are put off until the lock is released.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Waker;

use crate::error::{Error, Result};

thread_local! {
    static INSIDE: Cell<bool> = const { Cell::new(false) };
    static ANY_DEFERRED: Cell<bool> = const { Cell::new(false) };
    static DEFERRED: RefCell<Vec<Waker>> = const { RefCell::new(Vec::new()) };
}

/// Marks this thread as inside the library. Dropping it fires the deferred wakers, so it must
/// outlive any lock taken under it.
pub(crate) struct Section(());

impl Section {
    #[inline]
    pub fn enter() -> Result<Self> {
        if INSIDE.replace(true) { Err(Error::Reentrant) } else { Ok(Self(())) }
    }

    pub fn is_active() -> bool {
        INSIDE.get()
    }
}

impl Drop for Section {
    #[inline]
    fn drop(&mut self) {
        INSIDE.set(false);
        if ANY_DEFERRED.replace(false) {
            DEFERRED.take().into_iter().for_each(Waker::wake);
        }
    }
}

/// Wakes a task as soon as this thread holds no node's lock.
pub(crate) fn wake_outside(waker: Waker) {
    if INSIDE.get() {
        ANY_DEFERRED.set(true);
        DEFERRED.with_borrow_mut(|deferred| deferred.push(waker));
    } else {
        waker.wake();
    }
}

/// Runs users' code. The caller discards whatever state a panic may have left half changed.
#[inline]
pub(crate) fn catch<R>(code: impl FnOnce() -> R) -> Result<R, String> {
    catch_unwind(AssertUnwindSafe(code)).map_err(|payload| match payload.downcast::<String>() {
        Ok(message) => *message,
        Err(payload) => payload.downcast_ref::<&str>().unwrap_or(&"(no message)").to_string(),
    })
}

/// Locks a mutex whose data no panic leaves inconsistent.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
