//! Rounds of updates. Each has keys of its own, so the outcome is the same in any order.

use std::net::IpAddr;

use chrono::NaiveDate;
use cods::Call;
use cods::objects::{Counter, Map, Queue, Register, Set, Window};
use cods::prelude::*;
use serde_bytes::ByteBuf;
use uuid::Uuid;

use super::types::{Shelf, file};
use super::values::{Sample, address, bytes, day, id, sample};

/// An array of a generic function's instances: for the `weak` criteria, for the `waiting` ones,
/// for those and `PrimaryCommit` (`strong`), or for all but `Local` (`shared`).
macro_rules! instances {
    (weak $function:ident) => {
        instances!($function: Pipelined, Causal, StrongUpdate, CausalConvergence, BoundedUpdate<4>)
    };
    (strong $function:ident) => {
        instances!($function: PrimaryCommit, CacheConsistent, Sequential, Linearizable, Serializable)
    };
    (waiting $function:ident) => {
        instances!($function: CacheConsistent, Sequential, Linearizable, Serializable)
    };
    (shared $function:ident) => {
        [&instances!(weak $function)[..], &instances!(strong $function), &[$function::<Deferred>]].concat()
    };
    ($function:ident: $($criterion:ty),*) => { [$($function::<$criterion>),*] };
}
pub(crate) use instances;

/// A node learns a generic type only by using it.
pub fn connect<C: Criterion>(node: &Node) {
    let space = node.space::<C>();
    space.connect::<Map<Uuid, Sample>>("samples");
    space.connect::<Map<Uuid, IpAddr>>("batched");
    space.connect::<Map<u128, ByteBuf>>("wide");
    space.connect::<Set<IpAddr>>("addresses");
    space.connect::<Register<Vec<u8>>>("bytes");
    space.connect::<Queue<NaiveDate>>("days");
    space.connect::<Window<Uuid, 2>>("window");
}

/// Issues round `n` without waiting.
pub fn issue<C: Criterion>(node: &Node, n: u8) -> Vec<Call<(), C>> {
    let (space, own) = (node.space::<C>(), n.to_string());
    let (days, window) = (space.connect::<Queue<NaiveDate>>(&own), space.connect::<Window<Uuid, 2>>(&own));
    vec![
        space.connect::<Shelf>("single").put(n, sample(n)),
        space.connect::<Shelf>("single").note(&id(n), "text", &bytes(n), Some(&id(0)), vec!["x", "y"]),
        space.connect::<Map<Uuid, Sample>>("samples").put(id(n), sample(n)),
        space.connect::<Map<u128, ByteBuf>>("wide").put(u128::MAX - u128::from(n), bytes(n).into()),
        space.connect::<Set<IpAddr>>("addresses").insert(address(n)),
        space.connect::<Register<Vec<u8>>>(&own).write(bytes(n)),
        days.push(day(0)),
        days.push(day(n)),
        days.remove_head(&day(0)),
        window.write(id(n)),
        space.atomically(|batch| {
            batch.on(&space.connect::<Shelf>("batched")).put(n, sample(n));
            batch.on(&space.connect::<Map<Uuid, IpAddr>>("batched")).put(id(n), address(n));
        }),
        space.run(file("filed", n, sample(n))),
        // Two bits a round, so that one applied twice shows.
        space.connect::<Counter>("sum").add(1 << (2 * n)),
    ]
}

pub fn write<C: Criterion>(node: &Node, n: u8) {
    for call in issue::<C>(node, n) {
        call.wait().unwrap_or_else(|error| panic!("round {n} under `{}`: {error}", C::name()));
    }
}

/// Returns when a new update of this node has its final place.
pub fn settle<C: Criterion>(node: &Node) {
    match node.space::<C>().connect::<Counter>("settling").add(0).settled().wait() {
        // A correction or a snapshot has no results.
        Ok(()) | Err(cods::Error::ResultLost { .. }) => {}
        Err(error) => panic!("`{}` does not settle: {error}\n{}", C::name(), node.status()),
    }
}
