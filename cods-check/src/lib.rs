//! Decides whether a history of calls satisfies a consistency criterion.
//!
//! A [`Spec`] says how an object behaves when it is called sequentially, and a [`History`]
//! records what concurrent processes called and what they got. A [`Checker`] searches for an
//! explanation of the history under a [`Criterion`]. The search is exact: when its budget runs
//! out, the verdict is undecided. For a run too long to search, [`verify`] checks a recorded
//! [`Witness`] instead.
//!
//! For objects shared with `cods`, start from [`Explorer`], which tests them under faults. It is
//! made of a [`Recorder`], which takes down what nodes do, and [`Objects`], their specification.
//!
//! The criteria follow Matthieu Perrin, *Distributed Systems: Concurrency and Consistency*
//! (2017). No code is shared with the algorithms that implement them.
//!
//! ```
//! use cods_check::{Criterion, History, Model, Verdict, check};
//!
//! // Each process writes one register, then misses the other's write.
//! let file = r#"
//!     {"process": 0, "type": "ok", "f": "write", "key": "x", "value": 1}
//!     {"process": 0, "type": "ok", "f": "read",  "key": "y", "value": null}
//!     {"process": 1, "type": "ok", "f": "write", "key": "y", "value": 1}
//!     {"process": 1, "type": "ok", "f": "read",  "key": "x", "value": null}
//! "#;
//! let history = History::read(Model::Register, file.as_bytes())?;
//! assert_eq!(check(&history, Criterion::Causal), Verdict::Holds);
//! assert_eq!(check(&history, Criterion::Sequential), Verdict::Violated);
//! # Ok::<(), cods_check::ReadError>(())
//! ```

mod checker;
mod criterion;
mod explain;
mod explore;
mod history;
mod html;
mod model;
mod objects;
mod read;
mod record;
mod search;
mod spec;
mod value;
mod verdict;
mod view;
mod witness;

pub use checker::{Checker, check};
pub use criterion::{Criterion, UnknownName};
pub use explain::Explanation;
pub use explore::{Cause, Explorer, Failure, Random, Report};
pub use history::{Call, CallId, History, HistoryError, Outcome};
pub use html::Page;
pub use model::{InvalidOp, Model, ModelOp, ModelState};
pub use objects::{ObjectOp, ObjectOutput, Objects, States};
pub use read::{Decode, Event, EventType, ReadError, read_events};
pub use record::{RecordError, Recorder, Recording};
pub use search::Progress;
pub use spec::{Kind, Spec};
pub use value::Value;
pub use verdict::{Limit, Verdict};
pub use view::View;
pub use witness::{Flaw, Refusal, Witness, verify};

#[cfg(doctest)]
#[doc = include_str!("../../docs/checker.md")]
struct Manual;

#[cfg(doctest)]
#[doc = include_str!("../../docs/testing.md")]
struct TestingManual;
