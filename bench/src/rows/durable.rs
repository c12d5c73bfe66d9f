//! Three voters on loopback, each a process with a disk that is synced before it answers.

use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::time::Duration;

use async_nats::jetstream::{self, kv};
use cods::Disk;
use cods::net::Tcp;
use cods::objects::Map;
use cods::prelude::*;
use serde_json::json;
use tokio::runtime::Runtime;

use crate::Outcome;
use crate::in_flight::{last, latency, pipelined, rates};
use crate::maps::keys;
use crate::measure::{contender, medians};
use crate::processes::{Process, free_port, nats_server};

const PUTS: usize = 20_000;
const SINGLE_PUTS: usize = 500;

async fn start(index: usize, directory: &Path, addresses: &str) -> cods::Result<Node> {
    let tcp = Tcp::listen(addresses.split(',').nth(index).unwrap_or_default()).await?;
    let node = NodeBuilder::new(format!("n{index}")).store(Disk::open(directory.join(format!("n{index}")))?);
    node.cluster(addresses.split(',').fold(tcp, Tcp::peer), 3).await
}

/// Runs until its input ends.
pub fn vote(index: &str, directory: &str, addresses: &str) -> ExitCode {
    let runtime = Runtime::new().unwrap();
    let node = runtime.block_on(start(index.parse().unwrap(), directory.as_ref(), addresses)).unwrap();
    let _map = node.space::<Linearizable>().connect::<Map<String, i64>>("map");
    std::io::stdin().lines().for_each(drop);
    ExitCode::SUCCESS
}

fn three_addresses() -> std::io::Result<Vec<String>> {
    (0..3).map(|_| Ok(format!("127.0.0.1:{}", free_port()?))).collect()
}

/// A bucket on three servers, through a connection to the one that leads it.
async fn bucket(ports: &[u16]) -> Result<kv::Store, Box<dyn std::error::Error>> {
    let connect =
        async |port| async_nats::connect(format!("nats://127.0.0.1:{port}")).await.map(jetstream::new);
    let (any, config) = (
        connect(ports[0]).await?,
        kv::Config { bucket: "map".into(), num_replicas: 3, ..Default::default() },
    );
    for _ in 0..60 {
        tokio::time::sleep(Duration::from_millis(500)).await;
        let Ok(bucket) = any.create_key_value(config.clone()).await else { continue };
        let leader =
            bucket.status().await?.info.cluster.and_then(|cluster| cluster.leader).unwrap_or_default();
        if let Ok(index) = leader.parse::<usize>() {
            return Ok(connect(ports[index]).await?.get_key_value("map").await?);
        }
    }
    Err("the NATS servers have not formed a cluster".into())
}

pub fn run() -> Outcome {
    let (directory, runtime, keys) = (tempfile::tempdir()?, Runtime::new()?, keys(1000));
    let (routes, addresses) = (three_addresses()?, three_addresses()?.join(","));
    let (mut processes, mut ports) = (Vec::new(), Vec::new());
    let urls: Vec<_> = routes.iter().map(|route| format!("nats://{route}")).collect();
    for (index, route) in routes.iter().enumerate() {
        let cluster =
            format!("server_name: \"{index}\"\ncluster {{ name: bench, listen: {route}, routes: {urls:?} }}");
        let (server, port) =
            nats_server(&directory.path().join(index.to_string()), "sync_interval: always", &cluster)?;
        processes.push(server);
        ports.push(port);
    }
    for index in ["1", "2"] {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["--vote", index]).arg(directory.path()).arg(&addresses).stdin(Stdio::piped());
        processes.push(Process(command.spawn()?));
    }
    let (node, bucket) =
        (runtime.block_on(start(0, directory.path(), &addresses))?, runtime.block_on(bucket(&ports))?);
    let map = node.space::<Linearizable>().connect::<Map<String, i64>>("map");
    let theirs = |key: &String, value: i64| bucket.put(key.clone(), value.to_string().into());
    let ours = |key: &String, value| map.put(key.clone(), value);
    let (work, single) = ((&keys[..], PUTS), (&keys[..], SINGLE_PUTS));
    let latencies =
        json!({"JetStream KV": latency(&runtime, single, theirs), "cods": latency(&runtime, single, ours)});
    let found = medians(
        5,
        vec![
            contender("JetStream KV", || pipelined(&runtime, work, theirs)),
            contender("cods", || pipelined(&runtime, work, ours)),
        ],
    );
    let (key, value) = last(&keys, PUTS);
    assert_eq!(map.get(key).wait()?, Some(value));
    assert_eq!(node.status().leader.as_deref(), Some("n0"));
    runtime.block_on(node.replicated(Members::All))?;
    // A read may go to a replica that is a little behind.
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(runtime.block_on(bucket.get(key))?, Some(value.to_string().into()));
    Ok(json!({
        "ratio": found.ratio(),
        "peer": "JetStream KV",
        "puts a second": rates(&found, PUTS),
        "µs with one in flight, p50 and p99": latencies,
    }))
}
