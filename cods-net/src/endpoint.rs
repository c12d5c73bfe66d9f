//! Driving a node from an event loop of one's own.

use std::fmt;
use std::time::Duration;

use cods_core::driver::{Driver, Output, Start};
use cods_core::{Link, Node, Result, Store};

use crate::backup::Backups;
use crate::builder::NodeBuilder;
use crate::network::Event;
use crate::{storage, system};

/// The network side of a node that has no task of its own: for a game loop, another runtime, or a
/// benchmark. Dropping it stops the node.
///
/// Give it what arrives and the time, and [`poll`](Self::poll) it after those and after calls.
///
/// ```
/// use cods::net::{Endpoint, Event, Link};
/// use cods::NodeBuilder;
///
/// let (north, mut here) = Endpoint::found(NodeBuilder::new("north"))?;
/// let (south, mut there) = Endpoint::join(NodeBuilder::new("south"))?;
/// here.receive(&Event::Up(Link(0)));
/// while !there.is_ready() {
///     here.poll(|link, frame| there.receive(&Event::Frame(link, frame)))?;
///     there.poll(|link, frame| here.receive(&Event::Frame(link, frame)))?;
/// }
/// assert_eq!(south.status().members.len(), 2);
/// # cods::Result::<()>::Ok(())
/// ```
pub struct Endpoint {
    driver: Driver,
    store: Option<Box<dyn Store>>,
    outputs: Vec<Output>,
}

impl Endpoint {
    /// As [`NodeBuilder::found`].
    ///
    /// # Errors
    ///
    /// If the store cannot be used.
    pub fn found(builder: NodeBuilder) -> Result<(Node, Self)> {
        Self::start(builder.founding(), builder)
    }

    /// As [`NodeBuilder::join`], but it returns at once. Use the node when it
    /// [is ready](Self::is_ready).
    ///
    /// # Errors
    ///
    /// If the store cannot be used.
    pub fn join(builder: NodeBuilder) -> Result<(Node, Self)> {
        Self::start(Start::Join, builder)
    }

    /// As [`NodeBuilder::cluster`], but it returns at once. Use the node when it
    /// [is ready](Self::is_ready).
    ///
    /// # Errors
    ///
    /// If the store cannot be used, or `voters` is not from 1 to 15.
    pub fn cluster(builder: NodeBuilder, voters: usize) -> Result<(Node, Self)> {
        Self::start(Start::Cluster(voters), builder)
    }

    fn start(start: Start, builder: NodeBuilder) -> Result<(Node, Self)> {
        let (node, driver, store) =
            system::start(builder.config(start, None)?, || (), storage::read(builder.store)?)?;
        Ok((node, Self { driver, store, outputs: Vec::new() }))
    }

    /// Whether the node has its group.
    pub fn is_ready(&self) -> bool {
        self.driver.is_ready()
    }

    /// Takes something from the network.
    #[inline]
    pub fn receive(&mut self, event: &Event) {
        self.driver.input(event.as_input());
    }

    /// Takes the time since the start. Call it about every 20 milliseconds.
    pub fn tick(&mut self, elapsed: Duration) {
        self.driver.tick(elapsed);
    }

    /// Writes the store and makes snapshots, on this thread, and passes on all frames that are due.
    ///
    /// # Errors
    ///
    /// Once the node has stopped, with the reason.
    #[inline]
    pub fn poll(&mut self, mut send: impl FnMut(Link, Vec<u8>)) -> Result<()> {
        loop {
            let (running, mut has_worked) = (self.driver.poll(&mut self.outputs), false);
            for output in self.outputs.drain(..) {
                match (output, &mut self.store) {
                    (Output::Send(link, frame), _) => send(link, frame),
                    (Output::SendChunk(link, chunk), _) => {
                        chunk.into_frame().into_iter().for_each(|frame| send(link, frame))
                    }
                    (Output::Work(job), _) => {
                        job.run();
                        self.driver.worked();
                        has_worked = true;
                    }
                    (Output::Close(link, reason), _) => {
                        tracing::warn!(link = link.0, "a link is of no use: {reason}")
                    }
                    (Output::Write(write), Some(store)) => {
                        storage::write(&mut **store, write, &Backups::default(), |result| {
                            self.driver.written(result)
                        });
                        has_worked = true;
                    }
                    (Output::Backup(backup), Some(store)) => Backups::default().begin(&mut **store, backup)(),
                    _ => {}
                }
            }
            if !has_worked {
                return running.map(drop);
            }
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Endpoint").field(&self.driver).finish()
    }
}
