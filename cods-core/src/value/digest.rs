//! The digest of a value of any size, which is the same whatever the order in its hash tables.

use xxhash_rust::xxh3::{Xxh3, xxh3_64, xxh3_64_with_seed};

use super::fault::{CodecError, Fault};
use super::layout::Layout;
use super::overflow::{Fill, ItemHashes, ItemRun, Overflow};
use super::token::Head;
use super::write::{Source, Style, write_with};
use super::{scan, unordered_digest};

/// A container or a token of this size is replaced by a hash. Members must agree on it.
const CONDENSED_BYTES: usize = 128 << 10;

/// What has been replaced by hashes.
#[derive(Debug, Default)]
struct Condensed {
    /// The hashes that see the order of items. Those that take the containers' places are blind to it.
    order: u64,
    bytes: usize,
}

impl Overflow for Condensed {
    fn clear(&mut self) {
        *self = Self::default();
    }

    fn token(&mut self, out: &mut Vec<u8>, _: Head, _: Vec<u8>, fill: Fill<'_>) -> Result<(), CodecError> {
        let (mut hasher, mut part) = (Xxh3::new(), Vec::new());
        fill(&mut part);
        while !part.is_empty() {
            hasher.update(&part);
            self.bytes += part.len();
            part.clear();
            fill(&mut part);
        }
        out.extend_from_slice(Head::unsigned(hasher.digest()).bytes());
        Ok(())
    }

    fn run(&mut self, out: &mut Vec<u8>, run: ItemRun, hashes: &mut ItemHashes) -> Result<(), CodecError> {
        let (mut rest, ItemHashes(blind, exact)) = (&out[run.start..], hashes);
        while let item = rest
            && (0..=usize::from(run.is_map)).all(|_| scan::take(&mut rest).is_some())
        {
            let item = &item[..item.len() - rest.len()];
            let mix = |hash, value| xxh3_64_with_seed(&unordered_digest(value).to_le_bytes(), hash);
            *blind = blind.wrapping_add(scan::values(item).fold(0, mix));
            *exact = if run.is_ordered {
                xxh3_64_with_seed(item, *exact)
            } else {
                exact.wrapping_add(xxh3_64(item))
            };
        }
        self.bytes += out.len() - run.start;
        out.truncate(run.start);
        Ok(())
    }

    fn close(&mut self, ItemHashes(blind, exact): ItemHashes) -> Option<Head> {
        self.order = self.order.wrapping_add(exact);
        Some(Head::unsigned(blind))
    }
}

/// Gives a value's digest, whose upper half is blind to the order of items, and its size. It adds the
/// value's fields to the layout.
pub(crate) fn digest(value: Source<'_>, layout: &mut Layout) -> Result<(u64, usize), Fault> {
    let mut condensed = Condensed::default();

    let bytes =
        write_with(value, Style::Digest, Some(layout), Some((CONDENSED_BYTES, &mut condensed)))?.bytes;
    let exact = xxh3_64_with_seed(&bytes, condensed.order);
    Ok((unordered_digest(&bytes) << 32 | exact >> 32, bytes.len() + condensed.bytes))
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use serde::Serialize;

    use super::*;

    fn of(value: &impl Serialize) -> u64 {
        digest(&|writer| value.serialize(writer), &mut Layout::default()).unwrap().0
    }

    #[test]
    fn a_large_value_has_one_digest_and_any_change_shows() {
        let table = |odd: u32| {
            (0..50_000).map(|key| (key, vec![key, u32::from(key == odd)])).collect::<HashMap<_, _>>()
        };
        assert_eq!(of(&table(7)), of(&table(7)));
        assert_ne!(of(&table(7)) >> 32, of(&table(8)) >> 32);

        let (list, reversed) = (Vec::from_iter(0..99_000u32), Vec::from_iter((0..99_000u32).rev()));
        assert!(of(&list) != of(&reversed) && of(&list) >> 32 == of(&reversed) >> 32);
        assert_ne!(of(&"a".repeat(300_000)), of(&("a".repeat(299_999) + "b")));
    }
}
