//! A session token: a set of one space's operations, as a short text.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::checksum::{checked, seal};
use super::{FORMAT, Malformed};
use crate::id::{OpId, SpaceId};

/// No text that is longer is even decoded.
const MAX_TEXT: usize = 64 << 10;

/// The operations that a node has shown.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Past {
    #[serde(with = "postcard::fixint::be")]
    pub group: u64,
    pub space: SpaceId,
    /// The last operations of some writers.
    pub lasts: Vec<OpId>,
    pub rest: Rest,
}

/// All other operations, however many writers they have had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Rest {
    /// The first so many of the commit order, or of the space's in a shared log.
    Ordered(u64),
    /// Those of the writers that are not listed: how many have been trimmed, and the sum of all's fingerprint.
    Spread {
        trimmed: u64,
        #[serde(with = "postcard::fixint::be")]
        sum: u64,
    },
}

impl Past {
    pub fn to_text(&self) -> String {
        URL_SAFE_NO_PAD.encode(seal(super::to_bytes(&(FORMAT, self))))
    }

    pub fn from_text(text: &str) -> Result<Self, Malformed> {
        let bytes = Some(text)
            .filter(|text| text.len() <= MAX_TEXT)
            .and_then(|text| URL_SAFE_NO_PAD.decode(text).ok());
        match bytes.as_deref().and_then(|bytes| checked(bytes).ok()) {
            Some([FORMAT, body @ ..]) => super::from_bytes(body),
            Some([format, ..]) if *format > FORMAT => Err("a newer release made it".into()),
            _ => Err("it has been cut short or changed".into()),
        }
    }
}
