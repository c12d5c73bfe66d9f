//! A hub and a leaf node, each with a JetStream domain of its own.

use cods::ProblemKind;
use cods::prelude::*;
use serde_json::json;

use crate::groups::{blob, blobs, counter, has_problem, node};
use crate::kv::{eventually, free_address};
use crate::proxy::Proxy;
use crate::refusals::assert_refused;
use crate::servers::Servers;

const SECOND_STREAM: &str = "another JetStream domain";

fn in_domain(domain: &str, leafnodes: &str) -> Servers {
    let mut servers = Servers::lone(&format!("leafnodes {{ {leafnodes} }}"));
    servers.running[0] = None;
    servers.reconfigure("jetstream {", &format!("jetstream {{ domain: {domain},"));
    servers.reconfigure("server_name: s0", &format!("server_name: {domain}"));
    servers.start(0);
    servers
}

/// With the link between them, which is silent at first.
fn hub_and_leaf() -> (Servers, Servers, Proxy) {
    let address = free_address();
    let (hub, link) = (in_domain("hub", &format!("listen: {address}")), Proxy::to(address));
    link.set_silent(true);
    let leaf = in_domain("leaf", &format!(r#"remotes: [{{ url: "nats://{}" }}]"#, link.address));
    (hub, leaf, link)
}

#[tokio::test(flavor = "multi_thread")]
async fn members_on_the_hub_and_on_the_leaf_share_the_stream_of_one_domain() {
    let (hub, leaf, link) = hub_and_leaf();
    link.set_silent(false);
    let a = node(&hub, "a").await;
    let start = async |name| NodeBuilder::new(name).nats(leaf.nats().domain("hub")).await.unwrap();
    let b = start("b").await;
    assert_refused(leaf.nats(), SECOND_STREAM).await;
    assert!(leaf.stream()["config"].is_null());
    for key in 0..10 {
        blobs::<Linearizable>(&b).put(key, blob(1 << 20)).await.unwrap();
        assert_eq!(blobs::<Linearizable>(&a).len().await, Ok(usize::from(key) + 1));
    }
    eventually("the stream to be cut", || hub.stream()["state"]["first_seq"].as_u64() > Some(10));
    assert_eq!(blobs::<Linearizable>(&start("c").await).len().await, Ok(10));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_leaf_keeps_a_group_which_halts_while_a_second_stream_takes_its_entries() {
    let (hub, leaf, link) = hub_and_leaf();
    let (a, b) = (node(&hub, "a").await, node(&leaf, "b").await);
    counter::<Linearizable>(&a).add(1).await.and(counter::<Linearizable>(&b).add(2).await).unwrap();
    link.set_silent(false);
    eventually("both to say so", || {
        [&a, &b].iter().all(|node| has_problem(node, ProblemKind::ServerUnreachable, SECOND_STREAM))
    });
    assert_refused(hub.nats(), SECOND_STREAM).await;
    leaf.ask("STREAM.DELETE.cods_cods", "");
    assert_eq!(counter::<Linearizable>(&a).read().await, Ok(1));
    assert!(a.status().members.iter().all(|member| member.name != "b"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_object_store_of_another_domain_does_not_get_the_stream_cut() {
    let (hub, leaf, link) = hub_and_leaf();
    node(&leaf, "gone").await.shutdown().await.unwrap();
    leaf.ask("STREAM.DELETE.cods_cods", "");
    node(&hub, "a").await.leave().await.unwrap();
    hub.edit("OBJ_cods_cods", "max_bytes", json!(50_000));
    link.set_silent(false);
    // So the leaf answers first.
    link.set_rate(100_000);
    let start = async |name| {
        let nats = leaf.nats().domain("hub").snapshot_after_bytes(50_000);
        NodeBuilder::new(name).deadline(std::time::Duration::from_secs(20)).nats(nats).await.unwrap()
    };
    let b = start("b").await;
    blobs::<Linearizable>(&b).put(0, blob(60_000)).await.and(b.shutdown().await).unwrap();
    assert_eq!(hub.stream()["state"]["first_seq"], 1);
    assert_eq!(blobs::<Linearizable>(&start("c").await).len().await, Ok(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_on_a_leaf_moves_the_largest_entries_out_of_a_full_stream() {
    let (hub, leaf, link) = hub_and_leaf();
    hub.create_stream("max_bytes", json!(10 << 20));
    link.set_silent(false);
    let start = async |name| NodeBuilder::new(name).nats(leaf.nats().domain("hub")).await.unwrap();
    let a = start("a").await;
    for key in 0..30 {
        blobs::<Linearizable>(&a).put(key, blob(900_000)).await.unwrap();
    }
    assert_eq!(blobs::<Linearizable>(&start("b").await).len().await, Ok(30));
}
