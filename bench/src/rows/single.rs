//! One writer and one reader.

use std::hint::black_box;

use cods::prelude::*;
use serde_json::json;

use crate::maps::by_hand::ByHand;
use crate::maps::cods::{Borrowing, Cods};
use crate::maps::yrs::Yrs;
use crate::maps::{Key, Replica, assert_equal, keys, puts};
use crate::measure::{Medians, contender, each_criterion, medians, rounded, seconds};
use crate::{Outcome, heap};

const PUTS: usize = 200_000;
const ROUNDS: usize = 7;
/// Messages that are made before they are delivered. It keeps the clock's own cost out.
const BURST: usize = 64;

/// For each put. What the reader sends back counts too.
#[derive(Default)]
struct Cost {
    write_ns: f64,
    apply_ns: f64,
    bytes: f64,
}

/// What a message costs on a stream, with the length in front of it.
fn framed(message: &[u8]) -> f64 {
    (message.len() + message.len().max(1).ilog2() as usize / 7 + 1) as f64
}

fn stream<R: Replica>(keys: &[Key], count: usize, batch: usize) -> (Cost, Vec<R>) {
    let (mut group, mut puts, mut cost) = (R::group(2), puts(keys, 0), Cost::default());
    let [writer, reader] = &mut group[..] else { unreachable!() };
    let (mut forth, mut back) = (Vec::new(), Vec::<(usize, Vec<u8>)>::new());
    for _ in 0..count / BURST {
        cost.write_ns += seconds(|| {
            back.drain(..).for_each(|(_, message)| writer.receive(1, message, &mut forth));
            (0..BURST / batch).for_each(|_| writer.put(puts.by_ref().take(batch), &mut forth));
        });
        cost.bytes += forth.iter().map(|(_, message)| framed(message)).sum::<f64>();
        cost.apply_ns +=
            seconds(|| forth.drain(..).for_each(|(_, message)| reader.receive(0, message, &mut back)));
        cost.bytes += back.iter().map(|(_, message)| framed(message)).sum::<f64>();
    }
    assert_equal(&group, keys);
    let (last_key, last_value) = crate::maps::puts(keys, 0).nth(count / BURST * BURST - 1).unwrap();
    assert_eq!(group[1].get(last_key), Some(last_value));
    let count = (count / BURST * BURST) as f64;
    (
        Cost {
            write_ns: cost.write_ns * 1e9 / count,
            apply_ns: cost.apply_ns * 1e9 / count,
            bytes: cost.bytes / count,
        },
        group,
    )
}

fn read_ns<R: Replica>(keys: &[Key], count: usize) -> f64 {
    let (group, reads) = (
        stream::<R>(keys, count, 1).1,
        puts(keys, 1).take(5 * count).map(|(key, _)| key).collect::<Vec<_>>(),
    );
    seconds(|| reads.iter().for_each(|key| _ = black_box(group[1].get(key)))) * 1e9 / reads.len() as f64
}

/// The larger of the two replicas, taken in mid-stream.
fn heap_bytes<R: Replica>(keys: &[Key], count: usize) -> f64 {
    stream::<R>(keys, count, 1).1.into_iter().map(heap::held_by).fold(0.0, f64::max)
}

/// Medians of an expression in the type `R`: for yrs, and then for each criterion.
macro_rules! against_yrs {
    ($rounds:expr, $R:ident $(on $table:ty)? => $expression:expr) => {{
        let mut contenders = vec![contender("yrs", || { type $R = Yrs; $expression })];
        contenders.extend(each_criterion!(C => contender(C::name(), || { type $R = Cods<C $(, $table)?>; $expression })));
        medians($rounds, contenders)
    }};
}

pub fn write() -> Outcome {
    let keys = keys(1000);
    let mut row = against_yrs!(ROUNDS, R => stream::<R>(&keys, PUTS, 1).0.write_ns).row("ns");
    row["a struct that takes &str"] =
        against_yrs!(ROUNDS, R on Borrowing => stream::<R>(&keys, PUTS, 1).0.write_ns).row("ns");
    Ok(row)
}

pub fn apply() -> Outcome {
    let keys = keys(1000);
    Ok(against_yrs!(ROUNDS, R => stream::<R>(&keys, PUTS, 1).0.apply_ns).row("ns"))
}

pub fn read() -> Outcome {
    let keys = keys(1000);
    Ok(against_yrs!(ROUNDS, R => read_ns::<R>(&keys, PUTS / 2)).row("ns"))
}

pub fn bytes() -> Outcome {
    let keys = keys(1000);
    let [one, many] = [1, 64].map(|batch| against_yrs!(3, R => stream::<R>(&keys, PUTS, batch).0.bytes));
    Ok(
        json!({"ratio": one.ratio().min(many.ratio()), "peer": "yrs", "bytes in batches of 1": one.json(), "bytes in batches of 64": many.json()}),
    )
}

pub fn memory() -> Outcome {
    let keys = keys(1000);
    let early = against_yrs!(3, R => heap_bytes::<R>(&keys, PUTS));
    let late = medians(
        1,
        each_criterion!(C => contender(C::name(), || heap_bytes::<Cods<C>>(&keys, 10 * PUTS))).into(),
    );
    let growth =
        late.0.iter().zip(&early.0[1..]).map(|((_, late), (_, early))| late / early).fold(0.0, f64::max);
    let mut row = early.row("bytes after 200,000 puts");
    (row["bytes after 2 million"], row["growth"], row["also_met"]) =
        (late.json(), rounded(growth).into(), (growth < 1.5).into());
    Ok(row)
}

pub fn peers() -> Outcome {
    type Measure = fn(&[Key], usize, usize) -> f64;
    fn measure<R: Replica>(keys: &[Key], count: usize, what: usize) -> f64 {
        match what {
            0 => stream::<R>(keys, count, 1).0.write_ns,
            1 => stream::<R>(keys, count, 1).0.apply_ns,
            _ => read_ns::<R>(keys, count),
        }
    }
    let libraries: &[(&str, Measure, usize)] = &[
        ("by hand", measure::<ByHand>, PUTS),
        ("cods", measure::<Cods<CausalConvergence>>, PUTS),
        ("yrs", measure::<Yrs>, PUTS),
        #[cfg(feature = "slow-peers")]
        ("loro", measure::<crate::maps::slow::Loro>, PUTS / 10),
        #[cfg(feature = "slow-peers")]
        ("automerge", measure::<crate::maps::slow::Automerge>, PUTS / 100),
    ];
    let keys = &keys(1000);
    let all = |what| -> Medians {
        medians(
            3,
            libraries
                .iter()
                .map(|(name, measure, count)| contender(*name, move || measure(keys, *count, what)))
                .collect(),
        )
    };
    Ok(json!({"write ns": all(0).json(), "apply ns": all(1).json(), "read ns": all(2).json()}))
}
