//! A running node gives the true cause, for as long as it holds.

use std::time::Duration;

use cods::ProblemKind::ServerUnreachable;
use cods::prelude::*;

use crate::groups::{blob, blobs, counter, has_problem};
use crate::kv::eventually;
use crate::servers::Servers;

const USER: &str = r#"authorization { users: [{ user: u, password: old, permissions: { publish: { deny: ["no.pub"] }, subscribe: { deny: ["no.sub"] } } }] }"#;

async fn start(servers: &Servers) -> Node {
    let nats = servers.nats().password("u", "old").snapshot_after_bytes(100_000);
    NodeBuilder::new("a").deadline(Duration::from_secs(4)).nats(nats).await.unwrap()
}

async fn assert_blames(node: &Node, words: &str) {
    eventually(words, || has_problem(node, ServerUnreachable, words));
    let error = counter::<Linearizable>(node).read().await.unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revoked_permission_is_named_and_then_forgotten() {
    let mut servers = Servers::lone(USER);
    let node = start(&servers).await;
    for (harmless, subject) in [("no.pub", "cods.cods.log"), ("no.pub", "$JS.API.>"), ("no.sub", "_INBOX.>")]
    {
        servers.reconfigure(harmless, subject);
        assert_blames(&node, "Permissions Violation").await;
        servers.reconfigure(subject, harmless);
        eventually("the problem to end", || node.status().problems.is_empty());
        counter::<Linearizable>(&node).add(1).await.unwrap();
    }
    servers.running[0].as_ref().unwrap().signal("STOP");
    eventually("the silence to be named", || has_problem(&node, ServerUnreachable, "does not answer"));
    servers.running[0] = None;
    assert_blames(&node, "no connection").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_denied_upload_is_named_and_stops_nothing() {
    let servers = Servers::lone(&USER.replace("no.pub", "$O.>"));
    let node = start(&servers).await;
    blobs::<Linearizable>(&node).put(0, blob(200_000)).await.unwrap();
    eventually("the reason", || has_problem(&node, ServerUnreachable, "Permissions Violation"));
    counter::<Linearizable>(&node).add(1).await.unwrap();
    servers.reconfigure("$O.>", "no.pub");
    eventually("the problem to end", || node.status().problems.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotated_password_is_named() {
    let servers = Servers::lone(USER);
    let node = start(&servers).await;
    servers.reconfigure("password: old", "password: new");
    assert_blames(&node, "authorization violation").await;
    servers.reconfigure("password: new", "password: old");
    eventually("the problem to end", || node.status().problems.is_empty());
}
