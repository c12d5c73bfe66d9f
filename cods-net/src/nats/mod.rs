//! A group whose shared log is a JetStream stream, with its snapshots in an object store.
//!
//! This only moves bytes. Continuity, duplicates, retries and splitting are the core's business, so
//! the simulator tests them too.

mod appender;
mod archive;
mod bucket;
mod connection;
mod feed;
mod keeper;
mod options;
mod place;
mod settings;
mod setup;
mod tasks;
mod tls;
mod trouble;

pub use self::options::Nats;
pub(crate) use self::tasks::Jetstream;
