//! Walking MessagePack without decoding it, and without recursion.

use foldhash::{HashSet, HashSetExt};
use rmp::Marker;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

/// The size of one encoded value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub bytes: usize,
    pub depth: usize,
}

enum Token {
    Leaf,
    Text,
    Array(u64),
    Map(u64),
}

/// Reads one token, with its contents if it is no container. Returns it and its length.
#[inline(always)]
fn token(bytes: &[u8]) -> Option<(Token, usize)> {
    let count =
        |width: usize| Some(bytes.get(1..=width)?.iter().fold(0, |n, byte| n << 8 | u64::from(*byte)));
    let sized =
        |width: usize, extra: usize| usize::try_from(count(width)?).ok()?.checked_add(1 + width + extra);
    let (token, length) = match Marker::from_u8(*bytes.first()?) {
        Marker::FixPos(_) | Marker::FixNeg(_) | Marker::Null | Marker::True | Marker::False => {
            (Token::Leaf, 1)
        }
        Marker::U8 | Marker::I8 => (Token::Leaf, 2),
        Marker::U16 | Marker::I16 | Marker::FixExt1 => (Token::Leaf, 3),
        Marker::FixExt2 => (Token::Leaf, 4),
        Marker::U32 | Marker::I32 | Marker::F32 => (Token::Leaf, 5),
        Marker::FixExt4 => (Token::Leaf, 6),
        Marker::U64 | Marker::I64 | Marker::F64 => (Token::Leaf, 9),
        Marker::FixExt8 => (Token::Leaf, 10),
        Marker::FixExt16 => (Token::Leaf, 18),
        Marker::FixStr(n) => (Token::Text, 1 + usize::from(n)),
        Marker::Str8 => (Token::Text, sized(1, 0)?),
        Marker::Str16 => (Token::Text, sized(2, 0)?),
        Marker::Str32 => (Token::Text, sized(4, 0)?),
        Marker::Bin8 => (Token::Leaf, sized(1, 0)?),
        Marker::Bin16 => (Token::Leaf, sized(2, 0)?),
        Marker::Bin32 => (Token::Leaf, sized(4, 0)?),
        Marker::Ext8 => (Token::Leaf, sized(1, 1)?),
        Marker::Ext16 => (Token::Leaf, sized(2, 1)?),
        Marker::Ext32 => (Token::Leaf, sized(4, 1)?),
        Marker::FixArray(n) => (Token::Array(n.into()), 1),
        Marker::Array16 => (Token::Array(count(2)?), 3),
        Marker::Array32 => (Token::Array(count(4)?), 5),
        Marker::FixMap(n) => (Token::Map(n.into()), 1),
        Marker::Map16 => (Token::Map(count(2)?), 3),
        Marker::Map32 => (Token::Map(count(4)?), 5),
        Marker::Reserved => return None,
    };
    (length <= bytes.len()).then_some((token, length))
}

/// Walks the first value, and shows `on_key` each text that is a map's key.
fn walk(bytes: &[u8], mut on_key: impl FnMut(&[u8])) -> Option<Extent> {
    // For each open container: the items left, and whether it is a map.
    let mut open = SmallVec::<[(u64, bool); 8]>::new();
    let mut extent = Extent { bytes: 0, depth: 0 };
    loop {
        let rest = &bytes[extent.bytes..];
        let (token, length) = token(rest)?;
        extent.bytes += length;
        let is_key = open.last_mut().is_some_and(|(left, is_map)| {
            *left -= 1;
            *is_map && *left % 2 == 1
        });
        match token {
            Token::Text if is_key => on_key(&rest[..length]),
            Token::Text | Token::Leaf => {}
            Token::Array(items) => open.push((items, false)),
            Token::Map(pairs) => open.push((pairs * 2, true)),
        }
        extent.depth = extent.depth.max(open.len());
        while open.last().is_some_and(|(left, _)| *left == 0) {
            open.pop();
        }
        if open.is_empty() {
            return Some(extent);
        }
    }
}

/// Measures the first value, or gives `None` if it is cut short or malformed.
#[inline]
pub(crate) fn measure(bytes: &[u8]) -> Option<Extent> {
    match token(bytes)? {
        (Token::Leaf | Token::Text, bytes) => Some(Extent { bytes, depth: 0 }),
        _ => walk(bytes, |_| {}),
    }
}

/// The bytes of the value at `index` in a run of values.
#[inline]
pub(crate) fn nth(mut bytes: &[u8], index: usize) -> Option<&[u8]> {
    for _ in 0..index {
        bytes = &bytes[measure(bytes)?.bytes..];
    }
    Some(&bytes[..measure(bytes)?.bytes])
}

/// The deepest nesting in a run of values.
#[inline]
pub(crate) fn depth(mut bytes: &[u8]) -> Option<usize> {
    let mut depth = 0;
    while !bytes.is_empty() {
        let extent = measure(bytes)?;
        depth = depth.max(extent.depth);
        bytes = &bytes[extent.bytes..];
    }
    Some(depth)
}

/// A field that `original` has somewhere and `copy` has nowhere.
pub(crate) fn dropped_field(original: &[u8], copy: &[u8]) -> Option<String> {
    let mut kept = HashSet::new();
    walk(copy, |key| _ = kept.insert(xxh3_64(key)));
    let mut dropped = None;
    walk(original, |key| {
        if dropped.is_none() && !kept.contains(&xxh3_64(key)) {
            dropped = Some(rmp_serde::from_slice(key).unwrap_or_default());
        }
    });
    dropped
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn packed(value: serde_json::Value) -> Vec<u8> {
        rmp_serde::to_vec(&value).unwrap()
    }

    #[test]
    fn every_proper_prefix_is_refused() {
        let bytes = packed(json!({"a": [1, -300, 2.5, "x".repeat(40)], "b": {}}));
        assert_eq!(measure(&bytes), Some(Extent { bytes: bytes.len(), depth: 2 }));
        assert!((0..bytes.len()).all(|cut| measure(&bytes[..cut]).is_none()));
    }

    #[test]
    fn deep_nesting_is_measured_without_recursion() {
        let mut bytes = vec![0x91; 1_000_000];
        bytes.push(0);
        assert_eq!(depth(&bytes), Some(1_000_000));
    }

    #[test]
    fn a_dropped_field_is_named_even_if_it_remains_as_a_value() {
        let old = packed(json!([{"a": "b"}]));
        let new = packed(json!([{"a": "b", "b": 1}]));
        assert_eq!(dropped_field(&new, &old).as_deref(), Some("b"));
        assert_eq!(dropped_field(&old, &new), None);
    }
}
