//! The messages of a mesh, besides runs of operations.

use serde::{Deserialize, Serialize};

use super::inquiry::Inquiry;
use crate::id::{Link, SpaceId, WriterId};
use crate::ledger::commits::{Stretch, Terms};
use crate::ledger::report::Report;
use crate::ledger::roster::Roster;
use crate::ledger::{Charter, Shapes};
use crate::log::Digests;
use crate::protocol::Output;
use crate::wire::frame;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Message<'a> {
    /// Sent until the other end confirms it, and again whenever it changes.
    Greeting(Greeting),
    /// The sender's report, and those that the receiver cannot get directly.
    Reports {
        /// The mark of the receiver's last greeting.
        #[serde(with = "postcard::fixint::be")]
        seen: u64,
        reports: Vec<(Report, Inquiry)>,
    },
    Commits(SpaceId, Stretch),
    Digests(SpaceId, Digests),
    Join(Join),
    /// Asks for a snapshot of one space.
    Pull {
        request: u64,
        space: SpaceId,
    },
    /// Asks for more of a snapshot. An empty list says that it is complete.
    Want {
        request: u64,
        chunks: Vec<u64>,
    },
    #[serde(borrow)]
    Chunk(Chunk<'a>),
    Declined {
        request: u64,
        reason: String,
        verdict: Verdict,
    },
    /// The sender has given up joining.
    Withdraw,
}

impl Message<'_> {
    pub fn to(&self, link: Link, sender: WriterId) -> Output {
        Output::Send(link, frame::message(sender, self))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Greeting {
    pub mark: u64,
    pub name: String,
    pub charter: Charter,
    pub roster: Roster,
    pub shapes: Shapes,
    pub terms: Vec<(SpaceId, Terms)>,
}

/// Asks a member to add the sender to the roster, and to send it a snapshot.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Join {
    pub request: u64,
    pub group: String,
    pub name: String,
    pub address: Option<String>,
    /// Ids of earlier attempts, which may have been added too.
    pub abandoned: Vec<WriterId>,
    pub returning: Option<Return>,
}

/// What a node brings that was a member before.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Return {
    pub group: u64,
    pub generation: u64,
    /// Under its closed writer id.
    pub report: Report,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Chunk<'a> {
    pub request: u64,
    /// How many chunks the snapshot has.
    pub of: u64,
    pub index: u64,
    #[serde(with = "serde_bytes")]
    pub bytes: &'a [u8],
}

/// What the asker should do about a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Verdict {
    Wait,
    StartAgain,
    GiveUp,
}
