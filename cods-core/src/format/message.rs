//! The messages of a mesh, besides runs of operations.

use serde::{Deserialize, Serialize};

use super::commits::{CommitPoint, Stretch};
use super::consensus::{Candidacy, Envelope};
use super::group::{Charter, MemberRecords};
use super::report::{Digests, Report};
use super::retired::Fingerprint;
use super::shapes::Shapes;
use crate::id::{SpaceId, WriterId};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message<'a> {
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
        retry: Retry,
    },
    /// The sender has given up joining.
    Withdraw,
    Candidacy(Candidacy),
    Voter(Envelope),
    /// The sender's wall clock, and the last reading that it has had of the receiver's, in milliseconds.
    Clock {
        millis: u64,
        echo: u64,
    },
    /// The snapshot is being made.
    Preparing {
        request: u64,
    },
    /// Asks for the retired writers that a greeting has left out, from the one with this index on.
    Recall {
        from: usize,
    },
    /// Some of those, each with its parent.
    Retired {
        all: Fingerprint,
        from: usize,
        writers: Vec<(WriterId, u64)>,
    },
}

/// Travels beside a report.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Inquiry {
    /// Zero if the member asks nothing.
    pub question: u64,
    /// The questions that it had heard before it made its report.
    pub answers: Vec<(WriterId, u64)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Greeting {
    pub mark: u64,
    pub name: String,
    pub charter: Charter,
    pub roster: MemberRecords,
    /// The closed writers that the roster leaves out.
    pub retired: Fingerprint,
    pub shapes: Shapes,
    /// The last terms of each commit order, and whether those are all.
    pub terms: Vec<(SpaceId, Vec<CommitPoint>, bool)>,
}

/// Asks a member to add the sender to the roster, and to send it a snapshot.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Join {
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
pub(crate) struct Return {
    pub group: u64,
    pub generation: u64,
    /// Under its closed writer id.
    pub report: Report,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Chunk<'a> {
    pub request: u64,
    /// How many chunks the snapshot has.
    pub of: u64,
    pub index: u64,
    #[serde(with = "serde_bytes")]
    pub bytes: &'a [u8],
}

/// When the asker should try again after a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Retry {
    Later,
    FromStart,
    Never,
}
