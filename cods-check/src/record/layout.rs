//! Lays calls out as a history wants them: in processes that have one call open at a time.
//!
//! A node can have many open. Program order and real time then cannot both be kept, so each
//! criterion gets the one that it speaks of. Where no calls of a node overlap, the layouts agree.

use std::collections::BTreeMap;

use super::entry::{End, Entry};
use crate::Criterion;

pub(super) struct Event {
    pub entry: usize,
    pub process: String,
    pub is_completion: bool,
}

pub(super) struct Layout<'a> {
    pub entries: &'a [Entry],
    pub splits_at_loads: bool,
}

impl Layout<'_> {
    /// The invocations and the completions, in order.
    pub fn events(&self, criterion: Criterion) -> Vec<Event> {
        let mut processes = BTreeMap::<_, Vec<_>>::new();
        for (index, entry) in self.entries.iter().enumerate() {
            processes.entry(self.process(entry, criterion)).or_default().push(index);
        }
        let mut events = Vec::new();
        for (name, calls) in processes {
            let spans = match criterion {
                Criterion::Linearizable => self.in_real_time(&calls),
                Criterion::Cache => self.in_order(&calls, &self.by_object(&calls)),
                _ => self.in_order(&calls, &calls),
            };
            for Span { entry, lane, from, to } in spans {
                let process = if lane == 0 { name.clone() } else { format!("{name}+{lane}") };
                events.push((from, Event { entry, process: process.clone(), is_completion: false }));
                events.push((to, Event { entry, process, is_completion: true }));
            }
        }
        events.sort_by_key(|(time, _)| *time);
        events.into_iter().map(|(_, event)| event).collect()
    }

    fn process(&self, entry: &Entry, criterion: Criterion) -> String {
        let caller = &entry.caller;
        let run = match caller.run {
            // A node's own updates are still its own after a restart.
            _ if criterion == Criterion::Local => String::new(),
            1 => String::new(),
            run => format!("#{run}"),
        };
        let loads = if self.splits_at_loads { format!("@{}", caller.loads) } else { String::new() };
        format!("{}{run}{loads}", caller.node)
    }

    /// A call that overlaps others goes to a process of its own.
    fn in_real_time(&self, calls: &[usize]) -> Vec<Span> {
        let mut busy_until = Vec::new();
        let place = |&entry: &usize| {
            let (from, to) = (2 * self.entries[entry].called, 2 * self.entries[entry].ended + 1);
            let lane = busy_until.iter().position(|&end| end < from).unwrap_or(busy_until.len());
            busy_until.resize(busy_until.len().max(lane + 1), 0);
            busy_until[lane] = to;
            Span { entry, lane, from, to }
        };
        calls.iter().map(place).collect()
    }

    /// The calls of `order` start when those of `calls` did, and each ends before the next starts.
    fn in_order(&self, calls: &[usize], order: &[usize]) -> Vec<Span> {
        let start =
            |position: usize| calls.get(position).map_or(usize::MAX, |&call| 2 * self.entries[call].called);
        let place = |(position, &entry): (usize, &usize)| {
            let from = start(position);
            let to = (2 * self.entries[entry].ended + 1).clamp(from + 1, start(position + 1) - 1);
            Span { entry, lane: 0, from, to }
        };
        order.iter().enumerate().map(place).collect()
    }

    /// `cache` does not order a process's calls of different objects, but one transaction makes the
    /// checker take all objects for one. So a call that overtook those of other objects goes before
    /// them. It never passes a transaction, or a call of its own object. A final query passes nothing,
    /// as a history allows no update after it.
    fn by_object(&self, calls: &[usize]) -> Vec<usize> {
        let mut order: Vec<usize> = Vec::new();
        for &call in calls {
            let entry = &self.entries[call];
            let may_overtake = entry.has_returned() && !entry.is_final;
            let (mut place, mut passed) = (order.len(), order.len());
            while let Some(earlier) = passed.checked_sub(1).map(|last| &self.entries[order[last]]) {
                let is_apart =
                    entry.op.object().zip(earlier.op.object()).is_some_and(|(one, other)| one != other);
                let was_first = earlier.has_returned() && earlier.ended < entry.ended;
                if !may_overtake || was_first || !is_apart && earlier.end != End::Void {
                    break;
                }
                passed -= 1;
                place = if earlier.has_returned() { passed } else { place };
            }
            order.insert(place, call);
        }
        order
    }
}

/// Times are doubled, which leaves room for a completion between any two records.
struct Span {
    entry: usize,
    lane: usize,
    from: usize,
    to: usize,
}
