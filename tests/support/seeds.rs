//! How much the seeded tests try.

#![allow(dead_code, reason = "each test program uses a part")]

use std::ops::Range;

/// A quarter of so many, or all if `CODS_THOROUGH` is set.
pub fn share_of(count: u64) -> u64 {
    if std::env::var_os("CODS_THOROUGH").is_some() { count } else { count.div_ceil(4) }
}

/// What `CODS_SEEDS=FIRST..END` asks for.
pub fn chosen() -> Option<Range<u64>> {
    let range = std::env::var("CODS_SEEDS").ok()?;
    let (first, end) = range.split_once("..").expect("CODS_SEEDS is FIRST..END");
    Some(first.parse().unwrap()..end.parse().unwrap())
}

/// The chosen seeds, or a share of so many.
pub fn seeds(count: u64) -> Range<u64> {
    chosen().unwrap_or(0..share_of(count))
}
