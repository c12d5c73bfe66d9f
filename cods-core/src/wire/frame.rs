//! The envelope of every message: version and kind, sender, body, checksum.

use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use super::Malformed;
use crate::id::WriterId;

const VERSION: u8 = 1;

/// What the body holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A run of operations, with two flags of its own.
    Run(u8),
    /// One of the protocol's other messages.
    Message,
}

const MESSAGE: u8 = 4;

#[derive(Debug)]
pub(crate) struct Frame<'a> {
    pub kind: Kind,
    pub sender: WriterId,
    pub body: &'a [u8],
}

#[inline]
pub(crate) fn build(kind: Kind, sender: WriterId, body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::with_capacity(96);
    out.push(VERSION << 4 | if let Kind::Run(flags) = kind { flags } else { MESSAGE });
    out.extend_from_slice(&sender.0.to_be_bytes());
    body(&mut out);
    let checksum = xxh3_64(&out) as u32;
    out.extend_from_slice(&checksum.to_be_bytes());
    out
}

pub(crate) fn message(sender: WriterId, message: &impl Serialize) -> Vec<u8> {
    build(Kind::Message, sender, |out| super::put(out, message))
}

#[inline]
pub(crate) fn open(bytes: &[u8]) -> Result<Frame<'_>, Malformed> {
    let short = || Malformed::from("the frame is cut short");
    let (checked, checksum) = bytes.split_last_chunk().ok_or_else(short)?;
    let (head, rest) = checked.split_first().ok_or_else(short)?;
    let (sender, body) = rest.split_first_chunk().ok_or_else(short)?;
    if xxh3_64(checked) as u32 != u32::from_be_bytes(*checksum) {
        return Err("the frame's checksum is wrong".into());
    }
    let kind = match (head >> 4, head & 0xf) {
        (VERSION, MESSAGE) => Kind::Message,
        (VERSION, flags @ ..MESSAGE) => Kind::Run(flags),
        (VERSION, _) => return Err("the frame is of no known kind".into()),
        (other, _) => {
            return Err(Malformed(format!(
                "the peer speaks wire format {other}, and this program {VERSION}"
            )));
        }
    };
    Ok(Frame { kind, sender: WriterId(u64::from_be_bytes(*sender)), body })
}
