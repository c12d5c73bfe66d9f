//! Acknowledged puts on one NATS server with file storage, 256 in flight.

use cods::net::Nats;
use cods::objects::Map;
use cods::prelude::*;
use serde_json::json;

use crate::Outcome;
use crate::in_flight::{last, pipelined, rates};
use crate::maps::keys;
use crate::measure::{contender, medians};
use crate::processes::nats_server;

const PUTS: usize = 100_000;

pub fn run() -> Outcome {
    let directory = tempfile::tempdir()?;
    let (_server, port) = nats_server(directory.path(), "", "")?;
    let (runtime, url, keys) =
        (tokio::runtime::Runtime::new()?, format!("nats://127.0.0.1:{port}"), keys(1000));
    let node = runtime.block_on(NodeBuilder::new("writer").nats(Nats::new(&url)))?;
    let map = node.space::<Linearizable>().connect::<Map<String, i64>>("map");
    let client = runtime.block_on(async_nats::connect(&url))?;
    let config = async_nats::jetstream::kv::Config { bucket: "map".into(), ..Default::default() };
    let bucket =
        runtime.block_on(async { async_nats::jetstream::new(client).create_key_value(config).await })?;
    let work = (&keys[..], PUTS);
    let found = medians(
        5,
        vec![
            contender("JetStream KV", || {
                pipelined(&runtime, work, |key, value| bucket.put(key, value.to_string().into()))
            }),
            contender("cods", || pipelined(&runtime, work, |key, value| map.put(key.clone(), value))),
        ],
    );
    let (key, value) = last(&keys, PUTS);
    assert_eq!(map.get(key).wait()?, Some(value));
    assert_eq!(runtime.block_on(bucket.get(key))?, Some(value.to_string().into()));
    Ok(json!({"ratio": found.ratio(), "peer": "JetStream KV", "puts a second": rates(&found, PUTS)}))
}
