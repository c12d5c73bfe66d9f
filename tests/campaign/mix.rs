//! What one run is made of. Each leaves out many kinds of step, so that the others pile up.

use std::time::Duration;

use cods::Sim;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Append,
    Read,
    Token,
    Edit,
    Arrange,
    Awkward,
    Panic,
    Transaction,
    Batch,
    Delete,
    Sell,
    Wait,
    LongWait,
    Heal,
    Flush,
    Partition,
    OneWay,
    Crash,
    Restart,
    Shutdown,
    /// So many that its writers are retired.
    Restarts,
    Freeze,
    StallDisk,
    FillDisk,
    Evict,
    Join,
    Backup,
    Restore,
    Wipe,
    Upgrade,
    SetVoters,
    RecoverVoters,
}

use self::Step::*;

const ALWAYS: [(Step, usize); 4] = [(Append, 12), (Wait, 10), (Heal, 3), (Flush, 2)];

/// With the most weight that each can have.
#[rustfmt::skip]
const SOMETIMES: [(Step, usize); 28] = [
    (Read, 6), (Token, 6), (Edit, 16), (Arrange, 10), (Awkward, 6), (Panic, 4), (Transaction, 8), (Batch, 4),
    (Delete, 4), (Sell, 6), (LongWait, 6), (Partition, 8), (OneWay, 4), (Crash, 3), (Restart, 8), (Shutdown, 3),
    (Restarts, 2), (Freeze, 4), (StallDisk, 4), (FillDisk, 1), (Evict, 6), (Join, 2), (Backup, 4), (Restore, 3),
    (Wipe, 1), (Upgrade, 3), (SetVoters, 8), (RecoverVoters, 1),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// With `n0` as its primary.
    Mesh,
    SharedLog,
    Voters,
}

#[derive(Debug)]
pub struct Mix {
    pub criterion: usize,
    pub group: Group,
    pub nodes: usize,
    /// Whether nodes start with the old versions of the shop and the valve.
    pub is_mixed: bool,
    pub length: usize,
    /// Whether it waits in full for what a quiet group might still do. That takes most of a run's time.
    pub is_patient: bool,
    magnification: u32,
    loss: f64,
    delay: u64,
    weights: Vec<(Step, usize)>,
}

impl Mix {
    pub fn of(seed: u32) -> Self {
        let random = &mut fastrand::Rng::with_seed(seed.into());
        let group = [Group::Mesh, Group::SharedLog, Group::Voters][random.usize(..3)];
        let mut weights = Vec::from(ALWAYS);
        for (step, most) in SOMETIMES {
            let is_possible = group == Group::Voters || ![SetVoters, RecoverVoters].contains(&step);
            weights.extend((random.bool() && is_possible).then(|| (step, random.usize(1..=most))));
        }
        Self {
            criterion: random.usize(..11),
            group,
            nodes: [3, 3, 3, 5][random.usize(..4)],
            is_mixed: random.u8(..3) == 0,
            length: random.usize(20..80),
            is_patient: random.u8(..16) == 0,
            magnification: [1, 300, 3000, 100_000][random.usize(..4)],
            loss: [0.0, 0.0, 0.03, 0.15][random.usize(..4)],
            delay: [3, 15, 40][random.usize(..3)],
            weights,
        }
    }

    pub fn build(&self, seed: u64) -> Sim {
        let builder = Sim::builder().nodes(self.nodes).seed(seed).magnify(self.magnification);
        let builder = builder.delay(ms(1)..=ms(self.delay)).loss(self.loss).duplication(self.loss / 2.0);
        match self.group {
            Group::Mesh => builder,
            Group::SharedLog => builder.shared_log(),
            Group::Voters => builder.voters(self.nodes),
        }
        .build()
    }

    pub fn draw(&self, random: &mut fastrand::Rng) -> Step {
        let mut rest = random.usize(..self.weights.iter().map(|(_, weight)| weight).sum::<usize>());
        let found = self
            .weights
            .iter()
            .find(|(_, weight)| rest.checked_sub(*weight).inspect(|less| rest = *less).is_none());
        found.unwrap().0
    }
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
