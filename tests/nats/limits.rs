//! Streams and accounts with limits.

use std::time::Duration;

use cods::prelude::*;
use cods::{Disk, Error, ProblemKind};
use serde_json::json;

use crate::groups::{blob, blobs, counter, has_problem};
use crate::kv::eventually;
use crate::refusals::assert_refused;
use crate::servers::Servers;

const MIB: usize = 1 << 20;

fn builder(name: &str) -> NodeBuilder {
    NodeBuilder::new(name).deadline(Duration::from_secs(60))
}

async fn node(servers: &Servers, name: &str) -> Node {
    builder(name).nats(servers.nats()).await.unwrap()
}

fn with_max_bytes(bytes: usize) -> Servers {
    let servers = Servers::lone("");
    servers.create_stream("max_bytes", json!(bytes));
    servers
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_is_smaller_than_the_threshold_or_than_the_state_goes_on() {
    for (max_bytes, keys) in [(10 * MIB, 2), (4 * MIB, 20)] {
        let servers = with_max_bytes(max_bytes);
        let (a, b) = (node(&servers, "a").await, node(&servers, "b").await);
        drop(blobs::<Linearizable>(&b));
        for round in 0..100 {
            blobs::<Linearizable>(&a).put(round % keys, blob(MIB)).await.unwrap();
        }
        for node in [&b, &node(&servers, "c").await] {
            assert_eq!(blobs::<Linearizable>(node).len().await, Ok(keys.into()));
            assert_eq!(node.status().problems, []);
        }
        // Two snapshots, and the log since the older one, however much is written.
        let size = || servers.bucket()["state"]["bytes"].as_u64().unwrap() as usize;
        assert!(size() < (4 * usize::from(keys) + 50) * MIB, "{}", size());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backlog_that_is_larger_than_the_stream_gets_through_after_a_restart() {
    let (mut servers, directory) = (with_max_bytes(64 * MIB), tempfile::tempdir().unwrap());
    let start = async |servers: &Servers| {
        builder("a").store(Disk::open(&directory).unwrap()).nats(servers.nats()).await.unwrap()
    };
    let a = start(&servers).await;
    servers.running[0] = None;
    (0..80).for_each(|key| blobs::<Causal>(&a).put(key, blob(MIB)).now().unwrap());
    a.shutdown().await.unwrap();
    servers.start(0);
    let a = start(&servers).await;
    a.replicated(Members::All).await.unwrap();
    assert_eq!(blobs::<Causal>(&node(&servers, "b").await).len().now(), Ok(80));
}

#[tokio::test(flavor = "multi_thread")]
async fn operations_that_are_larger_than_the_stream_reach_a_member_that_was_away() {
    let (servers, directory) = (with_max_bytes(2 * MIB), tempfile::tempdir().unwrap());
    let start =
        async || builder("c").store(Disk::open(&directory).unwrap()).nats(servers.nats()).await.unwrap();
    let (a, b) = (node(&servers, "a").await, node(&servers, "b").await);
    start().await.shutdown().await.unwrap();
    let (one, two) =
        (blobs::<Sequential>(&a).put(1, blob(5 * MIB)), blobs::<Sequential>(&b).put(2, blob(5 * MIB)));
    one.await.and(two.await).unwrap();
    let c = start().await;
    c.caught_up(Members::All).await.unwrap();
    assert_eq!(blobs::<Sequential>(&c).len().await, Ok(2));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operation_that_can_never_fit_fails_at_its_caller_and_the_group_goes_on_within_the_quota() {
    let servers = Servers::limited("max_file: 12MB");
    let a = node(&servers, "a").await;
    let outcome = blobs::<Causal>(&a).put(0, blob(13 * MIB)).now();
    assert!(matches!(outcome, Err(Error::Limit { name: "max_bytes", .. })), "{:?}", outcome.map(drop));
    for round in 0..200 {
        blobs::<Linearizable>(&a).put(round % 4, blob(MIB / 4)).await.unwrap();
    }
    assert_eq!(blobs::<Linearizable>(&node(&servers, "b").await).len().await, Ok(4));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_object_store_is_named_until_it_is_made_larger() {
    let servers = with_max_bytes(2 * MIB);
    let a = builder("a").deadline(Duration::from_secs(5)).nats(servers.nats()).await.unwrap();
    servers.edit("OBJ_cods_cods", "max_bytes", json!(MIB));
    let mut keys = 0..;
    let error = loop {
        if let Err(error) = blobs::<Linearizable>(&a).put(keys.next().unwrap(), blob(MIB / 4)).await {
            break error.to_string();
        }
    };
    assert!(error.contains("maximum bytes exceeded") && error.contains("OBJ_cods_cods"), "{error}");
    assert!(has_problem(&a, ProblemKind::ServerUnreachable, "maximum bytes exceeded"));
    servers.edit("OBJ_cods_cods", "max_bytes", json!(100 * MIB));
    eventually("the problem to end", || a.status().problems.is_empty());
    assert_eq!(blobs::<Linearizable>(&a).len().await, Ok(keys.next().unwrap().into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_account_that_requires_sizes_gets_them() {
    let servers = Servers::limited("max_file: 64MB, max_mem: 0, max_bytes_required: true");
    let a = node(&servers, "a").await;
    for round in 0..100 {
        blobs::<Linearizable>(&a).put(round % 4, blob(MIB)).await.unwrap();
    }
    assert_eq!(blobs::<Linearizable>(&node(&servers, "b").await).len().await, Ok(4));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_for_which_there_is_no_consumer_polls_and_says_why() {
    let servers = Servers::limited("max_consumers: 1");
    let (a, b) = (node(&servers, "a").await, node(&servers, "b").await);
    counter::<Linearizable>(&a).add(1).await.unwrap();
    assert_eq!(counter::<Linearizable>(&b).read().await, Ok(1));
    eventually("the reason", || has_problem(&b, ProblemKind::ServerUnreachable, "maximum consumers limit"));
    a.shutdown().await.unwrap();
    eventually("the problem to end", || b.status().problems.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn consumers_keep_to_the_streams_inactive_threshold() {
    let servers = Servers::lone("");
    servers.create_stream("consumer_limits", json!({"inactive_threshold": 1_000_000_000}));
    let a = node(&servers, "a").await;
    counter::<Linearizable>(&a).add(1).await.unwrap();
    assert_eq!(a.status().problems, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn too_few_streams_are_named_by_the_server() {
    assert_refused(Servers::limited("max_streams: 1").nats(), "maximum number of streams").await;
}
