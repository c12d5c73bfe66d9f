//! Concurrent objects in distributed systems.
//!
//! Write a plain struct with `#[update]` and `#[query]` methods, pick a consistency criterion as a
//! type parameter, and get a replicated object with transactions.
//!
//! ```
//! use cods::prelude::*;
//!
//! #[derive(Default, Clone, serde::Serialize, serde::Deserialize)]
//! struct Account { balance: i64 }
//!
//! #[cods::object]
//! impl Account {
//!     #[update]
//!     fn deposit(&mut self, amount: i64) { self.balance += amount }
//!
//!     #[query]
//!     fn balance(&self) -> i64 { self.balance }
//! }
//!
//! let sim = Sim::builder().nodes(2).build();
//! let account = |node| sim.node(node).space::<Linearizable>().connect::<Account>("savings");
//! account(0).deposit(10).wait()?;
//! assert_eq!(account(1).balance().wait()?, 10);
//! # cods::Result::<()>::Ok(())
//! ```
//!
//! Read [`object`] and [`transaction`] first, then [`Space`] and [`Call`]. The [`criteria`] say what
//! holds. [`NodeBuilder`] starts a real node, and [`Sim`] a simulated group.
//!
//! | feature | adds |
//! |---|---|
//! | `disk` | `Disk`, a store on redb |
//! | `metrics` | counters, gauges and histograms, through the `metrics` crate |
//! | `tls` | `net::Credentials`, for mutual TLS |
//! | `nats` | `net::Nats`, a group on JetStream |

#[doc(hidden)]
pub use cods_core::__private;
pub use cods_core::{
    Batch, Call, Changes, Connect, Context, Criterion, Effect, Error, Events, Handle, Latest, Limits,
    MemberStatus, Members, Missed, Node, Object, ObjectEvent, OldState, OpId, Problem, ProblemKind, Result,
    Space, SpaceStatus, Status, Store, Token, Transaction, Tx, View, WaitFree, Waits, WriterId, criteria,
    object, objects, transaction,
};
pub use cods_net::{NodeBuilder, Sim};
#[cfg(feature = "disk")]
pub use cods_store::Disk;

/// Defining a consistency criterion.
///
/// A [`Criterion`] is a small state machine. Its [`Plan`](criterion::Plan) chooses the delivery, the order and the
/// waiting; its hooks say what to do with the [`Log`](criterion::Log) when an operation arrives, is committed or
/// becomes stable. The built-in criteria use nothing else. `examples/own_criterion.rs` defines one.
pub mod criterion {
    pub use cods_core::criterion::{Delivery, Era, Log, Operation, Order, Plan, Queries, Timestamp, Updates};
}

/// Real networks, and what it takes to write one.
pub mod net {
    pub use cods_core::Link;
    #[cfg(feature = "tls")]
    pub use cods_net::Credentials;
    #[cfg(feature = "nats")]
    pub use cods_net::Nats;
    pub use cods_net::{Endpoint, Event, Network, Tcp};
}

/// The parts of [`Sim`] that a test seldom has to name.
pub mod sim {
    pub use cods_net::{Backup, SimBuilder, Traffic};
}

/// What most programs need.
pub mod prelude {
    pub use crate::criteria::*;
    pub use crate::{Context, Criterion, Handle, Members, Node, NodeBuilder, Sim, Space, Tx, WaitFree};
}
