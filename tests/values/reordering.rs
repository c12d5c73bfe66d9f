//! Hash tables that are written as lists have no order, and other lists keep theirs.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};

use cods::ProblemKind;
use cods::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::{A_WHILE, assert_well, reboot};

/// The usual way to get compound keys through JSON.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Vec<((u8, u8), u32)>", into = "Vec<((u8, u8), u32)>")]
struct Grid(HashMap<(u8, u8), u32>);

impl From<Vec<((u8, u8), u32)>> for Grid {
    fn from(cells: Vec<((u8, u8), u32)>) -> Self {
        Self(cells.into_iter().collect())
    }
}

impl From<Grid> for Vec<((u8, u8), u32)> {
    fn from(grid: Grid) -> Self {
        grid.0.into_iter().collect()
    }
}

impl Default for Grid {
    fn default() -> Self {
        Self((0..8).map(|x| ((x, 0), 0)).collect())
    }
}

#[cods::object]
impl Grid {
    #[update]
    fn set(&mut self, x: u8, y: u8) {
        self.0.insert((x, y), 1);
    }
}

#[test]
fn a_hash_table_written_as_a_list_raises_no_alarm() {
    let sim = Sim::builder().nodes(2).build();
    for round in 0..2 {
        for node in 0..2 {
            let grid = sim.node(node).space::<CausalConvergence>().connect::<Grid>("grid");
            grid.set(node as u8, round + 1).now().unwrap();
        }
        assert_well(&sim, 2);
        reboot(&sim, 1);
    }
}

static IS_BACKWARDS: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Default, Serialize, Deserialize)]
struct Row(Vec<u32>);

#[cods::object]
impl Row {
    #[update]
    fn fill(&mut self) {
        self.0 = if IS_BACKWARDS.load(Ordering::Relaxed) { vec![2, 1] } else { vec![1, 2] };
    }
}

#[test]
fn lists_that_differ_only_in_order_have_diverged() {
    let sim = Sim::builder().nodes(2).build();
    let rows = [0, 1].map(|node| sim.node(node).space::<Sequential>().connect::<Row>("row"));
    sim.partition(&[0], &[1]);
    rows[0].fill().wait().unwrap();
    sim.heal();
    IS_BACKWARDS.store(true, Ordering::Relaxed);
    sim.run_for(A_WHILE);
    let problems = sim.node(1).status().problems;
    assert!(problems.iter().any(|problem| problem.kind == ProblemKind::Diverged), "{problems:?}");
}
