//! Real sockets on loopback, real disks, and real processes.

mod cluster;
mod crashes;
mod disk;
mod endurance;
mod faults;
#[path = "../support/kv.rs"]
mod kv;
mod logs;
mod network;
#[cfg(unix)]
#[path = "../support/proxy.rs"]
mod proxy;
mod replay;
#[cfg(unix)]
mod slow;
mod tcp;
mod tls;
mod voters;

use cods::Node;
use cods::objects::{Counter, SharedCounter};
use cods::prelude::*;

async fn loopback() -> cods::net::Tcp {
    cods::net::Tcp::listen("127.0.0.1:0").await.unwrap()
}

fn counter(node: &Node) -> SharedCounter<CausalConvergence> {
    node.space().connect::<Counter>("counter")
}

async fn reaches(node: &Node, sum: i64) {
    let (counter, patience) = (counter(node), std::time::Duration::from_secs(30));
    let mut changes = counter.watch();
    while counter.read().await.unwrap() != sum {
        tokio::time::timeout(patience, changes.next()).await.expect("the sum is not reached").unwrap();
    }
}
