//! The deterministic core of CODS. Programs use it through the `cods` crate.
//!
//! It does no I/O, reads no clock and starts no thread. Calls, received bytes and ticks go in;
//! bytes to send, records to store and wake-ups come out. The simulator and the real drivers run
//! this same code.
//!
//! Read [`Node`] for the side that programs see, `driver::Driver` for the side that networks and
//! stores see, and [`Criterion`] for what lies between.

extern crate self as cods_core;

// Each uses only those after it. `docs/architecture.md` has the invariants of each.
pub mod objects;

mod api;

mod engine;

mod protocol;

mod replica;

pub mod criteria;

mod replay;

mod ledger;

mod history;

mod sequence;

mod spec;

mod format;

mod operation;

mod value;

mod sync;

mod host;

mod defect;

mod status;

mod limits;

mod error;

mod id;

/// Defining a consistency criterion.
pub mod criterion {
    pub use crate::criteria::criterion::*;
}

pub use cods_macros::{object, transaction};

pub use crate::api::batch::Batch;
pub use crate::api::call::{Call, Waits};
pub use crate::api::changes::Changes;
pub use crate::api::events::{Effect, Events, Missed, ObjectEvent};
pub use crate::api::handle::{Connect, Handle};
pub use crate::api::node::Node;
pub use crate::api::space::Space;
pub use crate::api::token::Token;
pub use crate::criteria::criterion::{Criterion, WaitFree};
pub use crate::criteria::latest::Latest;
pub use crate::error::{Error, Result};
pub use crate::host::store::Store;
pub use crate::id::{Link, OpId, WriterId};
pub use crate::limits::Limits;
pub use crate::protocol::Members;
pub use crate::spec::context::Context;
pub use crate::spec::transaction::Transaction;
pub use crate::spec::tx::Tx;
pub use crate::spec::view::View;
pub use crate::spec::{Object, OldState};
pub use crate::status::{MemberStatus, Problem, ProblemKind, SpaceStatus, Status};

/// For `cods-net`, which drives nodes. It is no part of the stable API.
#[doc(hidden)]
pub mod driver {
    pub use crate::api::driver::Driver;
    pub use crate::api::node::with_companion;
    pub use crate::engine::{Config, Start};
    pub use crate::format::frame::advice_on_format;
    pub use crate::format::record::{Garbage, Write};
    pub use crate::format::v1::upgrade_notice;
    pub use crate::host::CrashMemory;
    pub use crate::host::files::{File, Files, Spool};
    pub use crate::host::{Host, TICK};
    pub use crate::limits::magnify;
    pub use crate::protocol::{Bounds, Dialled, Excerpt, Input, Output, Refusal};
    pub use crate::sync::backup::Backup;
    pub use crate::sync::job::Job;
}

/// For the tools, which record and judge calls, and read stores. It is no part of the stable API.
#[doc(hidden)]
pub mod inspect {
    #[cfg(feature = "defects")]
    pub use crate::defect::Defect;
    pub use crate::engine::contents::{
        CallContents, Contents, ObjectContents, OperationContents, SpaceContents,
    };
    pub use crate::history::model::{Model, Step, decode};
    pub use crate::history::{CallId, Ending, Invocation, Observer, Record, Seen, strong_space};
    #[cfg(feature = "defects")]
    pub use crate::replica::paths::{Circumstance, RareEvent, take_rare_paths};
    pub use crate::spec::Method;
    #[cfg(feature = "defects")]
    pub use crate::spec::tx::version_in_use;
}

/// For generated code only.
#[doc(hidden)]
pub mod __private {
    pub use serde;

    pub use crate::api::batch::Parts;
    pub use crate::api::handle::{OneObjectBlockPerType, Raw};
    pub use crate::spec::Method;
    pub use crate::spec::kind::{GENERICS, KINDS, Kind, RegisteredGeneric, RegisteredKind};
    pub use crate::spec::probes;
    pub use crate::spec::registry::Registration;
    pub use crate::spec::sink::ResultSink;
    pub use crate::spec::transaction::{
        Definition, RegisteredTransaction, TRANSACTIONS, conclude, transaction,
    };
    pub use crate::value::arguments::{Argument, Codec, Decoder, Encoder, Undecodable, codec};
    pub use crate::value::plain::is_plain;
    pub use crate::value::type_name::stable_name;
}
