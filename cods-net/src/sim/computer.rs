//! One simulated computer: its node, its disk, and its clock.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use cods_core::driver::{Driver, Host, Write};
use cods_core::{Error, Node};

use cods_core::driver::Files;

use super::files::{Segments, SimFiles};

/// A copy of a simulated node's disk. The default one is empty.
#[derive(Clone, Default)]
pub struct Backup {
    pub(super) records: Vec<Vec<u8>>,
    segments: Segments,
}

impl Backup {
    /// Its size.
    pub fn bytes(&self) -> usize {
        self.records.iter().chain(self.segments.values().map(|segment| &**segment)).map(Vec::len).sum()
    }
}

/// What the wall clock shows at the start.
const EPOCH: Duration = Duration::from_secs(1_700_000_000);

#[derive(Default)]
pub(super) struct Computer {
    name: String,
    node: Option<Node>,
    driver: Option<Driver>,
    /// Grows with each start and each stop, so that an earlier run's events can be told.
    run: u64,
    started_at: Duration,
    /// Why it last stopped by itself.
    failure: Option<Error>,
    /// The synced records, and the one on its way.
    disk: Vec<Vec<u8>>,
    files: SimFiles,
    writing: Option<Write>,
    is_disk_full: bool,
    disk_stalled_until: Duration,
    frozen_until: Duration,
    /// By how many seconds its wall clock is ahead.
    clock_shift: Arc<AtomicI64>,
}

impl Computer {
    pub fn new(name: String, disk: Backup) -> Self {
        let mut computer = Self { name, ..Self::default() };
        computer.replace_disk(disk);
        computer
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn node(&self) -> &Node {
        self.node.as_ref().expect("every node is started when it is added")
    }

    /// `None` while it is down.
    pub fn driver(&self) -> Option<&Driver> {
        self.driver.as_ref()
    }

    pub fn run_number(&self) -> u64 {
        self.run
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.clone()
    }

    pub fn note_failure(&mut self, error: Error) {
        self.failure = Some(error);
    }

    pub fn run(&mut self, (node, driver): (Node, Driver), now: Duration) {
        (self.node, self.driver, self.failure) = (Some(node), Some(driver), None);
        (self.run, self.started_at) = (self.run + 1, now);
    }

    pub fn tick(&self, now: Duration) {
        self.awake(now).inspect(|driver| driver.tick(now - self.started_at));
    }

    /// Its driver, unless it is down or frozen.
    pub fn awake(&self, now: Duration) -> Option<&Driver> {
        self.driver().filter(|_| now >= self.frozen_until)
    }

    pub fn frozen_for(&self, now: Duration) -> Option<Duration> {
        self.frozen_until.checked_sub(now).filter(|left| !left.is_zero())
    }

    pub fn freeze(&mut self, until: Duration) {
        self.frozen_until = until;
    }

    pub fn clock_shift(&self) -> Arc<AtomicI64> {
        self.clock_shift.clone()
    }

    /// The write that is under way `survives` or not.
    pub fn crash(&mut self, survives: bool) {
        (self.driver, self.run, self.frozen_until) = (None, self.run + 1, Duration::ZERO);
        self.writing.take_if(|_| !survives);
        _ = self.finish_write();
    }

    pub fn disk(&self) -> Backup {
        Backup { records: self.disk.clone(), segments: self.files.segments().clone() }
    }

    pub fn files(&self) -> SimFiles {
        self.files.clone()
    }

    pub fn replace_disk(&mut self, disk: Backup) {
        (self.disk, *self.files.segments()) = (disk.records, disk.segments);
    }

    pub fn fill_disk(&mut self) {
        self.is_disk_full = true;
    }

    pub fn stall_disk(&mut self, until: Duration) {
        self.disk_stalled_until = until;
    }

    /// How much longer a write has to wait.
    pub fn disk_stalled_for(&self, now: Duration) -> Option<Duration> {
        self.disk_stalled_until.max(self.frozen_until).checked_sub(now).filter(|left| !left.is_zero())
    }

    pub fn begin_write(&mut self, write: Write) {
        self.writing = Some(write);
    }

    /// Ends the write, and tells the node.
    pub fn report_write(&mut self) {
        let result = self.finish_write();
        self.driver.iter().for_each(|driver| driver.written(result.clone()));
    }

    fn finish_write(&mut self) -> Result<(), String> {
        match self.writing.take().map(Write::into_record) {
            Some(_) if std::mem::take(&mut self.is_disk_full) => {
                return Err(format!("the disk of {}: no space left on device", self.name));
            }
            Some((record, Some(garbage))) => {
                self.disk = vec![record];
                self.files.segments().retain(|segment, _| !garbage.has(*segment));
            }
            Some((record, None)) => self.disk.push(record),
            None => {}
        }
        Ok(())
    }
}

/// What nodes share with the world without taking its lock.
#[derive(Default)]
pub(super) struct Signals {
    micros: AtomicU64,
    woken: Mutex<Vec<usize>>,
}

impl Signals {
    pub fn set_time(&self, now: Duration) {
        self.micros.store(now.as_micros() as u64, Relaxed);
    }

    pub fn wake(&self, node: usize) {
        self.woken.lock().unwrap_or_else(PoisonError::into_inner).push(node);
    }

    pub fn take_woken(&self) -> Vec<usize> {
        std::mem::take(&mut self.woken.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

pub(super) struct SimHost {
    pub node: usize,
    pub signals: Arc<Signals>,
    pub shift: Arc<AtomicI64>,
    pub files: SimFiles,
    /// Lets one thing happen in the simulation, if that still exists.
    pub step: Box<dyn Fn() -> bool + Send + Sync>,
}

impl Host for SimHost {
    fn wake(&self) {
        self.signals.wake(self.node);
    }

    fn wall_clock(&self) -> Duration {
        let start = EPOCH.as_secs().saturating_add_signed(self.shift.load(Relaxed));
        Duration::from_secs(start).saturating_add(Duration::from_micros(self.signals.micros.load(Relaxed)))
    }

    fn steady_clock(&self) -> Option<Duration> {
        Some(Duration::from_micros(self.signals.micros.load(Relaxed)))
    }

    fn files(&self) -> Option<Arc<dyn Files>> {
        Some(Arc::new(self.files.clone()))
    }

    fn advance(&self) -> bool {
        (self.step)()
    }
}
