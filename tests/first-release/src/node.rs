//! A long-running node. It prints `ready`, and then answers each line of standard input with one
//! that begins with `ok` or `error`.

use cods::Disk;
use cods::net::{Nats, Tcp};
use cods::objects::Queue;
use cods::prelude::*;
use uuid::Uuid;

use crate::shared::group::RUNTIME;
use crate::shared::values::id;

async fn start(builder: NodeBuilder, address: &str, peers: &[&str]) -> cods::Result<Node> {
    if address.starts_with("nats://") {
        return builder.nats(Nats::new(address)).await;
    }
    let tcp = peers.iter().fold(Tcp::listen(address).await?, Tcp::peer);
    if peers.is_empty() { builder.found(tcp).await } else { builder.join(tcp).await }
}

pub fn serve(name: &str, store: &str, address: &str, peers: &[&str]) {
    let builder = NodeBuilder::new(name).store(Disk::open(store).unwrap());
    let node = RUNTIME.block_on(start(builder, address, peers)).unwrap();
    let queue = node.space::<CausalConvergence>().connect::<Queue<Uuid>>("queue");
    println!("ready");
    for line in std::io::stdin().lines().map_while(Result::ok) {
        let done = |result: cods::Result<()>| result.map(|()| "ok".to_string());
        let answer = match line.split(' ').collect::<Vec<_>>()[..] {
            ["push", n] => done(queue.push(id(n.parse().unwrap())).now()),
            ["flush"] => done(node.flush().wait()),
            ["len"] => queue.len().now().map(|length| format!("ok {length}")),
            ["shutdown"] => done(node.shutdown().wait()),
            _ => panic!("expected `push N`, `flush`, `len` or `shutdown`"),
        };
        println!("{}", answer.unwrap_or_else(|error| format!("error {error:?}")));
    }
}
