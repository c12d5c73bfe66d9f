//! Whom a node waits for.

/// The other members that [`Node::replicated`](crate::Node::replicated) and
/// [`Node::caught_up`](crate::Node::caught_up) wait for. On NATS the stream stands for them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Members {
    /// Every one.
    All,
    /// So many, whether or not the group has that many yet.
    AtLeast(usize),
    /// Those that can be reached, which may be none. For two seconds after this node's start, while
    /// connections are being made, that means every one.
    Reachable,
}
