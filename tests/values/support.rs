//! What the tests of values share.

use std::time::Duration;

use cods::prelude::*;

/// Long enough for members to trim, to write checkpoints and to compare digests.
pub const A_WHILE: Duration = Duration::from_secs(5);

/// Restarts a node from the checkpoint that a clean shutdown writes.
#[track_caller]
pub fn reboot(sim: &Sim, node: usize) {
    sim.node(node).shutdown().wait().unwrap();
    sim.restart(node).unwrap();
}

/// Lets the group rest, after which the first `nodes` nodes report nothing and have trimmed all.
#[track_caller]
pub fn assert_well(sim: &Sim, nodes: usize) {
    sim.settle();
    sim.run_for(A_WHILE);
    for status in (0..nodes).map(|node| sim.node(node).status()) {
        assert!(status.problems.is_empty() && status.spaces.iter().all(|space| space.kept == 0), "{status}");
    }
}
