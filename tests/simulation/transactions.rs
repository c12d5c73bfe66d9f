//! Transactions, and updates that fail.

use std::cell::RefCell;

use cods::Error;
use cods::objects::{Counter, Map, SharedCounter};
use cods::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::{converges, for_criteria, ms, rough, seeds};

/// It writes before it checks, so a failure has something to undo.
#[cods::transaction]
fn transfer(tx: &mut Tx, from: &str, to: &str, amount: i64) -> Result<i64, String> {
    tx.get_mut::<Counter>(to).add(amount);
    tx.get_mut::<Counter>(from).add(-amount);
    match tx.get::<Counter>(from).read() {
        ..0 => Err(format!("{from} has too little")),
        left => Ok(left),
    }
}

#[cods::transaction]
fn pay_from_either(tx: &mut Tx, amount: i64) -> Result<&'static str, String> {
    tx.run(transfer("a", "c", amount))
        .map(|_| "a")
        .or_else(|_| tx.run(transfer("b", "c", amount)).map(|_| "b"))
}

#[cods::transaction]
fn total(tx: &mut Tx) -> i64 {
    let [a, b, c] = ["a", "b", "c"].map(|name| tx.get::<Counter>(name));
    a.read() + b.read() + c.read()
}

#[cods::transaction]
fn recurse(tx: &mut Tx) {
    tx.get_mut::<Counter>("a").add(1);
    tx.run(recurse());
}

fn counter<C: Criterion>(sim: &Sim, node: usize, name: &str) -> SharedCounter<C> {
    sim.node(node).space::<C>().connect::<Counter>(name)
}

fn balances<C: Criterion>(sim: &Sim, node: usize) -> [i64; 3] {
    ["a", "b", "c"].map(|name| counter::<C>(sim, node, name).read().wait().unwrap())
}

fn a_failed_transaction_leaves_nothing_behind<C: Criterion>() {
    let sim = Sim::builder().nodes(2).build();
    let space = sim.node(1).space::<C>();
    counter::<C>(&sim, 1, "b").add(10).wait().unwrap();
    assert_eq!(space.run(transfer("a", "b", 1)).wait(), Ok(Err("a has too little".into())));
    assert_eq!(space.run(pay_from_either(4)).wait(), Ok(Ok("b")));
    assert_eq!(space.run(pay_from_either(7)).wait(), Ok(Err("b has too little".into())));
    assert!(
        matches!(space.run(recurse()).wait(), Err(Error::Panicked { reason, .. }) if reason.contains("64 deep"))
    );
    sim.settle();
    assert_eq!([0, 1].map(|node| balances::<C>(&sim, node)), [[0, 6, 4]; 2]);
}
for_criteria!(a_failed_transaction_leaves_nothing_behind: shared);

fn nobody_sees_half_a_transaction<C: Criterion>() {
    for seed in seeds(25) {
        let (sim, mut random) = (rough(3, seed).build(), fastrand::Rng::with_seed(seed));
        counter::<C>(&sim, 0, "a").add(20).wait().unwrap();
        sim.settle();
        for _ in 0..40 {
            let (node, amount) = (random.usize(..3), random.i64(1..12));
            let (space, [from, to]) =
                (sim.node(node).space::<C>(), [(); 2].map(|()| ["a", "b", "c"][random.usize(..3)]));
            drop(space.run(if random.bool() {
                transfer(from, to, amount)
            } else {
                transfer(to, from, amount)
            }));
            drop(space.run(pay_from_either(1)));
            sim.run_for(ms(random.u64(..15)));
            assert_eq!(space.run(total()).wait(), Ok(20));
        }
        sim.settle();
        assert!(balances::<C>(&sim, 0).iter().all(|balance| *balance >= 0));
        assert!(!converges::<C>() || (1..3).all(|node| balances::<C>(&sim, node) == balances::<C>(&sim, 0)));
    }
}
for_criteria!(nobody_sees_half_a_transaction: shared);

fn a_transaction_that_fails_on_replay_is_reported_by_settled<C: WaitFree>() {
    let sim = Sim::builder().nodes(2).build();
    counter::<C>(&sim, 0, "a").add(10).now().unwrap();
    sim.settle();
    sim.partition(&[0], &[1]);
    let calls = [(0, "b"), (1, "c")].map(|(node, to)| sim.node(node).space::<C>().run(transfer("a", to, 7)));
    sim.heal();
    let settled = calls.each_ref().map(|call| call.settled().wait().unwrap());
    assert_eq!(calls.map(|call| call.now().unwrap()), [Ok(3), Ok(3)]);
    sim.settle();
    let expected = if settled[0].is_ok() { [3, 7, 0] } else { [3, 0, 7] };
    assert!(settled.contains(&Ok(3)) && settled.contains(&Err("a has too little".into())));
    assert_eq!([0, 1].map(|node| balances::<C>(&sim, node)), [expected; 2]);
}
for_criteria!(a_transaction_that_fails_on_replay_is_reported_by_settled: strong_update StrongUpdate, causal_convergence CausalConvergence, primary_commit PrimaryCommit);

thread_local!(static HANDLE: RefCell<Option<SharedCounter<Causal>>> = const { RefCell::new(None) });

#[derive(Clone, Default, Serialize, Deserialize)]
struct Seat(Vec<u8>);

#[cods::object]
impl Seat {
    #[update]
    fn take(&mut self, who: u8) {
        self.0.push(who);
        assert!(self.0.len() == 1, "the seat is taken");
    }

    #[update]
    fn misbehave(&mut self) -> Result<(), String> {
        HANDLE.with_borrow(|handle| handle.as_ref().unwrap().add(1).wait()).map_err(|error| error.to_string())
    }

    #[query]
    fn read(&self) -> &[u8] {
        &self.0
    }

    #[query]
    fn first(&self) -> u8 {
        self.0[0]
    }
}

fn a_panic_has_no_effect_wherever_it_happens<C: Criterion>() {
    let sim = Sim::builder().nodes(2).build();
    let seat = |node| sim.node(node).space::<C>().connect::<Seat>("seat");
    assert!(matches!(seat(0).first().wait(), Err(Error::Panicked { .. })));
    let takes = [0, 1].map(|node| seat(node).take(node as u8));
    sim.settle();
    assert!(
        matches!(seat(1).take(2).wait(), Err(Error::Panicked { reason, .. }) if reason == "the seat is taken")
    );
    let batch = sim.node(0).space::<C>().atomically({
        let (counter, seat) = (counter::<C>(&sim, 0, "a"), seat(0));
        move |batch| {
            batch.on(&counter).add(1);
            batch.on(&seat).take(3);
        }
    });
    assert!(matches!(batch.wait(), Err(Error::Panicked { .. })));
    sim.settle();
    let seats = [0, 1].map(|node| seat(node).read().wait().unwrap());
    assert!(seats.iter().all(|seat| seat.len() == 1) && balances::<C>(&sim, 1) == [0; 3]);
    if converges::<C>() {
        assert_eq!(seats[0], seats[1]);
        let loser = &takes[1 - usize::from(seats[0][0])];
        assert!(matches!(loser.settled().wait(), Err(Error::Panicked { .. } | Error::ResultLost { .. })));
    }
}
for_criteria!(a_panic_has_no_effect_wherever_it_happens: shared);

#[test]
fn a_handle_inside_an_update_or_a_batch_gives_an_error() {
    let sim = Sim::builder().build();
    let (space, counter) = (sim.node(0).space::<Causal>(), counter::<Causal>(&sim, 0, "a"));
    HANDLE.set(Some(counter.clone()));
    assert_eq!(space.connect::<Seat>("seat").misbehave().now(), Ok(Err(Error::Reentrant.to_string())));
    space.atomically(|_| assert_eq!(counter.add(1).now(), Err(Error::Reentrant))).now().unwrap();
    assert_eq!(counter.read().now(), Ok(0));
    HANDLE.set(None);
}

#[test]
fn a_batch_refuses_a_handle_of_another_node() {
    let sim = Sim::builder().nodes(2).build();
    let foreign = counter::<Causal>(&sim, 1, "a");
    let refused = sim.node(0).space::<Causal>().atomically(|batch| batch.on(&foreign).add(1)).now();
    assert!(matches!(refused, Err(Error::Invalid { reason, .. }) if reason.contains("another node")));
}

fn a_batch_with_an_unused_type_is_whole_on_first_use<C: Criterion>() {
    let sim = Sim::builder().nodes(2).build();
    let (map, added) =
        (|node| sim.node(node).space::<C>().connect::<Map<u8, u8>>("map"), counter::<C>(&sim, 0, "a"));
    let (written, space) = (map(0), sim.node(0).space::<C>());
    let batch = space.atomically(|batch| {
        batch.on(&added).add(1);
        batch.on(&written).put(1, 2);
    });
    batch.wait().unwrap();
    sim.settle();
    counter::<C>(&sim, 1, "a").add(1).wait().unwrap();
    assert_eq!(balances::<C>(&sim, 1), [2, 0, 0]);
    sim.settle();
    sim.restart(1).unwrap();
    assert_eq!((map(1).get(&1).wait(), balances::<C>(&sim, 1)), (Ok(Some(2)), [2, 0, 0]));
    assert_eq!(sim.node(1).status().problems, []);
}
for_criteria!(a_batch_with_an_unused_type_is_whole_on_first_use: shared);
