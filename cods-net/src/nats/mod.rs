//! A group whose shared log is a JetStream stream, with its snapshots in an object store.
//!
//! This only moves bytes. Continuity, duplicates, retries and splitting are the core's business, so
//! the simulator tests them too.

mod options;
mod place;
mod snapshots;
mod tasks;

pub use self::options::Nats;
pub(crate) use self::tasks::Jetstream;
