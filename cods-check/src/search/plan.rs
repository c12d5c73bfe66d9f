//! The constraints on one order of calls, laid out for the search.

use foldhash::HashMap;

use super::call::{Call, Effect, split};
use crate::CallId;

/// What an order must respect, besides giving the checked results.
#[derive(Debug, Clone, Copy)]
pub(super) enum Respect<'a> {
    /// For the calls of one object.
    RealTime,
    /// Process order, and these pairs of an earlier and a later call.
    ProcessOrder(&'a [(CallId, CallId)]),
    /// Process order among the calls kept: any update may be left out.
    ProcessOrderOfKept,
}

/// Calls are laid in lanes that are each totally ordered, so that a set of placed calls is a
/// position in each lane.
pub(super) struct Plan {
    /// The lanes, end to end. `None` closes each.
    pub slots: Vec<Option<Call>>,
    pub starts: Vec<u32>,
    /// For each slot, what it waits for in other lanes. Empty if nothing ever waits.
    pub gates: Vec<Vec<Gate>>,
    /// Optional updates, grouped by action, each group in the order of invocation.
    pub spares: Vec<Spare>,
    /// Where each group starts in `spares`, and where the last one ends.
    pub groups: Vec<u32>,
    /// Calls whose results the last state must give.
    pub finals: Vec<Call>,
    pub real_time: bool,
    pub droppable: bool,
}

/// Open once the call in `slot` of `lane` is placed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Gate {
    pub lane: u32,
    pub slot: u32,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Spare {
    pub call: Call,
    pub gate: Option<Gate>,
}

impl Plan {
    pub fn new(calls: &[Call], respect: Respect) -> Self {
        let mut plan = Self {
            slots: Vec::with_capacity(calls.len() + 16),
            starts: Vec::new(),
            gates: Vec::new(),
            spares: Vec::new(),
            groups: Vec::new(),
            finals: calls.iter().filter(|call| call.is_final).copied().collect(),
            real_time: matches!(respect, Respect::RealTime),
            droppable: matches!(respect, Respect::ProcessOrderOfKept),
        };
        match respect {
            Respect::RealTime => plan.lay_by_time(calls),
            Respect::ProcessOrder(pairs) => plan.lay_by_process(calls, pairs),
            Respect::ProcessOrderOfKept => plan.lay_by_process(calls, &[]),
        }
        plan.spares.sort_by_key(|spare| (spare.call.action, spare.call.invoked));
        plan.groups.push(0);
        let mut end = 0;
        for group in plan.spares.chunk_by(|a, b| a.call.action == b.call.action) {
            end += group.len() as u32;
            plan.groups.push(end);
        }
        plan
    }

    /// Uses as many lanes as there are calls open at once, however many processes come and go.
    /// A final query is also in a lane: its first repetition took place in real time.
    fn lay_by_time(&mut self, calls: &[Call]) {
        let mut lanes: Vec<(u32, Vec<u32>)> = Vec::new();
        for (index, &call) in (0..).zip(calls) {
            if !call.is_certain() {
                self.spares.push(Spare { call, gate: None });
            } else if let Some(lane) = lanes.iter_mut().find(|lane| lane.0 < call.invoked) {
                lane.0 = call.returned;
                lane.1.push(index);
            } else {
                lanes.push((call.returned, vec![index]));
            }
        }
        for (_, lane) in lanes {
            self.starts.push(self.slots.len() as u32);
            self.slots.extend(lane.iter().map(|&index| Some(calls[index as usize])));
            self.slots.push(None);
        }
    }

    fn lay_by_process(&mut self, calls: &[Call], pairs: &[(CallId, CallId)]) {
        let mut supposed = Vec::new();
        let mut places = HashMap::default();
        let mut place = |plan: &mut Self, call: Call| {
            let gate = Gate { lane: plan.starts.len() as u32 - 1, slot: plan.slots.len() as u32 };
            plan.slots.push(Some(call));
            if !pairs.is_empty() {
                places.insert(call.id, gate);
            }
            gate
        };
        for process in split(calls, |call| call.process) {
            self.starts.push(self.slots.len() as u32);
            let mut gate = None;
            for call in process.into_iter().filter(|call| !call.is_final) {
                match call.effect {
                    Effect::Certain => gate = Some(place(self, call)),
                    Effect::Optional => self.spares.push(Spare { call, gate }),
                    Effect::Supposed => supposed.push((call, gate)),
                }
            }
            self.slots.push(None);
        }
        let mut waits = Vec::new();
        for (call, gate) in supposed {
            self.starts.push(self.slots.len() as u32);
            let own = place(self, call);
            self.slots.push(None);
            waits.extend(gate.map(|gate| (gate, own)));
        }
        waits.extend(pairs.iter().filter_map(|(a, b)| Some((*places.get(a)?, *places.get(b)?))));
        if !waits.is_empty() {
            self.gates.resize(self.slots.len(), Vec::new());
        }
        for (earlier, later) in waits {
            let gates = &mut self.gates[later.slot as usize];
            match gates.iter_mut().find(|gate| gate.lane == earlier.lane) {
                Some(gate) => gate.slot = gate.slot.max(earlier.slot),
                None => gates.push(earlier),
            }
        }
    }
}
