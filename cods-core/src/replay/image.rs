//! A table's objects as they are stored and sent: capturing them at one moment, and writing them in a job.

use std::io;
use std::sync::Arc;

use super::bases;
use super::loan::{Borrower, Lent};
use super::slot::Side;
use super::table::Table;
use crate::format;
use crate::format::list::OpList;
use crate::format::objects::{Item, ObjectNumber, Saved, StoredObject};
use crate::host::files::Spool;
use crate::id::SpaceId;
use crate::limits::Scale;
use crate::operation::ObjectKey;
use crate::value::CodecError;
use crate::value::pieces::{PieceStore, outline_of_cut};

/// A state is written in pieces of about this size.
const PIECE_BYTES: usize = 256 << 10;

/// Is shown each object's number and size, and says whether to take it.
pub(crate) type Selection<'a> = &'a mut dyn FnMut(&mut ObjectNumber, usize) -> bool;

/// Why objects could not be written.
#[derive(Debug)]
pub(crate) enum Obstacle {
    /// One would not come back.
    State(String),
    File(io::Error),
}

impl From<io::Error> for Obstacle {
    fn from(cause: io::Error) -> Self {
        Self::File(cause)
    }
}

impl std::fmt::Display for Obstacle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::State(reason) => f.write_str(reason),
            Self::File(cause) => write!(f, "a file cannot be written: {cause}"),
        }
    }
}

/// Some of a space's objects, as they were at one moment.
pub(crate) struct Objects {
    /// Those that are bytes already, each with the number of lent ones before it.
    saved: Vec<(usize, StoredObject)>,
    borrower: Option<Borrower>,
}

/// One of [`Objects`].
#[derive(Clone, Copy)]
pub(crate) enum Captured<'a> {
    Saved(&'a StoredObject),
    Lent(&'a Lent),
}

impl Objects {
    pub fn of_saved(objects: &mut [StoredObject], select: Selection<'_>) -> Self {
        let selected = objects.iter_mut().filter_map(|object| {
            select(&mut object.number, object.key.name.len() + object.saved.size())
                .then(|| (0, object.clone()))
        });
        Self { saved: selected.collect(), borrower: None }
    }

    /// The table must be able to lend.
    pub(super) fn of_table(table: &mut Table, select: Selection<'_>) -> Self {
        let (mut saved, mut live) = (Vec::new(), Vec::new());
        for index in 0..table.slots().end() {
            let Some(slot) = table.slots().get(index).filter(|slot| slot.is_stored()) else { continue };
            let size = slot.name().len() + slot.size();
            if select(table[index].number_mut(), size) {
                let (slot, number) = (&table[index], ObjectNumber::default());
                match slot.saved().cloned() {
                    Some(bytes) => {
                        saved.push((live.len(), StoredObject { key: slot.key(), saved: bytes, number }))
                    }
                    None => live.push(index),
                }
            }
        }
        Self { saved, borrower: bases::lend(table, &live) }
    }

    /// In the order in which they were selected.
    pub fn iter(&self) -> impl Iterator<Item = Captured<'_>> {
        let (mut saved, mut next) = (self.saved.iter().peekable(), 0);
        std::iter::from_fn(move || match saved.next_if(|(before, _)| *before == next) {
            Some((_, object)) => Some(Captured::Saved(object)),
            None => self.borrower.as_ref()?.bases().get(next).map(Captured::Lent).inspect(|_| next += 1),
        })
    }
}

/// All bases as bytes, at once. None of them may lag.
pub(super) fn encode(table: &Table) -> Result<Vec<StoredObject>, String> {
    let stored = table.slots().iter().filter(|(_, slot)| slot.is_stored()).map(|(_, slot)| {
        let mut saved = slot.saved().cloned().unwrap_or_default();
        if let Some(live) = slot.live().filter(|_| slot.saved().is_none()) {
            let bytes = live.kind().encode(live.get(Side::Base));
            let bytes = bytes.map_err(|fault| format!("the state of {} {fault}", slot.key()))?;
            saved.state = Some((live.kind().version, bytes.into()));
        }
        Ok(StoredObject { key: slot.key(), saved, number: ObjectNumber::default() })
    });
    stored.collect()
}

/// Appends a list of objects to a spool.
pub(crate) struct ObjectWriter {
    spool: Spool,
    piece_bytes: usize,
    /// The last that has been named.
    kind: Option<(SpaceId, Arc<str>)>,
}

/// The pieces of one state, in the spool.
struct SpooledPieces<'a> {
    spool: &'a mut Spool,
    start: u64,
    /// Where each ends, and its length.
    places: Vec<(u64, usize)>,
    failure: Option<io::Error>,
}

impl PieceStore for SpooledPieces<'_> {
    fn put(&mut self, piece: &[u8]) -> Result<(), CodecError> {
        let appended = self.spool.append(|out| format::put(out, &Item::Piece(piece)));
        self.places.push((self.spool.size(), piece.len()));
        appended.map_err(|cause| CodecError::new(self.failure.insert(cause)))
    }

    fn get(&mut self, index: usize) -> Option<Vec<u8>> {
        let (end, length) = *self.places.get(index)?;
        self.spool.read(end - length as u64, length).map_err(|cause| self.failure = Some(cause)).ok()
    }

    fn clear(&mut self) {
        self.spool.truncate(self.start);
        self.places.clear();
    }
}

impl ObjectWriter {
    pub fn new(spool: Spool, scale: Scale) -> Self {
        Self { spool, piece_bytes: scale.threshold(PIECE_BYTES), kind: None }
    }

    pub fn size(&self) -> u64 {
        self.spool.size()
    }

    /// Gives the size of the object's state.
    pub fn write(&mut self, space: SpaceId, object: Captured<'_>) -> Result<usize, Obstacle> {
        let key = match object {
            Captured::Saved(object) => object.key.clone(),
            Captured::Lent(base) => base.key(),
        };
        if self.kind.as_ref().is_none_or(|(last, kind)| *last != space || *kind != key.kind) {
            self.put(&Item::Kind(space, &key.kind))?;
            self.kind = Some((space, key.kind.clone()));
        }
        match object {
            Captured::Saved(object) => {
                Ok(self.write_saved(&key.name, &object.saved).map(|()| object.saved.size())?)
            }
            Captured::Lent(base) => self.write_lent(&key, base).inspect(|size| base.release(*size)),
        }
    }

    fn put(&mut self, item: &Item<'_>) -> io::Result<()> {
        self.spool.append(|out| format::put(out, item))
    }

    fn write_saved(&mut self, name: &str, Saved { state, operations }: &Saved) -> io::Result<()> {
        let (outline, mut state) =
            (&mut Vec::new(), state.as_ref().map(|(version, bytes)| (*version, &bytes[..])));
        if let Some((_, bytes)) = state.as_mut().filter(|(_, bytes)| bytes.len() > self.piece_bytes) {
            bytes.chunks(self.piece_bytes).try_for_each(|piece| self.put(&Item::Piece(piece)))?;
            *outline = outline_of_cut(bytes.len().div_ceil(self.piece_bytes));
            *bytes = outline;
        }
        self.put(&match state {
            Some((version, bytes)) if operations.is_empty() => Item::Object(name, version, bytes),
            _ => {
                let state = state.map(|(version, bytes)| (version, serde_bytes::Bytes::new(bytes)));
                Item::Dormant(name, state, OpList(operations.clone()))
            }
        })
    }

    /// A state that is not seen to come back from its pieces is written whole, and judged as that.
    fn write_lent(&mut self, key: &ObjectKey, base: &Lent) -> Result<usize, Obstacle> {
        let (kind, start) = (base.kind(), self.spool.size());
        let mut pieces = SpooledPieces { spool: &mut self.spool, start, places: Vec::new(), failure: None };
        let outline = base.read(|state| state.outline(self.piece_bytes, &mut pieces));
        let outline = outline.ok().filter(|outline| kind.comes_back(outline, &mut pieces));
        pieces.failure.map_or(Ok(()), Err)?;
        if let Some(outline) = outline.map(|outline| outline.into_bytes()) {
            let size = (self.spool.size() - start) as usize + outline.len();
            return Ok(self.put(&Item::Object(&key.name, kind.version, &outline)).map(|()| size)?);
        }
        self.spool.truncate(start);
        let bytes = base.read(|state| kind.encode(state));
        let bytes = bytes.map_err(|fault| Obstacle::State(format!("the state of {key} {fault}")))?;
        let saved = Saved { state: Some((kind.version, bytes.into())), operations: Vec::new() };
        Ok(self.write_saved(&key.name, &saved).map(|()| saved.size())?)
    }

    pub fn finish(mut self) -> io::Result<Spool> {
        self.put(&Item::End).map(|()| self.spool)
    }
}
