//! What the rounds of `tests/first-release/src/healthy.rs` leave.

use std::collections::BTreeMap;
use std::net::IpAddr;

use chrono::NaiveDate;
use cods::objects::{Counter, Map, Queue, Register, Set, Window};
use cods::prelude::*;
use serde_bytes::ByteBuf;
use uuid::Uuid;

use super::shared::group::Group;
use super::shared::types::{Deferred, Parcel, Shelf, Stamps};
use super::shared::values::{Sample, address, bytes, day, id, sample};
use super::shared::workload::{connect, instances, settle, write};
use super::{Verdict, assert_everywhere, assert_lasts, compare};

/// The rounds of the fixtures. `b` wrote the last while it was cut off.
pub const OLD: [u8; 6] = [1, 2, 3, 4, 5, 6];
const NEW: u8 = 7;

fn by_round<K: Ord, V>(rounds: &[u8], entry: impl Fn(u8) -> (K, V)) -> BTreeMap<K, V> {
    rounds.iter().map(|n| entry(*n)).collect()
}

/// The space has exactly these rounds.
pub fn has<C: Criterion>(node: &Node, rounds: &[u8]) -> Verdict {
    // It issues nothing without the primary.
    let is_aborted = |n: u8| n == 6 && C::name() == Serializable::name();
    let rounds: Vec<_> = rounds.iter().copied().filter(|n| !is_aborted(*n)).collect();
    has_objects::<C>(&node.space(), &rounds).map_err(|cause| format!("under `{}`, {cause}", C::name()))
}

fn has_objects<C: Criterion>(space: &Space<C>, rounds: &[u8]) -> Verdict {
    let sum = rounds.iter().map(|n| 1 << (2 * n)).sum();
    compare("the sum", space.connect::<Counter>("sum").read().wait(), sum)?;

    let mut shelf = Shelf::default();
    shelf.samples.extend(by_round(rounds, |n| (n, sample(n))));
    for name in ["batched", "filed"] {
        compare(name, space.connect::<Shelf>(name).read().wait(), shelf.clone())?;
        let addresses = space.connect::<Map<Uuid, IpAddr>>(name).read().wait();
        compare(name, addresses, by_round(rounds, |n| (id(n), address(n))))?;
    }
    let note = |n| ("text".into(), bytes(n), Some(id(0)), vec!["x".into(), "y".into()]);
    shelf.notes = by_round(rounds, |n| (id(n), note(n)));
    compare("single", space.connect::<Shelf>("single").read().wait(), shelf)?;

    let samples = space.connect::<Map<Uuid, Sample>>("samples").read().wait();
    compare("samples", samples, by_round(rounds, |n| (id(n), sample(n))))?;
    let wide = space.connect::<Map<u128, ByteBuf>>("wide").read().wait();
    compare("wide", wide, by_round(rounds, |n| (u128::MAX - u128::from(n), bytes(n).into())))?;
    let addresses = space.connect::<Set<IpAddr>>("addresses").read().wait();
    compare("addresses", addresses, rounds.iter().map(|n| address(*n)).collect())?;
    rounds.iter().try_for_each(|&n| {
        let own = n.to_string();
        compare("a register", space.connect::<Register<Vec<u8>>>(&own).read().wait(), bytes(n))?;
        compare("a queue", space.connect::<Queue<NaiveDate>>(&own).read().wait(), vec![day(n)])?;
        compare("a window", space.connect::<Window<Uuid, 2>>(&own).read().wait(), vec![Uuid::nil(), id(n)])
    })
}

/// The objects that only one space has. `stamps` is what each round's author saw in its `Context`.
fn has_extras(node: &Node, rounds: &[u8], stamps: &BTreeMap<u8, String>) -> Verdict {
    let space = node.space::<CausalConvergence>();
    for (n, stamp) in stamps {
        compare("a stamp", space.connect::<Stamps>("stamps").text(*n).now(), Some(stamp.clone()))?;
    }
    let large = space.connect::<Map<u8, String>>("large").read().now();
    compare("large", large, by_round(rounds, |n| (n, n.to_string().repeat(10_000))))?;
    // Those who have run `Some(None)` got `None`, so those who run it now must too.
    let nested = space.connect::<Map<u8, Option<Option<u8>>>>("nested").read().now();
    compare("nested", nested, by_round(rounds, |n| (n, None)))?;
    let parcel = |n| Parcel(id(n), address(n));
    compare("parcels", space.connect::<Queue<Parcel>>("parcels").read().now(), [1, 3, 5].map(parcel).into())?;
    let last = node.space::<Linearizable>().connect::<Register<Option<Parcel>>>("parcel").read().wait();
    compare("the last parcel", last, Some(parcel(5)))
}

/// A check that a node has these rounds of the fixture, and the `new` ones. It opens every type.
pub fn has_all(group: &Group, old: &[u8], new: &[u8]) -> impl Fn(&Node) -> Verdict + use<> {
    let stamps = by_round(old, |n| (n, std::fs::read_to_string(group.path(&format!("{n}.stamp"))).unwrap()));
    let (old, all) = (old.to_vec(), [old, new].concat());
    move |node| {
        connect_all(node);
        instances!(shared has).iter().try_for_each(|has| has(node, &all))?;
        has_extras(node, &old, &stamps)?;
        let own: &[u8] = match node.name() {
            "a" => &[1, 3, 5],
            "b" => &[2, 4, 6],
            _ => &[],
        };
        has::<Local>(node, own)
    }
}

pub fn connect_all(node: &Node) {
    instances!(shared connect).iter().for_each(|connect| connect(node));
    connect::<Local>(node);
    node.space::<CausalConvergence>().connect::<Map<u8, String>>("large");
    node.space::<CausalConvergence>().connect::<Map<u8, Option<Option<u8>>>>("nested");
    node.space::<CausalConvergence>().connect::<Queue<Parcel>>("parcels");
    node.space::<Linearizable>().connect::<Register<Option<Parcel>>>("parcel");
}

/// The running nodes converge on these rounds, take a new one from `writer`, and keep them all.
pub fn assert_goes_on(group: &mut Group, old: &[u8], writer: &str) {
    group.running.values().for_each(connect_all);
    assert_everywhere(group, has_all(group, old, &[]));
    let writer = &group.running[writer];
    instances!(shared write).iter().for_each(|write| write(writer, NEW));
    instances!(shared settle).iter().for_each(|settle| settle(writer));
    assert_lasts(group, has_all(group, old, &[NEW]));
}
