//! Streams, snapshots and running groups of the first release.

use std::fs;

use crate::first_release::paused::{assert_resumes, pasted};
use crate::first_release::rounds::{OLD, assert_goes_on, connect_all, has_all};
use crate::first_release::shared::faulty::Sheet;
use crate::first_release::shared::group::{Group, Network, RUNTIME};
use crate::first_release::{assert_healthy, assert_soon, format_2, rolling, unpack_format};
use crate::kv::eventually;
use crate::servers::Servers;

/// `b` wrote the last round without a server, so only its store has that.
const IN_THE_STREAM: &[u8] = &[1, 2, 3, 4, 5];

fn network(servers: &Servers, snapshot_after_bytes: u64) -> Network {
    let nats = servers.nats().snapshot_after_bytes(snapshot_after_bytes);
    Network::SharedLog(Box::new(move |node| RUNTIME.block_on(node.nats(nats.clone()))))
}

fn group(servers: &Servers) -> Group {
    Group::new(&servers.directory.path().join("fixture"), network(servers, 16 << 20))
}

/// A server on the fixture's stream, and its group with these nodes started.
fn open(fixture: &str, names: &[&str]) -> (Servers, Group) {
    open_format(1, fixture, names)
}

fn open_format(format: u8, fixture: &str, names: &[&str]) -> (Servers, Group) {
    let mut servers = Servers::lone("");
    let (mut group, store) = (group(&servers), servers.directory.path().join("0"));
    servers.running[0] = None;
    unpack_format(format, fixture, &group.path(""));
    fs::remove_dir_all(&store).and(fs::rename(group.path("nats"), &store)).unwrap();
    servers.start(0);
    eventually("the stream", || servers.stream()["state"].is_object());
    names.iter().for_each(|name| _ = group.start(name));
    (servers, group)
}

/// As `open`, with one node that has no old store and has evicted the old members.
fn open_afresh(fixture: &str) -> (Servers, Group) {
    let (servers, group) = open(fixture, &["fresh"]);
    ["a", "b", "c"].iter().for_each(|name| group.running["fresh"].evict(name).wait().unwrap());
    (servers, group)
}

fn first_entry(servers: &Servers) -> u64 {
    servers.stream()["state"]["first_seq"].as_u64().unwrap()
}

#[test]
fn nodes_with_their_old_stores_go_on_with_an_uncut_stream() {
    let (servers, mut group) = open("nats-uncut", &["a", "b", "c"]);
    assert_eq!(first_entry(&servers), 1);
    assert_goes_on(&mut group, &OLD, "c");
}

/// The store of `c` is from before the cut, so it needs the old snapshot.
#[test]
fn nodes_with_their_old_stores_go_on_with_a_cut_stream() {
    let (servers, mut group) = open("nats-cut", &["c", "b", "a"]);
    assert!(first_entry(&servers) > 1);
    assert_goes_on(&mut group, &OLD, "b");
}

#[test]
fn a_fresh_node_reads_an_uncut_stream() {
    let (_servers, mut group) = open_afresh("nats-uncut");
    assert_goes_on(&mut group, IN_THE_STREAM, "fresh");
}

#[test]
fn a_fresh_node_reads_a_snapshot_and_the_entries_after_it() {
    let (_servers, mut group) = open_afresh("nats-cut");
    assert_goes_on(&mut group, IN_THE_STREAM, "fresh");
}

/// The absent members keep them untrimmed.
#[test]
fn old_operations_survive_in_a_snapshot_of_this_release() {
    let (servers, mut group) = open("nats-uncut", &[]);
    group.network = network(&servers, 1);
    group.start("a");
    eventually("the stream to be cut", || first_entry(&servers) > 1);
    group.stop("a");
    group.network = network(&servers, 16 << 20);
    let fresh = group.start("fresh");
    connect_all(&fresh);
    ["a", "b", "c"].iter().for_each(|name| fresh.evict(name).wait().unwrap());
    assert_soon(&fresh, has_all(&group, IN_THE_STREAM, &[]));
    assert_healthy(&group);
}

#[test]
fn an_argument_with_tuple_keys_is_applied_by_the_nodes_that_it_paused() {
    let (_servers, mut group) = open("nats-paused-tuple-keys", &["a", "b", "c"]);
    assert_resumes(&mut group, &pasted());
}

#[test]
fn an_argument_with_tuple_keys_is_applied_by_a_fresh_node() {
    let (_servers, mut group) = open_afresh("nats-paused-tuple-keys");
    assert_resumes(&mut group, &pasted());
}

#[test]
fn an_unreadable_argument_is_voided_by_the_nodes_that_it_paused() {
    let (_servers, mut group) = open("nats-paused-unreadable", &["a", "b", "c"]);
    assert_resumes(&mut group, &Sheet::default());
}

#[test]
fn an_unreadable_argument_is_voided_by_a_fresh_node() {
    let (_servers, mut group) = open_afresh("nats-paused-unreadable");
    assert_resumes(&mut group, &Sheet::default());
}

#[test]
#[ignore = "needs the first release: run `.ci/first-release`"]
fn a_group_upgraded_one_by_one_loses_nothing() {
    let servers = Servers::lone("");
    rolling::upgrade(&mut group(&servers), ["b", "a", "c"], Some(&servers.urls()));
}

/// The stream is full, so there are a snapshot, segments after it, and entries after those.
#[test]
#[ignore = "makes the fixture, if it is missing"]
fn make_the_fixture_of_format_2() {
    let mut servers = Servers::lone("max_payload: 8192");
    servers.create_stream("max_bytes", 64_000.into());
    let mut group = group(&servers);
    group.network = network(&servers, 1);
    format_2::write(&group.start("a"), 1, true);
    eventually("a snapshot", || first_entry(&servers) > 1);
    group.stop("a");
    group.network = network(&servers, 16 << 20);
    let b = group.start("b");
    format_2::write(&b, 2, true);
    group.stop("b");
    let a = group.start("a");
    a.caught_up(cods::Members::Reachable).wait().unwrap();
    format_2::write(&a, 3, true);
    a.replicated(cods::Members::All).wait().unwrap();
    assert!(servers.bucket()["state"]["num_subjects"].as_u64() > Some(8));
    let server = servers.running[0].as_mut().unwrap();
    server.signal("INT");
    server.0.wait().unwrap();
    format_2::write(&a, 4, false);
    group.stop("a");
    fs::rename(servers.directory.path().join("0"), group.path("nats")).unwrap();
    format_2::pack("nats", &group.path(""));
}

#[test]
fn a_stream_of_format_2_opens_whole_for_a_fresh_node_and_for_its_members() {
    let (_servers, mut group) = open_format(2, "nats", &["fresh"]);
    assert_soon(&group.running["fresh"], |node| format_2::has_rounds(node, 3));
    _ = ["a", "b"].map(|name| group.start(name));
    group.running.values().for_each(|node| assert_soon(node, |node| format_2::has_rounds(node, 4)));
    assert_healthy(&group);
}
