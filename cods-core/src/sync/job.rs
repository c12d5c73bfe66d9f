//! Work that takes too long for the node's lock.

use std::sync::{Arc, Mutex};

use super::guard::{catch, lock};

/// Something for the driver to run on any thread, before it calls `Driver::worked`.
pub struct Job(Box<dyn FnOnce() + Send>);

/// Where a job leaves its result. An error is the message of a panic.
pub(crate) struct Promise<T>(Arc<Mutex<Option<Result<T, String>>>>);

impl Job {
    pub(crate) fn new<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> (Self, Promise<T>) {
        let place = Arc::new(Mutex::new(None));
        let promise = Promise(place.clone());
        let run = move || {
            // Nobody waits for the result of a job whose promise has been dropped.
            if Arc::strong_count(&place) > 1 {
                let result = catch(work);
                *lock(&place) = Some(result);
            }
        };
        (Self(Box::new(run)), promise)
    }

    /// Does the work.
    pub fn run(self) {
        (self.0)();
    }
}

impl<T> Promise<T> {
    /// The result, once.
    pub fn take(&self) -> Option<Result<T, String>> {
        lock(&self.0).take()
    }
}

impl std::fmt::Debug for Job {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a job")
    }
}

impl<T> std::fmt::Debug for Promise<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a promise")
    }
}
