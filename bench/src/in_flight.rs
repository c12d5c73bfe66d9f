//! Acknowledged puts, with many in flight or with one.

use std::fmt::Debug;
use std::time::Instant;

use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::maps::{Key, puts};
use crate::measure::{Medians, quantile, rounded, seconds};

const IN_FLIGHT: usize = 256;

/// The seconds that so many take.
pub fn pipelined<'a, T, E: Debug, F: Future<Output = Result<T, E>>>(
    runtime: &Runtime,
    (keys, count): (&'a [Key], usize),
    mut put: impl FnMut(&'a String, i64) -> F,
) -> f64 {
    let calls = stream::iter(puts(keys, 0).take(count)).map(|(key, value)| put(&key.string, value));
    seconds(|| runtime.block_on(calls.buffered(IN_FLIGHT).for_each(async |result| _ = result.unwrap())))
}

/// The median and the 99th percentile of so many, one at a time, in microseconds.
pub fn latency<'a, T, E: Debug, F: Future<Output = Result<T, E>>>(
    runtime: &Runtime,
    (keys, count): (&'a [Key], usize),
    mut put: impl FnMut(&'a String, i64) -> F,
) -> Value {
    let mut micros = Vec::new();
    runtime.block_on(async {
        for (key, value) in puts(keys, 0).take(count) {
            let start = Instant::now();
            put(&key.string, value).await.unwrap();
            micros.push(start.elapsed().as_secs_f64() * 1e6);
        }
    });
    json!([0.5, 0.99].map(|share| rounded(quantile(&mut micros, share))))
}

/// What the last of so many puts writes.
pub fn last(keys: &[Key], count: usize) -> (&String, i64) {
    puts(keys, 0).nth(count - 1).map(|(key, value)| (&key.string, value)).expect("the puts never end")
}

pub fn rates(found: &Medians, count: usize) -> Value {
    found.0.iter().map(|(name, seconds)| (name.clone(), rounded(count as f64 / seconds))).collect()
}
