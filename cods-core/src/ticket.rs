//! Where a result waits for its caller.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::task::Waker;
use std::time::Duration;

use crate::error::Result;
use crate::guard::{lock, wake_outside};
use crate::host::Host;
use crate::id::OpId;
use crate::object::outlet::Boxed;

/// A node's time, and the callers to wake as it passes. It needs no lock on the node.
pub(crate) struct Clock {
    pub host: Box<dyn Host>,
    micros: AtomicU64,
    /// One for each future that is waiting now.
    alarms: Mutex<Vec<(Duration, Weak<Ticket>)>>,
    /// What the node could not reach a moment ago.
    obstacle: Mutex<Option<String>>,
}

impl Clock {
    pub fn new(host: Box<dyn Host>) -> Arc<Self> {
        Arc::new(Self {
            host,
            micros: AtomicU64::new(0),
            alarms: Mutex::default(),
            obstacle: Mutex::default(),
        })
    }

    pub fn set_obstacle(&self, obstacle: Option<String>) {
        *lock(&self.obstacle) = obstacle;
    }

    /// Adds the likely cause to the message of a wait that has failed.
    pub fn explain(&self, message: &str) -> String {
        lock(&self.obstacle)
            .as_ref()
            .map_or_else(|| message.into(), |obstacle| format!("{message}: {obstacle}"))
    }

    pub fn now(&self) -> Duration {
        Duration::from_micros(self.micros.load(Ordering::Acquire))
    }

    /// Call it after the engine's tick, so that a call which the engine aborts at its deadline is
    /// never seen as overdue first.
    pub fn advance_to(&self, now: Duration) {
        self.micros.store(now.as_micros() as u64, Ordering::Release);
        let mut due = Vec::new();
        lock(&self.alarms).retain(|(deadline, ticket)| {
            if *deadline <= now {
                due.extend(ticket.upgrade());
            }
            *deadline > now && ticket.strong_count() > 0
        });
        due.iter().for_each(|ticket| ticket.wake());
    }
}

#[derive(Default)]
pub(crate) struct Contents {
    /// Set once the operation has been issued.
    pub id: Option<OpId>,
    pub result: Option<Result<Boxed>>,
    /// A function that copies the result. It is set once more than one future may want that.
    pub copier: Option<Boxed>,
    wakers: Vec<Waker>,
}

impl Contents {
    pub fn register(&mut self, waker: &Waker) {
        if !self.wakers.iter().any(|known| known.will_wake(waker)) {
            self.wakers.push(waker.clone());
        }
    }
}

pub(crate) struct Ticket {
    pub clock: Arc<Clock>,
    pub contents: Mutex<Contents>,
}

impl Ticket {
    pub fn new(clock: &Arc<Clock>) -> Arc<Self> {
        Arc::new(Self { clock: clock.clone(), contents: Mutex::default() })
    }

    /// Whether a caller still holds it.
    #[inline]
    pub fn is_wanted(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1
    }

    /// Notes that the update is being issued, unless its caller has been told that it never will be.
    pub fn assign(&self, id: OpId) -> bool {
        let mut contents = lock(&self.contents);
        contents.id = contents.result.is_none().then_some(id);
        contents.id.is_some()
    }

    pub fn resolve(&self, result: Result<Boxed>) {
        let mut contents = lock(&self.contents);
        contents.result = Some(result);
        let wakers = std::mem::take(&mut contents.wakers);
        drop(contents);
        wakers.into_iter().for_each(wake_outside);
    }

    pub fn wake(&self) {
        let wakers = std::mem::take(&mut lock(&self.contents).wakers);
        wakers.into_iter().for_each(wake_outside);
    }

    pub fn set_alarm(self: &Arc<Self>, deadline: Duration) {
        lock(&self.clock.alarms).push((deadline, Arc::downgrade(self)));
    }
}
