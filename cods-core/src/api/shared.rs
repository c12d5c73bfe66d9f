//! The engine behind its lock.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::sync::guard::{Section, lock};
use crate::sync::ticket::Clock;
use crate::value::arguments::{Arguments, Encoder};
use crate::value::payload::Payload;
use crate::value::{Fault, scan};

pub(crate) struct Shared {
    pub engine: Mutex<Engine>,
    pub clock: Arc<Clock>,
    pub name: String,
    pub limits: Limits,
    pub deadline: Duration,
}

impl Shared {
    /// Runs under the lock. Wakers fire after it has been released.
    #[inline]
    pub fn with<R>(&self, work: impl FnOnce(&mut Engine) -> Result<R>) -> Result<R> {
        let _section = Section::enter()?;
        work(&mut lock(&self.engine))
    }

    /// As [`with`](Self::with), for work that leaves the driver something to do.
    #[inline]
    pub fn with_poll<R>(&self, work: impl FnOnce(&mut Engine) -> Result<R>) -> Result<R> {
        let mut has_to_wake = false;
        let result = self.with(|engine| {
            has_to_wake = engine.request_poll();
            work(engine)
        });
        if has_to_wake {
            self.clock.host().wake();
        }
        result
    }

    /// Encodes a call's arguments, within the limits.
    #[inline]
    pub fn encode(&self, arguments: impl FnOnce(&mut Encoder)) -> Result<Payload> {
        self.check(Encoder::collect(arguments))
    }

    #[inline(always)]
    pub fn check(&self, arguments: Arguments) -> Result<Payload> {
        let payload = arguments.faithful().map_err(|fault| self.refusal(fault))?;
        self.limits.check_operation(payload.len())?;
        // Each level takes a byte at least.
        if payload.len() > self.limits.depth {
            self.limits.check_depth(scan::depth(&payload))?;
        }
        Ok(payload)
    }

    #[cold]
    fn refusal(&self, fault: Fault) -> Error {
        let limit =
            if let Fault::TooDeep(depth) = fault { self.limits.check_depth(depth).err() } else { None };
        limit.unwrap_or_else(|| Error::invalid(format!("an argument {fault}")))
    }

    /// The author's clock, for a `Context`.
    pub fn time(&self) -> u64 {
        u64::try_from(self.clock.host().wall_clock().as_micros()).unwrap_or(u64::MAX)
    }

    /// Counts a call's error, if it has one.
    pub fn metered<R>(&self, result: Result<R>) -> Result<R> {
        result.inspect_err(|error| self.clock.meter().note_error(error))
    }
}
