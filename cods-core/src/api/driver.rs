//! The side of a node that faces the network, the disk and the clock.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::node::Node;
use super::shared::Shared;
use crate::engine::{Config, Engine};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::protocol::{Input, Output};
use crate::sync::ticket::Clock;

/// Feeds a node its inputs and takes its outputs. Dropping it stops the node as a crash would.
pub struct Driver(Arc<Shared>);

impl Driver {
    /// Starts a node, at time zero. `records` are those of its store, if it has one.
    ///
    /// # Errors
    ///
    /// If the configuration is invalid, or the records are damaged or another node's.
    pub fn start(config: Config, host: impl Host, records: Option<Vec<Vec<u8>>>) -> Result<(Node, Self)> {
        let clock = Clock::new(Arc::new(host), &config.name);
        let (name, limits, deadline) = (config.name.clone(), config.limits.clone(), config.deadline);
        let section = crate::sync::guard::Section::enter()?;
        let engine = Mutex::new(Engine::start(config, clock.clone(), records)?);
        drop(section);
        let shared = Arc::new(Shared { engine, clock, name, limits, deadline });
        Ok((Node::new(shared.clone()), Self(shared)))
    }

    #[inline]
    fn with<R>(&self, work: impl FnOnce(&mut Engine) -> R) -> R {
        self.0
            .with(|engine| Ok(work(engine)))
            .expect("a node cannot be driven from inside an update, query or transaction")
    }

    /// Gives an input. Call [`poll`](Self::poll) after one or several.
    #[inline]
    pub fn input(&self, input: Input<'_>) {
        self.with(|engine| engine.input(input));
    }

    /// Gives the time since the start. Call it every [`TICK`](crate::driver::TICK), then `poll`.
    pub fn tick(&self, now: Duration) {
        self.0.clock.begin_tick(now);
        self.with(|engine| engine.tick(now));
        self.0.clock.advance_to(now);
    }

    /// Says that the last [`Output::Write`] is on disk, or why it is not. Then call `poll`.
    pub fn written(&self, result: Result<(), String>) {
        self.with(|engine| engine.written(result));
    }

    /// Says that an [`Output::Work`] has been run. Then call `poll`.
    pub fn worked(&self) {
        self.with(Engine::worked);
    }

    /// Appends all that there is to do now, and gives the number of wait-free updates since the last
    /// poll. An error says that the node has stopped, and why.
    #[inline]
    pub fn poll(&self, out: &mut Vec<Output>) -> Result<u64> {
        self.with(|engine| engine.poll(out))
    }

    /// Whether the node has its group, so that it can be handed to the program.
    pub fn is_ready(&self) -> bool {
        self.with(|engine| engine.is_ready())
    }

    /// A number that changes whenever the node gets anywhere.
    pub fn activity(&self) -> u64 {
        self.with(|engine| engine.activity())
    }

    /// Stops the node because of something that only the driver sees.
    pub fn fail(&self, error: Error) {
        self.with(|engine| engine.replica_mut().stop(error));
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        _ = self.0.with(|engine| {
            engine.finish();
            Ok(())
        });
    }
}

impl fmt::Debug for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Driver").field(&self.0.name).finish()
    }
}
