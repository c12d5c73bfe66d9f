//! One simulated machine: its node, its disk, and its clock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use cods_core::driver::{Driver, Host, Write};
use cods_core::{Error, Node};

use super::world::World;

/// What the wall clock shows at the start.
const EPOCH: Duration = Duration::from_secs(1_700_000_000);

#[derive(Default)]
pub(super) struct Member {
    pub name: String,
    pub node: Option<Node>,
    pub driver: Option<Driver>,
    /// Grows with each start and each stop, so that an earlier run's events can be told.
    pub run: u64,
    pub started_at: Duration,
    /// Why it last stopped by itself.
    pub failure: Option<Error>,
    /// The synced records, and the one on its way.
    pub disk: Vec<Vec<u8>>,
    pub writing: Option<Write>,
    pub is_disk_full: bool,
}

impl Member {
    pub fn finish_write(&mut self) -> Result<(), String> {
        match self.writing.take() {
            Some(_) if std::mem::take(&mut self.is_disk_full) => {
                return Err(format!("the disk of {}: no space left on device", self.name));
            }
            Some(Write { bytes, is_checkpoint: true }) => self.disk = vec![bytes],
            Some(Write { bytes, is_checkpoint: false }) => self.disk.push(bytes),
            None => {}
        }
        Ok(())
    }
}

/// What nodes share with the world without taking its lock.
#[derive(Default)]
pub(super) struct Signals {
    pub micros: AtomicU64,
    woken: Mutex<Vec<usize>>,
}

impl Signals {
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
    pub world: Weak<Mutex<World>>,
}

impl Host for SimHost {
    fn wake(&self) {
        self.signals.wake(self.node);
    }

    fn wall_clock(&self) -> Duration {
        EPOCH + Duration::from_micros(self.signals.micros.load(Relaxed))
    }

    fn advance(&self) -> bool {
        self.world.upgrade().map(|world| super::lock(&world).step()).is_some()
    }
}
