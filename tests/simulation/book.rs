//! The programs of chapter 6 of Perrin's *Distributed Systems: Concurrency and Consistency*. Each
//! test finds exactly the allowed outcomes: no other, and every one of them.

use std::collections::BTreeSet;

use cods::objects::{Register, Window};
use cods::prelude::*;

use crate::support::{for_criteria, ms, rough, seeds};

type Step<'a, C> = &'a dyn Fn(&Space<C>);

/// Interleaves two processes' steps at random times, and gives what both read in the end.
fn outcomes<C: Criterion, R: Ord + std::fmt::Debug>(
    processes: [&[Step<'_, C>]; 2],
    read: impl Fn(&Space<C>) -> R,
) -> BTreeSet<R> {
    let outcome = |seed| {
        let (sim, mut random) = (rough(2, seed).build(), fastrand::Rng::with_seed(seed));
        let mut left = processes.map(|steps| steps.iter());
        while left.iter().any(|steps| steps.len() > 0) {
            let process = random.usize(..2);
            left[process].next().inspect(|step| step(&sim.node(process).space()));
            sim.run_for(ms(random.u64(..30)));
        }
        sim.settle();
        let [one, other] = [0, 1].map(|process| read(&sim.node(process).space()));
        assert_eq!(one, other);
        one
    };
    seeds(300).map(outcome).collect()
}

fn window<C: Criterion>(space: &Space<C>, name: &str) -> cods::objects::SharedWindow<u8, 2, C> {
    space.connect::<Window<u8, 2>>(name)
}

fn read<C: Criterion>(space: &Space<C>, name: &str) -> Vec<u8> {
    window(space, name).read().wait().unwrap()
}

fn figure_6_1_converges_to_either_order<C: Criterion>() {
    let first_reads = std::cell::RefCell::new(BTreeSet::new());
    let write = |value| move |space: &Space<C>| window(space, "wr1").write(value).wait().unwrap();
    let look = |process| {
        let first_reads = &first_reads;
        move |space: &Space<C>| _ = first_reads.borrow_mut().insert((process, read(space, "wr1")))
    };
    let ends = outcomes([&[&write(1), &look(1)], &[&write(2), &look(2)]], |space| read(space, "wr1"));
    assert_eq!(ends, [vec![1, 2], vec![2, 1]].into());
    let allowed = [1, 2]
        .into_iter()
        .flat_map(|process| [vec![0, process], vec![1, 2], vec![2, 1]].map(|read| (process, read)));
    assert_eq!(first_reads.into_inner(), allowed.collect());
}
for_criteria!(figure_6_1_converges_to_either_order: strong_update StrongUpdate, causal_convergence CausalConvergence, bounded_update BoundedUpdate<0>);

fn figure_6_3_never_ends_in_a_cycle<C: Criterion>() {
    let write = |name, value| move |space: &Space<C>| drop(window(space, name).write(value));
    let ends =
        outcomes([&[&write("wr1", 2), &write("wr2", 3)], &[&write("wr2", 4), &write("wr1", 5)]], |space| {
            [read(space, "wr1"), read(space, "wr2")].concat()
        });
    assert_eq!(ends, [vec![2, 5, 3, 4], vec![2, 5, 4, 3], vec![5, 2, 4, 3]].into());
}
for_criteria!(figure_6_3_never_ends_in_a_cycle: convergent);

#[cods::transaction]
fn increment(tx: &mut Tx, amount: u8) {
    let register = tx.get_mut::<Register<u8>>("x");
    register.write(register.read() + amount);
}

fn read_register<C: Criterion>(space: &Space<C>) -> u8 {
    space.connect::<Register<u8>>("x").read().wait().unwrap()
}

fn figure_6_4_loses_no_increment<C: Criterion>() {
    let add = |amount| move |space: &Space<C>| drop(space.run(increment(amount)));
    assert_eq!(outcomes([&[&add(1)], &[&add(2)]], read_register), [3].into());
}
for_criteria!(figure_6_4_loses_no_increment: shared);

#[test]
fn figure_6_4_without_its_transaction_loses_increments() {
    let add = |amount| {
        move |space: &Space<StrongUpdate>| {
            drop(space.connect::<Register<u8>>("x").write(read_register(space) + amount))
        }
    };
    assert_eq!(outcomes([&[&add(1)], &[&add(2)]], read_register), [1, 2, 3].into());
}

fn figure_6_5_never_interleaves<C: Criterion>() {
    let twice = |value| {
        move |space: &Space<C>| {
            let x = window(space, "x");
            drop(space.atomically(|batch| (0..2).for_each(|_| batch.on(&x).write(value))));
        }
    };
    assert_eq!(
        outcomes([&[&twice(1)], &[&twice(2)]], |space| read(space, "x")),
        [vec![1, 1], vec![2, 2]].into()
    );
}
for_criteria!(figure_6_5_never_interleaves: convergent);

#[test]
fn figure_6_5_without_its_transaction_interleaves() {
    let write = |value| move |space: &Space<StrongUpdate>| drop(window(space, "x").write(value));
    let ends = outcomes([&[&write(1), &write(1)], &[&write(2), &write(2)]], |space| read(space, "x"));
    assert_eq!(ends, [vec![1, 1], vec![1, 2], vec![2, 1], vec![2, 2]].into());
}
