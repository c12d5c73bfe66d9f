//! Where a result waits for its caller.

use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use super::guard::{lock, wake_outside};
use crate::error::{Error, Result};
use crate::host::meter::Meter;
use crate::host::{Host, TICK};
use crate::id::OpId;

/// A result whose type only its caller knows.
pub(crate) type Boxed = Box<dyn Any + Send>;

/// A node's time, and the callers to wake as it passes. It needs no lock on the node.
pub(crate) struct Clock {
    host: Arc<dyn Host>,
    meter: Meter,
    micros: AtomicU64,
    /// The host's steady clock less `micros`, as of the last tick. It wraps.
    origin: AtomicU64,
    /// One for each future that is waiting now.
    alarms: Mutex<Vec<(Duration, Weak<Ticket>)>>,
    /// What the node could not reach a moment ago.
    obstacle: Mutex<Option<String>>,
}

impl Clock {
    pub fn new(host: Arc<dyn Host>, node: &str) -> Arc<Self> {
        Arc::new(Self {
            origin: AtomicU64::new(host.steady_clock().unwrap_or_default().as_micros() as u64),
            host,
            meter: Meter::new(node),
            micros: AtomicU64::new(0),
            alarms: Mutex::default(),
            obstacle: Mutex::default(),
        })
    }

    pub fn host(&self) -> &Arc<dyn Host> {
        &self.host
    }

    pub fn meter(&self) -> &Meter {
        &self.meter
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

    /// From when the deadline of a call that is made now counts: the next tick, or the present if that
    /// tick is late. Otherwise a stall before the call would use up its time.
    pub fn start_of_wait(&self) -> Duration {
        let present = |steady: Duration| {
            (steady.as_micros() as u64).wrapping_sub(self.origin.load(Ordering::Acquire)) as i64
        };
        let present = self.host.steady_clock().map_or(0, present).max(0);
        Duration::from_micros(present as u64).max(self.now() + TICK)
    }

    /// For a call that is made now.
    pub fn deadline(&self, patience: Duration) -> Duration {
        self.start_of_wait().saturating_add(patience)
    }

    /// Call it before the engine's tick, which may take long.
    pub fn begin_tick(&self, now: Duration) {
        if let Some(steady) = self.host.steady_clock() {
            self.origin
                .store((steady.as_micros() as u64).wrapping_sub(now.as_micros() as u64), Ordering::Release);
        }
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
        due.iter().for_each(|ticket| ticket.change(|_| ()));
    }
}

#[derive(Default)]
struct TicketState {
    /// Set once the operation has been issued.
    id: Option<OpId>,
    result: Option<Result<Boxed>>,
    /// A function that copies the result. It is set once more than one future may want that.
    copier: Option<Boxed>,
    wakers: Vec<Waker>,
}

pub(crate) struct Ticket {
    clock: Arc<Clock>,
    contents: Mutex<TicketState>,
}

impl Ticket {
    pub fn new(clock: &Arc<Clock>) -> Arc<Self> {
        Arc::new(Self { clock: clock.clone(), contents: Mutex::default() })
    }

    pub fn clock(&self) -> &Arc<Clock> {
        &self.clock
    }

    /// Whether a caller still holds it.
    pub fn is_wanted(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1
    }

    pub fn id(&self) -> Option<OpId> {
        lock(&self.contents).id
    }

    pub fn is_resolved(&self) -> bool {
        lock(&self.contents).result.is_some()
    }

    /// Notes that the update is being issued, unless its caller has been told that it never will be.
    pub fn assign(&self, id: OpId) -> bool {
        let mut contents = lock(&self.contents);
        contents.id = contents.result.is_none().then_some(id);
        contents.id.is_some()
    }

    pub fn resolve(&self, result: Result<Boxed>) {
        self.change(|contents| contents.result = Some(result));
    }

    /// Ends a call that has neither been issued nor ended, so that it never is issued.
    pub fn abort(&self, error: Error) {
        self.change(|contents| {
            if contents.id.is_none() {
                contents.result.get_or_insert(Err(error));
            }
        });
    }

    /// Wakes whoever waits.
    fn change(&self, change: impl FnOnce(&mut TicketState)) {
        let mut contents = lock(&self.contents);
        change(&mut contents);
        let wakers = std::mem::take(&mut contents.wakers);
        drop(contents);
        wakers.into_iter().for_each(wake_outside);
    }

    /// From now on the result is copied and not taken, so that several callers can have it.
    pub fn share<R: 'static>(&self, copy: fn(&R) -> R) {
        lock(&self.contents).copier.get_or_insert_with(|| Box::new(copy));
    }

    pub fn poll<R: 'static>(&self, waker: &Waker, copier: Option<fn(&R) -> R>) -> Poll<Result<R>> {
        let mut contents = lock(&self.contents);
        match (&contents.result, copier.or_else(|| contents.copier.as_ref()?.downcast_ref().copied())) {
            (Some(Err(error)), _) => Poll::Ready(Err(error.clone())),
            (Some(Ok(result)), Some(copy)) => Poll::Ready(result.downcast_ref().map(copy).ok_or_else(taken)),
            (Some(Ok(_)), None) => {
                let result = contents.result.replace(Err(taken()));
                let result = result.and_then(|result| result.ok()?.downcast().ok());
                Poll::Ready(result.map(|result| *result).ok_or_else(taken))
            }
            (None, _) => {
                if !contents.wakers.iter().any(|known| known.will_wake(waker)) {
                    contents.wakers.push(waker.clone());
                }
                Poll::Pending
            }
        }
    }

    pub fn set_alarm(self: &Arc<Self>, deadline: Duration) {
        lock(&self.clock.alarms).push((deadline, Arc::downgrade(self)));
    }
}

pub(crate) fn taken() -> Error {
    Error::invalid("the call's result has been taken already")
}
