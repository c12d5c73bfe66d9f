//! A million small objects: looked up, in memory, and on disk.

use std::time::{Duration, Instant};

use cods::objects::Counter;
use cods::prelude::*;
use serde_json::json;

use crate::measure::rounded;
use crate::{Outcome, heap};

const OBJECTS: usize = 1_000_000;

fn name(index: usize) -> String {
    format!("user-{index}")
}

/// The heap that is kept after doing this with each.
fn kept(call: impl Fn(cods::objects::SharedCounter<CausalConvergence>)) -> f64 {
    let sim = Sim::builder().without_disks().build();
    let space = sim.node(0).space::<CausalConvergence>();
    heap::growth(|| {
        for index in 0..OBJECTS {
            call(space.connect::<Counter>(&name(index)));
            sim.run_for(Duration::from_micros(if index % 100 == 0 { 1000 } else { 0 }));
        }
        sim.run_for(Duration::from_secs(5));
    })
}

/// Microseconds to list the 11 names with one prefix, the first time and again.
fn listing() -> [f64; 2] {
    let sim = Sim::builder().without_disks().build();
    let space = sim.node(0).space::<Causal>();
    (0..OBJECTS).for_each(|index| space.connect::<Counter>(&name(index)).add(1).now().unwrap());
    [(); 2].map(|()| {
        let started = Instant::now();
        assert_eq!(space.view(|view| view.names::<Counter>("user-54321").count()).now(), Ok(11));
        rounded(started.elapsed().as_secs_f64() * 1e6)
    })
}

async fn on_disk() -> Outcome {
    let (directory, mut random) = (tempfile::tempdir()?, fastrand::Rng::with_seed(0));
    let start = async || super::group(1, Some(directory.path())).await;
    let (mut largest, mut longest, mut data) = (0, Duration::ZERO, 0);
    for round in 0..2 {
        let node = start().await?.remove(0);
        let space = node.space::<CausalConvergence>();
        for step in 0..OBJECTS * (1 + round) {
            let started = Instant::now();
            space
                .connect::<Counter>(&name(if round == 0 { step } else { random.usize(..OBJECTS) }))
                .add(1)
                .await?;
            longest = longest.max(started.elapsed());
            if step % 2000 == 0 {
                node.flush().await?;
                largest = super::bytes_in(directory.path()).unwrap_or(0).max(largest * round as u64);
            }
        }
        node.shutdown().await?;
        data = if round == 0 { super::bytes_in(directory.path())? } else { data };
    }
    let (started, since) = (Instant::now(), std::time::SystemTime::now());
    let node = start().await?.remove(0);
    let restart = started.elapsed();
    (0..100).try_for_each(|index| {
        node.space::<CausalConvergence>().connect::<Counter>(&name(index)).add(1).now()
    })?;
    node.shutdown().await?;
    let files = std::fs::read_dir(directory.path().join("0"))?.flat_map(|entry| entry?.metadata());
    let written: u64 =
        files.filter(|file| file.modified().is_ok_and(|at| at >= since)).map(|file| file.len()).sum();
    Ok(json!({
        "bytes after writing each once": data,
        "most bytes during 2 million more writes": largest,
        "bytes of the files that 100 more change": written,
        "longest call ms": rounded(longest.as_secs_f64() * 1e3),
        "restart ms": rounded(restart.as_secs_f64() * 1e3),
    }))
}

pub fn run() -> Outcome {
    Ok(json!({
        "bytes kept after a million look-ups": kept(|counter| assert_eq!(counter.read().now(), Ok(0))),
        "bytes for an object of 8": rounded(kept(|counter| counter.add(1).now().unwrap()) / OBJECTS as f64),
        "µs to list 11 names, first and again": listing(),
    "on disk": tokio::runtime::Runtime::new()?.block_on(on_disk())?,
    }))
}
