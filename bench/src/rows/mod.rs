//! The rows that have a peer.

pub mod check;
pub mod merge;
pub mod nats;
pub mod single;
pub mod tcp;
