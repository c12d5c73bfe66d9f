//! An edit of a text as it travels: by the ids of characters.

use std::fmt;
use std::ops::Range;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::format::Malformed;
use crate::format::sequence::{ElementId, Packer};
use crate::sequence::{Fit, Place, Sequence, Stamp};

/// Stands for the characters that the edit itself inserts, which have no ids until it is issued.
const OWN: ElementId = ElementId { writer: u64::MAX, line: 0, offset: 0 };

/// A change of a [`Text`](super::Text) that keeps its meaning whatever else is edited meanwhile. The text's
/// [`insertion`](super::Text::insertion), [`removal`](super::Text::removal) and
/// [`replacement`](super::Text::replacement) make one, and [`edit`](super::Text::edit) applies it.
#[derive(Clone, Default, PartialEq, Eq)]
#[must_use = "an edit changes nothing until an update applies it"]
pub struct TextEdit {
    /// All that it inserts.
    text: String,
    /// For each splice: the first id, the length and the position of each run that it removes, an absent id, how many
    /// bytes of the text it inserts, and if any, where.
    steps: Vec<u8>,
}

enum Step<'a> {
    Remove { span: (ElementId, usize), hint: usize },
    Insert(Place, &'a str),
}

/// Writes an edit one splice at a time.
#[derive(Default)]
pub(super) struct EditWriter {
    edit: TextEdit,
    packer: Packer,
    inserted: usize,
}

impl EditWriter {
    /// `text` is as the earlier splices have left it, and has the range.
    #[inline]
    pub fn splice(&mut self, text: &Sequence<String>, range: Range<usize>, inserted: &str) {
        let (packer, steps) = (&mut self.packer, &mut self.edit.steps);
        steps.reserve(32);
        text.spans(range.clone(), |first, len| {
            packer.put_id(steps, Some(first));
            Packer::put_number(steps, len);
            Packer::put_number(steps, range.start);
        });
        packer.put_id(steps, None);
        Packer::put_number(steps, inserted.len());
        if !inserted.is_empty() {
            text.place_between(range.start, range.end).write(packer, steps);
            self.edit.text.push_str(inserted);
        }
    }

    /// Makes the same splice in a copy of the text, for the next to see.
    pub fn rehearse(&mut self, copy: &mut Sequence<String>, range: Range<usize>, inserted: &str) {
        let (place, mut spans) = (copy.place_between(range.start, range.end), Vec::new());
        let (stamp, count) = (
            Stamp { first: OWN.plus(self.inserted), timestamp: 0, is_echo: false },
            inserted.chars().count(),
        );
        copy.spans(range.clone(), |first, len| spans.push((first, len)));
        spans.into_iter().for_each(|span| _ = copy.delete(span, range.start, stamp));
        (count > 0).then(|| copy.insert(&place, stamp, count, Some(inserted)));
        self.inserted += count;
    }

    pub fn finish(self) -> TextEdit {
        self.edit
    }
}

impl TextEdit {
    /// How many characters it inserts.
    pub(super) fn inserted(&self) -> usize {
        self.text.chars().count()
    }

    #[inline]
    fn walk<'a>(&'a self, mut take: impl FnMut(Step<'a>)) -> Result<(), Malformed> {
        let (mut packer, steps, mut text) = (Packer::default(), &mut &self.steps[..], &self.text[..]);
        while !steps.is_empty() {
            while let Some(first) = packer.take_id(steps)? {
                take(Step::Remove {
                    span: (first, Packer::take_number(steps)?),
                    hint: Packer::take_number(steps)?,
                });
            }
            let inserted;
            (inserted, text) =
                text.split_at_checked(Packer::take_number(steps)?).ok_or("its text is cut short")?;
            if !inserted.is_empty() {
                take(Step::Insert(Place::read(&mut packer, steps)?, inserted));
            }
        }
        if text.is_empty() { Ok(()) } else { Err("some of its text has no place".into()) }
    }

    #[inline]
    pub(super) fn apply(&self, text: &mut Sequence<String>, stamp: Stamp) -> Fit {
        let (mut fit, mut next) = (Fit::Exact, stamp);
        let resolve = |id: ElementId| {
            if id.is_kin(OWN) {
                ElementId { offset: stamp.first.offset + id.offset, ..stamp.first }
            } else {
                id
            }
        };
        let walked = self.walk(|step| match step {
            Step::Remove { span: (first, len), hint } => {
                fit = fit.max(text.delete((resolve(first), len), hint, stamp))
            }
            Step::Insert(place, inserted) => {
                let (place, count) = (
                    Place { left: place.left.map(resolve), right: place.right.map(resolve), ..place },
                    inserted.chars().count(),
                );
                fit = fit.max(text.insert(&place, next, count, Some(inserted)));
                next.first = next.first.plus(count);
            }
        });
        debug_assert!(walked.is_ok(), "an edit is checked when it is made or read");
        fit
    }
}

impl Serialize for TextEdit {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.text, serde_bytes::Bytes::new(&self.steps)).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for TextEdit {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (text, steps) = <(String, serde_bytes::ByteBuf)>::deserialize(deserializer)?;
        let edit = Self { text, steps: steps.into_vec() };
        edit.walk(drop)
            .map_err(|cause| D::Error::custom(format_args!("this is not an edit of a text: {cause}")))?;
        Ok(edit)
    }
}

/// By the positions that its author saw.
impl fmt::Debug for TextEdit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut list = f.debug_list();
        _ = self.walk(|step| match step {
            Step::Remove { span: (_, len), hint } => _ = list.entry(&format_args!("remove {len} at {hint}")),
            Step::Insert(place, text) => {
                _ = list.entry(&format_args!("insert {text:?} at {}", place.position))
            }
        });
        list.finish()
    }
}
