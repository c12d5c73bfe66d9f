//! How far a node's operations have got, and whom it waits for.

use crate::id::{OpId, SpaceId};
use crate::ledger::channel::Channel;
use crate::ledger::stream::Stream;

/// The other members that [`Node::replicated`](crate::Node::replicated) and
/// [`Node::caught_up`](crate::Node::caught_up) wait for. On NATS the stream stands for them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Members {
    /// Every one.
    All,
    /// So many, whether or not the group has that many yet.
    AtLeast(usize),
    /// Those that can be reached, which may be none. For two seconds after this node has started, or has woken
    /// from a suspension, that means every one.
    Reachable,
}

/// The last operations of some shared streams.
#[derive(Debug)]
pub(crate) struct Marks(Vec<(SpaceId, OpId)>);

impl Marks {
    pub fn of(channels: &[Channel], picks: impl Fn(&Stream) -> bool) -> Self {
        let shared = channels.iter().filter(|channel| channel.is_shared());
        let streams =
            shared.flat_map(|channel| channel.streams().iter().map(|stream| (channel.id(), stream)));
        Self(
            streams
                .filter(|(_, stream)| picks(stream))
                .map(|(space, stream)| (space, stream.last()))
                .collect(),
        )
    }

    pub fn all(&self, holds: impl Fn(SpaceId, OpId) -> bool) -> bool {
        self.0.iter().all(|(space, last)| holds(*space, *last))
    }
}

/// How far some operations have spread.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Spread {
    /// The other members that have them, or are sure to get them without this node.
    pub copies: usize,
    pub others: usize,
    /// They would outlive this node.
    pub is_safe: bool,
    /// Waiting may spread them further.
    pub is_moving: bool,
    /// The same, but it also counts on relays, and on connections that may yet come up.
    pub may_move: bool,
}
