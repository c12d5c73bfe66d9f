//! What a node needs from whatever drives it.

pub(crate) mod crashes;
pub(crate) mod files;
pub(crate) mod meter;
pub(crate) mod store;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

/// Operations whose deaths are remembered.
const SUSPECTS: usize = 63;

/// A space, a writer, a number, and a count. The first record is the running operation, whose count
/// is the id of the program. The others are suspects, the latest first, each with its deaths.
type CrashRecord = [AtomicU64; 4];

/// The memory that a host keeps for a node across the death of its process. It starts as zeroes.
pub type CrashMemory = [CrashRecord; 1 + SUSPECTS];

/// How often a driver ticks. Deadlines are no finer.
pub const TICK: Duration = Duration::from_millis(20);

/// A clock, and a way to wake the driver.
pub trait Host: Send + Sync + 'static {
    /// Asks for a call of `Driver::poll`.
    fn wake(&self);

    /// The wall clock, as time since 1970.
    fn wall_clock(&self) -> Duration;

    /// A clock that runs as the ticks' does, from any origin. It shows how late a tick is.
    fn steady_clock(&self) -> Option<Duration> {
        None
    }

    /// Memory that the node's next start gets as it is, however the process ends.
    fn crash_memory(&self) -> Option<&CrashMemory> {
        None
    }

    /// Without files, all that the node writes and sends stays in memory.
    fn files(&self) -> Option<Arc<dyn files::Files>> {
        None
    }

    /// A number that changes when the program does.
    fn program(&self) -> u64 {
        0
    }

    /// Called once, when the node has stopped and will run no more operations.
    fn stopped(&self) {}

    /// Called by a thread that is about to block on a call. A host without threads of its own
    /// makes some progress and returns true.
    fn advance(&self) -> bool {
        false
    }
}
