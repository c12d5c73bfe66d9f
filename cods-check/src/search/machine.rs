//! A specification with its transitions remembered, under a budget.

use foldhash::HashMap;

use super::budget::{Budget, Stop};
use super::call::{Call, split};
use super::semantics::{Semantics, number};
use crate::{History, Spec};

pub(super) const INITIAL: u32 = 0;

const TRANSITION_BYTES: usize = 40;

/// Clones a state at most once for each pair of a state and an update.
pub(crate) struct Machine<'a> {
    pub budget: Budget<'a>,
    semantics: Box<dyn Semantics + 'a>,
    transitions: HashMap<u64, (u32, bool)>,
}

impl<'a> Machine<'a> {
    pub fn new<S: Spec>(history: &'a History<S>, memory: usize) -> (Self, Vec<Call>) {
        let (calls, semantics) = number(history);
        let capacity = (2 * calls.len()).min(1 << 12);
        let transitions = HashMap::with_capacity_and_hasher(capacity, Default::default());
        (Self { budget: Budget::new(memory), semantics, transitions }, calls)
    }

    /// The state after `call`, unless it has a result to give and gives another.
    #[inline]
    pub(super) fn step(&mut self, state: u32, call: &Call) -> Option<u32> {
        let key = u64::from(state) << 32 | u64::from(call.action);
        let (next, agrees) = match self.transitions.get(&key) {
            Some(&known) => known,
            None => self.learn(key, state, call.action),
        };
        (agrees || !call.checked).then_some(next)
    }

    /// The state after `call`, whatever it returns.
    pub(super) fn apply(&mut self, state: u32, call: &Call) -> u32 {
        self.step(state, &call.hidden()).unwrap_or(state)
    }

    pub(super) fn rules_out(&self, state: u32, call: &Call) -> bool {
        self.semantics.rules_out(state, call.action)
    }

    fn learn(&mut self, key: u64, state: u32, action: u32) -> (u32, bool) {
        let before = self.semantics.bytes();
        let transition = self.semantics.step(state, action);
        self.transitions.insert(key, transition);
        let bytes = self.semantics.bytes();
        self.budget.cached = bytes + self.transitions.len() * TRANSITION_BYTES;
        // Large states are slow to copy, and must bring the next look at the clock closer.
        self.budget.steps += 1 + (bytes - before) as u64 / 512;
        transition
    }

    /// Whether one state gives the results of all these calls, if that can be known.
    pub(super) fn some_state_gives(&mut self, calls: &[Call]) -> Option<bool> {
        let mut answer = Some(true);
        // The states of a composition are the product of its objects' states.
        for calls in split(calls, |call| call.object) {
            if calls.iter().all(|call| self.step(INITIAL, call).is_some()) {
                continue;
            }
            let actions: Vec<_> = calls.iter().map(|call| call.action).collect();
            match self.semantics.some_state_gives(&actions) {
                Some(true) => {}
                Some(false) => return Some(false),
                None => answer = None,
            }
        }
        answer
    }

    pub(super) fn spend(&mut self, steps: usize) -> Result<(), Stop> {
        self.budget.spend(steps)
    }

    /// Counts memory until the end of the enclosing [`scoped`](Self::scoped).
    pub(super) fn hold(&mut self, bytes: usize) {
        self.budget.searching += bytes;
    }

    pub(super) fn scoped<T>(&mut self, search: impl FnOnce(&mut Self) -> T) -> T {
        let held = self.budget.searching;
        let result = search(self);
        self.budget.searching = held;
        result
    }

    /// Between two searches, keeps the tables of one from starving the next.
    pub fn make_room(&mut self) {
        if self.budget.cached > self.budget.memory / 8 {
            self.semantics.forget();
            self.transitions = HashMap::default();
            self.budget.cached = 0;
        }
    }
}
