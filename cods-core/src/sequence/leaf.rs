//! A few runs, with the items of those that are not deleted.

use std::borrow::Cow;
use std::ops::Range;

use super::items::{Items, Size};
use crate::format::sequence::{ElementId, Packer, Run};

const MAX_RUNS: usize = 32;

/// A leaf that no edit has reached since it was built keeps its runs as bytes, in a tenth of the room.
#[derive(Clone)]
enum Runs {
    Packed(Box<[u8]>),
    Open(Vec<Run>),
}

#[derive(Clone)]
pub(super) struct Leaf<I> {
    runs: Runs,
    items: I,
    count: usize,
}

/// How to fill new leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fill {
    /// Packed, and with a little room.
    ForRest,
    /// Open, and half empty.
    ForEdits,
}

/// The place before the element with this index in the run with that one. The index may be the run's length.
pub(super) type Gap = (usize, usize);

impl<I: Items> Leaf<I> {
    /// At least one.
    pub fn build(runs: impl IntoIterator<Item = Run>, items: &I, fill: Fill) -> Vec<Self> {
        let share = |most: usize| if fill == Fill::ForRest { most * 7 / 8 } else { most / 2 + 2 };
        let (total, mut offset, mut leaves) = (items.size().items, 0, Vec::new());
        let mut close = |runs: &mut Vec<Run>, count: usize| {
            let start = offset;
            offset = items.advance(total, start, count);
            let runs = if fill == Fill::ForRest {
                Runs::Packed(pack(runs.drain(..)))
            } else {
                Runs::Open(std::mem::take(runs))
            };
            leaves.push(Self { runs, items: items.part(start..offset).to_owned(), count });
        };
        let (mut open, mut count) = (Vec::new(), 0);
        for mut run in runs {
            while run.len > 0 {
                if open.len() == share(MAX_RUNS) || count == share(I::MAX_LEAF) {
                    close(&mut open, std::mem::take(&mut count));
                }
                let part =
                    run.head(if run.deleted > 0 { run.len } else { run.len.min(share(I::MAX_LEAF) - count) });
                open.push(part);
                (count, run) = (count + part.visible(), run.tail(part.len));
            }
        }
        close(&mut open, count);
        leaves
    }

    pub fn items(&self) -> &I {
        &self.items
    }

    /// Their number must stay as it is.
    pub fn items_mut(&mut self) -> &mut I {
        &mut self.items
    }

    pub fn runs(&self) -> Cow<'_, [Run]> {
        match &self.runs {
            Runs::Open(runs) => Cow::Borrowed(runs),
            Runs::Packed(bytes) => Cow::Owned(unpack(bytes)),
        }
    }

    /// About how many bytes packing it would free.
    pub fn open_bytes(&self) -> usize {
        if let Runs::Open(runs) = &self.runs { size_of_val(&runs[..]) } else { 0 }
    }

    pub fn is_overfull(&self) -> bool {
        self.count > I::MAX_LEAF || self.open_bytes() > MAX_RUNS * size_of::<Run>()
    }

    /// The gap before an element, and its run from there on.
    #[inline]
    pub fn find(&self, id: ElementId) -> Option<(Gap, Run)> {
        self.runs()
            .iter()
            .enumerate()
            .find_map(|(at, run)| run.index_of(id).map(|index| ((at, index), run.tail(index))))
    }

    /// The same for the item at a position within the leaf.
    #[inline]
    pub fn element_at(&self, mut position: usize) -> Option<(Gap, Run)> {
        self.runs().iter().enumerate().find_map(|(at, run)| match position.checked_sub(run.visible()) {
            Some(rest) => {
                position = rest;
                None
            }
            None => Some(((at, position), run.tail(position))),
        })
    }

    /// How many items come before a gap.
    #[inline]
    pub fn position(&self, (at, index): Gap) -> usize {
        let runs = self.runs();
        runs[..at].iter().map(Run::visible).sum::<usize>()
            + runs.get(at).map_or(0, |run| run.visible().min(index))
    }

    fn open(&mut self) -> &mut Vec<Run> {
        if let Runs::Packed(bytes) = &self.runs {
            self.runs = Runs::Open(unpack(bytes));
        }
        let Runs::Open(runs) = &mut self.runs else { unreachable!("they have just been unpacked") };
        runs
    }

    /// Makes the gap one between two runs, and gives the index of the second.
    #[inline]
    fn cut(&mut self, (at, index): Gap) -> usize {
        let runs = self.open();
        if index > 0 && index < runs[at].len {
            runs.insert(at + 1, runs[at].tail(index));
            runs[at].len = index;
        }
        at + usize::from(index > 0)
    }

    #[inline]
    pub fn insert(&mut self, gap: Gap, run: Run, items: Option<&I::Slice>) {
        let at = self.cut(gap);
        let offset = self.items.advance(self.count, 0, self.position((at, 0)));
        self.items.splice(offset..offset, items);
        self.count += run.visible();
        match &mut self.open()[..at] {
            [.., last] if last.is_continued_by(&run) => last.len += run.len,
            _ => self.open().insert(at, run),
        }
    }

    /// Those of the items of so many elements of one run.
    fn offsets(&self, gap: Gap, count: usize) -> Range<usize> {
        let start = self.items.advance(self.count, 0, self.position(gap));
        start..self.items.advance(self.count, start, count.min(self.runs()[gap.0].visible()))
    }

    /// The size of so many elements of one run.
    pub fn measure(&self, gap: Gap, count: usize) -> Size {
        I::measure(self.items.part(self.offsets(gap, count)))
    }

    /// Deletes them. The earliest deletion counts.
    pub fn delete(&mut self, gap: Gap, count: usize, timestamp: u64) {
        let at = self.cut(gap);
        self.cut((at, count));
        self.items.splice(self.offsets((at, 0), count), None);
        let run = &mut self.open()[at];
        let lost = run.visible();
        run.deleted = if lost > 0 { timestamp } else { run.deleted.min(timestamp) };
        self.count -= lost;
    }
}

fn pack(runs: impl Iterator<Item = Run>) -> Box<[u8]> {
    let (mut packer, mut bytes) = (Packer::default(), Vec::new());
    runs.for_each(|run| packer.put_run(&mut bytes, &run));
    bytes.into()
}

#[inline(never)]
fn unpack(mut bytes: &[u8]) -> Vec<Run> {
    let (mut packer, mut runs) = (Packer::default(), Vec::with_capacity(MAX_RUNS + 2));
    runs.extend(std::iter::from_fn(|| (!bytes.is_empty()).then(|| packer.take_run(&mut bytes).ok())?));
    runs
}
