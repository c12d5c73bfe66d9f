//! The bounds on what a node accepts and holds.

use std::collections::VecDeque;

use crate::error::{Error, Result};

/// No node decodes a value nested deeper, whatever its limits, because decoding recurses.
pub(crate) const MAX_DEPTH: usize = 4096;
/// The longest name that any node accepts from a peer.
pub(crate) const MAX_NAME: usize = 4096;
pub(crate) const MAX_SPACES: usize = 64;
pub(crate) const MAX_VOTERS: usize = 15;
/// Members of a group.
pub(crate) const MAX_RECORDS: usize = 65_536;
/// Writers of one space that are not retired. A report has to list them all.
pub(crate) const MAX_STREAMS: usize = 500_000;
/// Closed writers are retired so many at a time.
pub(crate) const RETIRED_AT_ONCE: usize = 8;
/// Operations of one space that can be void, or on their way there.
pub(crate) const MAX_VOIDS: usize = 1024;
/// Room in a frame for all but one operation's arguments, a full roster included.
const FRAME_SLACK: usize = 8 << 20;

/// Bounds on what a node accepts and holds. Give every member the same.
///
/// A call that would pass one fails at once with [`Error::Limit`], before anything is applied or
/// sent.
///
/// ```
/// let mut limits = cods::Limits::default();
/// limits.operation_bytes = 64 << 20;
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The encoded arguments of one update or transaction. Default: 16 MiB.
    pub operation_bytes: usize,
    /// Nesting of sequences, maps and structs in an argument. Default: 1,024; at most 4,096.
    pub depth: usize,
    /// The name of a node, group or object. Default: 1,024 bytes; at most 4,096.
    pub name_bytes: usize,
    /// Operations that one space keeps because a member lacks them or this program cannot apply
    /// them, each counted as its arguments plus 160 bytes. Default: 1 GiB.
    pub backlog_bytes: usize,
    /// Operations that one space holds because they came before their predecessors. More are
    /// dropped, and sent again later. A writer may be a quarter of it, or 8 MiB, ahead of a peer. Default: 32 MiB.
    pub early_bytes: usize,
    /// A snapshot that this node downloads. Default: 4 GiB (2 GiB on 32-bit targets).
    pub snapshot_bytes: usize,
    /// Calls that wait in one space without having been issued. Default: 65,536.
    pub waiting_calls: usize,
    /// Open connections. Default: 512.
    pub connections: usize,
    /// Events that one stream holds for its reader, each counted as its name and arguments plus 160 bytes. Older
    /// ones are dropped, and the reader is told. Default: 16 MiB.
    pub event_bytes: usize,
    pub(crate) scale: Scale,
}

/// Makes a node take everything for so many times as large as it is. A simulation with tiny objects then
/// takes the paths of huge ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Scale(u32);

impl Default for Scale {
    fn default() -> Self {
        Self(1)
    }
}

impl Scale {
    /// The true size at which something seems to reach a threshold.
    pub fn threshold(self, usual: usize) -> usize {
        usual.div_ceil(self.0 as usize)
    }

    /// Whether something seems to have reached a threshold.
    pub fn reaches(self, size: usize, usual: usize) -> bool {
        size.saturating_mul(self.0 as usize) >= usual
    }

    /// What a cost seems to be.
    pub fn cost(self, cost: u64) -> u64 {
        cost.saturating_mul(self.0.into())
    }
}

/// For the simulator.
pub fn magnify(limits: &mut Limits, factor: u32) {
    limits.scale = Scale(factor.max(1));
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            operation_bytes: 16 << 20,
            depth: 1024,
            name_bytes: 1024,
            backlog_bytes: 1 << 30,
            early_bytes: 32 << 20,
            snapshot_bytes: usize::try_from(4u64 << 30).unwrap_or(2 << 30),
            waiting_calls: 65_536,
            connections: 512,
            event_bytes: 16 << 20,
            scale: Scale::default(),
        }
    }
}

impl Limits {
    /// The longest frame that a node with these limits sends.
    pub fn frame_bytes(&self) -> usize {
        self.operation_bytes.saturating_add(FRAME_SLACK)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        within("depth", MAX_DEPTH, self.depth, "it cannot be set higher")?;
        within("name_bytes", MAX_NAME, self.name_bytes, "it cannot be set higher")
    }

    pub(crate) fn check_name(&self, name: &str) -> Result<()> {
        within("name_bytes", self.name_bytes, name.len(), "use a shorter name")
    }

    pub(crate) fn check_operation(&self, bytes: usize) -> Result<()> {
        within("operation_bytes", self.operation_bytes, bytes, "split the update")
    }

    pub(crate) fn check_depth(&self, depth: usize) -> Result<()> {
        within("depth", self.depth, depth, "flatten the argument")
    }

    pub(crate) fn check_backlog(&self, bytes: usize) -> Result<()> {
        let advice = "`status()` names the member to bring back or evict, or the type to connect to";
        within("backlog_bytes", self.backlog_bytes, bytes, advice)
    }

    pub(crate) fn check_waiting(&self, calls: usize) -> Result<()> {
        within("waiting_calls", self.waiting_calls, calls, "await earlier calls first")
    }
}

/// For the updates that are on their way to a shared log.
#[cold]
pub(crate) fn check_room(limit: usize, bytes: usize) -> Result<()> {
    let advice = "updates on their way to NATS may take half the storage that the group has there; \
                  await `replicated`, split the update, or raise the account's or the object store's limit";
    within("max_bytes", limit, bytes, advice)
}

fn within(name: &'static str, limit: usize, needed: usize, advice: &'static str) -> Result<()> {
    if needed <= limit { Ok(()) } else { Err(Error::Limit { name, limit, needed, advice }) }
}

/// Gives back the memory that a burst has left in a queue.
pub(crate) fn shrink<T>(queue: &mut VecDeque<T>) {
    if queue.capacity() > 4 * queue.len().max(256) {
        queue.shrink_to(2 * queue.len());
    }
}
