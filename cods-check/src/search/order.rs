//! The search for one order of calls that gives their results.
//!
//! A depth-first search over configurations: the calls placed so far and the state that they
//! lead to. Each is explored once. Four rules cut the search, and each only skips a configuration
//! whose every continuation is open to another that is explored:
//!
//! - a query that can be placed is placed at once, as it changes nothing;
//! - of several optional updates with the same operation, only one is tried;
//! - a configuration is skipped if it was reached before with fewer optional updates used up;
//! - an optional update is not followed by a call that would have done the same without it.

use super::budget::Stop;
use super::call::Call;
use super::finding::{Finding, Searched};
use super::lookahead::{Lookahead, Prospect};
use super::machine::{INITIAL, Machine};
use super::memo::Memo;
use super::plan::{Gate, Plan, Respect};
use crate::{CallId, Kind};

const NONE: u32 = u32::MAX;

/// Runs a search to its end.
pub(super) fn find_order(machine: &mut Machine, calls: &[Call], respect: Respect) -> Searched {
    machine.scoped(|machine| {
        let mut search = OrderSearch::new(calls, respect);
        loop {
            if let Some(finding) = search.advance(machine, usize::MAX)? {
                return Ok(finding);
            }
        }
    })
}

#[derive(Debug, Clone, Copy)]
enum Move {
    Place { lane: u32 },
    Drop { lane: u32 },
    Spare { group: u32, index: u32 },
}

/// A configuration on the current path.
#[derive(Debug, Clone, Copy)]
struct Frame {
    state: u32,
    /// The state before the last move if that was an optional update, or `NONE`.
    without_spare: u32,
    /// The earliest return among the calls not placed: later invocations must wait.
    horizon: u32,
    trail: u32,
    /// Where its untried moves start in `agenda`. Optional updates are tried after those.
    agenda: u32,
    next_group: u32,
}

pub(super) struct OrderSearch {
    plan: Plan,
    /// The next slot of each lane, then one more cell for the state: together, a row of `seen`.
    heads: Vec<u32>,
    unplaced: usize,
    /// Which optional updates are placed, and how many of each group.
    taken: Vec<bool>,
    counts: Vec<u32>,
    /// `counts` in unary, so that inclusion of these bits is comparison of every count.
    used: Vec<u32>,
    trail: Vec<Move>,
    frames: Vec<Frame>,
    agenda: Vec<(u32, Move)>,
    seen: Memo,
    lookahead: Option<Lookahead>,
    deepest: Deepest,
    /// Whether an optional update can be placed any number of times.
    reuses_spares: bool,
    started: bool,
}

/// The configuration that left the fewest calls unplaced.
#[derive(Debug, Clone, Copy)]
struct Deepest {
    unplaced: usize,
    row: u32,
    state: u32,
    /// A call further on whose result the state rules out.
    doomed: Option<CallId>,
}

impl OrderSearch {
    pub fn new(calls: &[Call], respect: Respect) -> Self {
        let plan = Plan::new(calls, respect);
        let heads: Vec<_> = plan.starts.iter().copied().chain([INITIAL]).collect();
        Self {
            unplaced: plan.slots.len() - plan.starts.len(),
            taken: vec![false; plan.spares.len()],
            counts: vec![0; plan.groups.len() - 1],
            used: vec![0; plan.spares.len().div_ceil(32)],
            trail: Vec::with_capacity(calls.len()),
            frames: Vec::with_capacity(calls.len()),
            agenda: Vec::new(),
            seen: Memo::new(heads.len(), calls.len()),
            lookahead: Lookahead::new(&plan),
            deepest: Deepest { unplaced: usize::MAX, row: 0, state: INITIAL, doomed: None },
            reuses_spares: false,
            started: false,
            heads,
            plan,
        }
    }

    /// A search in real time that need not keep count of the optional updates, as it may repeat
    /// them. It accepts more histories, so only its violations hold for the exact search.
    pub fn relaxed(calls: &[Call]) -> Self {
        Self { reuses_spares: true, used: Vec::new(), ..Self::new(calls, Respect::RealTime) }
    }

    /// How many calls the longest order so far leaves out.
    pub fn remaining(&self) -> usize {
        self.deepest.unplaced
    }

    pub fn release(mut self, machine: &mut Machine) {
        self.seen.release(machine);
    }

    /// Tries at most `moves` moves. `None` means that the search can go on.
    pub fn advance(&mut self, machine: &mut Machine, moves: usize) -> Result<Option<Finding>, Stop> {
        if !self.started {
            self.started = true;
            machine.spend(self.plan.slots.len())?;
            if self.enter(machine, INITIAL, NONE) {
                return Ok(Some(Finding::Holds(Some(self.order()))));
            }
        }
        let cost = 1 + self.heads.len() / 16;
        for _ in 0..moves {
            machine.spend(cost)?;
            let Some(&frame) = self.frames.last() else {
                return Ok(Some(Finding::Violated(self.blocked(machine))));
            };
            self.rewind(frame.trail as usize);
            let Some((chosen, state)) = self.next_move(machine, frame) else {
                self.frames.pop();
                continue;
            };
            self.make(chosen);
            let without = if matches!(chosen, Move::Spare { .. }) { frame.state } else { NONE };
            if self.enter(machine, state, without) {
                return Ok(Some(Finding::Holds(Some(self.order()))));
            }
        }
        Ok(None)
    }

    /// Places the queries that `state` answers, and opens a frame if the configuration is new.
    /// Returns whether the order is complete.
    fn enter(&mut self, machine: &mut Machine, state: u32, mut without_spare: u32) -> bool {
        let mut horizon = self.horizon();
        loop {
            let unplaced = self.unplaced;
            for lane in 0..self.lanes() {
                while let Some(call) = self.ready(lane, horizon)
                    && !call.is_update()
                    && (!call.checked || machine.step(state, call).is_some())
                {
                    self.make(Move::Place { lane });
                }
            }
            if self.unplaced == unplaced {
                break;
            }
            machine.budget.steps += (unplaced - self.unplaced) as u64;
            without_spare = NONE;
            horizon = self.horizon();
        }
        let mut finals = self.plan.finals.iter();
        if self.unplaced == 0 && finals.all(|call| machine.step(state, call).is_some()) {
            return true;
        }
        if !self.remember(machine, state) {
            return false;
        }
        let agenda = self.agenda.len();
        for lane in 0..self.lanes() {
            if let Some(&call) = self.ready(lane, horizon).filter(|call| call.is_update()) {
                self.agenda.push((call.returned, Move::Place { lane }));
                if self.plan.droppable {
                    self.agenda.push((u32::MAX, Move::Drop { lane }));
                }
            }
        }
        // Most histories are close to linearizable, so the call that returned first goes first.
        self.agenda[agenda..].sort_unstable_by_key(|&(returned, _)| !returned);
        let (trail, agenda) = (self.trail.len() as u32, agenda as u32);
        self.frames.push(Frame { state, without_spare, horizon, trail, agenda, next_group: 0 });
        false
    }

    /// The top frame's next move that is worth making, and the state after it.
    fn next_move(&mut self, machine: &mut Machine, frame: Frame) -> Option<(Move, u32)> {
        let one_object = self.plan.real_time;
        let mut useful = |call: &Call| {
            if one_object && call.kind == Kind::Overwrite {
                // It does the same in every state, so one transition serves for all.
                return machine.step(INITIAL, call).filter(|_| frame.without_spare == NONE);
            }
            let next = machine.step(frame.state, call)?;
            let needless =
                frame.without_spare != NONE && machine.step(frame.without_spare, call) == Some(next);
            (!needless).then_some(next)
        };
        while self.agenda.len() > frame.agenda as usize {
            let (_, candidate) = self.agenda.pop()?;
            let next = match candidate {
                Move::Place { lane } => self.head(lane).and_then(&mut useful),
                _ => Some(frame.state),
            };
            if let Some(next) = next {
                return Some((candidate, next));
            }
        }
        let groups = self.counts.len() as u32;
        let found = (frame.next_group..groups).find_map(|group| {
            let index = self.free_spare(group, frame.horizon)?;
            let next = useful(&self.plan.spares[index as usize].call)?;
            (next != frame.state).then_some((group, index, next))
        });
        let tried = found.map_or(groups, |(group, ..)| group + 1);
        machine.budget.steps += u64::from(tried - frame.next_group) / 8;
        self.frames.last_mut()?.next_group = tried;
        found.map(|(group, index, next)| (Move::Spare { group, index }, next))
    }

    fn free_spare(&self, group: u32, horizon: u32) -> Option<u32> {
        let (start, end) = (self.plan.groups[group as usize], self.plan.groups[group as usize + 1]);
        if self.plan.real_time {
            let index = start + self.counts[group as usize];
            return (index < end && self.plan.spares[index as usize].call.invoked < horizon).then_some(index);
        }
        (start..end).find(|&index| {
            !self.taken[index as usize]
                && self.plan.spares[index as usize].gate.is_none_or(|gate| self.is_open(gate))
        })
    }

    /// Records the configuration. Returns whether it is worth exploring.
    fn remember(&mut self, machine: &mut Machine, state: u32) -> bool {
        let lanes = self.lanes() as usize;
        let prospect = self.lookahead.as_ref().map_or(Prospect::Open, |lookahead| {
            lookahead.judge(machine, &self.plan, &self.heads[..lanes], state)
        });
        let (remembered, doomed, viable) = match prospect {
            Prospect::Open => (state, None, true),
            Prospect::Unobservable { due, can_be_overwritten } => (NONE, Some(due.id), can_be_overwritten),
        };
        self.heads[lanes] = remembered;
        let Some(row) = self.seen.admit(machine, &self.heads, &self.used) else {
            return false;
        };
        if self.unplaced < self.deepest.unplaced {
            self.deepest = Deepest { unplaced: self.unplaced, row, state, doomed };
        }
        viable
    }

    fn lanes(&self) -> u32 {
        self.plan.starts.len() as u32
    }

    fn head(&self, lane: u32) -> Option<&Call> {
        self.plan.slots[self.heads[lane as usize] as usize].as_ref()
    }

    fn horizon(&self) -> u32 {
        let lanes = if self.plan.real_time { self.lanes() } else { 0 };
        (0..lanes).filter_map(|lane| self.head(lane)).fold(u32::MAX, |min, c| min.min(c.returned))
    }

    fn is_open(&self, gate: Gate) -> bool {
        self.heads[gate.lane as usize] > gate.slot
    }

    /// The lane's next call, if all that must precede it is placed.
    fn ready(&self, lane: u32, horizon: u32) -> Option<&Call> {
        let call = self.head(lane).filter(|call| call.invoked < horizon)?;
        let gates = self.plan.gates.get(self.heads[lane as usize] as usize);
        gates.is_none_or(|gates| gates.iter().all(|&gate| self.is_open(gate))).then_some(call)
    }

    fn make(&mut self, chosen: Move) {
        match chosen {
            Move::Place { lane } | Move::Drop { lane } => {
                self.heads[lane as usize] += 1;
                self.unplaced -= 1;
            }
            Move::Spare { .. } if self.reuses_spares => {}
            Move::Spare { group, index } => {
                self.flip(group, index);
                self.counts[group as usize] += 1;
            }
        }
        self.trail.push(chosen);
    }

    fn rewind(&mut self, length: usize) {
        while self.trail.len() > length
            && let Some(undone) = self.trail.pop()
        {
            match undone {
                Move::Place { lane } | Move::Drop { lane } => {
                    self.heads[lane as usize] -= 1;
                    self.unplaced += 1;
                }
                Move::Spare { .. } if self.reuses_spares => {}
                Move::Spare { group, index } => {
                    self.counts[group as usize] -= 1;
                    self.flip(group, index);
                }
            }
        }
    }

    fn flip(&mut self, group: u32, index: u32) {
        let bit = self.plan.groups[group as usize] + self.counts[group as usize];
        self.used[bit as usize / 32] ^= 1 << (bit % 32);
        self.taken[index as usize] ^= true;
    }

    fn order(&self) -> Vec<CallId> {
        let mut heads = self.plan.starts.clone();
        let mut order = Vec::with_capacity(self.trail.len());
        for &made in &self.trail {
            match made {
                Move::Place { lane } => {
                    order.extend(self.plan.slots[heads[lane as usize] as usize].map(|call| call.id));
                    heads[lane as usize] += 1;
                }
                Move::Drop { lane } => heads[lane as usize] += 1,
                Move::Spare { index, .. } => order.push(self.plan.spares[index as usize].call.id),
            }
        }
        if !self.plan.real_time {
            order.extend(self.plan.finals.iter().map(|call| call.id));
        }
        order
    }

    /// The calls whose results stop the longest order.
    fn blocked(&mut self, machine: &mut Machine) -> Vec<CallId> {
        let Deepest { unplaced, row, state, doomed } = self.deepest;
        if let Some(doomed) = doomed {
            return vec![doomed];
        }
        self.heads.copy_from_slice(self.seen.rows.get(row));
        let horizon = self.horizon();
        let finals = self.plan.finals.iter().filter(|_| unplaced == 0);
        let next = (0..self.lanes()).filter_map(|lane| self.ready(lane, horizon)).chain(finals);
        next.filter(|call| machine.step(state, call).is_none()).map(|call| call.id).collect()
    }
}
