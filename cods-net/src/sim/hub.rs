//! A simulated shared log. Appends are lost, repeated and reordered, and readers skip entries, as
//! can happen with a real one.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use cods_core::driver::{Bounds, Input, Output};

use super::world::{self, World};

pub(super) const ARCHIVE_BYTES: u64 = 4096;
pub(super) const BOUNDS_EVERY: Duration = Duration::from_millis(500);
const MAX_ENTRY: usize = 1024;
/// The log is reached over a connection, which loses less than the frames of a mesh do.
const EXPOSURE: f64 = 0.2;

pub(super) enum Event {
    Append(Vec<u8>),
    /// For one reading of one node.
    Entry {
        node: usize,
        reading: u64,
        position: u64,
        bytes: Vec<u8>,
    },
    Fetched {
        node: usize,
        run: u64,
    },
    Archive {
        node: usize,
        run: u64,
        position: u64,
        bytes: Vec<u8>,
    },
}

#[derive(Default)]
struct Connection {
    reading: u64,
    /// The run that reads.
    run: u64,
    /// When the last thing sent each way arrives. Later ones usually come after it.
    inbound: Duration,
    outbound: Duration,
}

#[derive(Default)]
pub(super) struct Hub {
    entries: VecDeque<Vec<u8>>,
    dropped: u64,
    snapshot: Option<(u64, Vec<u8>)>,
    connections: BTreeMap<usize, Connection>,
}

impl World {
    fn reaches_hub(&self, node: usize) -> bool {
        !self.cuts.contains(&(node, 0)) && !self.cuts.contains(&(0, node))
    }

    pub fn report_bounds(&mut self, node: usize) {
        let hub = &self.hub;
        let (first, last) = (hub.dropped + 1, hub.dropped + hub.entries.len() as u64);
        let bounds = Bounds {
            id: 1,
            first,
            last,
            bytes: hub.entries.iter().map(Vec::len).sum::<usize>() as u64,
            max_entry: MAX_ENTRY,
        };
        self.input(
            node,
            if self.reaches_hub(node) {
                Input::Bounds(bounds)
            } else {
                Input::Unreachable("the log is partitioned away")
            },
        );
    }

    pub fn ask_hub(&mut self, node: usize, request: Output) {
        let (run, delay) = (self.members[node].run, self.delay());
        match request {
            Output::Fetch if !self.reaches_hub(node) => {
                self.input(node, Input::Unfetched("the log is partitioned away"))
            }
            _ if !self.reaches_hub(node) => {
                self.input(node, Input::Unreachable("the log is partitioned away"))
            }
            Output::Append(bytes) => {
                assert!(bytes.len() <= MAX_ENTRY, "n{node} appended an entry of {} bytes", bytes.len());
                self.count(&bytes);
                let connection = self.hub.connections.entry(node).or_default();
                connection.outbound = connection.outbound.max(self.now + delay);
                let in_order = connection.outbound - self.now;
                for copy in 0..self.copies(EXPOSURE) {
                    let lateness = self.delay() * (copy + self.copies(0.0) - 1) as u32;
                    self.schedule(in_order + lateness, world::Event::Hub(Event::Append(bytes.clone())));
                }
            }
            Output::Read(from) => {
                let connection = self.hub.connections.entry(node).or_default();
                (connection.reading, connection.run) = (connection.reading + 1, run);
                (from.max(self.hub.dropped + 1)..=self.hub.dropped + self.hub.entries.len() as u64)
                    .for_each(|position| self.send_entry(node, position));
            }
            Output::Fetch => self.schedule(delay, world::Event::Hub(Event::Fetched { node, run })),
            Output::Archive(position, bytes) => {
                self.schedule(delay, world::Event::Hub(Event::Archive { node, run, position, bytes }))
            }
            _ => {}
        }
    }

    fn send_entry(&mut self, node: usize, position: u64) {
        let (delay, is_lost) = (self.delay(), self.copies(EXPOSURE) == 0 || !self.reaches_hub(node));
        let Some(connection) = self
            .hub
            .connections
            .get_mut(&node)
            .filter(|connection| !is_lost && connection.run == self.members[node].run)
        else {
            return;
        };
        connection.inbound = connection.inbound.max(self.now + delay);
        let bytes = self.hub.entries[(position - self.hub.dropped - 1) as usize].clone();
        let (after, event) = (
            connection.inbound - self.now,
            Event::Entry { node, reading: connection.reading, position, bytes },
        );
        self.schedule(after, world::Event::Hub(event));
    }

    pub fn hub_event(&mut self, event: Event) {
        match event {
            Event::Append(bytes) => {
                self.hub.entries.push_back(bytes);
                (0..self.members.len())
                    .for_each(|node| self.send_entry(node, self.hub.dropped + self.hub.entries.len() as u64));
            }
            Event::Entry { node, reading, position, bytes } => {
                let connection = &self.hub.connections[&node];
                if (connection.reading, connection.run) == (reading, self.members[node].run)
                    && self.reaches_hub(node)
                {
                    self.input(node, Input::Entry(position, &bytes));
                }
            }
            Event::Fetched { node, run } if self.members[node].run == run => {
                let snapshot = self.hub.snapshot.clone();
                self.input(node, Input::Fetched(snapshot.as_ref().map(|(_, bytes)| &bytes[..])));
            }
            Event::Fetched { .. } => {}
            Event::Archive { node, run, position, bytes } => {
                let hub = &mut self.hub;
                if hub.snapshot.as_ref().is_none_or(|(latest, _)| *latest < position) {
                    hub.entries.drain(..(position - 1 - hub.dropped) as usize);
                    (hub.dropped, hub.snapshot) = (position - 1, Some((position, bytes)));
                }
                if self.members[node].run == run {
                    self.input(node, Input::Archived);
                }
            }
        }
    }
}
