//! Snapshots on their way over a slow link.

use std::time::{Duration, Instant};

use cods::net::Nats;
use cods::prelude::*;
use serde_json::Value;

use crate::groups::{blob, blobs};
use crate::kv::eventually;
use crate::proxy::Proxy;
use crate::servers::Servers;

const MIB: usize = 1 << 20;

async fn behind(link: &Proxy) -> Node {
    let nats = Nats::new(format!("nats://{}", link.address)).snapshot_after_bytes(MIB as u64);
    NodeBuilder::new("a").deadline(Duration::from_secs(30)).nats(nats).await.unwrap()
}

/// The number of messages in each subject of the object store that has this part.
fn subjects(bucket: &Value, part: &str) -> Vec<u64> {
    let all = bucket["state"]["subjects"].as_object().into_iter().flatten();
    all.filter(|(subject, _)| subject.contains(part)).filter_map(|(_, count)| count.as_u64()).collect()
}

/// How many more subjects of chunks than descriptions the object store has.
fn unfinished(servers: &Servers) -> usize {
    let bucket = servers.bucket();
    subjects(&bucket, ".C.").len() - subjects(&bucket, ".M.").len()
}

#[tokio::test(flavor = "multi_thread")]
async fn short_runs_on_a_slow_link_get_the_stream_cut_and_leave_nothing_behind() {
    let servers = Servers::lone("");
    let link = Proxy::to(servers.addresses[0].clone());
    link.set_rate(2 * MIB as u64);
    for run in 0..8 {
        let node = behind(&link).await;
        blobs::<Linearizable>(&node).put(run % 2, blob(MIB)).await.and(node.shutdown().await).unwrap();
        assert_eq!(unfinished(&servers), 0);
    }
    // A snapshot has the state's 2 MiB. Made while an operation is on its way, it also has that, and the
    // part of it that has been read. The stream is cut once it is as large as the latest snapshot.
    let (largest, chunk) = (4 * MIB as u64 + (128 << 10), 128 << 10);
    let (stream, chunks) =
        (servers.stream()["state"]["bytes"].as_u64().unwrap(), subjects(&servers.bucket(), ".C."));
    assert!(stream < largest, "{stream} bytes");
    // Two snapshots, and the notice for the first release.
    assert!(chunks.len() == 3 && chunks.iter().all(|count| count * chunk <= largest), "{chunks:?}");
    assert_eq!(servers.stream()["state"]["consumer_count"], 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_link_on_which_one_entry_takes_seconds_carries_operations_and_snapshots() {
    let servers = Servers::lone("");
    let link = Proxy::to(servers.addresses[0].clone());
    link.set_rate(250_000);
    let node = behind(&link).await;
    blobs::<Linearizable>(&node).put(0, blob(MIB + 1000)).await.and(node.shutdown().await).unwrap();
    assert!(servers.stream()["state"]["first_seq"].as_u64() > Some(1));
    assert_eq!(blobs::<Linearizable>(&behind(&link).await).len().await, Ok(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_upload_of_a_node_that_has_vanished_is_removed_by_another_but_not_early() {
    let servers = Servers::lone("");
    let link = Proxy::to(servers.addresses[0].clone());
    let (a, b) = (behind(&link).await, NodeBuilder::new("b").nats(servers.nats()).await.unwrap());
    link.set_rate(2 * MIB as u64);
    blobs::<Linearizable>(&a).put(0, blob(3 * MIB)).await.unwrap();
    eventually("the upload to begin", || servers.bucket()["state"]["bytes"].as_u64() > Some(200_000));
    link.set_silent(true);
    let vanished = Instant::now();
    assert_eq!(unfinished(&servers), 1);
    eventually("the chunks to be removed", || unfinished(&servers) == 0);
    assert!(vanished.elapsed() > Duration::from_secs(25));
    assert_eq!(blobs::<Linearizable>(&b).len().await, Ok(1));
}
