//! The stream and the object store, restored from backups.

use std::path::{Path, PathBuf};
use std::process::Command;

use cods::prelude::*;

use crate::groups::{blob, blobs, node};
use crate::kv::eventually;
use crate::refusals::assert_refused;
use crate::servers::Servers;

/// Replaces one directory by a copy of another, while the server is stopped.
fn copy(servers: &mut Servers, from: &Path, to: &Path) {
    servers.running[0] = None;
    _ = std::fs::remove_dir_all(to);
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
    servers.start(0);
}

/// The stream's directory, and one for its backup.
fn paths(servers: &Servers) -> (PathBuf, PathBuf) {
    (
        servers.directory.path().join("0/jetstream/$G/streams/cods_cods"),
        servers.directory.path().join("backup"),
    )
}

/// Writes so much that one snapshot is stored.
async fn write_and_cut(servers: &Servers, key: u8) {
    let (node, before) = (node(servers, "writer").await, servers.stream()["state"]["last_seq"].as_u64());
    blobs::<Linearizable>(&node).put(key, blob(200_000 << key)).await.unwrap();
    eventually("the stream to be cut", || servers.stream()["state"]["first_seq"].as_u64() > before);
    node.shutdown().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_node_takes_the_snapshot_that_an_older_stream_continues() {
    let mut servers = Servers::lone("");
    let (stream, backup) = paths(&servers);
    write_and_cut(&servers, 0).await;
    copy(&mut servers, &stream, &backup);
    write_and_cut(&servers, 1).await;
    let newer = servers.stream()["state"]["last_seq"].as_u64();
    copy(&mut servers, &backup, &stream);

    let a = NodeBuilder::new("a").nats(servers.nats()).await.unwrap();
    assert_eq!(blobs::<Linearizable>(&a).len().await, Ok(1));
    // Then the stream grows past the newer snapshot, with other entries.
    while servers.stream()["state"]["last_seq"].as_u64() <= newer {
        blobs::<Linearizable>(&a).put(7, "new".into()).await.unwrap();
    }
    blobs::<Linearizable>(&a).put(7, "new".into()).await.unwrap();
    let b = blobs::<Linearizable>(&NodeBuilder::new("b").nats(servers.nats()).await.unwrap());
    assert_eq!((b.get(&1).await, b.get(&7).await), (Ok(None), Ok(Some("new".into()))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_no_snapshot_leads_up_to_is_told_from_a_node_to_wipe() {
    let mut servers = Servers::lone("");
    let (stream, backup) = paths(&servers);
    write_and_cut(&servers, 0).await;
    copy(&mut servers, &stream, &backup);
    write_and_cut(&servers, 1).await;
    write_and_cut(&servers, 3).await;
    copy(&mut servers, &backup, &stream);
    assert_refused(servers.nats(), "restored from different times").await;
}
