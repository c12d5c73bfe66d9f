//! When a call that waits for the commit order may go on.
//!
//! This node's claimed operations have *serial numbers*, and become final in that order. A *barrier*
//! for a call is any of them that is issued after it. Once that is committed, the node has all that
//! was committed before the call. Calls share barriers, and an empty operation is issued only if no
//! update serves.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;

use crate::criteria::plan::{Plan, Queries, Updates};

/// What a call waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Need {
    /// That operation is final.
    Final(u64),
    /// That operation is committed, though it may not have been applied yet.
    Barrier(u64),
    /// The updates before it in the queue have returned.
    Returned,
}

/// How far this node's operations have got.
#[derive(Clone, Copy, Debug)]
pub(super) struct Serials {
    pub issued: u64,
    pub committed: u64,
    pub finished: u64,
}

pub(super) struct Waiter<T> {
    pub call: T,
    pub is_update: bool,
    pub weight: usize,
    pub need: Need,
    pub deadline: Duration,
    /// The serial number of this node's last operation before the call.
    pub issued: u64,
}

/// Calls are released from the front only.
pub(super) struct WaitQueue<T> {
    plan: Plan,
    /// Each with the number of updates that entered before it.
    waiters: VecDeque<(u64, Waiter<T>)>,
    weight: usize,
    /// The last empty operation.
    barrier: u64,
    /// The last update, and its deadline.
    last_update: (u64, Duration),
    /// The last update of each object, and under `None` the last transaction, if the plan asks.
    last_of_object: HashMap<Option<usize>, u64>,
    /// Updates that have entered the queue, and those that have left it.
    updates: (u64, u64),
}

impl<T> WaitQueue<T> {
    pub fn new(plan: Plan) -> Self {
        Self {
            plan,
            waiters: VecDeque::new(),
            weight: 0,
            barrier: 0,
            last_update: (0, Duration::ZERO),
            last_of_object: HashMap::default(),
            updates: (0, 0),
        }
    }

    pub fn len(&self) -> usize {
        self.waiters.len()
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    /// How many updates have been held back so far, and how many came before the first that still is. A later one
    /// can give up sooner.
    pub fn held_updates(&self) -> (u64, u64) {
        let mut updates = self.waiters.iter().filter(|(_, waiter)| waiter.is_update);
        let first = (self.updates.0 > self.updates.1).then(|| updates.next()).flatten();
        (self.updates.0, first.map_or(self.updates.0, |(earlier, _)| *earlier))
    }

    /// Updates wait in the queue too, so none overtakes a query.
    pub fn holds_updates(&self) -> bool {
        self.plan.updates == Updates::WhenFinalOrAborted
    }

    /// Makes later queries wait for this update.
    pub fn note_update(&mut self, serial: u64, object: Option<usize>, deadline: Duration) {
        self.last_update = (serial, deadline);
        if self.plan.queries == Queries::AfterOwnUpdatesOfObject {
            self.last_of_object.insert(object, serial);
        }
    }

    /// Keeps later queries of any object from overtaking a view that waits.
    pub fn note_view(&mut self) {
        self.note_update(self.last_update.0, None, self.last_update.1);
    }

    /// With no object, it may read any.
    pub fn need_of_query(&self, object: Option<usize>, serials: Serials) -> Need {
        let last_of = |object| self.last_of_object.get(&object).copied().unwrap_or(0);
        match self.plan.queries {
            Queries::AtOnce => Need::Final(0),
            Queries::AfterOwnUpdatesOfObject if object.is_some() => {
                Need::Final(last_of(None).max(last_of(object)))
            }
            Queries::AfterOwnUpdatesOfObject | Queries::AfterOwnUpdates => Need::Final(self.last_update.0),
            Queries::AfterOwnUpdatesReturn => Need::Returned,
            Queries::AfterBarrier => Need::Barrier(serials.issued + 1),
        }
    }

    fn is_met(&self, need: Need, serials: Serials, now: Duration) -> bool {
        match need {
            Need::Final(serial) => serial <= serials.finished,
            Need::Barrier(serial) => serial <= serials.committed,
            Need::Returned => self.last_update.0 <= serials.finished || self.last_update.1 <= now,
        }
    }

    /// Whether a new query with this need does not have to wait.
    pub fn lets_pass(&self, need: Need, serials: Serials, now: Duration) -> bool {
        self.updates.0 == self.updates.1 && self.is_met(need, serials, now)
    }

    pub fn push(&mut self, waiter: Waiter<T>) {
        self.weight += waiter.weight;
        let earlier = self.updates.0;
        self.updates.0 += u64::from(waiter.is_update);
        // Queries of different objects wait for different updates, and may overtake each other.
        let index = match self.plan.queries {
            Queries::AfterOwnUpdatesOfObject if !self.holds_updates() => {
                self.waiters.partition_point(|(_, other)| other.need <= waiter.need)
            }
            _ => self.waiters.len(),
        };
        self.waiters.insert(index, (earlier, waiter));
    }

    /// The first call, if its wait is over.
    pub fn pop(&mut self, serials: Serials, now: Duration) -> Option<Waiter<T>> {
        self.waiters.front().filter(|(_, waiter)| self.is_met(waiter.need, serials, now))?;
        self.waiters.pop_front().map(|(_, waiter)| waiter).inspect(|waiter| self.note_departure(waiter))
    }

    fn note_departure(&mut self, waiter: &Waiter<T>) {
        self.weight -= waiter.weight;
        self.updates.1 += u64::from(waiter.is_update);
    }

    /// Takes out the calls that `picks` picks, in order.
    pub fn remove(&mut self, picks: impl Fn(&Waiter<T>) -> bool) -> VecDeque<Waiter<T>> {
        let mut removed = VecDeque::new();
        if self.waiters.iter().any(|(_, waiter)| picks(waiter)) {
            let (picked, rest) =
                std::mem::take(&mut self.waiters).into_iter().partition(|(_, waiter)| picks(waiter));
            self.waiters = rest;
            removed.extend(picked.into_iter().map(|(_, waiter)| waiter));
            removed.iter().for_each(|waiter| self.note_departure(waiter));
        }
        removed
    }

    /// After a snapshot: takes out the queries that would see updates which this node made after them.
    pub fn remove_overtaken(&mut self, serials: Serials) -> VecDeque<Waiter<T>> {
        let overtaken = if self.holds_updates() { 0 } else { serials.finished.min(self.last_update.0) };
        self.remove(|waiter| waiter.issued < overtaken)
    }

    /// Whether the next operation has to be an empty one: a call needs a barrier, and none is on its way.
    pub fn ask_for_barrier(&mut self, serials: Serials) -> bool {
        let last_need = || {
            self.waiters
                .iter()
                .rev()
                .map(|(_, waiter)| waiter.need)
                .find(|need| matches!(need, Need::Barrier(_)))
        };
        let is_needed = self.barrier <= serials.finished && last_need() > Some(Need::Barrier(serials.issued));
        if is_needed {
            self.barrier = serials.issued + 1;
        }
        is_needed
    }

    pub fn release_memory(&mut self, serials: Serials) {
        self.last_of_object.retain(|_, serial| *serial > serials.finished);
        self.last_of_object.shrink_to_fit();
        crate::limits::shrink(&mut self.waiters);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATE: Duration = Duration::from_secs(5);

    fn at(issued: u64, finished: u64) -> Serials {
        Serials { issued, committed: finished, finished }
    }

    #[test]
    fn a_query_waits_for_what_its_plan_says() {
        // This node has updated object 1 and then object 2. How many of the two are final, the time,
        // and whether a query of object 1 passes.
        for (queries, finished, now, passes) in [
            (Queries::AtOnce, 0, Duration::ZERO, true),
            (Queries::AfterOwnUpdatesOfObject, 0, Duration::ZERO, false),
            (Queries::AfterOwnUpdatesOfObject, 1, Duration::ZERO, true),
            (Queries::AfterOwnUpdates, 1, LATE, false),
            (Queries::AfterOwnUpdates, 2, Duration::ZERO, true),
            (Queries::AfterOwnUpdatesReturn, 1, Duration::ZERO, false),
            (Queries::AfterOwnUpdatesReturn, 1, LATE, true),
            (Queries::AfterBarrier, 2, LATE, false),
        ] {
            let mut queue = WaitQueue::<()>::new(Plan::committed(Updates::WhenFinal, queries));
            [1, 2].into_iter().for_each(|object| queue.note_update(object as u64, Some(object), LATE));
            let need = queue.need_of_query(Some(1), at(2, finished));
            assert_eq!(queue.lets_pass(need, at(2, finished), now), passes, "{queries:?} {finished} {now:?}");
        }
    }

    #[test]
    fn queries_share_barriers_and_one_is_under_way_at_a_time() {
        let mut queue = WaitQueue::new(Plan::committed(Updates::WhenFinal, Queries::AfterBarrier));
        let ask = |queue: &mut WaitQueue<char>, call, serials| {
            let need = queue.need_of_query(Some(0), serials);
            queue.push(Waiter {
                call,
                is_update: false,
                weight: 1,
                need,
                deadline: LATE,
                issued: serials.issued,
            });
        };
        let released = |queue: &mut WaitQueue<char>, serials| {
            std::iter::from_fn(|| Some(queue.pop(serials, Duration::ZERO)?.call)).collect::<String>()
        };
        "ab".chars().for_each(|call| ask(&mut queue, call, at(0, 0)));
        assert!(queue.ask_for_barrier(at(0, 0)));
        ask(&mut queue, 'c', at(1, 0));
        assert!(!queue.ask_for_barrier(at(1, 0)));
        assert_eq!(released(&mut queue, at(1, 1)), "ab");
        assert!(!queue.ask_for_barrier(at(2, 1)), "an update has been issued, and serves");
        assert_eq!((released(&mut queue, at(2, 2)), queue.weight()), ("c".into(), 0));
    }
}
