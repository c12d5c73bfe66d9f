//! What a run is to do: drawn from a seed, and cut down when it fails.

use fastrand::Rng;

/// How many nodes can join a run.
const MAX_JOINS: usize = 2;
/// About how many crashes and evictions a run has at most. Each leaves a writer id for good, which
/// slows a long run.
const MAX_NEW_WRITERS: usize = 24;
/// Shrinking stops when it has run this many steps, with a run's fixed cost counted as a hundred.
const SHRINKING_STEPS: usize = 200_000;

/// What an exploration's runs have in common.
#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub nodes: usize,
    pub voters: usize,
    pub steps: usize,
    pub has_wipes: bool,
    pub has_shared_log: bool,
    pub has_crashes: bool,
    pub has_joins: bool,
    pub has_evictions: bool,
    pub has_search: bool,
}

/// Any step can be left out: one that then makes no sense, such as a call on a node that is down,
/// does nothing.
#[derive(Clone, Copy)]
pub(super) enum Step {
    Operation {
        node: usize,
        operation: usize,
        seed: u64,
    },
    Wait {
        millis: u64,
    },
    Isolate(usize),
    Cut {
        from: usize,
        to: usize,
    },
    Heal,
    Crash(usize),
    Restart(usize),
    Join,
    Evict(usize),
    Wipe(usize),
    StallDisks {
        millis: u64,
    },
    /// All nodes crash at once, and restart.
    PowerCut,
    Freeze {
        node: usize,
        millis: u64,
    },
    /// The node asks for these voters, one bit for each.
    SetVoters {
        node: usize,
        voters: u32,
    },
}

#[derive(Clone)]
pub(super) struct Script {
    pub seed: u64,
    pub longest_delay_millis: u64,
    pub loss: f64,
    pub duplication: f64,
    pub magnification: u32,
    pub steps: Vec<Step>,
}

impl Script {
    /// Runs differ in how harsh they are, since a group that is always broken does little.
    pub fn draw(seed: u64, settings: &Settings, operations: usize) -> Self {
        let mut random = Rng::with_seed(seed);
        let (loss, duplication) = [(0.0, 0.0), (0.05, 0.05), (0.2, 0.1)][random.usize(..3)];
        let (longest_delay_millis, fault_share) =
            ([5, 40][random.usize(..2)], [6, 12, 24][random.usize(..3)]);
        let (mut nodes, mut down, mut steps) = (settings.nodes, Vec::new(), Vec::new());
        let (mut new_writers, mut power_cut_at) = (0, None);
        while steps.len() < settings.steps {
            let (node, other) = (random.usize(..nodes), random.usize(..nodes));
            let fault = (random.u32(..100) < fault_share)
                .then(|| random.u32(..if settings.voters > 1 { 23 } else { 16 }));
            let may_end_writer =
                new_writers < MAX_NEW_WRITERS / 2 + MAX_NEW_WRITERS / 2 * steps.len() / settings.steps;
            let step = match fault {
                _ if power_cut_at.take_if(|at| steps.len() >= *at).is_some() => {
                    down.clear();
                    Step::PowerCut
                }
                _ if down.contains(&node) && random.bool() => {
                    down.retain(|crashed| *crashed != node);
                    Step::Restart(node)
                }
                _ if down.contains(&node) => continue,
                None if random.u32(..4) == 0 => {
                    Step::Wait { millis: 1 + random.u64(..[20, 100, 600][other % 3]) }
                }
                None => Step::Operation { node, operation: random.usize(..operations), seed: random.u64(..) },
                Some(..3) => Step::Isolate(node),
                Some(3..5) if node != other => Step::Cut { from: node, to: other },
                Some(5..10) => Step::Heal,
                Some(16..18) => Step::Wait { millis: random.u64(1000..2500) },
                Some(18) => Step::Freeze { node, millis: random.u64(..2500) },
                Some(19..21) => {
                    let count = random.usize(settings.voters.min(3)..=nodes);
                    let voters =
                        random.choose_multiple(0..nodes.min(15), count).iter().map(|node| 1 << node).sum();
                    Step::SetVoters { node, voters }
                }
                Some(21) if settings.has_wipes && settings.voters > 2 && may_end_writer => Step::Wipe(node),
                // What has been acknowledged meanwhile must not be lost.
                Some(22) if settings.has_crashes && may_end_writer => {
                    power_cut_at = Some(steps.len() + random.usize(2..12));
                    Step::StallDisks { millis: random.u64(..1500) }
                }
                Some(10..13 | 14..) if !may_end_writer => continue,
                Some(10) if settings.has_crashes => Step::Restart(node),
                Some(11..13) if settings.has_crashes => {
                    down.push(node);
                    Step::Crash(node)
                }
                Some(13) if settings.has_joins && nodes < settings.nodes + MAX_JOINS => {
                    nodes += 1;
                    Step::Join
                }
                Some(14..16) if settings.has_evictions && node > 0 => Step::Evict(node),
                Some(_) => continue,
            };
            new_writers += usize::from(matches!(
                step,
                Step::Restart(_) | Step::Evict(_) | Step::Wipe(_) | Step::PowerCut
            ));
            steps.push(step);
        }
        let magnification = [1, 300, 100_000][random.usize(..3)];
        Self { seed, longest_delay_millis, loss, duplication, magnification, steps }
    }

    /// A script that still fails, from which no single step can be taken unless the budget ran out.
    pub fn shrink(mut self, mut fails: impl FnMut(&Self) -> bool) -> Self {
        let mut budget = SHRINKING_STEPS;
        let mut adopt = |script: &mut Self, candidate: Self| {
            budget = budget.saturating_sub(100 + candidate.steps.len());
            (budget > 0 && fails(&candidate)).then(|| *script = candidate).is_some()
        };
        loop {
            let before = self.steps.len();
            if self.loss > 0.0 {
                let reliable = Self { loss: 0.0, duplication: 0.0, ..self.clone() };
                adopt(&mut self, reliable);
            }
            if self.magnification > 1 {
                let plain = Self { magnification: 1, ..self.clone() };
                adopt(&mut self, plain);
            }
            let mut width = before;
            while width > 1 {
                width = width.div_ceil(2);
                let mut end = self.steps.len();
                while end > 0 {
                    let (start, mut shorter) = (end.saturating_sub(width), self.clone());
                    shorter.steps.drain(start..end);
                    adopt(&mut self, shorter);
                    end = start;
                }
            }
            if self.steps.len() == before {
                return self;
            }
        }
    }
}
