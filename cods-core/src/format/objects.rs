//! Objects as they are stored and sent: a list of items, which is written one at a time.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Malformed;
use super::list::OpList;
use crate::id::SpaceId;
use crate::operation::{ObjectKey, Operation};
use crate::value::payload::Payload;
use crate::value::pieces::assemble;

#[derive(Serialize, Deserialize)]
pub(crate) enum Item<'a> {
    End,
    /// The objects that follow are of this space and this type.
    Kind(SpaceId, &'a str),
    /// A piece of the next object's state, which is then an outline.
    Piece(#[serde(with = "serde_bytes")] &'a [u8]),
    /// A name, the type's version and a state.
    Object(&'a str, u32, #[serde(with = "serde_bytes")] &'a [u8]),
    /// The same for an object with final operations that have not run. With no state it starts as `Default`.
    Dormant(&'a str, #[serde(borrow)] Option<(u32, &'a serde_bytes::Bytes)>, OpList),
}

/// A base that needs no knowledge of its type: encoded bytes, and the final operations since.
#[derive(Clone, Debug, Default)]
pub(crate) struct Saved {
    /// The type's version and the state; `None` is the type's `Default`.
    pub state: Option<(u32, Payload)>,
    pub operations: Vec<Operation>,
}

impl Saved {
    pub fn weight(&self) -> usize {
        self.operations.iter().map(Operation::weight).sum()
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        let operations = self.operations.iter().map(|operation| operation.payload().len() + 16);
        self.state.as_ref().map_or(0, |(_, bytes)| bytes.len()) + operations.sum::<usize>()
    }
}

/// Numbers the objects that a store has written to segments. Zero, or any other number that is in no
/// segment, means that the object has yet to be written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ObjectNumber(pub u64);

#[derive(Clone, Debug)]
pub(crate) struct StoredObject {
    pub key: ObjectKey,
    pub saved: Saved,
    pub number: ObjectNumber,
}

/// Reads items up to the end of their list, and gives each object to `take`.
pub(crate) fn read(
    bytes: &mut &[u8],
    mut take: impl FnMut(SpaceId, ObjectKey, Saved) -> Result<(), Malformed>,
) -> Result<(), Malformed> {
    let (mut kind, mut pieces) = (None::<(SpaceId, Arc<str>)>, Vec::new());
    loop {
        let (name, state, operations) = match super::take(bytes)? {
            Item::End => return Ok(()),
            Item::Kind(space, name) => {
                kind = Some((space, name.into()));
                continue;
            }
            Item::Piece(piece) => {
                pieces.push(piece);
                continue;
            }
            Item::Object(name, version, state) => (name, Some((version, state)), Vec::new()),
            Item::Dormant(name, state, operations) => {
                (name, state.map(|(version, state)| (version, &state[..])), operations.0)
            }
        };
        let state = match state {
            Some((version, outline)) if !pieces.is_empty() => {
                let whole = assemble(outline, &std::mem::take(&mut pieces));
                Some((version, whole.ok_or("the pieces of a state do not fit")?.into()))
            }
            state => state.map(|(version, bytes)| (version, bytes.into())),
        };
        let (space, kind) = kind.clone().ok_or("an object has no type")?;
        take(space, ObjectKey { kind, name: name.into() }, Saved { state, operations })?;
    }
}
