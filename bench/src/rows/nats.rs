//! Acknowledged puts on one NATS server with file storage, 256 in flight.

use std::process::Command;

use cods::net::Nats;
use cods::objects::Map;
use cods::prelude::*;
use futures_util::{StreamExt, stream};
use serde_json::json;

use crate::Outcome;
use crate::maps::{keys, puts};
use crate::measure::{contender, medians, rounded, seconds};
use crate::processes::server;

const PUTS: usize = 100_000;
const IN_FLIGHT: usize = 256;

pub fn run() -> Outcome {
    let directory = tempfile::tempdir()?;
    let mut command = Command::new(std::env::var("NATS_SERVER").unwrap_or("nats-server".into()));
    let (_server, port) = server(
        command.args(["--jetstream", "--addr", "127.0.0.1", "--store_dir"]).arg(directory.path()),
        "apt install nats-server",
    )?;
    let (runtime, url, keys) =
        (tokio::runtime::Runtime::new()?, format!("nats://127.0.0.1:{port}"), keys(1000));
    let node = runtime.block_on(NodeBuilder::new("writer").nats(Nats::new(&url)))?;
    let map = node.space::<Linearizable>().connect::<Map<String, i64>>("map");
    let client = runtime.block_on(async_nats::connect(&url))?;
    let config = async_nats::jetstream::kv::Config { bucket: "map".into(), ..Default::default() };
    let bucket =
        runtime.block_on(async { async_nats::jetstream::new(client).create_key_value(config).await })?;
    let work = || stream::iter(puts(&keys, 0).take(PUTS));
    let found = medians(
        5,
        vec![
            contender("JetStream KV", || {
                let calls = work().map(|(key, value)| bucket.put(&key.string, value.to_string().into()));
                seconds(|| {
                    runtime.block_on(calls.buffered(IN_FLIGHT).for_each(async |result| _ = result.unwrap()))
                })
            }),
            contender("cods", || {
                let calls = work().map(|(key, value)| map.put(key.string.clone(), value));
                seconds(|| {
                    runtime.block_on(calls.buffered(IN_FLIGHT).for_each(async |result| result.unwrap()))
                })
            }),
        ],
    );
    let (key, value) = puts(&keys, 0).nth(PUTS - 1).ok_or("no puts")?;
    assert_eq!(map.get(&key.string).wait()?, Some(value));
    assert_eq!(runtime.block_on(bucket.get(&key.string))?, Some(value.to_string().into()));
    let rates: serde_json::Value =
        found.0.iter().map(|(name, seconds)| (name.clone(), rounded(PUTS as f64 / seconds))).collect();
    Ok(json!({"ratio": found.ratio(), "peer": "JetStream KV", "puts a second": rates}))
}
