//! Starting the core on a real machine.

use std::time::{Duration, SystemTime};

use cods_core::driver::{Config, Driver, Host};
use cods_core::{Error, Node, Result};

use crate::storage::{AnyStore, Stored, store_error};

/// The machine's clock, and a way to wake the driver.
pub(crate) struct System<F>(pub F);

impl<F: Fn() + Send + Sync + 'static> Host for System<F> {
    fn wake(&self) {
        (self.0)();
    }

    fn wall_clock(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }
}

/// Starts the core, and names the store in what it says about the records.
pub(crate) fn start(
    config: Config,
    host: impl Host,
    stored: Stored,
) -> Result<(Node, Driver, Option<AnyStore>)> {
    let (store, records) = stored.unzip();
    match (Driver::start(config, host, records.as_deref()), &store) {
        (Ok((node, driver)), _) => Ok((node, driver, store)),
        (Err(Error::Store { reason, .. }), Some(store)) => Err(Error::store(store_error(&**store, &reason))),
        (Err(error), _) => Err(error),
    }
}

pub(crate) fn random() -> Result<u64> {
    getrandom::u64().map_err(|cause| Error::invalid(format!("the system gives no random numbers: {cause}")))
}
