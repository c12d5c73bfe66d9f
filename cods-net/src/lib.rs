//! The networks of CODS. Programs use them through the `cods` crate.
//!
//! Read [`NodeBuilder`] for how a real node starts, [`Network`] for what it needs from a transport,
//! and [`Sim`] for the simulator. All of them drive the same `cods-core`.

mod backend;
mod backup;
mod builder;
mod crash_file;
mod endpoint;
mod files;
#[cfg(feature = "nats")]
mod nats;
mod network;
mod pace;
mod runtime;
mod sim;
mod storage;
mod system;
mod tcp;
mod worker;

pub use crate::builder::NodeBuilder;
pub use crate::endpoint::Endpoint;
/// For the `cods` command. It is no part of the stable API.
#[doc(hidden)]
pub use crate::files::Directory;
#[cfg(feature = "nats")]
pub use crate::nats::Nats;
pub use crate::network::{Event, Network};
pub use crate::sim::{Backup, Sim, SimBuilder, Traffic};
#[cfg(feature = "tls")]
pub use crate::tcp::Credentials;
pub use crate::tcp::Tcp;
