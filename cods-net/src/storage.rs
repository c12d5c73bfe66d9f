//! Reading a node's store, and the thread that writes it.

use std::fmt::Display;
use std::time::Duration;

use cods_core::driver::{Backup, Driver, Output, Write};
use cods_core::{Error, Result, Store};
use tokio::sync::mpsc;
use tokio::sync::mpsc::error::TryRecvError;
use tokio::task::spawn_blocking;

use crate::backup::Backups;
use crate::files::Directory;
use crate::worker::Worker;

pub(crate) type AnyStore = Box<dyn Store>;

/// A store with its records.
pub(crate) type Stored = Option<(AnyStore, Vec<Vec<u8>>)>;

pub(crate) fn store_error(store: &dyn Store, cause: &dyn Display) -> String {
    format!("{}: {cause}", store.name())
}

pub(crate) fn read(store: Option<AnyStore>) -> Result<Stored> {
    let read = |mut store: AnyStore| match store.load() {
        Ok(records) => Ok((store, records)),
        Err(cause) => Err(Error::store(store_error(&*store, &cause))),
    };
    store.map(read).transpose()
}

pub(crate) async fn load(store: Option<AnyStore>) -> Result<Stored> {
    spawn_blocking(|| read(store)).await.map_err(|cause| Error::store(cause.to_string()))?
}

/// Calls `done` once the record is on disk, and then removes the segments that it has left behind.
pub(crate) fn write(
    store: &mut dyn Store,
    write: Write,
    backups: &Backups,
    done: impl FnOnce(Result<(), String>),
) {
    let (record, garbage) = write.into_record();
    let written = if garbage.is_some() { store.replace(&record) } else { store.append(&record) };
    let garbage = garbage.filter(|_| written.is_ok() && !backups.is_any_running());
    done(written.map_err(|cause| store_error(store, &cause)));
    garbage.inspect(|garbage| Directory(store.directory()).remove(garbage));
}

/// For a runtime that is ending, where tokio's own blocking calls panic.
pub(crate) fn block_for<T>(channel: &mut mpsc::UnboundedReceiver<T>) -> Option<T> {
    loop {
        match channel.try_recv() {
            Err(TryRecvError::Empty) => std::thread::sleep(Duration::from_millis(1)),
            next => return next.ok(),
        }
    }
}

enum Task {
    Write(Write),
    Backup(Backup),
}

/// Takes one write at a time. Its results end when it has let go of the store.
pub(crate) struct Writer {
    writes: Option<std::sync::mpsc::Sender<Task>>,
    results: mpsc::UnboundedReceiver<Result<(), String>>,
    is_busy: bool,
}

impl Writer {
    pub fn spawn(store: Option<AnyStore>) -> Result<Self> {
        let (report, results) = mpsc::unbounded_channel();
        let Some(mut store) = store else { return Ok(Self { writes: None, results, is_busy: false }) };
        let (writes, queue) = std::sync::mpsc::channel();
        let work = move || {
            let backups = Backups::default();
            for task in queue {
                match task {
                    Task::Write(next) => write(&mut *store, next, &backups, |result| _ = report.send(result)),
                    Task::Backup(backup) => {
                        _ = std::thread::Builder::new()
                            .name("cods-backup".into())
                            .spawn(backups.begin(&mut *store, backup))
                    }
                }
            }
            // The next node must not remove segments under a backup.
            while backups.is_any_running() {
                std::thread::sleep(Duration::from_millis(10));
            }
            drop(store);
        };
        std::thread::Builder::new()
            .name("cods-store".into())
            .spawn(work)
            .map_err(|cause| Error::store(cause.to_string()))?;
        Ok(Self { writes: Some(writes), results, is_busy: false })
    }

    pub fn begin(&mut self, write: Write) {
        self.is_busy = self.writes.as_ref().is_some_and(|writes| writes.send(Task::Write(write)).is_ok());
    }

    pub fn back_up(&self, backup: Backup) {
        _ = self.writes.as_ref().map(|writes| writes.send(Task::Backup(backup)));
    }

    pub fn finish(&mut self, result: Option<Result<(), String>>, driver: &Driver) {
        self.is_busy = false;
        driver.written(result.unwrap_or_else(|| Err("the store panicked".into())));
    }

    /// The result of the write under way, for [`finish`](Self::finish). Without a store it never comes.
    pub async fn result(&mut self) -> Option<Result<(), String>> {
        if self.writes.is_some() { self.results.recv().await } else { std::future::pending().await }
    }

    /// Puts the last updates on disk, without the runtime.
    pub fn drain(&mut self, driver: &Driver, worker: &mut Worker) {
        if self.writes.is_none() || std::thread::panicking() {
            return;
        }
        // The updates may have to wait for a write, for a job, and for a checkpoint.
        for _ in 0..4 {
            self.settle(driver, worker);
            let mut outputs = Vec::new();
            _ = driver.poll(&mut outputs);
            for output in outputs {
                match output {
                    Output::Write(write) => self.begin(write),
                    Output::Work(job) => worker.begin(job),
                    _ => {}
                }
            }
        }
        self.settle(driver, worker);
        self.writes = None;
        block_for(&mut self.results);
    }

    fn settle(&mut self, driver: &Driver, worker: &mut Worker) {
        if self.is_busy {
            let result = block_for(&mut self.results);
            self.finish(result, driver);
        }
        if worker.block() {
            driver.worked();
        }
    }

    pub async fn stop(&mut self) {
        self.writes = None;
        while self.results.recv().await.is_some() {}
    }
}
