//! A simulated shared log. Appends are lost, repeated and reordered, and readers skip entries, as
//! can happen with a real one.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use cods_core::driver::{Bounds, Input, Output};

use super::wire::Wire;

pub(super) const SNAPSHOT_AFTER_BYTES: u64 = 4096;
pub(super) const BOUNDS_EVERY: Duration = Duration::from_millis(500);
const MAX_ENTRY: usize = 1024;
/// The log is reached over a connection, which loses less than the frames of a mesh do.
const EXPOSURE: f64 = 0.2;
const CUT_OFF: &str = "the log is partitioned away";

/// A node, and one of its runs.
pub(super) type Client = (usize, u64);

pub(super) enum LogEvent {
    Append(Vec<u8>),
    /// For one reading of one client.
    Entry {
        client: Client,
        reading: u64,
        position: u64,
        bytes: Vec<u8>,
    },
    Fetch(Client),
    StoreSnapshot {
        client: Client,
        position: u64,
        bytes: Vec<u8>,
    },
}

impl LogEvent {
    /// The node that is waiting for it.
    pub fn addressee(&self) -> Option<usize> {
        match self {
            Self::Append(_) => None,
            Self::Entry { client, .. } | Self::Fetch(client) | Self::StoreSnapshot { client, .. } => {
                Some(client.0)
            }
        }
    }
}

/// What the log tells a client.
pub(super) enum Reply {
    Entry(u64, Vec<u8>),
    Fetched(Option<Vec<u8>>),
    SnapshotStored,
}

impl Reply {
    pub fn as_input(&self) -> Input<'_> {
        match self {
            Self::Entry(position, bytes) => Input::Entry(*position, bytes),
            Self::Fetched(snapshot) => Input::Fetched(snapshot.as_deref()),
            Self::SnapshotStored => Input::SnapshotStored(true),
        }
    }
}

#[derive(Default)]
struct Connection {
    reading: u64,
    /// The run that reads.
    reader: Option<u64>,
    /// When the last thing sent each way arrives. Later ones usually come after it.
    inbound: Duration,
    outbound: Duration,
}

#[derive(Default)]
pub(super) struct SimLog {
    entries: VecDeque<Vec<u8>>,
    dropped: u64,
    snapshot: Option<(u64, Vec<u8>)>,
    connections: BTreeMap<usize, Connection>,
}

fn is_reached<E>(wire: &Wire<E>, node: usize) -> bool {
    !wire.is_cut(node, 0) && !wire.is_cut(0, node)
}

impl SimLog {
    fn last(&self) -> u64 {
        self.dropped + self.entries.len() as u64
    }

    pub fn bounds<E>(&self, wire: &Wire<E>, node: usize) -> Input<'static> {
        let bytes = self.entries.iter().map(Vec::len).sum::<usize>() as u64;
        let snapshot_bytes = self.snapshot.as_ref().map_or(0, |(_, bytes)| bytes.len() as u64);
        let bounds = Bounds {
            id: 1,
            first: self.dropped + 1,
            last: self.last(),
            bytes,
            max_entry: MAX_ENTRY,
            room: u64::MAX,
            snapshot_bytes,
            is_backed_up: false,
            is_sending: false,
        };
        if is_reached(wire, node) { Input::Bounds(bounds) } else { Input::Unreachable(CUT_OFF) }
    }

    pub fn disconnect(&mut self, node: usize) {
        self.connections.entry(node).and_modify(|connection| connection.reader = None);
    }

    /// Takes a client's request, or gives the failure.
    pub fn ask<E: From<LogEvent>>(
        &mut self,
        wire: &mut Wire<E>,
        client: Client,
        request: Output,
    ) -> Option<Input<'static>> {
        let ((node, run), delay) = (client, wire.delay());
        let connection = self.connections.entry(node).or_default();
        match request {
            Output::Fetch if !is_reached(wire, node) => return Some(Input::Unfetched(CUT_OFF)),
            _ if !is_reached(wire, node) => return Some(Input::Unreachable(CUT_OFF)),
            Output::Append(bytes) => {
                assert!(bytes.len() <= MAX_ENTRY, "n{node} appended an entry of {} bytes", bytes.len());
                wire.count(&bytes);
                connection.outbound = connection.outbound.max(wire.now() + delay);
                for copy in 0..wire.copies(EXPOSURE) {
                    let lateness = wire.delay() * (copy + wire.copies(0.0) - 1) as u32;
                    wire.schedule(
                        connection.outbound - wire.now() + lateness,
                        LogEvent::Append(bytes.clone()),
                    );
                }
            }
            Output::Read(from) => {
                (connection.reading, connection.reader) = (connection.reading + 1, Some(run));
                (from.max(self.dropped + 1)..=self.last())
                    .for_each(|position| self.send_entry(wire, node, position));
            }
            Output::Fetch => wire.schedule(delay, LogEvent::Fetch(client)),
            Output::StoreSnapshot((position, _), snapshot) => {
                let bytes = snapshot.read(0, usize::MAX).expect("a simulated file can be read");
                wire.schedule(delay, LogEvent::StoreSnapshot { client, position, bytes })
            }
            _ => {}
        }
        None
    }

    fn send_entry<E: From<LogEvent>>(&mut self, wire: &mut Wire<E>, node: usize, position: u64) {
        let (delay, is_lost) = (wire.delay(), wire.copies(EXPOSURE) == 0 || !is_reached(wire, node));
        if let Some(Connection { reading, reader: Some(run), inbound, .. }) =
            self.connections.get_mut(&node).filter(|_| !is_lost)
        {
            *inbound = (wire.now() + delay).max(*inbound);
            let bytes = self.entries[(position - self.dropped - 1) as usize].clone();
            wire.schedule(
                *inbound - wire.now(),
                LogEvent::Entry { client: (node, *run), reading: *reading, position, bytes },
            );
        }
    }

    pub fn handle<E: From<LogEvent>>(
        &mut self,
        wire: &mut Wire<E>,
        nodes: usize,
        event: LogEvent,
    ) -> Option<(Client, Reply)> {
        match event {
            LogEvent::Append(bytes) => {
                self.entries.push_back(bytes);
                (0..nodes).for_each(|node| self.send_entry(wire, node, self.last()));
                None
            }
            LogEvent::Entry { client, reading, position, bytes } => {
                let is_wanted = self.connections[&client.0].reading == reading && is_reached(wire, client.0);
                is_wanted.then_some((client, Reply::Entry(position, bytes)))
            }
            LogEvent::Fetch(client) => {
                Some((client, Reply::Fetched(self.snapshot.clone().map(|(_, bytes)| bytes))))
            }
            LogEvent::StoreSnapshot { client, position, bytes } => {
                if self.snapshot.as_ref().is_none_or(|(latest, _)| *latest < position) {
                    self.entries.drain(..(position - 1 - self.dropped) as usize);
                    (self.dropped, self.snapshot) = (position - 1, Some((position, bytes)));
                }
                Some((client, Reply::SnapshotStored))
            }
        }
    }
}
