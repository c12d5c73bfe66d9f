//! Comparing encoded values whatever the order of their items, since that of a hash table differs
//! from one copy to the next.

use std::ops::Range;

use foldhash::HashSet;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::token::Token;

/// A pair in a map whose key is a text. The bytes do not tell a struct from any other map.
#[derive(Clone, Debug)]
pub(super) struct Field<'a> {
    pub name: &'a [u8],
    /// A hash of the names that lead to it. All items of a sequence have one path.
    pub path: u64,
    pub depth: usize,
    /// Where its name starts.
    pub start: usize,
    /// Where its value lies, and that value's digest.
    pub value: Range<usize>,
    pub digest: u64,
    /// A hash of all names in its map.
    pub siblings: u64,
    /// The digest of its map.
    pub map: u64,
    /// A hash of the texts that its map and the one around it begin with: an enum's tag, if any is.
    pub tag: u64,
}

/// What a digest leaves out, besides order.
#[derive(Default)]
pub(super) struct Blindness {
    pub paths: HashSet<u64>,
    /// The order of the bytes in a text, which may be a hash set's items joined.
    pub order_in_texts: bool,
}

/// Equal for values that differ only in order, or in what it is blind to.
pub(super) fn digest(bytes: &[u8], blindness: &Blindness) -> Option<u64> {
    Walk { whole: bytes.len(), rest: bytes, blindness, fields: None, tag: 0 }.value(0, 0)
}

pub(super) fn are_alike(one: &[u8], other: &[u8], blindness: &Blindness) -> bool {
    one == other || digest(one, blindness) == digest(other, blindness)
}

/// All fields, at any depth.
pub(super) fn fields<'a>(bytes: &'a [u8], blindness: &Blindness) -> Vec<Field<'a>> {
    let mut walk = Walk { whole: bytes.len(), rest: bytes, blindness, fields: Some(Vec::new()), tag: 0 };
    walk.value(0, 0);
    walk.fields.unwrap_or_default()
}

struct Walk<'a, 'b> {
    whole: usize,
    rest: &'a [u8],
    blindness: &'b Blindness,
    fields: Option<Vec<Field<'a>>>,
    /// The digest of the text that the map being walked begins with.
    tag: u64,
}

fn mix(hash: u64, seed: u64) -> u64 {
    xxh3_64_with_seed(&hash.to_le_bytes(), seed)
}

fn unordered(bytes: &[u8]) -> u64 {
    let spread = |byte: &u8| (u64::from(*byte) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
    bytes.iter().map(spread).fold(0, |sum, hash| sum.wrapping_add(hash.wrapping_mul(hash | 1)))
}

impl<'a> Walk<'a, '_> {
    fn position(&self) -> usize {
        self.whole - self.rest.len()
    }

    fn value(&mut self, path: u64, depth: usize) -> Option<u64> {
        let start = self.rest;
        let token = Token::take(&mut self.rest)?;
        let nested = |walk: &mut Self| match token {
            Token::Map(pairs) => walk.map(pairs, path, depth + 1),
            Token::Array(items) => {
                let add = |sum: u64, _| Some(sum.wrapping_add(walk.value(path, depth + 1)?));
                Some(mix((0..items).try_fold(0, add)?, 1))
            }
            _ => Some(mix(walk.value(path, depth + 1)?, 2)),
        };
        match token {
            Token::Some | Token::Array(_) | Token::Map(_) => {
                stacker::maybe_grow(64 << 10, 4 << 20, || nested(self))
            }
            Token::Packed(bytes) => Some(mix(unordered(bytes), 3)),
            Token::Text(bytes) if self.blindness.order_in_texts => Some(mix(unordered(bytes), 4)),
            _ => Some(xxh3_64(&start[..start.len() - self.rest.len()])),
        }
    }

    fn map(&mut self, pairs: usize, path: u64, depth: usize) -> Option<u64> {
        let (mut sum, mut siblings, mut own) = (0u64, 0u64, Vec::new());
        let outer_tag = std::mem::take(&mut self.tag);
        for pair in 0..pairs {
            let (name, start) = (self.next_text(), self.position());
            let key = self.value(mix(path, 5), depth)?;
            let path = name.map_or(path, |name| xxh3_64_with_seed(name, path));
            let (is_tag, value_start) = (pair == 0 && self.next_text().is_some(), self.position());
            let digest = self.value(path, depth)?;
            if is_tag {
                self.tag = digest;
            }
            if name.is_none() || !self.blindness.paths.contains(&path) {
                sum = sum.wrapping_add(mix(digest, key));
            }
            let (value, tag) = (value_start..self.position(), mix(self.tag, outer_tag));
            if let (Some(name), Some(fields)) = (name, &mut self.fields) {
                siblings = siblings.wrapping_add(key);
                own.push(fields.len());
                fields.push(Field { name, path, depth, start, value, digest, siblings: 0, map: 0, tag });
            }
        }
        self.tag = outer_tag;
        let map = mix(sum, 6);
        if let Some(fields) = &mut self.fields {
            own.into_iter().for_each(|index| (fields[index].siblings, fields[index].map) = (siblings, map));
        }
        Some(map)
    }

    fn next_text(&self) -> Option<&'a [u8]> {
        if let Token::Text(text) = Token::take(&mut &*self.rest)? { Some(text) } else { None }
    }
}
