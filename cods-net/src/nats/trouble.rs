//! What has gone wrong with the servers, and what still is.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Mutex, PoisonError};

use async_nats::jetstream::{self, ErrorCode};

pub(super) type Outcome<T> = Result<T, Trouble>;

#[derive(Clone, Debug)]
pub(super) struct Trouble {
    pub reason: String,
    /// Someone has to change something, or a limit has to stop being reached.
    pub is_lasting: bool,
    code: Option<ErrorCode>,
}

impl Trouble {
    pub fn passing(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), is_lasting: false, code: None }
    }

    pub fn lasting(reason: impl Into<String>) -> Self {
        Self { is_lasting: true, ..Self::passing(reason) }
    }

    pub fn is(&self, code: ErrorCode) -> bool {
        self.code == Some(code)
    }

    /// Whether a stream, the account or the server has no room.
    pub fn is_lack_of_room(&self) -> bool {
        [
            ErrorCode::STREAM_STORE_FAILED,
            ErrorCode::ACCOUNT_RESOURCES_EXCEEDED,
            ErrorCode::INSUFFICIENT_RESOURCES,
        ]
        .into_iter()
        .any(|code| self.is(code))
    }

    /// Puts what was being done before the reason.
    pub fn during(self, what: impl fmt::Display) -> Self {
        Self { reason: format!("{what}: {}", self.reason), ..self }
    }

    pub fn advise(self, advice: impl fmt::Display) -> Self {
        Self { reason: format!("{}; {advice}", self.reason), ..self }
    }
}

impl From<jetstream::Error> for Trouble {
    fn from(error: jetstream::Error) -> Self {
        let code = error.error_code();
        let passes = [ErrorCode::CLUSTER_NO_PEERS, ErrorCode::STREAM_NAME_EXIST].contains(&code);
        let is_lasting = error.code() == 400 && !passes || code == ErrorCode::STORAGE_RESOURCES_EXCEEDED;
        Self { reason: format!("the server says \"{error}\""), is_lasting, code: Some(code) }
    }
}

/// The work that is refused. The first here is the one to tell the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Work {
    /// Having the stream, and no other, take the group's subject.
    Addressing,
    Publishing,
    Reading,
    /// Making room in a full stream.
    Spilling,
    Appending,
    Snapshot,
    /// Reading through a consumer, and not by polling.
    Consuming,
}

impl Work {
    pub fn is_essential(self) -> bool {
        self < Self::Snapshot
    }
}

/// The refusals that still hold. The task that meets one withdraws it when the same work succeeds.
#[derive(Debug, Default)]
pub(super) struct Refusals(Mutex<BTreeMap<Work, Trouble>>);

impl Refusals {
    pub fn set(&self, work: Work, trouble: Option<Trouble>) {
        let mut refusals = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match trouble {
            Some(trouble) => refusals.insert(work, trouble),
            None => refusals.remove(&work),
        };
    }

    pub fn first(&self) -> Option<(Work, Trouble)> {
        let refusals = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        refusals.first_key_value().map(|(work, trouble)| (*work, trouble.clone()))
    }
}
