//! Consecutive operations of one writer, as they travel.
//!
//! An operation usually costs two bytes besides its arguments: its sequence number and timestamp
//! follow from the previous one's, and a symbol stands for its type, object and method.

use std::sync::Arc;

use smallvec::SmallVec;

use super::frame::{self, Frame, FrameType};
use super::varint::{put_number, take_array, take_number, take_option};
use super::{MAX_COUNT, Malformed, put, take};
use crate::id::{OpId, SpaceId, Timestamp, WriterId};
use crate::operation::order::Descriptor;
use crate::operation::{Action, Extras, Operation, Symbol, weight};
use crate::value::payload::Payload;

/// Flags of the frame.
const RELAYED: u8 = 1;
const DESCRIBED: u8 = 2;

/// An operation's first byte: its symbol, or `WIDE` if that follows, and two flags.
const WIDE: u8 = 0x3f;
const HAS_MORE: u8 = 0x40;
const HAS_GAP: u8 = 0x80;

/// A run ends with the operation that takes it past this size.
const TARGET_BYTES: usize = 64 << 10;

/// How a frame names its space: in full until the receiver is known to have it.
#[derive(Debug)]
pub(crate) enum SpaceRef<D> {
    Id(SpaceId),
    Described(D),
}

/// Encodes as many operations as fit, if there is one. Gives the frame and the last sequence number.
pub(crate) fn encode<'a>(
    sender: WriterId,
    space: SpaceRef<&Descriptor>,
    operations: impl Iterator<Item = &'a Operation>,
) -> Option<(Vec<u8>, u64)> {
    encode_with(sender, space, operations, false)
}

/// With `defines_all`, the receiver need not know the stream's symbols.
#[inline]
pub(crate) fn encode_with<'a>(
    sender: WriterId,
    space: SpaceRef<&Descriptor>,
    mut operations: impl Iterator<Item = &'a Operation>,
    defines_all: bool,
) -> Option<(Vec<u8>, u64)> {
    let first = operations.next()?;
    let relayed = first.writer() != sender;
    let flags = u8::from(relayed) * RELAYED + u8::from(matches!(space, SpaceRef::Described(_))) * DESCRIBED;
    let mut last = first.place().seq;
    let frame = frame::build(FrameType::Run(flags), sender, |out| {
        match space {
            SpaceRef::Id(id) => out.extend_from_slice(&id.0.to_be_bytes()),
            SpaceRef::Described(descriptor) => put(out, descriptor),
        }
        if relayed {
            put(out, &first.writer());
        }
        let mut clock = first.timestamp().earlier_by(1);
        put_number(out, last);
        put_number(out, clock.0);
        let mut next = Some(first);
        while let Some(operation) = next {
            let symbol = Symbol { defines: operation.symbol.defines || defines_all, ..operation.symbol };
            put_operation(out, operation, symbol, operation.timestamp().0 - clock.0);
            (last, clock) = (operation.place().seq, operation.timestamp());
            next = operations.next().filter(|_| out.len() < TARGET_BYTES);
        }
    });
    Some((frame, last))
}

#[inline]
fn put_operation(out: &mut Vec<u8>, operation: &Operation, symbol: Symbol, gap: u64) {
    let extras = &operation.extras;
    let more = symbol.defines || extras.is_some();
    out.push(symbol.number.min(WIDE) + u8::from(more) * HAS_MORE + u8::from(gap != 1) * HAS_GAP);
    if symbol.number >= WIDE {
        out.push(symbol.number);
    }
    if gap != 1 {
        put_number(out, gap);
    }
    if more {
        put(out, &symbol.defines.then(|| operation.action()));
        put_extras(out, extras.as_deref());
    }
    put_number(out, operation.payload().len() as u64);
    out.extend_from_slice(operation.payload());
}

/// As postcard would write them. Under causal delivery most operations have some.
#[inline]
fn put_extras(out: &mut Vec<u8>, extras: Option<&Extras>) {
    out.push(extras.is_some().into());
    let Some(Extras { after, time, origin }) = extras else { return };
    put_number(out, after.len() as u64);
    for cause in after {
        out.extend_from_slice(&cause.writer.0.to_be_bytes());
        put_number(out, cause.seq);
    }
    put(out, &(time, origin));
}

#[inline]
fn take_extras(bytes: &mut &[u8]) -> Result<Arc<Extras>, Malformed> {
    let mut after = SmallVec::new();
    for _ in 0..take_number(bytes)? {
        after.push(OpId {
            writer: WriterId(u64::from_be_bytes(take_array(bytes)?)),
            seq: take_number(bytes)?,
        });
    }
    Ok(Arc::new(Extras { after, time: take_option(bytes, take_number)?, origin: take_option(bytes, take)? }))
}

#[inline]
fn take_payload(bytes: &mut &[u8]) -> Result<Payload, Malformed> {
    let length = usize::try_from(take_number(bytes)?).ok().filter(|length| *length <= bytes.len());
    let (payload, rest) = bytes.split_at(length.ok_or("an operation is cut short")?);
    *bytes = rest;
    Ok(Payload::from(payload))
}

/// An operation whose symbol can be resolved only once its predecessors are in.
#[derive(Debug, Default)]
pub(crate) struct Arrival {
    pub place: OpId,
    pub timestamp: Timestamp,
    pub symbol: u8,
    pub definition: Option<Box<Action>>,
    pub extras: Option<Arc<Extras>>,
    pub payload: Payload,
}

impl Arrival {
    pub fn weight(&self) -> usize {
        weight(self.payload.len())
    }
}

/// Decodes a whole run into `arrivals`, so that a malformed one has no effect.
#[inline]
pub(crate) fn decode(
    frame: &Frame<'_>,
    flags: u8,
    arrivals: &mut Vec<Arrival>,
) -> Result<SpaceRef<Descriptor>, Malformed> {
    arrivals.clear();
    let bytes = &mut &*frame.body;
    let space = match flags & DESCRIBED {
        0 => SpaceRef::Id(SpaceId(u32::from_be_bytes(take_array(bytes)?))),
        _ => SpaceRef::Described(take(bytes)?),
    };
    let writer = if flags & RELAYED == 0 { frame.sender } else { take(bytes)? };
    let (mut seq, mut clock) = (take_number(bytes)?, take_number(bytes)?);
    while let Some((&head, rest)) = bytes.split_first() {
        *bytes = rest;
        let symbol = if head & WIDE == WIDE { take(bytes)? } else { head & WIDE };
        let gap = if head & HAS_GAP == 0 { 1 } else { take_number(bytes)? };
        let (definition, extras): (Option<Box<Action>>, _) = if head & HAS_MORE == 0 {
            (None, None)
        } else {
            (take_option(bytes, take)?, take_option(bytes, take_extras)?)
        };
        clock = clock.saturating_add(gap);
        if gap == 0 || clock > MAX_COUNT || !(1..MAX_COUNT).contains(&seq) {
            return Err("an operation's number or timestamp is out of range".into());
        }
        if !definition.as_deref().is_none_or(Action::names_fit) {
            return Err("a name is too long".into());
        }
        // An encoder ends a run at `TARGET_BYTES`, and an operation takes two bytes at least.
        if arrivals.len() > TARGET_BYTES / 2 {
            return Err("the run is too long".into());
        }
        let payload = take_payload(bytes)?;
        let (place, timestamp) = (OpId { writer, seq }, Timestamp(clock));
        arrivals.push(Arrival { place, timestamp, symbol, definition, extras, payload });
        seq += 1;
    }
    Ok(space)
}
