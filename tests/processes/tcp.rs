//! The TCP network.

use std::net::SocketAddr;
use std::time::Duration;

use cods::net::Tcp;
use cods::objects::Counter;
use cods::prelude::*;
use cods::{Error, Limits};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::logs::Log;
use crate::{counter, loopback, reaches};

/// Each joins through the one before it.
async fn chain(configure: fn(Tcp) -> Tcp) -> Vec<Node> {
    let (mut nodes, mut last) = (Vec::new(), None::<SocketAddr>);
    for name in ["a", "b", "c"] {
        let (builder, tcp) = (NodeBuilder::new(name), configure(loopback().await));
        let node = match last.replace(tcp.local_addr()) {
            Some(peer) => builder.join(tcp.peer(peer)).await,
            None => builder.found(tcp).await,
        };
        nodes.push(node.unwrap());
    }
    nodes
}

#[tokio::test]
async fn a_line_converges_and_commits_through_its_middle() {
    let nodes = chain(Tcp::without_discovery).await;
    nodes.iter().for_each(|node| counter(node).add(1).now().unwrap());
    for node in &nodes {
        reaches(node, 3).await;
    }
    nodes[2].space::<Linearizable>().connect::<Counter>("strong").add(1).await.unwrap();
    assert!(!nodes[0].status().members[2].connected);
}

#[tokio::test]
async fn members_find_each_other_and_outlive_the_one_they_joined_through() {
    let nodes = chain(|tcp| tcp).await;
    counter(&nodes[1]).add(1).now().unwrap();
    nodes[1].shutdown().await.unwrap();
    counter(&nodes[2]).add(1).now().unwrap();
    reaches(&nodes[0], 2).await;
}

#[tokio::test]
async fn waiting_on_the_thread_that_drives_the_node_fails_and_says_why() {
    let node =
        NodeBuilder::new("a").deadline(Duration::from_millis(200)).found(loopback().await).await.unwrap();
    let issued = node.space::<Sequential>().connect::<Counter>("strong");
    let held = node.space::<Serializable>().connect::<Counter>("strong");
    let errors = [issued.add(1).wait(), held.add(1).wait(), node.flush().wait()].map(Result::unwrap_err);
    assert!(
        matches!(errors, [Error::Unknown { .. }, Error::Aborted { .. }, Error::TimedOut { .. }]),
        "{errors:?}"
    );
    assert!(errors.iter().all(|error| error.to_string().contains("use `.await`")), "{errors:?}");
    let patient = |node: &Node| node.space::<Serializable>().with_deadline(Duration::from_secs(30));
    patient(&node).connect::<Counter>("strong").add(10).await.unwrap();
    assert_eq!((issued.read().await, held.read().await), (Ok(1), Ok(10)));
}

#[tokio::test(flavor = "multi_thread")]
async fn plain_threads_can_wait_and_a_burst_arrives_whole() {
    let nodes = chain(|tcp| tcp).await;
    let threads = nodes.iter().cloned().map(|node| {
        tokio::task::spawn_blocking(move || {
            (0..50_000).for_each(|_| counter(&node).add(1).now().unwrap());
            node.space::<Serializable>().connect::<Counter>("strong").add(1).wait().unwrap();
        })
    });
    for thread in threads.collect::<Vec<_>>() {
        thread.await.unwrap();
    }
    reaches(&nodes[0], 150_000).await;
}

/// Sends the bytes, and waits until the node hangs up.
pub async fn intrude(address: SocketAddr, bytes: &[u8], then_hang_up: bool) -> Vec<u8> {
    let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), Vec::new());
    stream.write_all(bytes).await.unwrap();
    if then_hang_up {
        stream.shutdown().await.unwrap();
    }
    _ = tokio::time::timeout(Duration::from_secs(30), stream.read_to_end(&mut answer))
        .await
        .expect("the node keeps the connection");
    answer
}

#[tokio::test]
async fn bad_bytes_cost_their_connection_and_a_logged_reason_and_nothing_else() {
    let (log, _capturing) = Log::capture();
    let tcp = loopback().await;
    let address = tcp.local_addr();
    let a = NodeBuilder::new("a").found(tcp).await.unwrap();
    let b = NodeBuilder::new("b").join(loopback().await.peer(address)).await.unwrap();
    let intrusions: [(&[u8], bool, &str); 5] = [
        (b"GET / HTTP/1.1\r\n\r\n", false, "not a CODS node"),
        (b"", false, "no handshake within"),
        (b"CODS\x02\x14aaaaaaaaaaaaaaaaaaaa", false, "checksum is wrong"),
        (b"CODS\x02\x14aaaa", true, "cut short"),
        (b"CODS\x02\xff\xff\xff\xff\x7f", false, "a frame is longer than"),
    ];
    for (sum, (bytes, then_hang_up, reason)) in (1..).zip(intrusions) {
        intrude(address, bytes, then_hang_up).await;
        counter(&b).add(1).now().unwrap();
        reaches(&a, sum).await;
        assert!(log.text().contains(reason), "{reason}: {}", log.text());
    }
    assert_eq!(a.status().problems, []);
}

#[tokio::test]
async fn connections_are_limited() {
    let (tcp, mut limits) = (loopback().await, Limits::default());
    let address = tcp.local_addr();
    limits.connections = 1;
    let _a = NodeBuilder::new("a").limits(limits).found(tcp.without_discovery()).await.unwrap();
    let join = async |name| {
        NodeBuilder::new(name)
            .join_deadline(Duration::from_secs(2))
            .join(loopback().await.peer(address))
            .await
    };
    let _b = join("b").await.unwrap();
    assert!(matches!(join("c").await, Err(Error::TimedOut { .. })));
}

#[tokio::test]
async fn a_node_that_cannot_start_says_why() {
    let tcp = loopback().await;
    let address = tcp.local_addr();
    let _a = NodeBuilder::new("a").group("one").found(tcp).await.unwrap();
    let refusal = async |builder: NodeBuilder, tcp: Tcp| {
        builder.join_deadline(Duration::from_millis(500)).join(tcp).await.unwrap_err().to_string()
    };
    assert!(
        refusal(NodeBuilder::new("b").group("two"), loopback().await.peer(address))
            .await
            .contains("the group `one`")
    );
    assert!(
        refusal(NodeBuilder::new("a").group("one"), loopback().await.peer(address))
            .await
            .contains("another name")
    );
    assert!(
        refusal(NodeBuilder::new("b"), loopback().await.peer(crate::kv::free_address()))
            .await
            .contains("no member answered")
    );
    assert!(refusal(NodeBuilder::new("b"), loopback().await.peer("no-port")).await.contains("`host:port`"));
    assert!(
        refusal(NodeBuilder::new("b"), Tcp::listen("0.0.0.0:0").await.unwrap()).await.contains("without TLS")
    );
    assert!(Tcp::listen(address).await.unwrap_err().to_string().contains("cannot listen"));
}

#[tokio::test]
async fn another_member_than_the_founder_can_be_the_primary() {
    let tcp = loopback().await;
    let address = tcp.local_addr();
    let a = NodeBuilder::new("a").primary("b").found(tcp).await.unwrap();
    let early = a.space::<Sequential>().connect::<Counter>("strong").add(1);
    let _b = NodeBuilder::new("b").join(loopback().await.peer(address)).await.unwrap();
    assert_eq!(early.await, Ok(()));
    assert_eq!(a.status().members.iter().map(|member| member.primary).collect::<Vec<_>>(), [false, true]);
}

#[tokio::test]
async fn a_joiner_does_not_replace_a_namesake_that_only_another_member_hears() {
    let (mut nodes, mut last) = (Vec::new(), None);
    for name in ["a", "b", "c", "a"] {
        let (builder, tcp) = (
            NodeBuilder::new(name).join_deadline(Duration::from_secs(4)),
            loopback().await.without_discovery(),
        );
        nodes.push(match last.replace(tcp.local_addr()) {
            Some(peer) => builder.join(tcp.peer(peer)).await,
            None => builder.found(tcp).await,
        });
    }
    assert!(nodes[3].as_ref().unwrap_err().to_string().contains("a member named `a` is running"));
}
