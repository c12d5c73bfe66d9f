//! The envelope of every message: version and kind, sender, body, checksum.

use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use super::{FORMAT, Malformed};
use crate::id::WriterId;

/// What the body holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FrameType {
    /// A run of operations, with two flags of its own.
    Run(u8),
    /// One of the protocol's other messages.
    Message,
}

const MESSAGE: u8 = 4;

#[derive(Debug)]
pub(crate) struct Frame<'a> {
    pub frame_type: FrameType,
    pub sender: WriterId,
    pub body: &'a [u8],
}

#[inline]
pub(crate) fn build(frame_type: FrameType, sender: WriterId, body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::with_capacity(96);
    out.push(FORMAT << 4 | if let FrameType::Run(flags) = frame_type { flags } else { MESSAGE });
    out.extend_from_slice(&sender.0.to_be_bytes());
    body(&mut out);
    let checksum = xxh3_64(&out) as u32;
    out.extend_from_slice(&checksum.to_be_bytes());
    out
}

pub(crate) fn message(sender: WriterId, message: &impl Serialize) -> Vec<u8> {
    build(FrameType::Message, sender, |out| super::put(out, message))
}

/// The format of a frame, and what its checksum covers.
#[inline]
pub(crate) fn checked(bytes: &[u8]) -> Result<(u8, &[u8]), Malformed> {
    match bytes.split_last_chunk() {
        Some((frame @ [head, ..], checksum)) if xxh3_64(frame) as u32 == u32::from_be_bytes(*checksum) => {
            Ok((head >> 4, frame))
        }
        _ => Err("the frame's checksum is wrong".into()),
    }
}

/// What to do about a peer that has another format.
pub fn advice_on_format(theirs: u8) -> String {
    let older = if theirs < FORMAT { "that one" } else { "this one" };
    format!(
        "the other end has format {theirs}, and this one format {FORMAT}: upgrade {older}; nothing is lost meanwhile"
    )
}

#[inline]
pub(crate) fn open(bytes: &[u8]) -> Result<Frame<'_>, Malformed> {
    let (format, frame) = checked(bytes)?;
    let (sender, body) = frame[1..].split_first_chunk().ok_or("the frame is cut short")?;
    let frame_type = match (format, frame[0] & 0xf) {
        (FORMAT, MESSAGE) => FrameType::Message,
        (FORMAT, flags @ ..MESSAGE) => FrameType::Run(flags),
        (FORMAT, _) => return Err("the frame is of no known kind".into()),
        (other, _) => return Err(Malformed(advice_on_format(other))),
    };
    Ok(Frame { frame_type, sender: WriterId(u64::from_be_bytes(*sender)), body })
}
