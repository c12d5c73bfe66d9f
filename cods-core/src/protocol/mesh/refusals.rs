//! The writers whose frames are ignored, and why.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::format::frame::advice_on_format;
use crate::id::WriterId;
use crate::replica::Replica;
use crate::status::{ProblemKind, Status};

const MAX_REFUSALS: usize = 64;
/// A refusal stays in the status this long after the peer last tried.
const SHOWN_FOR: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) enum Objection {
    /// It is of another group, or its program does not fit.
    Stranger(String),
    /// It holds another commit order.
    Fork(String),
}

impl Objection {
    pub fn reason(&self) -> &str {
        let (Self::Stranger(reason) | Self::Fork(reason)) = self;
        reason
    }
}

#[derive(Debug)]
struct Refusal {
    name: String,
    objection: Objection,
    at: Duration,
}

impl Refusal {
    fn is_fork(&self) -> bool {
        matches!(self.objection, Objection::Fork(_))
    }
}

#[derive(Debug, Default)]
pub(super) struct Refusals(BTreeMap<WriterId, Refusal>);

impl Refusals {
    pub fn covers(&self, writer: WriterId) -> bool {
        self.0.contains_key(&writer)
    }

    /// Whether any peer holds another commit order.
    pub fn has_fork(&self) -> bool {
        self.0.values().any(Refusal::is_fork)
    }

    pub fn add(&mut self, writer: WriterId, name: String, objection: Objection, at: Duration) {
        let oldest = self
            .0
            .iter()
            .min_by_key(|(_, refusal)| (refusal.is_fork(), refusal.at))
            .map(|(writer, _)| *writer);
        if let Some(oldest) = oldest.filter(|_| self.0.len() >= MAX_REFUSALS) {
            self.0.remove(&oldest);
        }
        self.0.insert(writer, Refusal { name, objection, at });
    }

    /// A node of this name has been accepted.
    pub fn lift(&mut self, name: &str) {
        self.0.retain(|_, refusal| refusal.name != name);
    }

    /// A primary stops committing while one of its members holds another order. A stranger that
    /// does, such as a copy of this node, is only refused.
    pub fn fork(&self, replica: &Replica) -> Option<&str> {
        let is_member = |name: &str| name != replica.name() && replica.roster().holder(name).is_some();
        Some(
            self.0.values().find(|refusal| refusal.is_fork() && is_member(&refusal.name))?.objection.reason(),
        )
    }

    pub fn note_format(&mut self, format: u8, now: Duration) {
        self.add(WriterId::default(), "a peer".into(), Objection::Stranger(advice_on_format(format)), now);
    }

    /// Why a peer's frames cannot be read.
    pub fn of_format(&self) -> Option<&str> {
        Some(self.0.get(&WriterId::default())?.objection.reason())
    }

    pub fn describe(&self, now: Duration, status: &mut Status) {
        for Refusal { name, objection, .. } in self.0.values().filter(|refusal| now < refusal.at + SHOWN_FOR)
        {
            status.add_problem(ProblemKind::Refused, format!("refusing `{name}`: {}", objection.reason()));
        }
    }
}
