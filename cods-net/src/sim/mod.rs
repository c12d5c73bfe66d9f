//! A group in one thread and in virtual time. The same seed and the same calls give the same run.

mod builder;
mod computer;
mod files;
mod shared_log;
mod wire;
mod world;

use std::fmt;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use cods_core::driver::with_companion;
use cods_core::{Node, Result};

pub use self::builder::SimBuilder;
pub use self::computer::Backup;
pub use self::wire::Traffic;
use self::world::{World, lock};

/// Virtual time after which a run that has not ended is taken to be stuck.
const STUCK_AFTER: Duration = Duration::from_secs(3600);

/// A simulated group, with a network and disks that fail as you tell them.
///
/// Time passes only inside [`block_on`](Self::block_on), [`run_for`](Self::run_for),
/// [`settle`](Self::settle) and `Call::wait`. Nodes are numbered from 0, and a method that takes a
/// number panics if there is no such node. If a test panics, the seed is printed.
///
/// ```
/// use cods::{objects::Counter, prelude::*};
///
/// let sim = Sim::builder().nodes(2).seed(7).loss(0.2).build();
/// let counter = |node| sim.node(node).space::<Causal>().connect::<Counter>("visits");
/// sim.partition(&[0], &[1]);
/// counter(0).add(1).now()?;
/// counter(1).add(2).now()?;
/// sim.heal();
/// sim.settle();
/// assert_eq!(counter(0).read().now()?, 3);
/// # cods::Result::<()>::Ok(())
/// ```
pub struct Sim {
    world: Arc<Mutex<World>>,
    seed: u64,
}

impl SimBuilder {
    /// Starts the nodes.
    ///
    /// # Panics
    ///
    /// If there are none or fewer than the voters, the delay's range is empty, a share is not from 0 to 1, or the limits are
    /// invalid.
    pub fn build(self) -> Sim {
        let settings = self.into_settings();
        let seed = settings.seed;
        let world = Arc::new_cyclic(|itself| Mutex::new(World::new(settings, itself.clone())));
        lock(&world).found().unwrap_or_else(|error| panic!("the simulation cannot start: {error}"));
        Sim { world, seed }
    }
}

impl Sim {
    /// Starts configuring a simulation.
    pub fn builder() -> SimBuilder {
        SimBuilder::new()
    }

    fn world(&self) -> MutexGuard<'_, World> {
        lock(&self.world)
    }

    /// A node, named `n0`, `n1` and so on. After a crash all its calls fail; after a restart, ask
    /// for it again. It keeps the simulation alive.
    pub fn node(&self, node: usize) -> Node {
        with_companion(self.world().computer(node).node(), self.world.clone())
    }

    fn start(&self, node: usize) -> Result<Node> {
        self.world().start_and_join(node)?;
        Ok(self.node(node))
    }

    /// The virtual time since the group was ready.
    pub fn elapsed(&self) -> Duration {
        self.world().elapsed()
    }

    /// What has been sent since the group was ready.
    pub fn traffic(&self) -> Traffic {
        self.world().wire().traffic()
    }

    /// Runs the group until the future is ready.
    ///
    /// # Panics
    ///
    /// If it is not ready after an hour of virtual time.
    pub fn block_on<F: IntoFuture>(&self, future: F) -> F::Output {
        struct Flag(AtomicBool);
        impl Wake for Flag {
            fn wake(self: Arc<Self>) {
                self.0.store(true, Relaxed);
            }
        }
        let (flag, end) = (Arc::new(Flag(AtomicBool::new(true))), self.elapsed() + STUCK_AFTER);
        let (waker, mut future) = (Waker::from(flag.clone()), pin!(future.into_future()));
        loop {
            if !flag.0.swap(false, Relaxed) {
                self.world().step();
                assert!(
                    self.elapsed() < end,
                    "the future is not ready after {STUCK_AFTER:?} of virtual time"
                );
            } else if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                return output;
            }
        }
    }

    /// Runs the group for this long.
    pub fn run_for(&self, duration: Duration) {
        self.world().run_for(duration);
    }

    /// Runs the group until nothing is left to deliver. Partitions stay.
    ///
    /// # Panics
    ///
    /// If the group is still busy after an hour of virtual time.
    pub fn settle(&self) {
        assert!(
            self.world().settle(STUCK_AFTER),
            "the group has not settled after {STUCK_AFTER:?} of virtual time"
        );
    }

    /// Cuts the links between two sets of nodes, until [`heal`](Self::heal).
    pub fn partition(&self, one: &[usize], other: &[usize]) {
        self.partition_one_way(one, other);
        self.partition_one_way(other, one);
    }

    /// Drops what one set of nodes sends to another, until [`heal`](Self::heal).
    pub fn partition_one_way(&self, from: &[usize], to: &[usize]) {
        let mut world = self.world();
        from.iter().chain(to).for_each(|node| _ = world.computer(*node));
        from.iter().for_each(|from| to.iter().for_each(|to| world.wire().cut(*from, *to)));
    }

    /// Ends all partitions.
    pub fn heal(&self) {
        self.world().wire().heal();
    }

    /// Stops a node as `kill -9` would. Its disk keeps what was synced, and perhaps the write that
    /// was under way.
    pub fn crash(&self, node: usize) {
        self.world().crash(node);
    }

    /// Keeps a node from running for this long from now, as `SIGSTOP` or a busy machine would. What peers
    /// send it meanwhile waits for it.
    pub fn freeze(&self, node: usize, duration: Duration) {
        let mut world = self.world();
        let until = world.wire().now() + duration;
        world.computer(node).freeze(until);
    }

    /// Sets a node's wall clock so many seconds ahead of the true time, or behind it.
    pub fn skew_clock(&self, node: usize, seconds: i64) {
        self.world().computer(node).clock_shift().store(seconds, Relaxed);
    }

    /// Starts a node again, after crashing it if it runs. With an empty disk or none it has to join,
    /// and the group runs until it has.
    ///
    /// # Errors
    ///
    /// If its disk is refused, or it cannot join. It then stays down.
    pub fn restart(&self, node: usize) -> Result<Node> {
        self.crash(node);
        self.start(node)
    }

    /// Adds a node, which gets the next number, and runs the group until it has joined.
    ///
    /// # Errors
    ///
    /// If it cannot join. It then stays down.
    pub fn add_node(&self) -> Result<Node> {
        let node = self.world().add(None);
        self.start(node)
    }

    /// Adds a node, which gets the next number, with the name of another and a copy of its disk.
    ///
    /// # Errors
    ///
    /// As for [`restart`](Self::restart).
    pub fn add_copy(&self, original: usize) -> Result<Node> {
        let node = self.world().add(Some(original));
        self.start(node)
    }

    /// A copy of what is on a node's disk.
    pub fn backup(&self, node: usize) -> Backup {
        self.world().computer(node).disk()
    }

    /// Crashes a node, and replaces what is on its disk.
    pub fn restore(&self, node: usize, backup: Backup) {
        self.world().restore(node, backup);
    }

    /// Makes a node's next write fail, as on a full disk.
    pub fn fill_disk(&self, node: usize) {
        self.world().computer(node).fill_disk();
    }

    /// Keeps a node's disk from finishing any write for a while.
    pub fn stall_disk(&self, node: usize, duration: Duration) {
        let mut world = self.world();
        let until = world.wire().now() + duration;
        world.computer(node).stall_disk(until);
    }
}

impl Drop for Sim {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the simulation's seed was {}", self.seed);
        }
    }
}

impl fmt::Debug for Sim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sim").field("seed", &self.seed).finish_non_exhaustive()
    }
}

impl fmt::Debug for Backup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backup").field("bytes", &self.bytes()).finish()
    }
}
