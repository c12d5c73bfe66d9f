//! Configuring a simulation.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cods_core::Limits;
use cods_core::inspect::Observer;

use super::world::World;
use super::{Sim, lock};
use crate::builder::DEFAULT_DEADLINE;

/// Configures a [`Sim`].
///
/// ```
/// let rough = cods::Sim::builder().nodes(5).seed(7).loss(0.2).duplication(0.1).build();
/// assert_eq!(rough.node(4).name(), "n4");
/// ```
#[derive(Clone)]
#[must_use]
pub struct SimBuilder {
    pub(super) nodes: usize,
    pub(super) seed: u64,
    pub(super) delay: RangeInclusive<Duration>,
    pub(super) loss: f64,
    pub(super) duplication: f64,
    pub(super) has_disks: bool,
    pub(super) has_hub: bool,
    pub(super) limits: Limits,
    pub(super) deadline: Duration,
    pub(super) observer: Option<Arc<dyn Observer>>,
}

impl SimBuilder {
    pub(super) fn new() -> Self {
        Self {
            nodes: 1,
            seed: 0,
            delay: Duration::from_millis(1)..=Duration::from_millis(10),
            loss: 0.0,
            duplication: 0.0,
            has_disks: true,
            has_hub: false,
            limits: Limits::default(),
            deadline: DEFAULT_DEADLINE,
            observer: None,
        }
    }

    /// How many nodes there are at first. All are members, and node 0 is the primary. Default: 1.
    pub fn nodes(self, nodes: usize) -> Self {
        Self { nodes, ..self }
    }

    /// Decides everything that is left to chance. Default: 0.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Each frame takes a time from this range, so frames overtake each other. Default: 1 to 10 ms.
    pub fn delay(self, delay: RangeInclusive<Duration>) -> Self {
        Self { delay, ..self }
    }

    /// The share of frames that are lost, from 0 to 1. Default: 0.
    pub fn loss(self, loss: f64) -> Self {
        Self { loss, ..self }
    }

    /// The share of frames that arrive twice, from 0 to 1. Default: 0.
    pub fn duplication(self, duplication: f64) -> Self {
        Self { duplication, ..self }
    }

    /// Lets nodes live in memory, so that a crash loses all.
    pub fn without_disks(self) -> Self {
        Self { has_disks: false, ..self }
    }

    /// Runs the group over a shared log, as on NATS, and not over a mesh. A node that is
    /// partitioned from node 0 cannot reach the log. The log takes only small entries and is cut
    /// often, so that short runs meet both.
    pub fn shared_log(self) -> Self {
        Self { has_hub: true, ..self }
    }

    /// The limits of every node.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// How long a call may wait, in virtual time. Default: 5 seconds.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// Records the calls of every node, with a `Recorder` of `cods-check`.
    pub fn record(self, recorder: impl Observer) -> Self {
        Self { observer: Some(Arc::new(recorder)), ..self }
    }

    /// Starts the nodes.
    ///
    /// # Panics
    ///
    /// If there are none, the delay's range is empty, a share is not from 0 to 1, or the limits are
    /// invalid.
    pub fn build(self) -> Sim {
        assert!(self.nodes > 0, "a simulation needs a node");
        assert!(!self.delay.is_empty(), "the range of delays is empty");
        assert!(
            [self.loss, self.duplication].iter().all(|share| (0.0..=1.0).contains(share)),
            "loss and duplication are shares from 0 to 1"
        );
        let seed = self.seed;
        let world = Arc::new_cyclic(|itself| Mutex::new(World::new(self, itself.clone())));
        lock(&world).found().unwrap_or_else(|error| panic!("the simulation cannot start: {error}"));
        Sim { world, seed }
    }
}

impl fmt::Debug for SimBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimBuilder")
            .field("nodes", &self.nodes)
            .field("seed", &self.seed)
            .field("delay", &self.delay)
            .field("loss", &self.loss)
            .finish_non_exhaustive()
    }
}
