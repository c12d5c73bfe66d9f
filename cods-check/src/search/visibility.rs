//! Criteria that give each call a set of updates that it sees: strong eventual, strong update and
//! the four causal ones.
//!
//! Visibility is acyclic, so some order runs every call after all that it sees. The search builds
//! that order: it picks a process's next call, shows the process some updates that have already
//! run, and runs the call if its result is then explained. Each configuration is explored once.
//!
//! A smaller view constrains the rest less, and can grow later. So where the result is all that
//! a view decides, a call that is already explained is shown nothing more.

use super::budget::Stop;
use super::call::Call;
use super::finding::{Searched, some_outcome};
use super::machine::{INITIAL, Machine};
use super::order::find_order;
use super::plan::Respect;
use super::rows::Rows;
use crate::Limit;

const NONE: u32 = u32::MAX;
/// The number of the empty set of calls.
const EMPTY: u32 = 0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rule {
    StrongEventual,
    StrongUpdate,
    WeakCausal,
    Causal,
    StrongCausal,
    CausalConvergence,
}

impl Rule {
    /// Whether seeing an update means seeing all that it saw.
    fn is_transitive(self) -> bool {
        !matches!(self, Self::StrongEventual | Self::StrongUpdate)
    }

    /// Whether all replay their views in one order, which is that in which the updates run.
    fn is_arbitrated(self) -> bool {
        matches!(self, Self::StrongUpdate | Self::CausalConvergence)
    }

    /// Whether a view larger than one that explains `call` can still be needed.
    fn may_need_more(self, call: &Call) -> bool {
        match self {
            // The view also decides which other calls must agree with this one.
            Self::StrongEventual => call.observes(),
            // It also fixes for ever which updates the process applies before this one.
            Self::StrongCausal => call.is_update(),
            _ => false,
        }
    }
}

pub(super) fn decide(machine: &mut Machine, calls: &[Call], rule: Rule) -> Searched {
    some_outcome(machine, calls, |machine, calls| {
        let mut search = Search::new(calls, rule);
        let holds = search.run(machine)?;
        if holds && search.assumed {
            return Err(Stop::Limit(Limit::Specification));
        }
        Ok(holds.into())
    })
}

/// Calls are named by their index in `Search::calls`, and sets of them by their row in `sets`.
#[derive(Clone)]
struct Configuration {
    /// The call whose view is being chosen, or `NONE`.
    focus: u32,
    /// For each process: its next call or `NONE`, its view, and its state under `StrongCausal`.
    next: Vec<u32>,
    views: Vec<u32>,
    states: Vec<u32>,
    /// For each call: `NONE` until it is issued, then its view, or `EMPTY` if no longer needed.
    pasts: Vec<u32>,
    /// For each update: its place in the order if the rule is arbitrated, or `NONE`.
    ranks: Vec<u32>,
}

impl Configuration {
    fn row(&self) -> Vec<u32> {
        [&[self.focus][..], &self.next, &self.views, &self.states, &self.pasts, &self.ranks].concat()
    }

    fn load(&mut self, row: &[u32]) {
        self.focus = row[0];
        let mut rest = &row[1..];
        let Self { next, views, states, pasts, ranks, .. } = self;
        for field in [next, views, states, pasts, ranks] {
            let (cells, tail) = rest.split_at(field.len());
            field.copy_from_slice(cells);
            rest = tail;
        }
    }
}

struct Search {
    rule: Rule,
    /// With processes numbered from 0 without gaps.
    calls: Vec<Call>,
    processes: usize,
    sets: Rows,
    updates: Vec<u32>,
    /// Whether some results were let pass because the specification could not tell.
    assumed: bool,
}

impl Search {
    fn new(calls: &[Call], rule: Rule) -> Self {
        let mut numbers = foldhash::HashMap::default();
        let renumbered = calls.iter().map(|&call| {
            let next = numbers.len() as u32;
            Call { process: *numbers.entry(call.process).or_insert(next), ..call }
        });
        let calls: Vec<_> = renumbered.collect();
        let mut updates = vec![0; calls.len().div_ceil(32)];
        let mut sets = Rows::new(updates.len(), 16);
        sets.insert(&updates);
        for index in (0..calls.len()).filter(|&index| calls[index].is_update()) {
            updates[index / 32] |= 1 << (index % 32);
        }
        Self { rule, calls, processes: numbers.len(), sets, updates, assumed: false }
    }

    fn run(&mut self, machine: &mut Machine) -> Result<bool, Stop> {
        let count = self.calls.len();
        let mut current = Configuration {
            focus: NONE,
            next: vec![NONE; self.processes],
            views: vec![EMPTY; self.processes],
            states: vec![INITIAL; self.processes],
            pasts: vec![NONE; count],
            ranks: vec![NONE; if self.rule.is_arbitrated() { count } else { 0 }],
        };
        for process in 0..self.processes {
            machine.spend(1 + count / 16)?;
            self.move_on(&mut current, process, 0);
        }
        let start = current.row();
        let mut seen = Rows::new(start.len(), 16);
        let mut path = vec![(seen.insert(&start).0, 0)];
        while let Some((row, cursor)) = path.last_mut() {
            machine.spend(4 + count / 8)?;
            current.load(seen.get(*row));
            if current.next.iter().all(|&next| next == NONE) {
                return Ok(true);
            }
            let Some(successor) = self.successor(machine, &current, cursor)? else {
                path.pop();
                continue;
            };
            if let (row, true) = seen.insert(&successor.row()) {
                machine.hold(seen.row_bytes());
                path.push((row, 0));
            }
        }
        Ok(false)
    }

    /// Makes the next move from `from`. At cursor 0 that is to run a call; at `1 + i`, it is to
    /// focus on call `i`, or to show it to the call in focus.
    fn successor(
        &mut self,
        machine: &mut Machine,
        from: &Configuration,
        cursor: &mut usize,
    ) -> Result<Option<Configuration>, Stop> {
        if *cursor == 0 {
            *cursor = 1;
            let candidates = if from.focus == NONE { &from.next[..] } else { &[from.focus] };
            for &index in candidates.iter().filter(|&&index| index != NONE) {
                let call = self.calls[index as usize];
                let may_need_more = self.rule.may_need_more(&call);
                let is_choice = may_need_more || self.rule.is_arbitrated() && call.is_update();
                if is_choice && from.focus == NONE {
                    continue;
                }
                if let Some(after) = self.execute(machine, from, index as usize)? {
                    *cursor = if may_need_more { 1 } else { usize::MAX };
                    return Ok(Some(after));
                }
            }
        }
        while *cursor <= self.calls.len() {
            let index = *cursor - 1;
            *cursor += 1;
            let after = match from.focus {
                NONE => self.focus(from, index),
                _ => self.show(machine, from, index),
            };
            if after.is_some() {
                return Ok(after);
            }
        }
        Ok(None)
    }

    fn focus(&self, from: &Configuration, index: usize) -> Option<Configuration> {
        let call = &self.calls[index];
        if from.next[call.process as usize] == index as u32 {
            let waits = call.is_final && !self.all_updates_ran(from);
            return (!waits).then(|| Configuration { focus: index as u32, ..from.clone() });
        }
        // An uncertain update has no view to choose, only a place in the order.
        (!call.is_certain() && from.pasts[index] != NONE && !self.has_run(from, index)).then(|| {
            let mut after = from.clone();
            after.ranks[index] = next_rank(from);
            after
        })
    }

    fn show(&mut self, machine: &mut Machine, from: &Configuration, index: usize) -> Option<Configuration> {
        let (update, reader) = (self.calls[index], self.calls[from.focus as usize]);
        let process = reader.process as usize;
        let view = from.views[process];
        let relevant = match self.rule {
            Rule::StrongCausal => true,
            // It is given every update at once.
            _ if reader.is_final => false,
            Rule::StrongEventual | Rule::Causal => true,
            _ => update.object == reader.object,
        };
        if !relevant || !update.is_update() || !self.has_run(from, index) || self.has(view, index) {
            return None;
        }
        let past = if self.rule.is_transitive() { from.pasts[index] } else { EMPTY };
        if self.rule == Rule::StrongCausal && !self.covers(view, self.sets.get(past)) {
            return None;
        }
        let mut after = from.clone();
        if self.rule == Rule::StrongCausal {
            after.states[process] = machine.apply(from.states[process], &update);
        }
        let past = self.sets.get(past).to_vec();
        after.views[process] = self.union(machine, view, past, Some(index));
        Some(after)
    }

    /// Runs a process's next call with the view that it has, if that explains the result.
    fn execute(
        &mut self,
        machine: &mut Machine,
        from: &Configuration,
        index: usize,
    ) -> Result<Option<Configuration>, Stop> {
        let call = self.calls[index];
        let process = call.process as usize;
        let mut view = from.views[process];
        if call.is_final {
            if !self.all_updates_ran(from) {
                return Ok(None);
            }
            view = self.union(machine, view, self.updates.clone(), None);
            if self.rule == Rule::StrongCausal && view != from.views[process] {
                return Ok(None);
            }
        }
        if !self.explains(machine, from, index, view)? {
            return Ok(None);
        }
        let mut after = Configuration { focus: NONE, ..from.clone() };
        let past_is_needed = match self.rule {
            Rule::StrongEventual => call.observes(),
            Rule::StrongUpdate => false,
            Rule::Causal => true,
            _ => call.is_update(),
        };
        after.pasts[index] = if past_is_needed { view } else { EMPTY };
        if call.is_update() && self.rule.is_arbitrated() {
            after.ranks[index] = next_rank(from);
        }
        if self.rule == Rule::StrongCausal {
            after.states[process] = machine.apply(from.states[process], &call);
        }
        let stays_in_view = (call.is_update() || self.rule == Rule::Causal).then_some(index);
        after.views[process] = self.union(machine, view, vec![0; self.updates.len()], stays_in_view);
        self.move_on(&mut after, process, index + 1);
        Ok(Some(after))
    }

    /// Finds a process's next certain call from `start` on, and issues the uncertain ones on the
    /// way, with the smallest view that they can have.
    fn move_on(&self, at: &mut Configuration, process: usize, start: usize) {
        let own = (start..self.calls.len()).filter(|&i| self.calls[i].process as usize == process);
        for index in own {
            if self.calls[index].is_certain() {
                at.next[process] = index as u32;
                return;
            }
            at.pasts[index] = if self.rule.is_transitive() { at.views[process] } else { EMPTY };
        }
        // Configurations that differ only in a process that has ended are the same.
        (at.next[process], at.views[process], at.states[process]) = (NONE, EMPTY, INITIAL);
    }

    fn explains(
        &mut self,
        machine: &mut Machine,
        at: &Configuration,
        index: usize,
        view: u32,
    ) -> Result<bool, Stop> {
        let call = self.calls[index];
        if !call.observes() && self.rule != Rule::Causal {
            return Ok(machine.step(INITIAL, &call).is_some());
        }
        let all = 0..self.calls.len();
        machine.spend(1 + all.len() / 4)?;
        let seen = all.clone().filter(|&other| self.has(view, other));
        let same_object = |&other: &usize| self.calls[other].object == call.object;
        let state = match self.rule {
            Rule::StrongCausal => at.states[call.process as usize],
            Rule::StrongUpdate | Rule::CausalConvergence => {
                let mut updates: Vec<_> = seen.filter(same_object).collect();
                updates.sort_unstable_by_key(|&update| at.ranks[update]);
                updates.iter().fold(INITIAL, |state, &u| machine.apply(state, &self.calls[u]))
            }
            Rule::WeakCausal => {
                let past = seen.filter(same_object).map(|u| (u, self.calls[u].hidden()));
                return self.some_order_explains(machine, at, past.collect(), call);
            }
            Rule::Causal => {
                let past = seen.filter_map(|other| {
                    let seen = self.calls[other];
                    Some((other, seen.projected(seen.process == call.process)?))
                });
                return self.some_order_explains(machine, at, past.collect(), call);
            }
            Rule::StrongEventual => {
                let peers = all.filter(|&other| at.pasts[other] == view).filter(same_object);
                let peers = peers.map(|other| self.calls[other]).filter(Call::observes);
                let agree = machine.some_state_gives(&peers.chain([call]).collect::<Vec<_>>());
                self.assumed |= agree.is_none();
                return Ok(agree != Some(false));
            }
        };
        Ok(machine.step(state, &call).is_some())
    }

    /// Whether `past`, in some order that respects causality, leads to the result of `call`.
    fn some_order_explains(
        &self,
        machine: &mut Machine,
        at: &Configuration,
        past: Vec<(usize, Call)>,
        call: Call,
    ) -> Result<bool, Stop> {
        let mut pairs = Vec::new();
        for (index, later) in &past {
            machine.spend(1 + past.len() / 8)?;
            // The latest cause in each other process implies the ones before it.
            let mut covered = vec![false; self.processes];
            for (_, cause) in past.iter().rev().filter(|(i, _)| self.has(at.pasts[*index], *i)) {
                let covered = &mut covered[cause.process as usize];
                if !*covered || !cause.is_certain() {
                    pairs.push((cause.id, later.id));
                }
                *covered |= cause.is_certain();
            }
        }
        let last = Call { is_final: true, ..call };
        let calls: Vec<_> = past.into_iter().map(|(_, call)| call).chain([last]).collect();
        Ok(find_order(machine, &calls, Respect::ProcessOrder(&pairs))?.holds())
    }

    fn has_run(&self, at: &Configuration, update: usize) -> bool {
        NONE != if self.rule.is_arbitrated() { at.ranks[update] } else { at.pasts[update] }
    }

    fn all_updates_ran(&self, at: &Configuration) -> bool {
        (0..self.calls.len()).all(|i| !self.calls[i].is_update() || self.has_run(at, i))
    }

    fn has(&self, set: u32, index: usize) -> bool {
        self.sets.get(set)[index / 32] >> (index % 32) & 1 == 1
    }

    fn covers(&self, set: u32, bits: &[u32]) -> bool {
        self.sets.get(set).iter().zip(bits).all(|(have, want)| want & !have == 0)
    }

    fn union(&mut self, machine: &mut Machine, set: u32, mut bits: Vec<u32>, index: Option<usize>) -> u32 {
        bits.iter_mut().zip(self.sets.get(set)).for_each(|(word, more)| *word |= more);
        if let Some(index) = index {
            bits[index / 32] |= 1 << (index % 32);
        }
        let (union, new) = self.sets.insert(&bits);
        machine.hold(if new { self.sets.row_bytes() } else { 0 });
        union
    }
}

fn next_rank(at: &Configuration) -> u32 {
    at.ranks.iter().filter(|&&rank| rank != NONE).count() as u32
}
