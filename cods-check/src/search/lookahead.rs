//! Spots the states of one object that no call will ever observe.
//!
//! Concurrent appends lead to as many states as they have orders, and a wrong one may not be
//! contradicted until much later. But if a state rules out the result that is due first, an
//! overwrite must come before that call. If it also rules out every result that could come
//! sooner, nothing observes it before the overwrite, and it is as good as any other such state.

use super::call::Call;
use super::machine::Machine;
use super::plan::Plan;
use crate::Kind;

pub(super) struct Lookahead {
    /// For each slot, the first from there on in its lane that observes the state, and the first
    /// that overwrites it. The lane's end if there is none.
    observers: Vec<u32>,
    overwrites: Vec<u32>,
    first_spare_overwrite: u32,
}

pub(super) enum Prospect {
    Open,
    /// Only an overwrite can lead to the result of `due`.
    Unobservable {
        due: Call,
        can_be_overwritten: bool,
    },
}

impl Lookahead {
    /// `None` unless the plan is about one object, and has an update that builds on its state without
    /// observing it.
    pub fn new(plan: &Plan) -> Option<Self> {
        let calls = plan.slots.iter().flatten().chain(plan.spares.iter().map(|spare| &spare.call));
        let object = calls.clone().find(|call| call.kind == Kind::PureUpdate)?.object;
        // A result that can be dropped is never due.
        let may_vanish = |call: &Call| plan.droppable && call.kind == Kind::Update;
        if calls.clone().any(|call| call.object != object || may_vanish(call)) {
            return None;
        }
        let next = |wanted: fn(&Call) -> bool| {
            let mut next = vec![0; plan.slots.len()];
            for (slot, call) in plan.slots.iter().enumerate().rev() {
                let stops = call.as_ref().is_none_or(wanted);
                next[slot] = if stops { slot as u32 } else { next[slot + 1] };
            }
            next
        };
        let spares = plan.spares.iter().filter(|spare| spare.call.kind == Kind::Overwrite);
        Some(Self {
            observers: next(Call::observes),
            overwrites: next(|call| call.kind == Kind::Overwrite),
            first_spare_overwrite: spares.map(|spare| spare.call.invoked).min().unwrap_or(u32::MAX),
        })
    }

    pub fn judge(&self, machine: &Machine, plan: &Plan, heads: &[u32], state: u32) -> Prospect {
        let first = |table: &[u32], slot: u32| plan.slots[table[slot as usize] as usize];
        let observers = heads.iter().filter_map(|&head| first(&self.observers, head));
        let due = observers.min_by_key(|call| call.returned);
        let Some(due) = due.filter(|due| machine.rules_out(state, due)) else {
            return Prospect::Open;
        };
        let deadline = if plan.real_time { due.returned } else { u32::MAX };
        let in_time = |call: &Call| call.invoked < deadline;
        // The other observers of a lane come after its first.
        let sooner = heads.iter().filter_map(|&head| first(&self.observers, head));
        if sooner.filter(in_time).any(|call| !machine.rules_out(state, &call)) {
            return Prospect::Open;
        }
        let mut overwrites = heads.iter().filter_map(|&head| first(&self.overwrites, head));
        let can_be_overwritten =
            self.first_spare_overwrite < deadline || overwrites.any(|call| in_time(&call));
        Prospect::Unobservable { due, can_be_overwritten }
    }
}
