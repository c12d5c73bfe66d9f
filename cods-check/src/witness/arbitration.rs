//! The checks that involve one order of all the updates.

use foldhash::HashMap;

use super::Witness;
use super::refusal::{Fault, Flaw, forbid, require};
use super::replay::{expect, replay_and_visit};
use super::run::{Run, may_take_effect, returned};
use super::sessions::Sessions;
use crate::{CallId, History, Spec};

/// An order of the updates that has all those that returned, each once, in process order.
/// Calls may be divided into groups, and then only the order within each group counts.
pub(super) struct Order {
    updates: Vec<CallId>,
    /// For each call: its group, and if it is in the order, its rank in the group.
    groups: Vec<usize>,
    ranks: Vec<Option<u32>>,
    sizes: Vec<u32>,
}

/// A group for each object, or no groups if there is a transaction.
pub(super) fn objects<S: Spec>(history: &History<S>) -> Vec<usize> {
    let mut numbers = HashMap::default();
    let groups = history.calls().iter().map(|call| {
        // A call without a trace ties nothing together.
        let matters = returned(call) || may_take_effect(history, call.id);
        let name = if matters { history.spec().object(&call.op)? } else { "" };
        let next = numbers.len();
        Some(*numbers.entry(name).or_insert(next))
    });
    groups.collect::<Option<_>>().unwrap_or_default()
}

impl Order {
    pub fn new<S: Spec>(history: &History<S>, witness: &Witness, groups: &[usize]) -> Result<Self, Fault> {
        let calls = history.calls();
        let updates = witness.order.clone().unwrap_or_else(|| longest_view(history, witness));
        let groups = if groups.is_empty() { vec![0; calls.len()] } else { groups.to_vec() };
        let mut sizes = vec![0; groups.iter().max().map_or(0, |last| last + 1)];
        let mut ranks = vec![None; calls.len()];
        for &update in &updates {
            require(may_take_effect(history, update), Flaw::NotAnUpdate, update)?;
            let size = &mut sizes[groups[update.index()]];
            require(ranks[update.index()].replace(*size).is_none(), Flaw::Repeated, update)?;
            *size += 1;
        }
        let mut latest: HashMap<_, CallId> = HashMap::default();
        for call in calls.iter().filter(|call| may_take_effect(history, call.id)) {
            let (rank, lane) = (ranks[call.id.index()], (call.process, groups[call.id.index()]));
            require(rank.is_some() || !returned(call), Flaw::Incomplete, call.id)?;
            let previous = latest.get(&lane).copied();
            let overtaken = previous.filter(|cause| rank.is_some() && ranks[cause.index()] > rank);
            forbid(overtaken, Flaw::MissingCause, call.id)?;
            if returned(call) {
                latest.insert(lane, call.id);
            }
        }
        Ok(Self { updates, groups, ranks, sizes })
    }

    pub fn gives_finals<S: Spec>(&self, history: &History<S>) -> Result<(), Fault> {
        let (spec, calls) = (history.spec(), history.calls());
        let mut state = spec.initial();
        for update in &self.updates {
            spec.apply(&mut state, &calls[update.index()].op);
        }
        let mut finals = calls.iter().filter(|call| call.is_final);
        finals.try_for_each(|call| expect(call, &spec.query(&state, &call.op)))
    }

    /// Checks that every view follows the order, that the order has each update after all that it
    /// saw, and that final queries see the whole of it.
    pub fn arbitrates<S: Spec>(&self, run: &Run<S>, sessions: &Sessions) -> Result<(), Fault> {
        let rank = |update: CallId| self.ranks[update.index()];
        for (_, link) in run.live_links() {
            require(rank(link.update).is_some(), Flaw::Incomplete, link.update)?;
            let before = run.witness.tree.link(link.parent).map(|link| link.update);
            forbid(before.filter(|&u| rank(u) >= rank(link.update)), Flaw::AgainstOrder, link.update)?;
        }
        for &update in &self.updates {
            let later = sessions.direct_causes(update).find(|&cause| rank(cause) >= rank(update));
            forbid(later, Flaw::AgainstOrder, update)?;
        }
        run.viewers().filter(|(call, _)| call.is_final).try_for_each(|(call, view)| {
            require(run.witness.tree.length(view) as usize == self.updates.len(), Flaw::Incomplete, call.id)
        })
    }

    /// Checks that views are prefixes of the order, group by group, and gives each call's place:
    /// `2n` for a query after `n` updates of its group, `2n + 1` for the next update.
    pub fn places<S: Spec>(&self, run: &Run<S>) -> Result<Vec<Option<u32>>, Fault> {
        let calls = run.history.calls();
        let mut members = vec![Vec::new(); self.sizes.len()];
        for &update in &self.updates {
            members[self.groups[update.index()]].push(update);
        }
        // With each update after its predecessor in the group, every view is made of prefixes,
        // whose lengths bisection finds.
        let mut prefixes = vec![0; calls.len()];
        replay_and_visit(
            run,
            |update, path| {
                let rank = self.ranks[update.index()];
                let rank = rank.ok_or(Fault(Flaw::Incomplete, Some(update), None))?;
                let previous = members[self.groups[update.index()]][..rank as usize].last();
                forbid(previous.copied().filter(|&u| !path.has(u)), Flaw::AgainstOrder, update)
            },
            |call, path| {
                let members = &members[self.groups[call.index()]];
                prefixes[call.index()] = members.partition_point(|&u| path.has(u)) as u32;
            },
        )?;
        let mut places = vec![None; calls.len()];
        let mut latest: HashMap<_, (u32, CallId)> = HashMap::default();
        for call in calls {
            let (index, prefix) = (call.id.index(), prefixes[call.id.index()]);
            let place = match self.ranks[index] {
                Some(rank) => 2 * rank + 1,
                None if returned(call) => 2 * prefix,
                None => continue,
            };
            places[index] = Some(place);
            let lane = (call.process, self.groups[index]);
            let ahead = latest.get(&lane).filter(|&&(other, _)| other > place);
            forbid(ahead.map(|&(_, other)| other), Flaw::AgainstOrder, call.id)?;
            if returned(call) {
                require(place / 2 == prefix, Flaw::AgainstOrder, call.id)?;
                require(!call.is_final || prefix == self.sizes[lane.1], Flaw::Incomplete, call.id)?;
                latest.insert(lane, (place, call.id));
            }
        }
        Ok(places)
    }

    pub fn places_in_real_time<S: Spec>(&self, run: &Run<S>) -> Result<(), Fault> {
        let places = self.places(run)?;
        let mut returns: Vec<_> = run.viewers().map(|(call, _)| (call.completed, call.id)).collect();
        returns.sort_unstable();
        let mut returns = returns.into_iter().peekable();
        let mut furthest = None;
        for call in run.history.calls().iter().filter(|call| places[call.id.index()].is_some()) {
            while let Some((_, done)) = returns.next_if(|&(time, _)| time < Some(call.invoked)) {
                furthest = furthest.max(Some((places[done.index()], done)));
            }
            let ahead = furthest.filter(|&(place, _)| place > places[call.id.index()]);
            forbid(ahead.map(|(_, other)| other), Flaw::AgainstRealTime, call.id)?;
        }
        Ok(())
    }
}

/// The longest view of a call that returned, followed by that call if it is an update.
fn longest_view<S: Spec>(history: &History<S>, witness: &Witness) -> Vec<CallId> {
    let ends = history.calls().iter().filter(|call| returned(call)).filter_map(|call| {
        Some((witness.view(call.id)?, may_take_effect(history, call.id).then_some(call.id)))
    });
    let longest = ends.max_by_key(|(view, own)| witness.tree.length(*view) + u32::from(own.is_some()));
    longest.map_or_else(Vec::new, |(view, own)| witness.updates(view).into_iter().chain(own).collect())
}
