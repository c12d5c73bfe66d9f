//! Histories: what each process called, when, and with what outcome.

use std::fmt::{self, Display};

use foldhash::HashMap;

use crate::value::shorten;
use crate::{Kind, Spec};

/// The calls of concurrent processes. The order in which it is built is real-time order.
///
/// ```
/// use cods_check::{Criterion, History, Model, Value, Verdict, check};
///
/// let model = Model::Register;
/// let mut history = History::new(model);
/// let write = history.invoke(0, model.op("write", 7)?.on("x"))?;
/// let read = history.record(1, model.op("read", ())?.on("x"), Value::from(7))?;
/// history.mark_final(read)?;
/// history.info(write)?; // it timed out, and yet it was read
/// assert_eq!(check(&history, Criterion::Linearizable), Verdict::Holds);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct History<S: Spec> {
    spec: S,
    calls: Vec<Call<S>>,
    processes: Vec<Process>,
    by_name: HashMap<String, usize>,
    clock: u32,
}

#[derive(Clone, Default)]
struct Process {
    name: String,
    open: bool,
    latest: Option<CallId>,
    /// Whether a final query has returned, after which every call is a final query.
    ended: bool,
}

/// A call's place in its [`History`], in the order of invocation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub(crate) u32);

impl CallId {
    /// The index in [`History::calls`].
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// One call of an operation.
#[non_exhaustive]
pub struct Call<S: Spec> {
    /// Its place in the history.
    pub id: CallId,
    /// The caller, numbered from 0 in order of appearance. See [`History::process_name`].
    pub process: usize,
    /// What was called.
    pub op: S::Op,
    /// How it ended.
    pub outcome: Outcome<S::Output>,
    /// Whether it is a query that its process repeats for ever.
    pub is_final: bool,
    /// The number of events before its invocation.
    pub invoked: u32,
    /// The number of events before its completion, if it has one.
    pub completed: Option<u32>,
    /// In a history read from a file, the line of its last event.
    pub line: Option<usize>,
}

/// How a call ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Outcome<T> {
    /// It took effect and returned this.
    Ok(T),
    /// It did not take effect.
    Fail,
    /// It may take effect at any time after its invocation, even after later calls of its
    /// process, or never. A call that has not completed is in this case.
    Info,
}

/// An event that no history can contain.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HistoryError {
    /// The process already has a call open.
    #[error("process {process} has two open calls; complete the first, or give each client its own process")]
    #[non_exhaustive]
    TwoOpenCalls {
        /// Its name.
        process: String,
    },
    /// The call has already completed, or belongs to another history.
    #[error("call {} is not open in this history", .call.index())]
    #[non_exhaustive]
    NotOpen {
        /// The call given.
        call: CallId,
    },
    /// The call is not a pure query of this history.
    #[error("only a pure query can be final")]
    #[non_exhaustive]
    NotAQuery {
        /// The call given.
        call: CallId,
    },
    /// The process goes on after a final query.
    #[error("process {process} repeats a final query for ever, so only final queries can follow it")]
    #[non_exhaustive]
    AfterFinal {
        /// Its name.
        process: String,
    },
    /// The history is full.
    #[error("a history holds at most {MAX_CALLS} calls")]
    TooLong,
}

/// Two events a call, and the searches' sentinels, fit in a `u32`.
const MAX_CALLS: usize = 1 << 30;

impl<S: Spec> History<S> {
    /// An empty history of calls to `spec`.
    pub fn new(spec: S) -> Self {
        Self { spec, calls: Vec::new(), processes: Vec::new(), by_name: HashMap::default(), clock: 0 }
    }

    /// Opens a call. A process has one call open at a time, and one that crashes simply stops.
    ///
    /// # Errors
    ///
    /// If the process has a call open, if `op` is an update after a final query of the process, or if
    /// the history is full.
    pub fn invoke(&mut self, process: impl Display, op: S::Op) -> Result<CallId, HistoryError> {
        if self.calls.len() == MAX_CALLS {
            return Err(HistoryError::TooLong);
        }
        let process = *self.by_name.entry(process.to_string()).or_insert_with_key(|name| {
            self.processes.push(Process { name: name.clone(), ..Process::default() });
            self.processes.len() - 1
        });
        let caller = &mut self.processes[process];
        if caller.open {
            return Err(HistoryError::TwoOpenCalls { process: caller.name.clone() });
        }
        if caller.ended && self.spec.kind(&op).is_update() {
            return Err(HistoryError::AfterFinal { process: caller.name.clone() });
        }
        let id = CallId(self.calls.len() as u32);
        caller.open = true;
        caller.latest = Some(id);
        self.calls.push(Call {
            id,
            process,
            op,
            outcome: Outcome::Info,
            is_final: caller.ended,
            invoked: self.clock,
            completed: None,
            line: None,
        });
        self.clock += 1;
        Ok(id)
    }

    /// Completes a call that took effect.
    ///
    /// # Errors
    ///
    /// If the call is not open.
    pub fn ok(&mut self, call: CallId, output: S::Output) -> Result<(), HistoryError> {
        self.complete(call, Outcome::Ok(output))
    }

    /// Completes a call that did not take effect.
    ///
    /// # Errors
    ///
    /// If the call is not open.
    pub fn fail(&mut self, call: CallId) -> Result<(), HistoryError> {
        self.complete(call, Outcome::Fail)
    }

    /// Gives up on a call, which may or may not take effect.
    ///
    /// # Errors
    ///
    /// If the call is not open.
    pub fn info(&mut self, call: CallId) -> Result<(), HistoryError> {
        self.complete(call, Outcome::Info)
    }

    /// Adds a call that returns at once.
    ///
    /// # Errors
    ///
    /// As [`invoke`](Self::invoke).
    pub fn record(
        &mut self,
        process: impl Display,
        op: S::Op,
        output: S::Output,
    ) -> Result<CallId, HistoryError> {
        let call = self.invoke(process, op)?;
        self.ok(call, output)?;
        Ok(call)
    }

    /// Marks a process's latest call, open or completed, as a query that it repeats for ever, and
    /// that therefore comes after every update. Once it has returned, the process can make no
    /// update, and its further queries are final too.
    ///
    /// # Errors
    ///
    /// If the call is not a pure query, or its process has made another since.
    pub fn mark_final(&mut self, id: CallId) -> Result<(), HistoryError> {
        let call = self.calls.get_mut(id.index());
        let call = call.filter(|call| self.spec.kind(&call.op) == Kind::Query);
        let call = call.ok_or(HistoryError::NotAQuery { call: id })?;
        let caller = &mut self.processes[call.process];
        if caller.latest != Some(id) && !call.is_final {
            return Err(HistoryError::AfterFinal { process: caller.name.clone() });
        }
        call.is_final = true;
        caller.ended |= matches!(call.outcome, Outcome::Ok(_));
        Ok(())
    }

    /// The specification.
    pub fn spec(&self) -> &S {
        &self.spec
    }

    /// Every call, in the order of invocation.
    pub fn calls(&self) -> &[Call<S>] {
        &self.calls
    }

    /// The name under which a call's process was given.
    ///
    /// # Panics
    ///
    /// If the call is from another history, which has more processes.
    pub fn process_name(&self, call: &Call<S>) -> &str {
        &self.processes[call.process].name
    }

    /// One line about a call of this history, such as `line 4, process 1: read → 7`.
    ///
    /// # Panics
    ///
    /// If the call is from another history, and beyond this one's.
    pub fn describe(&self, id: CallId) -> String {
        let call = &self.calls[id.index()];
        let place = match call.line {
            Some(line) => format!("line {line}"),
            None => format!("call {}", id.index()),
        };
        format!("{place}, process {}: {}", shorten(self.process_name(call), 40), self.label(call))
    }

    /// The operation and its outcome.
    pub(crate) fn label(&self, call: &Call<S>) -> String {
        let op = shorten(&call.op.to_string(), 200);
        let outcome = match &call.outcome {
            Outcome::Ok(_) if !self.spec.kind(&call.op).observes() => String::new(),
            Outcome::Ok(output) => format!(" → {}", shorten(&output.to_string(), 200)),
            Outcome::Fail => " (failed)".to_owned(),
            Outcome::Info => " (outcome unknown)".to_owned(),
        };
        format!("{op}{outcome}{}", if call.is_final { " (final)" } else { "" })
    }

    pub(crate) fn process_count(&self) -> usize {
        self.processes.len()
    }

    pub(crate) fn failed_query(&self) -> Option<CallId> {
        let mut failed = self.calls.iter().filter(|call| call.outcome == Outcome::Fail);
        failed.find(|call| self.spec.kind(&call.op) == Kind::Query).map(|call| call.id)
    }

    pub(crate) fn set_line(&mut self, call: CallId, line: usize) {
        self.calls[call.index()].line = Some(line);
    }

    fn complete(&mut self, id: CallId, outcome: Outcome<S::Output>) -> Result<(), HistoryError> {
        let call = self.calls.get_mut(id.index()).filter(|call| call.completed.is_none());
        let call = call.ok_or(HistoryError::NotOpen { call: id })?;
        call.outcome = outcome;
        call.completed = Some(self.clock);
        self.clock += 1;
        let caller = &mut self.processes[call.process];
        caller.open = false;
        caller.ended |= call.is_final && matches!(call.outcome, Outcome::Ok(_));
        Ok(())
    }
}

impl<S: Spec<Op: Clone, Output: Clone> + Clone> Clone for History<S> {
    fn clone(&self) -> Self {
        Self {
            spec: self.spec.clone(),
            calls: self.calls.clone(),
            processes: self.processes.clone(),
            by_name: self.by_name.clone(),
            clock: self.clock,
        }
    }
}

impl<S: Spec<Op: Clone, Output: Clone>> Clone for Call<S> {
    fn clone(&self) -> Self {
        Self { op: self.op.clone(), outcome: self.outcome.clone(), ..*self }
    }
}

impl<S: Spec> fmt::Debug for History<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.calls.iter().map(|call| self.describe(call.id))).finish()
    }
}

impl<S: Spec> fmt::Debug for Call<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let outcome = match &self.outcome {
            Outcome::Ok(output) => Outcome::Ok(output.to_string()),
            Outcome::Fail => Outcome::Fail,
            Outcome::Info => Outcome::Info,
        };
        f.debug_struct("Call")
            .field("id", &self.id)
            .field("process", &self.process)
            .field("op", &format_args!("{}", self.op))
            .field("outcome", &outcome)
            .field("is_final", &self.is_final)
            .finish_non_exhaustive()
    }
}
