//! Objects that come and go.

use cods::objects::{Counter, Register};
use cods::prelude::*;
use futures_util::FutureExt;

use crate::support::*;

fn names<C: Criterion>(sim: &Sim, node: usize) -> Vec<String> {
    sim.node(node).space::<C>().names::<Journal>("").wait().unwrap()
}

#[cods::transaction]
fn rename(tx: &mut Tx, from: &str, to: &str) -> Result<(), String> {
    let journal = tx.get::<Journal>(from).clone();
    let existed = tx.exists::<Journal>(from);
    tx.delete::<Journal>(from);
    if !existed || tx.exists::<Journal>(to) {
        return Err(format!("{from} cannot become {to}"));
    }
    *tx.get_mut::<Journal>(to) = journal;
    Ok(())
}

fn deletions_last_through_restarts_and_joins<C: Criterion>() {
    for has_shared_log in [false, true] {
        let builder = rough(3, 5);
        let sim = if has_shared_log { builder.shared_log() } else { builder }.build();
        let space = sim.node(1).space::<C>();
        let (a, mut changes) = (space.connect::<Journal>("a"), journal::<C>(&sim, 2).watch());
        assert_eq!((a.read().wait(), space.exists::<Journal>("a").wait()), (Ok(vec![]), Ok(false)));
        for name in ["a", "b", "c", "journal"] {
            space.connect::<Journal>(name).append(1).wait().unwrap();
        }
        sim.settle();
        assert!(changes.next().now_or_never().is_some());

        space.delete::<Journal>("journal").wait().unwrap();
        space.delete::<Counter>("b").wait().unwrap();
        assert!(space.run(rename("b", "c")).wait().unwrap().is_err());
        space.run(rename("c", "d")).wait().unwrap().unwrap();
        let batch = space.atomically(|batch| {
            batch.delete::<Journal>("a");
            batch.on(&a).append(2);
        });
        batch.wait().unwrap();
        sim.settle();
        assert!(changes.next().now_or_never().is_some());

        sim.restart(0).and(sim.add_node()).unwrap();
        sim.node(2).shutdown().wait().and(sim.restart(2)).unwrap();
        sim.settle();
        for node in 0..4 {
            assert_eq!(names::<C>(&sim, node), ["a", "b", "d"]);
            let read = |name| sim.node(node).space::<C>().connect::<Journal>(name).read().wait().unwrap();
            assert_eq!(
                ["a", "b", "c", "d", "journal"].map(read),
                [vec![2], vec![1], vec![], vec![1], vec![]]
            );
        }
    }
}

for_criteria!(deletions_last_through_restarts_and_joins: shared);

#[test]
fn an_update_that_is_ordered_after_a_deletion_creates_the_object_anew() {
    for (is_deletion_last, expected) in [(true, vec![]), (false, vec![2])] {
        let sim = Sim::builder().nodes(2).build();
        journal::<CausalConvergence>(&sim, 0).append(1).now().unwrap();
        sim.settle();
        sim.partition(&[0], &[1]);
        let space = |node| sim.node(node).space::<CausalConvergence>();
        space(usize::from(!is_deletion_last)).connect::<Counter>("delay").add(1).now().unwrap();
        space(0).delete::<Journal>("journal").now().unwrap();
        journal::<CausalConvergence>(&sim, 1).append(2).now().unwrap();
        sim.heal();
        sim.settle();
        for node in 0..2 {
            assert_eq!(journal::<CausalConvergence>(&sim, node).read().now(), Ok(expected.clone()));
            assert_eq!(space(node).exists::<Journal>("journal").now(), Ok(!is_deletion_last));
        }
    }
}

#[cods::transaction]
fn write_and_panic(tx: &mut Tx) {
    tx.get_mut::<Journal>("never").append(1);
    std::panic::resume_unwind(Box::new("on purpose"));
}

#[test]
fn an_update_that_fails_creates_nothing() {
    let sim = Sim::builder().nodes(2).build();
    assert!(sim.node(1).space::<Sequential>().run(write_and_panic()).wait().is_err());
    assert!(sim.node(1).space::<Causal>().run(write_and_panic()).wait().is_err());
    sim.settle();
    assert!(
        (0..2)
            .all(|node| names::<Sequential>(&sim, node).is_empty() && names::<Causal>(&sim, node).is_empty())
    );
}

#[test]
fn a_node_that_does_not_know_the_type_still_deletes_it() {
    let sim = Sim::builder().nodes(2).build();
    let space = sim.node(0).space::<CausalConvergence>();
    ["a", "b", "c"].iter().for_each(|name| space.connect::<Register<u64>>(name).write(7).now().unwrap());
    space.delete::<Register<u64>>("a").now().unwrap();
    space.atomically(|batch| batch.delete::<Register<u64>>("b")).now().unwrap();
    sim.settle();
    assert_eq!(sim.node(1).status().spaces[0].objects, 1);
    assert_eq!(sim.node(1).space::<CausalConvergence>().names::<Register<u64>>("").now().unwrap(), ["c"]);
}
