//! One query over many objects.

use std::cell::Cell;

use cods::objects::{Counter, Register};
use cods::{Error, prelude::*};
use futures_util::FutureExt;
use serde::{Deserialize, Serialize};

use crate::support::*;

fn total<C: Criterion>(space: &Space<C>) -> cods::Call<i64, C> {
    space.view(|view| view.names::<Counter>("account/").map(|name| view.get::<Counter>(name).read()).sum())
}

#[cods::transaction]
fn shift(tx: &mut Tx, from: u8, to: u8) {
    let [from, to] = [from, to].map(|number| format!("account/{number}"));
    let all = tx.get::<Counter>(&from).read();
    tx.delete::<Counter>(&from);
    tx.get_mut::<Counter>(&to).add(all);
}

fn a_view_never_sees_half_a_transaction<C: Criterion>() {
    for seed in seeds(4) {
        let (sim, mut random) =
            (rough(3, seed).magnify(1 + 300 * (seed % 2) as u32).build(), fastrand::Rng::with_seed(seed));
        let space = |node| sim.node(node).space::<C>();
        (0..4).for_each(|number| {
            space(0).connect::<Counter>(&format!("account/{number}")).add(25).wait().unwrap()
        });
        space(0).connect::<Counter>("accounts").add(1).wait().unwrap();
        sim.settle();
        for _ in 0..60 {
            _ = space(random.usize(..3)).run(shift(random.u8(..6), random.u8(..6)));
            sim.run_for(ms(random.u64(..15)));
            assert_eq!(total(&space(random.usize(..3))).wait(), Ok(100), "seed {seed}");
        }
    }
}

for_criteria!(a_view_never_sees_half_a_transaction: shared);

fn a_view_sees_its_nodes_earlier_updates_and_not_its_later_ones<C: Criterion>() {
    let sim = Sim::builder().nodes(2).build();
    let space = sim.node(1).space::<C>();
    let add = |name, amount| space.connect::<Counter>(name).add(amount);
    let (_earlier, view, _later) = (add("account/a", 1), total(&space), add("account/b", 2));
    assert_eq!(view.wait(), Ok(1));
}

for_criteria!(a_view_sees_its_nodes_earlier_updates_and_not_its_later_ones: shared);

#[test]
fn a_view_waits_where_a_query_does_and_nowhere_else() {
    let sim = Sim::builder().nodes(2).build();
    sim.partition(&[0], &[1]);
    assert_eq!(total(&sim.node(1).space::<PrimaryCommit>()).now(), Ok(0));
    assert_eq!(total(&sim.node(1).space::<Sequential>()).now_or_never(), Some(Ok(0)));
    assert!(matches!(total(&sim.node(1).space::<Linearizable>()).wait(), Err(Error::Aborted { .. })));
}

#[test]
fn names_are_sorted_and_can_be_paged() {
    let sim = Sim::builder().build();
    let space = sim.node(0).space::<Local>();
    ["t/é", "t/b", "t", "t/", "t0", "s/a", "t/a"]
        .iter()
        .for_each(|name| space.connect::<Counter>(name).add(0).now().unwrap());
    let _unwritten = space.connect::<Counter>("t/aa");
    assert_eq!(space.names::<Counter>("t/").now().unwrap(), ["t/", "t/a", "t/b", "t/é"]);
    let page = |last: &'static str| {
        space.view(move |view| view.names_after::<Counter>("t/", last).take(2).collect::<Vec<_>>().join(" "))
    };
    assert_eq!(
        ["", "t/", "t/b", "u"].map(|last| page(last).now().unwrap()),
        ["t/ t/a", "t/a t/b", "t/é", ""]
    );
}

thread_local!(static COPIES: Cell<usize> = const { Cell::new(0) });

#[derive(Default, Serialize, Deserialize)]
struct Counted(u8);

impl Clone for Counted {
    fn clone(&self) -> Self {
        COPIES.set(COPIES.get() + 1);
        Self(self.0)
    }
}

#[cods::object]
impl Counted {
    #[update]
    fn set(&mut self, value: u8) {
        self.0 = value;
    }
}

#[test]
fn a_view_copies_and_sends_nothing_and_a_listing_wakes_nothing() {
    let sim = Sim::builder().nodes(2).build();
    let space = || sim.node(0).space::<CausalConvergence>();
    (0..50).for_each(|number| space().connect::<Counted>(&format!("{number:02}")).set(1).now().unwrap());
    sim.settle();
    let copies = COPIES.get();
    let sum = space().view(|view| {
        view.names::<Counted>("").map(|name| view.get::<Counted>(name).0).sum::<u8>()
            + view.get::<Counted>("none").0
    });
    assert_eq!((sum.now(), COPIES.get(), sim.node(0).status().spaces[0].kept), (Ok(50), copies, 0));

    sim.node(0).shutdown().wait().and(sim.restart(0)).unwrap();
    let copies = COPIES.get();
    assert_eq!(
        (space().names::<Counted>("4").now().map(|names| names.len()), COPIES.get()),
        (Ok(10), copies)
    );
}

#[test]
fn a_view_that_panics_or_uses_a_handle_fails_and_harms_nothing() {
    let sim = Sim::builder().build();
    let space = sim.node(0).space::<Causal>();
    let counter = space.connect::<Counter>("account/a");
    counter.add(5).now().unwrap();
    let panicking: cods::Call<(), _> = space.view(|view| {
        std::panic::resume_unwind(Box::new(view.get::<Counter>("account/a").read().to_string()))
    });
    assert!(matches!(panicking.now() , Err(Error::Panicked { reason, .. }) if reason == "5"));
    assert_eq!(space.view(move |_| counter.read().now()).now(), Ok(Err(Error::Reentrant)));
    assert_eq!(total(&space).now(), Ok(5));
}

#[test]
fn a_view_can_be_the_first_to_use_a_type_that_a_tentative_batch_updates() {
    let sim = Sim::builder().nodes(3).build();
    sim.crash(2);
    let space = sim.node(0).space::<CausalConvergence>();
    let (counter, register) =
        (space.connect::<Counter>("counter"), space.connect::<Register<u16>>("register"));
    let batch = space.atomically(|batch| {
        batch.on(&counter).add(1);
        batch.on(&register).write(2);
    });
    batch.now().unwrap();
    sim.run_for(ms(200));
    let other = sim.node(1).space::<CausalConvergence>();
    let both = || {
        other
            .view(|view| {
                (view.get::<Counter>("counter").read(), *view.get::<Register<u16>>("register").read())
            })
            .now()
    };
    assert_eq!([both(), both()], [Ok((1, 2)), Ok((1, 2))]);
}
