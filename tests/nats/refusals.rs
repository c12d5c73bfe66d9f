//! Servers and streams that will not do.

use cods::net::Nats;
use cods::prelude::*;
use cods::{Disk, ProblemKind};
use serde_json::json;

use crate::groups::{counter, has_problem, node};
use crate::kv::{eventually, free_address};
use crate::servers::Servers;

pub async fn assert_refused(nats: Nats, advice: &str) {
    let error = NodeBuilder::new("a").nats(nats).await.unwrap_err().to_string();
    assert!(error.contains(advice), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_error_says_what_to_change() {
    assert_refused(Nats::new(format!("nats://{}", free_address())), "start a server").await;
    assert_refused(Nats::new("nats://[oops"), "not a NATS URL").await;
    let servers = Servers::new(1, false, "");
    assert_refused(servers.nats(), "`--jetstream`").await;
    let servers = Servers::lone("");
    assert_refused(servers.nats().replicas(3), "ask for 1 replica").await;
    for denied in ["$JS.API.>", "cods.>"] {
        let servers = Servers::lone(&format!(
            "authorization {{ users: [{{ user: u, password: p, permissions: {{ publish: {{ deny: [{denied:?}] }} }} }}] }}"
        ));
        assert_refused(servers.nats().password("u", "p"), "lacks a permission").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_documented_permissions_are_enough() {
    let permissions =
        r#"publish: ["cods.cods.log", "$JS.API.>", "$JS.FC.>", "$O.cods_cods.>"], subscribe: ["_INBOX.>"]"#;
    let servers = Servers::lone(&format!(
        "authorization {{ users: [{{ user: u, password: p, permissions: {{ {permissions} }} }}] }}"
    ));
    let start = async |name| {
        NodeBuilder::new(name).nats(servers.nats().password("u", "p").snapshot_after_bytes(1)).await.unwrap()
    };
    let a = start("a").await;
    for _ in 0..30 {
        counter::<Linearizable>(&a).add(1).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    let b = start("b").await;
    assert_eq!((counter::<Linearizable>(&b).read().await, a.status().problems), (Ok(30), Vec::new()));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_existing_stream_with_an_unsafe_setting_is_refused() {
    let unsafe_settings = [
        ("discard", json!("old"), "set `discard` to `new`"),
        ("max_age", json!(3_600_000_000_000_u64), "remove `max_age`"),
        ("retention", json!("interest"), "set `retention`"),
        ("storage", json!("memory"), "set `storage`"),
        ("max_msgs_per_subject", json!(10), "remove `max_msgs_per_subject`"),
        ("metadata", json!({}), "add the metadata"),
        ("first_seq", json!(1000), "without `first_seq`"),
    ];
    for (setting, value, advice) in unsafe_settings {
        // A new server, since one that has just deleted a stream can fail to create the next.
        let servers = Servers::lone("");
        servers.create_stream(setting, value);
        assert_refused(servers.nats(), advice).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recreated_stream_stops_the_nodes_of_the_old_one() {
    let servers = Servers::lone("");
    let old = node(&servers, "old").await;
    counter::<Linearizable>(&old).add(1).await.unwrap();
    servers.ask("STREAM.DELETE.cods_cods", "");
    eventually("the loss to be noticed", || {
        has_problem(&old, ProblemKind::ServerUnreachable, "does not exist")
    });
    let new = node(&servers, "new").await;
    eventually("the old node to stop", || has_problem(&old, ProblemKind::Stopped, "created anew"));
    assert_eq!(counter::<Linearizable>(&new).read().await, Ok(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hole_that_no_snapshot_covers_stops_the_reader() {
    let (servers, directory) = (Servers::lone(""), tempfile::tempdir().unwrap());
    let stored = async || {
        NodeBuilder::new("a").store(Disk::open(&directory).unwrap()).nats(servers.nats()).await.unwrap()
    };
    stored().await.shutdown().await.unwrap();
    let b = node(&servers, "b").await;
    for _ in 0..5 {
        counter::<Sequential>(&b).add(1).await.unwrap();
    }
    servers.ask("STREAM.PURGE.cods_cods", r#"{"keep": 1}"#);
    let a = stored().await;
    eventually("the reader to stop", || has_problem(&a, ProblemKind::Stopped, "no snapshot covers it"));
}
