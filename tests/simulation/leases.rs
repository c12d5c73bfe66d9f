//! The lock: its tokens, and the warnings where it cannot work.

use cods::ProblemKind;
use cods::objects::Lock;
use cods::prelude::*;

use crate::support::{for_criteria, ms, problem, rough, seeds};

#[test]
fn a_lock_has_one_holder_and_growing_tokens() {
    for seed in seeds(50) {
        let sim = rough(3, seed).build();
        let lock = |node| sim.node(node).space::<Linearizable>().connect::<Lock>("lock");
        let attempts = [0, 1, 2].map(|node| lock(node).acquire(&format!("n{node}"), ms(20_000)));
        assert_eq!(
            attempts.map(|attempt| attempt.wait().unwrap()).into_iter().flatten().collect::<Vec<_>>(),
            [1]
        );
        assert_eq!(lock(1).renew(1, ms(10_000)).wait(), Ok(true));
        sim.run_for(ms(10_000));
        assert_eq!(lock(2).acquire("late", ms(1000)).wait(), Ok(Some(2)));
        assert_eq!((lock(1).release(1).wait(), lock(1).renew(1, ms(1)).wait()), (Ok(false), Ok(false)));
        assert_eq!(lock(0).lease().wait().unwrap().unwrap().holder, "late");
    }
}

#[test]
fn a_lock_under_a_weak_criterion_has_two_holders() {
    let sim = Sim::builder().nodes(2).build();
    let acquire = |node| {
        sim.node(node).space::<CausalConvergence>().connect::<Lock>("lock").acquire("me", ms(1000)).now()
    };
    assert_eq!([0, 1].map(acquire), [Ok(Some(1)), Ok(Some(1))]);
}

fn problems_of_a_lock<C: Criterion>() -> [String; 2] {
    let sim = Sim::builder().nodes(2).build();
    sim.node(0).space::<C>().connect::<Lock>("door").acquire("me", ms(1000)).wait().unwrap();
    sim.node(1).space::<C>().connect::<Lock>("door").lease().wait().unwrap();
    sim.settle();
    [0, 1].map(|node| problem(&sim, node, ProblemKind::WeakLock))
}

fn a_lock_that_never_waits_is_reported<C: Criterion>() {
    for problem in problems_of_a_lock::<C>() {
        assert!(problem.contains(&C::name()) && problem.contains("Linearizable"), "{problem}");
    }
}
for_criteria!(a_lock_that_never_waits_is_reported: wait_free);

fn a_lock_that_waits_is_not_reported<C: Criterion>() {
    assert_eq!(problems_of_a_lock::<C>(), ["", ""]);
}
for_criteria!(a_lock_that_waits_is_not_reported: strong);

#[test]
fn a_clock_that_is_seconds_off_is_reported_on_both_sides_until_it_is_set() {
    for builder in [Sim::builder(), Sim::builder().shared_log()] {
        let sim = builder.nodes(2).build();
        let problems_with_shift = |seconds| {
            sim.skew_clock(1, seconds);
            for node in [0, 1, 0, 1, 0, 1] {
                sim.node(node).space::<Linearizable>().connect::<Lock>("door").release(0).wait().unwrap();
                sim.run_for(ms(1500));
            }
            [0, 1].map(|node| problem(&sim, node, ProblemKind::ClockSkew))
        };
        for (seconds, here, there) in [
            (365 * 86_400, "365 days ahead of", "365 days behind"),
            (-6, "seconds behind", "seconds ahead of"),
        ] {
            let [first, second] = problems_with_shift(seconds);
            assert!(first.contains("`n1`") && first.contains(here), "{first}");
            assert!(second.contains("`n0`") && second.contains(there), "{second}");
        }
        assert_eq!(problems_with_shift(1), ["", ""]);
    }
}

#[test]
fn a_slow_link_or_a_frozen_node_is_no_wrong_clock() {
    let sim = Sim::builder().nodes(2).delay(ms(100)..=ms(4000)).build();
    for round in 0..100 {
        sim.freeze(1, ms(if round % 40 == 0 { 9000 } else { 0 }));
        sim.run_for(ms(if round % 40 == 0 { 9010 } else { 300 }));
        assert_eq!([0, 1].map(|node| problem(&sim, node, ProblemKind::ClockSkew)), ["", ""]);
    }
}
