//! The deterministic core of CODS. Programs use it through the `cods` crate.
//!
//! It does no I/O, reads no clock and starts no thread. Calls, received bytes and ticks go in;
//! bytes to send, records to store and wake-ups come out. The simulator and the real drivers run
//! this same code.
//!
//! Read [`Node`] for the side that programs see, `driver::Driver` for the side that networks and
//! stores see, and [`Criterion`] for what lies between.

extern crate self as cods_core;

mod api;
mod crashes;
pub mod criteria;
pub mod criterion;
mod engine;
mod error;
mod format1;
mod guard;
mod host;
mod id;
mod ledger;
mod limits;
mod log;
mod members;
mod memory;
mod model;
mod object;
pub mod objects;
mod operation;
mod plan;
mod protocol;
mod record;
mod replica;
mod rule;
mod signal;
mod status;
mod store;
mod ticket;
mod value;
mod wire;
mod writers;

pub use cods_macros::{object, transaction};

pub use crate::api::batch::Batch;
pub use crate::api::call::{Call, Waits};
pub use crate::api::changes::Changes;
pub use crate::api::handle::{Connect, Handle};
pub use crate::api::node::Node;
pub use crate::api::space::Space;
pub use crate::criterion::{Criterion, WaitFree};
pub use crate::error::{Error, Result};
pub use crate::id::{Link, OpId, WriterId};
pub use crate::limits::Limits;
pub use crate::members::Members;
pub use crate::object::context::Context;
pub use crate::object::transaction::Transaction;
pub use crate::object::tx::Tx;
pub use crate::object::{Object, OldState};
pub use crate::status::{MemberStatus, Problem, ProblemKind, SpaceStatus, Status};
pub use crate::store::Store;

/// For `cods-net`, which drives nodes. It is no part of the stable API.
#[doc(hidden)]
pub mod driver {
    pub use crate::api::driver::Driver;
    pub use crate::api::node::with_companion;
    pub use crate::crashes::CrashMemory;
    pub use crate::engine::{Config, Start};
    pub use crate::format1::upgrade_notice;
    pub use crate::host::{Host, TICK};
    pub use crate::protocol::{Bounds, Dialled, Input, Output};
    pub use crate::replica::journal::Write;
    pub use crate::wire::frame::advice_on_format;
}

/// For `cods-check`, which records and judges calls. It is no part of the stable API.
#[doc(hidden)]
pub mod inspect {
    pub use crate::model::{Model, Step, decode};
    pub use crate::object::Method;
    pub use crate::record::{CallId, Ending, Invocation, Observer, Record, Seen};
}

/// For generated code only.
#[doc(hidden)]
pub mod __private {
    pub use {inventory, serde};

    pub use crate::api::batch::Parts;
    pub use crate::api::handle::{OneObjectBlockPerType, Raw};
    pub use crate::object::Method;
    pub use crate::object::kind::{Kind, RegisteredKind};
    pub use crate::object::outlet::Outlet;
    pub use crate::object::probes;
    pub use crate::object::transaction::{Definition, RegisteredTransaction, conclude, transaction};
    pub use crate::value::arguments::{Argument, Codec, Decoder, Encoder, Undecodable, codec};
    pub use crate::value::plain::is_plain;
    pub use crate::value::type_name::stable_name;
}
