//! Writing a large value in *pieces*, and checking that it comes back, without ever holding all its bytes.
//!
//! A run of items, or a long text, leaves the writer as pieces, and a *hole* takes its place. What is left
//! at the end is the *outline*. Filling the holes gives the very bytes that a plain write would.

use std::collections::BTreeMap;

use super::compare::{Blindness, are_alike};
use super::fault::{CodecError, Fault};
use super::fidelity::Rewrite;
use super::overflow::{Fill, ItemHashes, ItemRun, Overflow};
use super::token::{Head, Token};
use super::write::{Source, Style, Written, write_with};

/// Where the pieces of one value go. They are numbered from zero.
pub(crate) trait PieceStore {
    fn put(&mut self, piece: &[u8]) -> Result<(), CodecError>;

    fn get(&mut self, _index: usize) -> Option<Vec<u8>> {
        None
    }

    /// The value is going to be written again.
    fn clear(&mut self);
}

/// Stands for `items` items of the container whose head it follows, which are in one piece. With no items
/// it stands for the plain bytes of its pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Hole {
    first: usize,
    pieces: usize,
    items: usize,
}

impl Hole {
    /// Extension 4, with 16 bytes.
    const MARK: [u8; 2] = [0xd8, 4];

    fn put(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&Self::MARK);
        out.extend_from_slice(&(self.first as u64).to_be_bytes());
        out.extend([self.pieces, self.items].into_iter().flat_map(|count| (count as u32).to_be_bytes()));
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let (first, rest) = bytes.strip_prefix(&Self::MARK)?.split_first_chunk()?;
        let (pieces, rest) = rest.split_first_chunk()?;
        let (items, rest) = rest.split_first_chunk()?;
        let [pieces, items] = [pieces, items].map(|count| u32::from_be_bytes(*count) as usize);
        *bytes = rest;
        Some(Self { first: u64::from_be_bytes(*first).try_into().unwrap_or(usize::MAX), pieces, items })
    }

    /// Takes off the tokens up to the next hole, and that.
    fn next<'a>(bytes: &mut &'a [u8]) -> Option<(&'a [u8], Option<Self>)> {
        let whole = *bytes;
        loop {
            let before = &whole[..whole.len() - bytes.len()];
            match Self::take(bytes) {
                None if !bytes.is_empty() => _ = Token::take(bytes)?,
                hole => return Some((before, hole)),
            }
        }
    }
}

/// The pieces of a value that is being written.
struct Spill<'a> {
    store: &'a mut dyn PieceStore,
    /// By piece, its share of [`Written::types`].
    types: Vec<u64>,
    /// By its first piece, a short token to check in the place of a long one.
    samples: BTreeMap<usize, Vec<u8>>,
}

impl Spill<'_> {
    fn put(&mut self, piece: &[u8], types: u64) -> Result<(), CodecError> {
        self.types.push(types);
        self.store.put(piece)
    }
}

impl Overflow for Spill<'_> {
    fn clear(&mut self) {
        self.store.clear();
        self.types.clear();
        self.samples.clear();
    }

    fn token(
        &mut self,
        out: &mut Vec<u8>,
        head: Head,
        sample: Vec<u8>,
        fill: Fill<'_>,
    ) -> Result<(), CodecError> {
        let (first, mut piece) = (self.types.len(), head.bytes().to_vec());
        self.samples.insert(first, sample);
        fill(&mut piece);
        while !piece.is_empty() {
            self.put(&piece, 0)?;
            piece.clear();
            fill(&mut piece);
        }
        Hole { first, pieces: self.types.len() - first, items: 0 }.put(out);
        Ok(())
    }

    fn run(&mut self, out: &mut Vec<u8>, run: ItemRun, _: &mut ItemHashes) -> Result<(), CodecError> {
        let hole = Hole { first: self.types.len(), pieces: 1, items: run.items };
        self.put(&out[run.start..], run.types)?;
        out.truncate(run.start);
        hole.put(out);
        Ok(())
    }
}

/// A value without its pieces.
pub(crate) struct Outline {
    written: Written,
    types: Vec<u64>,
    samples: BTreeMap<usize, Vec<u8>>,
}

impl Outline {
    /// Writes a value in pieces of about this size.
    pub fn of(value: Source<'_>, piece_bytes: usize, store: &mut dyn PieceStore) -> Result<Self, Fault> {
        let mut spill = Spill { store, types: Vec::new(), samples: BTreeMap::new() };
        let written = write_with(value, Style::Usual, None, Some((piece_bytes, &mut spill)))?;
        Ok(Self { written, types: spill.types, samples: spill.samples })
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.written.bytes
    }

    /// Whether each run of items comes back as it is, in a value that has no others but those around it.
    /// A no proves nothing, since a type may need all its items.
    pub fn comes_back(&self, store: &mut dyn PieceStore, rewrite: Rewrite<'_>) -> bool {
        self.check(store, rewrite).is_some()
    }

    fn check(&self, store: &mut dyn PieceStore, rewrite: Rewrite<'_>) -> Option<()> {
        let confirm = |bytes: &[u8], types| {
            let copy = rewrite(bytes, Style::Usual).ok()?;
            (copy.types == types && are_alike(bytes, &copy.bytes, &Blindness::default())).then_some(())
        };
        if self.types.is_empty() {
            return confirm(&self.written.bytes, self.written.types);
        }
        // The runs that lead to the one being checked: each with its piece, and how far it has been searched.
        let mut path = vec![(usize::MAX, self.written.bytes.clone(), 0)];
        confirm(&self.prune(&self.written.bytes, None)?, self.written.types)?;
        while let Some((_, bytes, searched)) = path.last_mut() {
            let rest = &mut &bytes[*searched..];
            let hole = Hole::next(rest)?.1;
            *searched = bytes.len() - rest.len();
            match hole {
                None => _ = path.pop(),
                Some(Hole { items: 0, .. }) => {}
                Some(Hole { first, .. }) => {
                    path.push((first, store.get(first)?, 0));
                    let (mut inner, mut types) = (None, self.written.types);
                    for (piece, bytes, _) in path.iter().rev() {
                        inner = Some((*piece, self.prune(bytes, inner)?));
                        types = types.wrapping_add(self.types.get(*piece).copied().unwrap_or(0));
                    }
                    confirm(&inner?.1, types)?;
                }
            }
        }
        Some(())
    }

    /// The bytes with samples for long tokens, and without the runs of items but the one that is `kept`.
    fn prune(&self, mut bytes: &[u8], kept: Option<(usize, Vec<u8>)>) -> Option<Vec<u8>> {
        let mut out = Vec::with_capacity(bytes.len() + kept.as_ref().map_or(0, |(_, run)| run.len()));
        while let whole @ [_, ..] = bytes {
            if let Some(hole) = Hole::take(&mut bytes) {
                out.extend_from_slice(self.samples.get(&hole.first)?);
                continue;
            }
            let token = Token::take(&mut bytes)?;
            match token {
                Token::Array(mut items) | Token::Map(mut items) if bytes.starts_with(&Hole::MARK) => {
                    let mut run = &[][..];
                    while let Some(hole) = Hole::take(&mut &*bytes).filter(|hole| hole.items > 0) {
                        Hole::take(&mut bytes);
                        match &kept {
                            Some((piece, bytes)) if *piece == hole.first => run = bytes,
                            _ => items = items.checked_sub(hole.items)?,
                        }
                    }
                    out.extend_from_slice(Head::container(matches!(token, Token::Map(_)), items)?.bytes());
                    out.extend_from_slice(run);
                }
                _ => out.extend_from_slice(&whole[..whole.len() - bytes.len()]),
            }
        }
        Some(out)
    }
}

/// The outline of bytes that have been cut into so many pieces.
pub(crate) fn outline_of_cut(pieces: usize) -> Vec<u8> {
    let mut outline = Vec::new();
    Hole { first: 0, pieces, items: 0 }.put(&mut outline);
    outline
}

/// Fills the holes. `None` unless each piece fills exactly one.
pub(crate) fn assemble(outline: &[u8], pieces: &[&[u8]]) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(outline.len() + pieces.iter().map(|piece| piece.len()).sum::<usize>());
    let (mut unused, mut open) = (Vec::from_iter(pieces.iter().copied().map(Some)), vec![outline]);
    while let Some(rest) = open.last_mut() {
        let (before, hole) = Hole::next(rest)?;
        out.extend_from_slice(before);
        match hole {
            None => _ = open.pop(),
            Some(Hole { first, pieces, items: 0 }) => {
                for piece in unused.get_mut(first..)?.get_mut(..pieces)? {
                    out.extend_from_slice(piece.take()?);
                }
            }
            Some(Hole { first, .. }) => open.push(unused.get_mut(first)?.take()?),
        }
    }
    unused.iter().all(Option::is_none).then_some(out)
}

/// About how many bytes a value has. `None` if it cannot be written, or once that is clearly over the limit.
pub(crate) fn size(value: Source<'_>, limit: usize) -> Option<usize> {
    struct Count(usize, usize);
    impl PieceStore for Count {
        fn put(&mut self, piece: &[u8]) -> Result<(), CodecError> {
            self.0 += piece.len();
            if self.0 <= self.1 { Ok(()) } else { Err(CodecError::new("it is large")) }
        }

        fn clear(&mut self) {
            self.0 = 0;
        }
    }
    let mut count = Count(0, limit);
    let outline = Outline::of(value, 32 << 10, &mut count).ok()?;
    Some(count.0 + outline.written.bytes.len()).filter(|size| *size <= limit)
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use serde::de::DeserializeOwned;
    use serde::{Deserialize, Serialize};

    use super::*;
    use crate::value::{encode, rewrite};

    impl PieceStore for Vec<Vec<u8>> {
        fn put(&mut self, piece: &[u8]) -> Result<(), CodecError> {
            self.push(piece.into());
            Ok(())
        }

        fn get(&mut self, index: usize) -> Option<Vec<u8>> {
            self[..].get(index).cloned()
        }

        fn clear(&mut self) {
            self.truncate(0);
        }
    }

    /// Whether it is found to come back, in pieces of each size. They must give its usual bytes.
    fn verdicts<T: Serialize + DeserializeOwned>(value: &T) -> [bool; 3] {
        [8, 100, 1000].map(|piece_bytes| {
            let mut pieces = Vec::new();
            let outline = Outline::of(&|writer| value.serialize(writer), piece_bytes, &mut pieces).unwrap();
            let comes_back = outline.comes_back(&mut pieces, &rewrite::<T>);
            assert!(pieces.len() > 1 && pieces.iter().all(|piece| piece_bytes < 1000 || piece.len() < 3000));
            let pieces: Vec<_> = pieces.iter().map(Vec::as_slice).collect();
            assert_eq!(assemble(&outline.into_bytes(), &pieces), encode(value).ok());
            comes_back
        })
    }

    #[derive(Serialize, Deserialize)]
    struct Shelf {
        rows: HashMap<u32, Vec<Option<Option<String>>>>,
        text: String,
        blob: Option<Vec<u8>>,
        last: u8,
    }

    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Number {
        Small(u8),
        Large(u16),
    }

    #[test]
    fn pieces_give_the_usual_bytes_and_show_that_a_value_comes_back() {
        let row = |key| (0..key * 9).map(|item| (item % 3 > 0).then(|| (item % 2 > 0).then(|| "é".into())));
        let rows = (0..60).map(|key| (key, row(key).collect())).collect();
        let shelf = Shelf { rows, text: "aé€".repeat(900), blob: Some(vec![0xd8; 5000]), last: 7 };
        assert_eq!(verdicts(&shelf), [true; 3]);
    }

    #[test]
    fn one_item_that_comes_back_as_another_is_found_in_any_piece() {
        for odd in [0, 1234, 2999] {
            let number = |index| if index == odd { Number::Large(1) } else { Number::Small(1) };
            let numbers = vec![Vec::new(), (0..3000).map(number).collect()];
            assert_eq!(verdicts(&numbers), [false; 3], "{odd}");
        }
    }

    #[test]
    fn a_piece_fills_one_hole() {
        let mut circle = Vec::new();
        Hole { first: 0, pieces: 1, items: 1 }.put(&mut circle);
        assert_eq!(assemble(&circle, &[&circle]), None);
        assert_eq!(assemble(&circle, &[&[1], &[2]]), None);
        assert_eq!(assemble(&outline_of_cut(2), &[&[1], &[2]]), Some(vec![1, 2]));
    }
}
