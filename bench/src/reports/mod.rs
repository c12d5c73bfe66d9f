//! The rows that have no target.

pub mod age;
pub mod blobs;
pub mod board;
pub mod compile;
pub mod growth;
pub mod histories;
pub mod large;
pub mod latency;
pub mod objects;
pub mod scale;

use std::path::Path;

use cods::net::Tcp;
use cods::{Disk, Node, NodeBuilder};

/// Nodes of this process on loopback TCP, with stores under `directory` if it is given.
async fn group(size: usize, directory: Option<&Path>) -> cods::Result<Vec<Node>> {
    let (mut nodes, mut founder) = (Vec::new(), None);
    for name in (0..size).map(|index| index.to_string()) {
        let (mut builder, tcp) = (
            NodeBuilder::new(&name).deadline(std::time::Duration::from_secs(60)),
            Tcp::listen("127.0.0.1:0").await?,
        );
        if let Some(directory) = directory {
            builder = builder.store(Disk::open(directory.join(name))?);
        }
        let founder = *founder.get_or_insert(tcp.local_addr());
        nodes.push(if nodes.is_empty() {
            builder.found(tcp).await?
        } else {
            builder.join(tcp.peer(founder)).await?
        });
    }
    Ok(nodes)
}

async fn shut_down(nodes: Vec<Node>) -> cods::Result<()> {
    futures_util::future::try_join_all(nodes.iter().map(Node::shutdown)).await.map(drop)
}

/// The size of all files under a directory.
fn bytes_in(directory: &Path) -> std::io::Result<u64> {
    let size = |entry: std::io::Result<std::fs::DirEntry>| match entry? {
        entry if entry.file_type()?.is_dir() => bytes_in(&entry.path()),
        entry => Ok(entry.metadata()?.len()),
    };
    std::fs::read_dir(directory)?.map(size).sum()
}
