//! How far a node has read its hub's log.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::id::WriterId;

/// The pieces so far of a message that was too large for one entry.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Partial {
    pub message: u64,
    pub pieces: u64,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

/// It is part of every snapshot, so that all readers, wherever they start, make the same of each
/// later entry.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Feed {
    /// The last entry read.
    pub position: u64,
    /// A hash of that entry, which shows if the hub has lost it and reused its position.
    pub last_entry: u64,
    pub partials: BTreeMap<WriterId, Partial>,
}
