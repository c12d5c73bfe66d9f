//! Three voters in one process, with no disk and no sockets. The caller is at the leader.

use cods::net::{Event, Link, Network};
use cods::objects::{Map, SharedMap};
use cods::prelude::*;
use serde_json::json;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::Outcome;
use crate::in_flight::{last, latency, pipelined, rates};
use crate::maps::keys;
use crate::measure::{contender, medians, rounded};
use crate::openraft_map::{self, Put};

const PUTS: usize = 300_000;
const SINGLE_PUTS: usize = 20_000;

/// A link is the index of the node at its other end.
struct Channels {
    index: u64,
    all: Vec<UnboundedSender<Event>>,
    inbox: UnboundedReceiver<Event>,
}

impl Network for Channels {
    fn send(&mut self, Link(to): Link, frame: Vec<u8>) {
        _ = self.all[to as usize].send(Event::Frame(Link(self.index), frame));
    }

    async fn receive(&mut self) -> Option<Event> {
        self.inbox.recv().await
    }
}

/// The leader comes first.
async fn start() -> cods::Result<Vec<Node>> {
    let (all, inboxes): (Vec<_>, Vec<_>) = (0..3).map(|_| unbounded_channel()).unzip();
    let starts = (0..).zip(inboxes).map(|(index, inbox)| {
        (0..3)
            .filter(|other| *other != index)
            .for_each(|other| _ = all[index as usize].send(Event::Up(Link(other))));
        NodeBuilder::new(format!("n{index}")).cluster(Channels { index, all: all.clone(), inbox }, 3)
    });
    let mut nodes = futures_util::future::try_join_all(starts).await?;
    nodes.sort_by_key(|node| node.status().leader.as_deref() != Some(node.name()));
    Ok(nodes)
}

fn map(node: &Node) -> SharedMap<String, i64, Linearizable> {
    node.space().connect::<Map<String, i64>>("map")
}

/// Returns the seconds of openraft and of CODS, and all that there is to tell.
fn on(runtime: &Runtime) -> Result<([f64; 2], serde_json::Value), Box<dyn std::error::Error>> {
    let ((raft, stores), nodes) = (runtime.block_on(openraft_map::start())?, runtime.block_on(start())?);
    // Every node applies the puts only once it has used the type.
    let (keys, maps) = (keys(1000), Vec::from_iter(nodes.iter().map(map)));
    let theirs = |key: &String, value| raft.client_write(Put(key.clone(), value));
    let ours = |key: &String, value| maps[0].put(key.clone(), value);
    let (work, single) = ((&keys[..], PUTS), (&keys[..], SINGLE_PUTS));
    let latencies =
        json!({"openraft": latency(runtime, single, theirs), "cods": latency(runtime, single, ours)});
    let found = medians(
        5,
        vec![
            contender("openraft", || pipelined(runtime, work, theirs)),
            contender("cods", || pipelined(runtime, work, ours)),
        ],
    );
    let (key, value) = last(&keys, PUTS);
    runtime.block_on(async { tokio::time::sleep(std::time::Duration::from_millis(300)).await });
    for (map, store) in maps.iter().zip(&stores) {
        assert_eq!((runtime.block_on(map.get(key))?, store.get(key)), (Some(value), Some(value)));
    }
    let details =
        json!({"puts a second": rates(&found, PUTS), "µs with one in flight, p50 and p99": latencies});
    Ok(([found.0[0].1, found.0[1].1], details))
}

/// Each counts with the runtime that suits it better.
pub fn run() -> Outcome {
    let (one, on_one) = on(&Builder::new_current_thread().enable_all().build()?)?;
    let (all, on_all) = on(&Runtime::new()?)?;
    let ratio = rounded(one[0].min(all[0]) / one[1].min(all[1]));
    Ok(json!({"ratio": ratio, "peer": "openraft", "one thread": on_one, "all cores": on_all}))
}
