//! The time, memory and steps that a search may use.

use std::time::{Duration, Instant};

use crate::{Criterion, Limit};

/// Steps between two looks at the clock.
const STRIDE: u64 = 1024;

/// How far a check has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The criterion being searched, which may be one that would settle those asked for.
    pub criterion: Criterion,
    /// A count of the work done so far.
    pub steps: u64,
    /// The time that counts against the timeout.
    pub elapsed: Duration,
    /// The bytes that count against the memory budget.
    pub memory: usize,
}

/// Why a search ended without a finding.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    /// Its turn is over. A longer one may decide.
    Turn,
    Limit(Limit),
}

pub(crate) struct Budget<'a> {
    pub memory: usize,
    pub on_progress: Option<Box<dyn FnMut(Progress) + 'a>>,
    /// Bytes held by the running searches, and by the machine's tables.
    pub(super) searching: usize,
    pub(super) cached: usize,
    pub(super) steps: u64,
    started: Instant,
    timeout: Duration,
    criterion: Criterion,
    turn_ends: u64,
    next_look: u64,
}

impl Budget<'_> {
    pub fn new(memory: usize) -> Self {
        Self {
            memory,
            on_progress: None,
            searching: 0,
            cached: 0,
            steps: 0,
            started: Instant::now(),
            timeout: Duration::MAX,
            criterion: Criterion::Linearizable,
            turn_ends: u64::MAX,
            next_look: STRIDE,
        }
    }

    pub fn start_clock(&mut self, timeout: Duration) {
        self.started = Instant::now();
        self.timeout = timeout;
    }

    pub fn start_turn(&mut self, criterion: Criterion, steps: u64) {
        self.criterion = criterion;
        self.turn_ends = self.steps.saturating_add(steps);
    }

    pub fn steps(&self) -> u64 {
        self.steps
    }

    pub(super) fn spend(&mut self, steps: usize) -> Result<(), Stop> {
        self.steps += steps as u64;
        if self.searching + self.cached > self.memory {
            return Err(Stop::Limit(Limit::Memory));
        }
        if self.steps < self.next_look { Ok(()) } else { self.look() }
    }

    #[cold]
    fn look(&mut self) -> Result<(), Stop> {
        let elapsed = self.started.elapsed();
        if elapsed >= self.timeout {
            return Err(Stop::Limit(Limit::Time));
        }
        self.next_look = self.steps + STRIDE;
        if let Some(report) = &mut self.on_progress {
            let memory = self.searching + self.cached;
            report(Progress { criterion: self.criterion, steps: self.steps, elapsed, memory });
        }
        if self.steps >= self.turn_ends { Err(Stop::Turn) } else { Ok(()) }
    }
}
