//! Groups in good health, whose members have been apart.

use std::collections::BTreeMap;
use std::net::IpAddr;

use cods::objects::{Map, Queue, Register};
use cods::prelude::*;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::shared::types::{Deferred, Diary, Parcel, Stamps};
use crate::shared::values::{address, bytes, id};
use crate::shared::workload::{connect, instances, issue, settle, write};
use crate::stage::{Stage, eventually, idle};

fn start(stage: &mut Stage, name: &str) -> Node {
    let node = stage.group.start(name);
    instances!(shared connect).iter().for_each(|connect| connect(&node));
    node
}

/// The part of a round that needs no other node.
fn write_weak(stage: &Stage, node: &Node, n: u8) {
    instances!(weak write).iter().for_each(|write| write(node, n));
    write::<Local>(node, n);
    write::<Deferred>(node, n);
    let space = node.space::<CausalConvergence>();
    let stamps = space.connect::<Stamps>("stamps");
    stamps.stamp(n).now().unwrap();
    std::fs::write(stage.group.path(&format!("{n}.stamp")), stamps.text(n).now().unwrap().unwrap()).unwrap();
    // It is larger than a message on NATS.
    space.connect::<Map<u8, String>>("large").put(n, n.to_string().repeat(10_000)).now().unwrap();
    // This release reads `Some(None)` as `None`.
    let nested = space.connect::<Map<u8, Option<Option<u8>>>>("nested");
    nested.put(n, Some(None)).now().unwrap();
    if node.name() == "a" {
        space.connect::<Queue<Parcel>>("parcels").push(Parcel(id(n), address(n))).now().unwrap();
        let parcel = node.space::<Linearizable>().connect::<Register<Option<Parcel>>>("parcel");
        parcel.write(Some(Parcel(id(n), address(n)))).wait().unwrap();
    }
}

fn write_all(stage: &Stage, node: &Node, n: u8) {
    write_weak(stage, node, n);
    instances!(strong write).iter().for_each(|write| write(node, n));
}

fn share(nodes: &[&Node]) {
    idle();
    nodes.iter().for_each(|node| node.caught_up(Members::Reachable).wait().unwrap());
}

pub fn rounds(stage: &mut Stage) {
    play(stage, |_| {});
}

/// The snapshot has rounds 1 to 4, so the store of `c` is from before the cut.
pub fn rounds_with_a_snapshot(stage: &mut Stage) {
    play(stage, |stage| {
        stage.snapshot_after_bytes(1);
        start(stage, "a");
        eventually("the stream to be cut", || stage.is_stream_cut());
        stage.group.stop("a");
        stage.snapshot_after_bytes(16 << 20);
    });
}

/// | round | by | has reached | and is |
/// |---|---|---|---|
/// | 1, 2 | `a`, `b` | all | trimmed |
/// | 3, 4 | `a`, `b` | `a` and `b` | untrimmed, in a checkpoint |
/// | 5 | `a` | `a` | untrimmed; after a kill, in the journal |
/// | 6 | `b` | `b` | the same, and uncommitted; `Serializable` lacks it |
///
/// Only `a` opens the types with a `Parcel`.
fn play(stage: &mut Stage, interlude: fn(&mut Stage)) {
    let [a, b, c] = ["a", "b", "c"].map(|name| start(stage, name));
    write_all(stage, &a, 1);
    share(&[&b]);
    write_all(stage, &b, 2);
    for node in [&a, &b, &c] {
        instances!(shared settle).iter().for_each(|settle| settle(node));
    }
    share(&[&a, &b, &c]);
    stage.end("c");

    write_all(stage, &a, 3);
    share(&[&b]);
    write_all(stage, &b, 4);
    share(&[&a, &b]);
    stage.group.stop("b");
    stage.group.stop("a");
    interlude(stage);

    let a = start(stage, "a");
    write_all(stage, &a, 5);
    share(&[&a]);
    stage.end("a");

    stage.stop_server();
    let b = start(stage, "b");
    write_weak(stage, &b, 6);
    drop((issue::<PrimaryCommit>(&b, 6), issue::<CacheConsistent>(&b, 6)));
    drop((issue::<Sequential>(&b, 6), issue::<Linearizable>(&b, 6)));
    stage.end("b");
}

/// Tentative updates with hints, and no others. `a` has ten of key 1, and `b` has one of key 2.
pub fn keyed(stage: &mut Stage) {
    _ = ["a", "b", "c"].map(|name| stage.group.start(name));
    idle();
    ["c", "b", "a"].iter().for_each(|name| stage.end(name));
    for (name, key, count) in [("a", 1, 10), ("b", 2, 1)] {
        let space = stage.group.start(name).space::<StrongUpdate>();
        for _ in 0..count {
            space.connect::<Map<Uuid, String>>("map").put(id(key), "old".into()).now().unwrap();
            space.connect::<Diary>("diary").append(id(key), name).now().unwrap();
        }
        stage.end(name);
    }
}

/// The tests have version 2, which migrates from this one.
#[derive(Default, Clone, Serialize, Deserialize)]
struct Price {
    dollars: u64,
    sellers: BTreeMap<Uuid, (IpAddr, Vec<u8>)>,
}

#[cods::object]
impl Price {
    #[update]
    fn raise(&mut self, dollars: u64, seller: Uuid, address: IpAddr, key: Vec<u8>) {
        self.dollars += dollars;
        self.sellers.insert(seller, (address, key));
    }
}

/// `resting` is only a state. `busy` also has an untrimmed update, which `b` lacks.
pub fn old_version(stage: &mut Stage) {
    let [a, _] = ["a", "b"].map(|name| stage.group.start(name));
    let raise = |name, n: u8| {
        a.space::<CausalConvergence>().connect::<Price>(name).raise(n.into(), id(n), address(n), bytes(n))
    };
    raise("resting", 1).settled().wait().and(raise("busy", 2).settled().wait()).unwrap();
    idle();
    stage.group.stop("b");
    stage.group.start("b");
    idle();
    stage.end("b");
    raise("busy", 3).now().unwrap();
    stage.end("a");
}

/// The tests have version 2, whose `Default` is another.
#[derive(Clone, Serialize, Deserialize)]
struct Quota(u32);

impl Default for Quota {
    fn default() -> Self {
        Self(10)
    }
}

#[cods::object]
impl Quota {
    #[update]
    fn take(&mut self, amount: u32) {
        self.0 -= amount;
    }
}

#[cods::transaction]
fn take_quota(tx: &mut Tx, name: &str, amount: u32) {
    tx.get_mut::<Quota>(name).take(amount);
}

/// Each object is created by an operation that `b` lacks, and that is in no state.
pub fn old_default(stage: &mut Stage) {
    let [a, _] = ["a", "b"].map(|name| stage.group.start(name));
    stage.end("b");
    let space = a.space::<CausalConvergence>();
    space.connect::<Quota>("called").take(1).now().unwrap();
    let batched = space.connect::<Quota>("batched");
    space.atomically(|batch| batch.on(&batched).take(2)).now().unwrap();
    space.run(take_quota("named", 3)).now().unwrap();
    stage.end("a");
}
