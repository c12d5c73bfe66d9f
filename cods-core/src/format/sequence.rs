//! The ids of the elements of texts and lists, as their states and their edits hold them.
//!
//! Neighbours mostly have one writer and close numbers, so each id is written as its difference from the last.

use super::varint::{put_number, take_array, take_number};
use super::{MAX_COUNT, Malformed};

const NEW_WRITER: u8 = 1;
const TYPED: u8 = 2;
const STAMPED: u8 = 4;
const DELETED: u8 = 8;
/// In the place of an id that there is not.
const ABSENT: u8 = 16;

/// Names an element for good. The elements of one *line* are numbered by their offsets.
///
/// An operation that inserts several has a line of its own. A writer's single ones share a line, in which the
/// offset is the operation's number, so that keystrokes in a row have offsets in a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ElementId {
    pub writer: u64,
    pub line: u64,
    pub offset: u64,
}

impl ElementId {
    /// The line of single elements.
    pub const TYPED: u64 = u64::MAX;

    pub fn is_typed(self) -> bool {
        self.line == Self::TYPED
    }

    /// The number of its operation, and its index among that one's elements.
    pub fn place(self) -> (u64, u64) {
        if self.is_typed() { (self.offset, 0) } else { (self.line, self.offset) }
    }

    pub fn plus(self, count: usize) -> Self {
        Self { offset: self.offset + count as u64, ..self }
    }

    /// Whether the two are of one line.
    pub fn is_kin(self, other: Self) -> bool {
        (self.writer, self.line) == (other.writer, other.line)
    }
}

/// Elements in a row, with ids in a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Run {
    pub first: ElementId,
    pub len: usize,
    /// The timestamp of the first one's insertion, or zero once no insertion can be concurrent with it. In a
    /// line of single elements it grows by one with each.
    pub stamp: u64,
    /// The timestamp of their deletion, or zero. Deleted elements are *tombstones*.
    pub deleted: u64,
}

/// What the last id leaves for the next.
#[derive(Default)]
pub(crate) struct Packer {
    writer: u64,
    seq: u64,
}

impl Packer {
    pub fn put_number(out: &mut Vec<u8>, number: usize) {
        put_number(out, number as u64);
    }

    pub fn take_number(bytes: &mut &[u8]) -> Result<usize, Malformed> {
        take_count(bytes)?.try_into().map_err(|_| "a number is out of range".into())
    }

    fn put(&mut self, out: &mut Vec<u8>, id: ElementId, flags: u8) {
        let ((seq, index), is_new) = (id.place(), id.writer != self.writer);
        out.push(flags | if is_new { NEW_WRITER } else { 0 } | if id.is_typed() { TYPED } else { 0 });
        if is_new {
            out.extend(id.writer.to_be_bytes());
        }
        let step = seq.wrapping_sub(self.seq).cast_signed();
        put_number(out, (step << 1 ^ step >> 63).cast_unsigned());
        if !id.is_typed() {
            put_number(out, index);
        }
        (self.writer, self.seq) = (id.writer, seq);
    }

    fn take(&mut self, bytes: &mut &[u8], flags: u8) -> Result<ElementId, Malformed> {
        if flags & NEW_WRITER != 0 {
            self.writer = u64::from_be_bytes(take_array(bytes)?);
        }
        let step = take_number(bytes)?;
        self.seq = self.seq.wrapping_add(step >> 1 ^ (step & 1).wrapping_neg());
        match (self.writer, self.seq) {
            (_, MAX_COUNT..) => Err("an id is out of range".into()),
            (writer, offset) if flags & TYPED != 0 => {
                Ok(ElementId { writer, line: ElementId::TYPED, offset })
            }
            (writer, line) => Ok(ElementId { writer, line, offset: take_count(bytes)? }),
        }
    }

    pub fn put_id(&mut self, out: &mut Vec<u8>, id: Option<ElementId>) {
        match id {
            Some(id) => self.put(out, id, 0),
            None => out.push(ABSENT),
        }
    }

    pub fn take_id(&mut self, bytes: &mut &[u8]) -> Result<Option<ElementId>, Malformed> {
        let [flags] = take_array(bytes)?;
        (flags != ABSENT).then(|| self.take(bytes, flags)).transpose()
    }

    pub fn put_run(&mut self, out: &mut Vec<u8>, run: &Run) {
        self.put(
            out,
            run.first,
            if run.stamp > 0 { STAMPED } else { 0 } | if run.deleted > 0 { DELETED } else { 0 },
        );
        [run.len as u64, run.stamp, run.deleted]
            .into_iter()
            .filter(|number| *number > 0)
            .for_each(|number| put_number(out, number));
    }

    pub fn take_run(&mut self, bytes: &mut &[u8]) -> Result<Run, Malformed> {
        let [flags] = take_array(bytes)?;
        let (first, len) = (self.take(bytes, flags)?, Self::take_number(bytes)?);
        let mut optional = |flag| if flags & flag != 0 { take_count(bytes) } else { Ok(0) };
        let (stamp, deleted) = (optional(STAMPED)?, optional(DELETED)?);
        if (1..=u32::MAX as usize).contains(&len) {
            Ok(Run { first, len, stamp, deleted })
        } else {
            Err("a run has an impossible length".into())
        }
    }
}

fn take_count(bytes: &mut &[u8]) -> Result<u64, Malformed> {
    Some(take_number(bytes)?)
        .filter(|number| *number < MAX_COUNT)
        .ok_or_else(|| "a number is out of range".into())
}
