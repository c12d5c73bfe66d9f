//! More threads, and more members.

use std::time::Duration;

use cods::objects::Map;
use cods::prelude::*;
use serde_json::json;

use crate::Outcome;
use crate::maps::{keys, puts};
use crate::measure::{contender, medians, rounded, seconds};

pub fn threads() -> Outcome {
    const CALLS: usize = 1_000_000;
    let (runtime, keys) = (tokio::runtime::Runtime::new()?, keys(1000));
    let nodes = runtime.block_on(super::group(1, None))?;
    let map = nodes[0].space::<CausalConvergence>().connect::<Map<String, i64>>("map");
    let rate = |threads: usize, writes: bool| {
        let work = |seed| {
            for (key, value) in puts(&keys, seed).take(CALLS / threads) {
                if writes {
                    map.put(key.string.clone(), value).now().unwrap()
                } else {
                    assert!(map.get(&key.string).now().unwrap().is_some())
                }
            }
        };
        CALLS as f64
            / seconds(|| {
                std::thread::scope(|scope| {
                    (0..threads).for_each(|seed| _ = scope.spawn(move || work(seed as u64)))
                })
            })
    };
    let [puts, gets] = [true, false].map(|writes| {
        medians(
            5,
            vec![contender("1 thread", || rate(1, writes)), contender("2 threads", || rate(2, writes))],
        )
        .json()
    });
    Ok(json!({"puts a second": puts, "gets a second": gets}))
}

/// Every member writes in turn, 1,000 puts for each second of virtual time.
pub fn members() -> Outcome {
    const PUTS: usize = 3000;
    let keys = keys(1000);
    let of = |size: usize| {
        let sim = Sim::builder().nodes(size).without_disks().build();
        let maps: Vec<_> = (0..size)
            .map(|node| sim.node(node).space::<CausalConvergence>().connect::<Map<String, i64>>("map"))
            .collect();
        let elapsed = seconds(|| {
            for ((key, value), map) in puts(&keys, 0).take(PUTS).zip(maps.iter().cycle()) {
                map.put(key.string.clone(), value).now().unwrap();
                sim.run_for(Duration::from_millis(1));
            }
            sim.run_for(Duration::from_millis(100));
        });
        assert!(maps.iter().all(|map| map.read().now() == maps[0].read().now()));
        let (bytes, receipts) = (sim.traffic().bytes as f64, (PUTS * (size - 1)) as f64);
        (
            format!("{size} members, for each put and receiver"),
            json!({"µs": rounded(elapsed * 1e6 / receipts), "bytes": rounded(bytes / receipts)}),
        )
    };
    Ok([3, 10, 100].into_iter().map(of).collect())
}
