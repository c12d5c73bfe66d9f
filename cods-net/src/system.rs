//! Starting the core on a real machine.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use cods_core::driver::{Config, CrashMemory, Driver, Files, Host};
use cods_core::{Error, Node, Result, Store};

use crate::crash_file::{CrashFile, program_id};
use crate::files::Directory;
use crate::storage::{AnyStore, Stored, store_error};

/// The machine's clock, and a way to wake the driver.
struct System<F> {
    wake: F,
    started: Instant,
    crash_file: Option<CrashFile>,
    files: Arc<Directory>,
}

impl<F: Fn() + Send + Sync + 'static> Host for System<F> {
    fn wake(&self) {
        (self.wake)();
    }

    fn wall_clock(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn steady_clock(&self) -> Option<Duration> {
        Some(self.started.elapsed())
    }

    fn crash_memory(&self) -> Option<&CrashMemory> {
        self.crash_file.as_ref().map(CrashFile::memory)
    }

    fn files(&self) -> Option<Arc<dyn Files>> {
        Some(self.files.clone())
    }

    fn program(&self) -> u64 {
        program_id()
    }

    fn stopped(&self) {
        self.crash_file.iter().for_each(CrashFile::release);
    }
}

/// Starts the core, and names the store in what it says about the records.
pub(crate) fn start(
    config: Config,
    wake: impl Fn() + Send + Sync + 'static,
    stored: Stored,
) -> Result<(Node, Driver, Option<AnyStore>)> {
    let (store, records) = stored.unzip();
    let files = Arc::new(Directory(store.as_deref().and_then(Store::directory)));
    let host = System {
        wake,
        files,
        started: Instant::now(),
        crash_file: CrashFile::open(&config, store.as_deref()),
    };
    match (Driver::start(config, host, records), &store) {
        (Ok((node, driver)), _) => Ok((node, driver, store)),
        (Err(Error::Store { reason, .. }), Some(store)) => Err(Error::store(store_error(&**store, &reason))),
        (Err(error), _) => Err(error),
    }
}

pub(crate) fn random() -> Result<u64> {
    getrandom::u64().map_err(|cause| Error::invalid(format!("the system gives no random numbers: {cause}")))
}
