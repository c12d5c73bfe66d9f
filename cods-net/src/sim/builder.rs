//! Configuring a simulation.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use cods_core::Limits;
use cods_core::inspect::Observer;

use super::wire::Hazards;
use crate::builder::DEFAULT_DEADLINE;

/// Configures a [`Sim`](crate::Sim).
///
/// ```
/// let rough = cods::Sim::builder().nodes(5).seed(7).loss(0.2).duplication(0.1).build();
/// assert_eq!(rough.node(4).name(), "n4");
/// ```
#[derive(Clone)]
#[must_use]
pub struct SimBuilder(Settings);

#[derive(Clone)]
pub(super) struct Settings {
    pub nodes: usize,
    pub voters: usize,
    pub seed: u64,
    pub hazards: Hazards,
    pub has_disks: bool,
    pub has_shared_log: bool,
    pub limits: Limits,
    pub magnification: u32,
    pub deadline: Duration,
    pub observer: Option<Arc<dyn Observer>>,
}

impl SimBuilder {
    pub(super) fn new() -> Self {
        Self(Settings {
            nodes: 1,
            voters: 1,
            seed: 0,
            hazards: Hazards {
                delay: Duration::from_millis(1)..=Duration::from_millis(10),
                loss: 0.0,
                duplication: 0.0,
            },
            has_disks: true,
            has_shared_log: false,
            limits: Limits::default(),
            magnification: 1,
            deadline: DEFAULT_DEADLINE,
            observer: None,
        })
    }

    /// How many nodes there are at first. All are members, and node 0 is the primary. Default: 1.
    pub fn nodes(self, nodes: usize) -> Self {
        Self(Settings { nodes, ..self.0 })
    }

    /// How many of the first nodes are voters, of which node 0 is the first leader. Default: 1, which is a
    /// fixed primary. A shared log needs none.
    pub fn voters(self, voters: usize) -> Self {
        Self(Settings { voters, ..self.0 })
    }

    /// Decides everything that is left to chance. Default: 0.
    pub fn seed(self, seed: u64) -> Self {
        Self(Settings { seed, ..self.0 })
    }

    /// Each frame takes a time from this range, so frames overtake each other. Default: 1 to 10 ms.
    pub fn delay(self, delay: RangeInclusive<Duration>) -> Self {
        Self(Settings { hazards: Hazards { delay, ..self.0.hazards }, ..self.0 })
    }

    /// The share of frames that are lost, from 0 to 1. Default: 0.
    pub fn loss(self, loss: f64) -> Self {
        Self(Settings { hazards: Hazards { loss, ..self.0.hazards }, ..self.0 })
    }

    /// The share of frames that arrive twice, from 0 to 1. Default: 0.
    pub fn duplication(self, duplication: f64) -> Self {
        Self(Settings { hazards: Hazards { duplication, ..self.0.hazards }, ..self.0 })
    }

    /// Lets nodes live in memory, so that a crash loses all.
    pub fn without_disks(self) -> Self {
        Self(Settings { has_disks: false, ..self.0 })
    }

    /// Runs the group over a shared log, as on NATS, and not over a mesh. A node that is
    /// partitioned from node 0 cannot reach the log. The log takes only small entries and is cut
    /// often, so that short runs meet both.
    pub fn shared_log(self) -> Self {
        Self(Settings { has_shared_log: true, ..self.0 })
    }

    /// The limits of every node.
    pub fn limits(self, limits: Limits) -> Self {
        Self(Settings { limits, ..self.0 })
    }

    /// Makes nodes take their objects, and their group's age, for so many times what they are. With 100,000,
    /// tiny objects are treated as huge ones would be: late updates are held back, states are written in pieces
    /// while calls go on, and every closed writer is retired at once. Default: 1.
    pub fn magnify(self, magnification: u32) -> Self {
        Self(Settings { magnification, ..self.0 })
    }

    /// How long a call may wait, in virtual time. Default: 5 seconds.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self(Settings { deadline, ..self.0 })
    }

    /// Records the calls of every node, with a `Recorder` of `cods-check`.
    pub fn record(self, recorder: impl Observer) -> Self {
        Self(Settings { observer: Some(Arc::new(recorder)), ..self.0 })
    }

    pub(super) fn into_settings(mut self) -> Settings {
        cods_core::driver::magnify(&mut self.0.limits, self.0.magnification);
        let Hazards { delay, loss, duplication } = &self.0.hazards;
        assert!(self.0.nodes > 0, "a simulation needs a node");
        assert!((1..=self.0.nodes).contains(&self.0.voters), "the voters are one or more of the nodes");
        assert!(!delay.is_empty(), "the range of delays is empty");
        assert!(
            [loss, duplication].iter().all(|share| (0.0..=1.0).contains(*share)),
            "loss and duplication are shares from 0 to 1"
        );
        self.0
    }
}

impl fmt::Debug for SimBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimBuilder")
            .field("nodes", &self.0.nodes)
            .field("seed", &self.0.seed)
            .field("delay", &self.0.hazards.delay)
            .field("loss", &self.0.hazards.loss)
            .finish_non_exhaustive()
    }
}
