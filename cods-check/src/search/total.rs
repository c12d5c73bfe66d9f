//! Criteria that ask for one order of all the calls: sequential, cache, linearizable.

use std::collections::VecDeque;

use super::budget::Stop;
use super::call::{Call, split};
use super::finding::{Finding, Searched};
use super::machine::Machine;
use super::order::{OrderSearch, find_order};
use super::plan::Respect;
use crate::{CallId, Kind};

/// Moves that one object's search makes before the next one's turn.
const TURN: usize = 4096;

pub(super) fn sequential(machine: &mut Machine, calls: &[Call]) -> Searched {
    find_order(machine, calls, Respect::ProcessOrder(&[]))
}

pub(super) fn cache(machine: &mut Machine, calls: &[Call]) -> Searched {
    let blocked = each_object(machine, calls, Respect::ProcessOrder(&[]), drop)?;
    Ok(blocked.map_or(Finding::Holds(None), Finding::Violated))
}

/// A history is linearizable exactly when that of each object is (Herlihy and Wing).
pub(super) fn linearizable(machine: &mut Machine, calls: &[Call]) -> Searched {
    if calls.first().is_some_and(|first| calls.iter().all(|call| call.object == first.object)) {
        return ObjectSearch::new(calls, Respect::RealTime).finish(machine);
    }
    // A call can take effect at the latest invocation so far in its object's order, which lies
    // within its own interval. Sorting by these instants merges the orders.
    let mut instants: Vec<(CallId, CallId)> = Vec::with_capacity(calls.len());
    let blocked = each_object(machine, calls, Respect::RealTime, |order| {
        let mut latest = CallId(0);
        for id in order {
            latest = latest.max(id);
            instants.push((latest, id));
        }
    })?;
    if let Some(blocked) = blocked {
        return Ok(Finding::Violated(blocked));
    }
    instants.sort_by_key(|&(instant, _)| instant);
    Ok(Finding::Holds(Some(instants.into_iter().map(|(_, id)| id).collect())))
}

/// Searches the objects in turns, so that a hard one does not hide a violation in an easy one.
/// Returns the blocked calls of the first violation.
fn each_object(
    machine: &mut Machine,
    calls: &[Call],
    respect: Respect,
    mut on_order: impl FnMut(Vec<CallId>),
) -> Result<Option<Vec<CallId>>, Stop> {
    let objects = split(calls, |call| call.object);
    let mut fresh = objects.iter().map(|calls| ObjectSearch::new(calls, respect));
    let mut unfinished = VecDeque::new();
    while let Some(mut search) = fresh.next().or_else(|| unfinished.pop_front()) {
        match search.take_turn(machine)? {
            Some(Finding::Holds(order)) => {
                on_order(order.unwrap_or_default());
                search.exact.release(machine);
                search.relaxed.into_iter().for_each(|relaxed| relaxed.release(machine));
            }
            Some(Finding::Violated(blocked)) => return Ok(Some(blocked)),
            None => unfinished.push_back(search),
        }
    }
    Ok(None)
}

/// To refute a history, the exact search has to try every way to use up the uncertain updates. So
/// whenever it stalls, a relaxed search, which does not count them, gets a turn too.
struct ObjectSearch<'c> {
    calls: &'c [Call],
    exact: OrderSearch,
    relaxed: Option<OrderSearch>,
    relaxing_helps: bool,
}

impl<'c> ObjectSearch<'c> {
    fn new(calls: &'c [Call], respect: Respect) -> Self {
        let mut uncertain = calls.iter().filter(|call| !call.is_certain()).peekable();
        // Repeating an addition or an append would lead to new states without end.
        let relaxing_helps = matches!(respect, Respect::RealTime)
            && uncertain.peek().is_some()
            && uncertain.all(|call| call.kind != Kind::PureUpdate);
        Self { calls, exact: OrderSearch::new(calls, respect), relaxed: None, relaxing_helps }
    }

    fn finish(mut self, machine: &mut Machine) -> Searched {
        loop {
            if let Some(finding) = self.take_turn(machine)? {
                return Ok(finding);
            }
        }
    }

    fn take_turn(&mut self, machine: &mut Machine) -> Result<Option<Finding>, Stop> {
        let remaining = self.exact.remaining();
        let finding = self.exact.advance(machine, TURN)?;
        if finding.is_some() || !self.relaxing_helps || self.exact.remaining() < remaining {
            return Ok(finding);
        }
        let relaxed = self.relaxed.get_or_insert_with(|| OrderSearch::relaxed(self.calls));
        let finding = relaxed.advance(machine, TURN)?;
        self.relaxing_helps = finding.is_none();
        Ok(finding.filter(|finding| !finding.holds()))
    }
}
