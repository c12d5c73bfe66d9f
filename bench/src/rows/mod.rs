//! The rows that have a peer.

pub mod check;
pub mod consensus;
pub mod durable;
pub mod merge;
pub mod nats;
pub mod plain;
pub mod single;
pub mod tcp;
pub mod text;
