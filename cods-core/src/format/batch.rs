//! The payload of a batch of updates.

use serde::{Deserialize, Serialize};

use super::Malformed;
use crate::operation::Action;

/// One update of a batch.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Part {
    pub action: Action,
    #[serde(with = "serde_bytes")]
    pub payload: Vec<u8>,
}

impl Part {
    /// Starts the payload of a batch, so that it never looks like one of format 1.
    const FORMAT: u8 = 2;

    pub fn encode_all(parts: &[Self]) -> Vec<u8> {
        super::to_bytes(&(Self::FORMAT, parts))
    }

    pub fn decode_all(payload: &[u8]) -> Result<Vec<Self>, Malformed> {
        match (crate::value::format1::unmarked(payload), payload) {
            (Some(parts), _) => super::v1::upgrade::parts(parts),
            (None, [Self::FORMAT, parts @ ..]) => super::from_bytes(parts),
            _ => Err("it is of no known format".into()),
        }
    }
}
