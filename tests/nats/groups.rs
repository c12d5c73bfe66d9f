//! Groups that work.

use std::time::Duration;

use cods::objects::{Counter, Map, Queue, SharedCounter, SharedMap};
use cods::prelude::*;
use cods::{Disk, ProblemKind};

use crate::kv::eventually;
use crate::servers::Servers;

pub async fn node(servers: &Servers, name: &str) -> Node {
    NodeBuilder::new(name)
        .deadline(Duration::from_secs(30))
        .nats(servers.nats().snapshot_after_bytes(100_000))
        .await
        .unwrap()
}

pub fn counter<C: Criterion>(node: &Node) -> SharedCounter<C> {
    node.space().connect::<Counter>("counter")
}

pub fn blobs<C: Criterion>(node: &Node) -> SharedMap<u8, String, C> {
    node.space().connect::<Map<u8, String>>("blobs")
}

pub fn blob(bytes: usize) -> String {
    "x".repeat(bytes)
}

pub fn has_problem(node: &Node, kind: ProblemKind, words: &str) -> bool {
    node.status().problems.iter().any(|problem| problem.kind == kind && problem.message.contains(words))
}

#[tokio::test(flavor = "multi_thread")]
async fn every_criterion_works_and_trims() {
    fn share<C: Criterion>(nodes: &[Node]) {
        let queues: Vec<_> =
            nodes.iter().map(|node| node.space::<C>().connect::<Queue<usize>>("queue")).collect();
        (0..60)
            .map(|value| queues[value % 3].push(value))
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|call| call.wait().unwrap());
        eventually(&C::name(), || {
            let all: Vec<_> = queues.iter().map(|queue| queue.read().wait().unwrap()).collect();
            all.iter().all(|queue| {
                queue.len() == 60 && (*queue == all[0] || ["pipelined", "causal"].contains(&&*C::name()))
            })
        });
    }
    let servers = Servers::lone("");
    let (a, b, c) = tokio::join!(node(&servers, "a"), node(&servers, "b"), node(&servers, "c"));
    let nodes = [a, b, c];
    let weak = [
        share::<Pipelined>,
        share::<Causal>,
        share::<StrongUpdate>,
        share::<CausalConvergence>,
        share::<BoundedUpdate<0>>,
        share::<PrimaryCommit>,
    ];
    weak.iter()
        .chain(&[share::<CacheConsistent>, share::<Sequential>, share::<Linearizable>, share::<Serializable>]
            as &[fn(&[Node])])
        .for_each(|share| share(&nodes));
    eventually("trimming", || {
        nodes
            .iter()
            .flat_map(|node| node.status().spaces)
            .all(|space| (space.kept, space.tentative) == (0, 0))
    });
    nodes[2].leave().await.and(nodes[0].evict("b").await).unwrap();
    counter::<Linearizable>(&nodes[1])
        .add(1)
        .settled()
        .await
        .or_else(|error| matches!(error, cods::Error::ResultLost { .. }).then_some(()).ok_or(error))
        .unwrap();
    assert_eq!(
        (counter::<Linearizable>(&nodes[0]).read().await, nodes[0].status().members.len()),
        (Ok(1), 2)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn large_operations_are_split_and_a_new_node_starts_from_the_snapshot_alone() {
    let servers = Servers::lone("max_payload: 8192");
    let blobs = blobs::<Linearizable>;
    let first = node(&servers, "first").await;
    for key in 0..10 {
        blobs(&first).put(key, "x".repeat(50_000)).await.unwrap();
    }
    eventually("the stream to be cut", || servers.stream()["state"]["first_seq"].as_u64() > Some(10));
    blobs(&first).remove(&0).await.and(first.shutdown().await).unwrap();
    let second = blobs(&node(&servers, "second").await);
    assert_eq!((second.len().await, second.get(&9).await), (Ok(9), Ok(Some("x".repeat(50_000)))));
}

#[tokio::test(flavor = "multi_thread")]
async fn wait_free_calls_go_on_without_a_server_even_across_a_restart() {
    let (mut servers, directory) = (Servers::lone(""), tempfile::tempdir().unwrap());
    let stored = async |servers: &Servers| {
        NodeBuilder::new("a").store(Disk::open(&directory).unwrap()).nats(servers.nats()).await.unwrap()
    };
    let (a, b) = (stored(&servers).await, node(&servers, "b").await);
    servers.running[0] = None;
    counter::<CausalConvergence>(&a).add(1).now().and(a.shutdown().await).unwrap();
    let a = stored(&servers).await;
    counter::<CausalConvergence>(&a).add(2).now().and(counter::<CausalConvergence>(&b).add(4).now()).unwrap();
    assert!(has_problem(&a, ProblemKind::ServerUnreachable, "no connection"));
    servers.start(0);
    eventually("both to catch up", || {
        [&a, &b].iter().all(|node| counter::<CausalConvergence>(node).read().now() == Ok(7))
    });
    a.replicated(Members::All).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operation_costs_the_stream_the_same_with_three_nodes_and_with_fifty() {
    let (servers, mut nodes, mut costs) = (Servers::lone(""), Vec::new(), Vec::new());
    for size in [3, 50] {
        while nodes.len() < size {
            nodes.push(NodeBuilder::new(format!("n{}", nodes.len())).nats(servers.nats()).await.unwrap());
        }
        counter::<Linearizable>(&nodes[0]).add(1).await.unwrap();
        let before = servers.stream()["state"]["messages"].as_u64().unwrap();
        for _ in 0..200 {
            counter::<Linearizable>(&nodes[0]).add(1).await.unwrap();
        }
        costs.push(servers.stream()["state"]["messages"].as_u64().unwrap() - before);
    }
    println!("entries for 200 updates, with 3 and with 50 nodes: {costs:?}");
    // A node may also append its digests when it is idle, or repeat an append.
    assert!(costs.iter().all(|entries| (200..260).contains(entries)), "{costs:?}");
    for node in &nodes {
        assert_eq!(counter::<Linearizable>(node).read().await, Ok(402));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn tokens_passwords_and_mutual_tls_pass_through() {
    let start =
        async |nats| NodeBuilder::new("a").nats(nats).await.map(drop).map_err(|error| error.to_string());
    let servers = Servers::lone("authorization { token: sesame }");
    assert_eq!(start(servers.nats().token("sesame")).await, Ok(()));
    let in_url = cods::net::Nats::new(servers.urls().replace("//", "//wrong-token@"));
    assert!(!format!("{in_url:?}").contains("wrong-token"));
    assert!(
        start(in_url)
            .await
            .is_err_and(|error| error.contains("check the token") && !error.contains("wrong-token"))
    );

    let servers = Servers::lone(r#"authorization { token: "ab+/cd==" }"#);
    assert_eq!(start(cods::net::Nats::new(servers.urls().replace("//", "//ab+%2Fcd==@"))).await, Ok(()));

    let servers = Servers::lone(r#"authorization { user: "m:e", password: "p@ss" }"#);
    assert_eq!(start(servers.nats().password("m:e", "p@ss")).await, Ok(()));
    assert_eq!(start(cods::net::Nats::new(servers.urls().replace("//", "//m%3Ae:p%40ss@"))).await, Ok(()));

    let directory = tempfile::tempdir().unwrap();
    let [certificate, key] = ["certificate.pem", "key.pem"].map(|name| directory.path().join(name));
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    std::fs::write(&certificate, made.cert.pem())
        .and(std::fs::write(&key, made.signing_key.serialize_pem()))
        .unwrap();
    let servers = Servers::lone(&format!(
        "tls {{ cert_file: {certificate:?}, key_file: {key:?}, ca_file: {certificate:?}, verify: true }}"
    ));
    assert!(start(servers.nats().tls_authorities(&certificate)).await.is_err());
    assert_eq!(
        start(servers.nats().tls_authorities(&certificate).tls_identity(&certificate, &key)).await,
        Ok(())
    );
    let error = start(servers.nats().tls_authorities(&key)).await.unwrap_err();
    assert!(error.contains("key.pem for TLS: it holds no PEM certificate"), "{error}");

    let mut servers = Servers::lone(&format!(
        "tls {{ cert_file: {certificate:?}, key_file: {key:?}, handshake_first: true }}"
    ));
    let nats = servers.nats().tls_authorities(&certificate);
    assert!(start(nats.clone()).await.is_err_and(|error| error.contains("`tls_handshake_first`")));
    let error = start(servers.nats().tls_handshake_first()).await.unwrap_err();
    assert!(error.contains("certificate") || error.contains("authorit"), "{error}");
    let node = NodeBuilder::new("a").nats(nats.tls_handshake_first()).await.unwrap();

    // The files are renewed under the running node.
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    std::fs::write(&certificate, made.cert.pem())
        .and(std::fs::write(&key, made.signing_key.serialize_pem()))
        .unwrap();
    servers.running[0] = None;
    servers.start(0);
    counter::<Linearizable>(&node).add(1).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_node_can_wait_until_it_has_the_stream() {
    let (servers, directory) = (Servers::lone(""), tempfile::tempdir().unwrap());
    let start = async || {
        NodeBuilder::new("b").store(Disk::open(&directory).unwrap()).nats(servers.nats()).await.unwrap()
    };
    let a = node(&servers, "a").await;
    start().await.shutdown().await.unwrap();
    (0..500).for_each(|_| counter::<Causal>(&a).add(1).now().unwrap());
    a.replicated(Members::All).await.unwrap();
    let b = start().await;
    b.caught_up(Members::All).await.unwrap();
    assert_eq!(counter::<Causal>(&b).read().now(), Ok(500));
}

#[tokio::test(flavor = "multi_thread")]
async fn two_running_nodes_of_one_name_both_report_it() {
    let servers = Servers::lone("");
    let twins = [node(&servers, "a").await, node(&servers, "a").await];
    eventually("the report", || {
        twins.iter().all(|twin| has_problem(twin, ProblemKind::Namesakes, "named `a`"))
    });
}
