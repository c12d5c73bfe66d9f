//! A link of 100 kB a second.

use std::time::{Duration, Instant};

use cods::objects::{Map, SharedMap};
use cods::prelude::*;

use crate::loopback;
use crate::proxy::Proxy;

const RATE: u64 = 100_000;

fn blobs(node: &Node) -> SharedMap<usize, Vec<u8>, Causal> {
    node.space().connect::<Map<usize, Vec<u8>>>("blobs")
}

/// So many operations of this size cross once, after a snapshot of that size, and the link stays up.
async fn cross(count: usize, size: usize, snapshot: usize) {
    let tcp = loopback().await.without_discovery();
    let proxy = Proxy::to(tcp.local_addr().to_string());
    proxy.set_rate(RATE);
    let sender = NodeBuilder::new("a").found(tcp).await.unwrap();
    blobs(&sender).put(count, vec![1; snapshot]).now().unwrap();
    tokio::time::sleep(Duration::from_millis(200)).await;
    let tcp = loopback().await.without_discovery().peer(&proxy.address);
    let receiver = NodeBuilder::new("b").join(tcp).await.unwrap();
    receiver.caught_up(Members::All).await.unwrap();

    (0..count).for_each(|key| blobs(&sender).put(key, vec![7; size]).now().unwrap());
    let (bytes, started) = ((count * size + snapshot) as u64, Instant::now());
    while blobs(&receiver).len().now() != Ok(count + 1) {
        for status in [sender.status(), receiver.status()] {
            assert!(status.members.iter().all(|member| member.connected), "{status}");
        }
        assert!(started.elapsed().as_secs() < 10 + 3 * bytes / RATE);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    sender.replicated(Members::All).await.unwrap();
    assert!(proxy.bytes() < bytes * 5 / 4, "{} bytes for {bytes}", proxy.bytes());
}

#[tokio::test]
async fn a_frame_that_takes_longer_than_any_timeout_arrives_once() {
    cross(1, 1_200_000, 0).await;
}

#[tokio::test]
async fn neither_a_snapshot_nor_a_queue_of_frames_is_sent_twice() {
    cross(50, 10_000, 600_000).await;
}

#[tokio::test]
#[ignore = "it takes three minutes"]
async fn the_largest_operation_arrives() {
    cross(1, (16 << 20) - 64, 0).await;
}
