//! A program that starts, writes once and exits, beside two that keep running. `CODS_STARTS` sets how often it
//! does so in the simulator.

use std::time::{Duration, Instant};

use cods::net::Tcp;
use cods::objects::Counter;
use cods::{Disk, prelude::*};
use serde_json::{Value, json};

use crate::Outcome;
use crate::measure::rounded;

async fn command(node: Node) -> cods::Result<()> {
    node.caught_up(Members::Reachable).await?;
    node.space::<CausalConvergence>().connect::<Counter>("runs").add(1).await?;
    node.shutdown().await
}

/// The means of the 64 runs around the 50th, and around the 500th and each tenth run after it.
fn means(costs: &[f64]) -> Value {
    let around = std::iter::successors(Some(50), |run| Some(run * 10)).chain([costs.len() - 32]);
    let around = around.take(6).chain([costs.len() - 32]).filter(|run| run + 32 <= costs.len());
    around
        .map(|run| (format!("run {run}"), rounded(costs[run - 32..run + 32].iter().sum::<f64>() / 64.0)))
        .collect()
}

async fn on_disks() -> Outcome {
    let (directory, mut millis) = (tempfile::tempdir()?, Vec::new());
    let servers = super::group(2, Some(directory.path())).await?;
    let address = servers[0].status().members[0].address.clone().ok_or("no address")?;
    for _ in 0..532 {
        let (started, disk) = (Instant::now(), Disk::open(directory.path().join("program"))?);
        let tcp = Tcp::listen("127.0.0.1:0").await?.peer(&address);
        command(NodeBuilder::new("program").store(disk).join(tcp).await?).await?;
        millis.push(started.elapsed().as_secs_f64() * 1e3);
    }
    assert_eq!(servers[0].space::<CausalConvergence>().connect::<Counter>("runs").read().await?, 532);
    super::shut_down(servers).await?;
    Ok(means(&millis))
}

pub fn run() -> Outcome {
    let starts: usize = std::env::var("CODS_STARTS").map_or(Ok(5032), |starts| starts.parse())?;
    let (sim, mut bytes, mut millis) = (Sim::builder().nodes(3).build(), Vec::new(), Vec::new());
    for _ in 0..starts {
        let (started, before) = (Instant::now(), sim.traffic().bytes);
        sim.block_on(command(sim.restart(2)?))?;
        millis.push(started.elapsed().as_secs_f64() * 1e3);
        bytes.push((sim.traffic().bytes - before) as f64);
    }
    sim.settle();
    assert_eq!(
        sim.node(0).space::<CausalConvergence>().connect::<Counter>("runs").read().now()?,
        starts as i64
    );
    let before = sim.traffic().bytes;
    sim.run_for(Duration::from_secs(10));
    Ok(json!({
        "ms on TCP with disks": tokio::runtime::Runtime::new()?.block_on(on_disks())?,
        "simulated, CPU ms": means(&millis),
        "simulated, bytes": means(&bytes),
        "idle bytes a second": (sim.traffic().bytes - before) / 10,
        "store bytes": sim.backup(2).bytes(),
    }))
}
