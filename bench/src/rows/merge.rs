//! Concurrent updates, which force a generic library to reorder.

use std::collections::VecDeque;
use std::hint::black_box;

use cods::prelude::*;
use serde_json::json;

use crate::Outcome;
use crate::maps::cods::{Borrowing, Cods, StdMap};
use crate::maps::yrs::Yrs;
use crate::maps::{Heals, Key, Replica, assert_equal, keys, puts};
use crate::measure::{contender, medians, rounded, seconds};

pub const WRITERS: usize = 3;
pub const IN_FLIGHT: usize = 50;
type Hinted = Cods<CausalConvergence>;

pub fn filled<R: Replica>(keys: &[Key]) -> Vec<R> {
    let (mut group, mut out) = (R::group(WRITERS), Vec::new());
    for chunk in keys.chunks(1000) {
        group[0].put(chunk.iter().map(|key| (key, 0)), &mut out);
        R::settle(&mut group, out.drain(..).map(|message| (0, message)).collect());
    }
    group
}

/// In each step every writer puts once, and what was sent `IN_FLIGHT` steps ago is delivered, each
/// message followed by a read. Gives nanoseconds for each put, over all replicas.
fn interleave<R: Replica>(group: &mut [R], keys: &[Key], steps: usize, seed: &mut u64) -> f64 {
    *seed += 1;
    let (mut puts, mut wire, mut out) = (puts(keys, *seed), VecDeque::<(usize, usize, _)>::new(), Vec::new());
    let elapsed = seconds(|| {
        for step in 0..steps + IN_FLIGHT {
            for (writer, replica) in group.iter_mut().enumerate().filter(|_| step < steps) {
                replica.put(puts.by_ref().take(1), &mut out);
                wire.extend(out.drain(..).map(|message| (step, writer, message)));
            }
            while let Some((_, from, (to, message))) =
                wire.pop_front_if(|(sent, ..)| *sent + IN_FLIGHT <= step)
            {
                group[to].receive(from, message, &mut out);
                black_box(group[to].get(&keys[step * 7919 % keys.len()]));
                wire.extend(out.drain(..).map(|message| (step, to, message)));
            }
        }
    });
    R::settle(group, wire.into_iter().map(|(_, from, message)| (from, message)).collect());
    assert_equal(group, keys);
    elapsed * 1e9 / (steps * WRITERS) as f64
}

fn interleaving<'a, R: Replica + 'a>(
    name: &str,
    keys: &'a [Key],
    steps: usize,
) -> crate::measure::Contender<'a> {
    let (mut group, mut seed) = (filled::<R>(keys), 0);
    contender(name, move || interleave(&mut group, keys, steps, &mut seed))
}

pub fn concurrent() -> Outcome {
    let [few, many] = [1000, 1_000_000].map(|count| {
        let keys = keys(count);
        medians(
            5,
            vec![interleaving::<Yrs>("yrs", &keys, 10_000), interleaving::<Hinted>("cods", &keys, 10_000)],
        )
    });
    Ok(
        json!({"ratio": few.ratio().min(many.ratio()), "peer": "yrs", "ns a put with 1,000 keys": few.json(), "ns a put with 1 million keys": many.json()}),
    )
}

fn heal_ms<R: Heals>(keys: &[Key], updates: usize) -> f64 {
    let (mut pair, mut lost) = (R::group(2), Vec::new());
    for (side, replica) in pair.iter_mut().enumerate() {
        for put in puts(keys, side as u64).take(updates) {
            replica.put(std::iter::once(put), &mut lost);
            lost.clear();
        }
    }
    let elapsed = seconds(|| {
        R::heal(&mut pair);
        pair.iter().for_each(|replica| _ = black_box(replica.get(&keys[0])));
    });
    assert_equal(&pair, keys);
    elapsed * 1e3
}

pub fn heal() -> Outcome {
    let keys = keys(1000);
    let mut found = medians(
        5,
        vec![
            contender("yrs", || heal_ms::<Yrs>(&keys, 100_000)),
            contender("cods", || heal_ms::<Hinted>(&keys, 100_000)),
            contender("a struct that takes &str", || {
                heal_ms::<Cods<CausalConvergence, Borrowing>>(&keys, 100_000)
            }),
            contender("ten times as many", || heal_ms::<Hinted>(&keys, 1_000_000)),
        ],
    );
    let growth = found.0.pop().map_or(0.0, |(_, longer)| longer) / found.0[1].1;
    let (name, borrowing) = found.0.pop().unwrap_or_default();
    let mut row = found.row("ms");
    row[name] = json!({"ratio": rounded(found.0[0].1 / borrowing), "ms": rounded(borrowing)});
    (row["ten times as many take"], row["also_met"]) = (rounded(growth).into(), (growth < 15.0).into());
    Ok(row)
}

pub fn without_hints() -> Outcome {
    let keys = keys(1000);
    let [short, long] =
        [100_000, 1_000_000].map(|puts| heal_ms::<Cods<CausalConvergence, StdMap>>(&keys, puts));
    Ok(json!({"heal ms": rounded(short), "heal ms for ten times as many": rounded(long)}))
}
