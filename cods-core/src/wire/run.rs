//! Consecutive operations of one writer, as they travel.
//!
//! An operation usually costs two bytes besides its arguments: its sequence number and timestamp
//! follow from the previous one's, and a symbol stands for its type, object and method.

use super::frame::{self, Frame, Kind};
use super::{MAX_COUNT, Malformed, put, take};
use crate::id::{OpId, SpaceId, Timestamp, WriterId};
use crate::operation::{Action, Extras, Operation, weight};
use crate::plan::Descriptor;
use crate::value::arguments::Payload;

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

/// Encodes `first` and as many of `rest` as fit. Returns the frame and the last sequence number.
#[inline]
pub(crate) fn encode<'a>(
    sender: WriterId,
    space: SpaceRef<&Descriptor>,
    first: &'a Operation,
    rest: impl Iterator<Item = &'a Operation>,
) -> (Vec<u8>, u64) {
    let relayed = first.writer() != sender;
    let flags = u8::from(relayed) * RELAYED + u8::from(matches!(space, SpaceRef::Described(_))) * DESCRIBED;
    let mut last = first.place().seq;
    let frame = frame::build(Kind::Run(flags), sender, |out| {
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
        for operation in std::iter::once(first).chain(rest) {
            put_operation(out, operation, operation.timestamp().0 - clock.0);
            (last, clock) = (operation.place().seq, operation.timestamp());
            if out.len() >= TARGET_BYTES {
                break;
            }
        }
    });
    (frame, last)
}

#[inline]
fn put_operation(out: &mut Vec<u8>, operation: &Operation, gap: u64) {
    let (symbol, extras) = (operation.0.symbol, &operation.0.extras);
    let more = symbol.defines || extras.is_some();
    out.push(symbol.number.min(WIDE) + u8::from(more) * HAS_MORE + u8::from(gap != 1) * HAS_GAP);
    if symbol.number >= WIDE {
        out.push(symbol.number);
    }
    if gap != 1 {
        put_number(out, gap);
    }
    if more {
        put(out, &(symbol.defines.then(|| operation.action()), extras));
    }
    put_number(out, operation.payload().len() as u64);
    out.extend_from_slice(operation.payload());
}

/// The varint that postcard would write, without a call of `memcpy` for each.
#[inline]
fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// An operation whose symbol can be resolved only once its predecessors are in.
#[derive(Debug)]
pub(crate) struct Arrival {
    pub place: OpId,
    pub timestamp: Timestamp,
    pub symbol: u8,
    pub definition: Option<Box<Action>>,
    pub extras: Option<Box<Extras>>,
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
        0 => SpaceRef::Id(take(bytes)?),
        _ => SpaceRef::Described(take(bytes)?),
    };
    let writer = if flags & RELAYED == 0 { frame.sender } else { take(bytes)? };
    let (mut seq, mut clock): (u64, u64) = take(bytes)?;
    while let Some((&head, rest)) = bytes.split_first() {
        *bytes = rest;
        let symbol = if head & WIDE == WIDE { take(bytes)? } else { head & WIDE };
        let gap: u64 = if head & HAS_GAP == 0 { 1 } else { take(bytes)? };
        let (definition, extras): (Option<Box<Action>>, _) =
            if head & HAS_MORE == 0 { (None, None) } else { take(bytes)? };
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
        let payload = Payload::from_slice(take(bytes)?);
        let (place, timestamp) = (OpId { writer, seq }, Timestamp(clock));
        arrivals.push(Arrival { place, timestamp, symbol, definition, extras, payload });
        seq += 1;
    }
    Ok(space)
}
