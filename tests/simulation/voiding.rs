//! Voiding an operation, on every member or on none.

use cods::prelude::*;
use cods::{Error, OpId, ProblemKind};
use serde::{Deserialize, Serialize};

use crate::support::{all_seeds, assert_all_hold, for_criteria, journal, ms, problem, rough, seeds};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Known(u32);

#[cods::object(name = "Tool")]
impl Known {
    #[query]
    fn uses(&self) -> u32 {
        self.0
    }
}

/// The same object, in a program that has a method more.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Newer(u32);

#[cods::object(name = "Tool")]
impl Newer {
    #[update]
    fn wield(&mut self) {
        self.0 += 1;
    }

    #[query]
    fn uses(&self) -> u32 {
        self.0
    }
}

fn known<C: Criterion>(sim: &Sim, node: usize) -> SharedKnown<C> {
    sim.node(node).space::<C>().connect::<Known>("tool")
}

fn paused_at(sim: &Sim, node: usize) -> Option<OpId> {
    sim.node(node).status().spaces[0].paused_at
}

/// Node 2 issues what nodes 0 and 1 cannot run, with an update before it and one after.
fn pause<C: Criterion>(sim: &Sim) -> OpId {
    let _old = [0, 1].map(|node| known::<C>(sim, node));
    journal::<C>(sim, 2).append(1).wait().unwrap();
    sim.node(2).space::<C>().connect::<Newer>("tool").wield().wait().unwrap();
    journal::<C>(sim, 2).append(2).wait().unwrap();
    sim.settle();
    paused_at(sim, 0).filter(|id| paused_at(sim, 1) == Some(*id)).expect("both are paused")
}

fn one_call_voids_an_operation_for_the_whole_group<C: Criterion>() {
    for seed in seeds(4) {
        let builder = rough(3, seed).deadline(ms(30_000));
        let sim = if seed % 2 == 0 { builder } else { builder.shared_log() }.build();
        let id = pause::<C>(&sim);
        sim.crash(2);
        sim.node(0).evict("n2").wait().unwrap();
        sim.node(1).space::<C>().void(id).wait().unwrap();
        sim.settle();
        assert!(matches!(sim.node(0).space::<C>().outcome(id).wait(), Err(Error::Aborted { .. })));
        journal::<C>(&sim, 0).append(3).wait().unwrap();
        sim.restart(1).unwrap();
        sim.restore(2, Default::default());
        sim.restart(2).unwrap();
        sim.settle();
        let newer = |node| sim.node(node).space::<C>().connect::<Newer>("tool").uses().wait();
        assert_eq!([known::<C>(&sim, 0).uses().wait(), newer(1), newer(2)], [Ok(0), Ok(0), Ok(0)]);
        assert_all_hold::<C>(&sim, 3, &[1, 2, 3]);
    }
}
for_criteria!(one_call_voids_an_operation_for_the_whole_group: causal Causal, causal_convergence CausalConvergence,
    bounded_update_4 BoundedUpdate<4>, primary_commit PrimaryCommit, linearizable Linearizable);

#[test]
fn what_a_member_has_applied_is_not_voided() {
    for builder in [Sim::builder(), Sim::builder().shared_log()] {
        let sim = builder.nodes(3).build();
        let (id, space) = (pause::<Linearizable>(&sim), |node| sim.node(node).space::<Linearizable>());
        for node in [2, 0] {
            assert!(
                matches!(space(node).void(id).wait(), Err(Error::Refused { reason, .. }) if reason.contains("applied"))
            );
        }
        for node in [0, 1] {
            sim.restart(node).unwrap();
            assert_eq!(space(node).connect::<Newer>("tool").uses().wait(), Ok(1));
        }
    }
}

#[test]
fn voiding_waits_for_a_member_that_is_away_and_outlasts_a_restart() {
    let sim = Sim::builder().nodes(3).build();
    let (id, space) = (pause::<Linearizable>(&sim), |node| sim.node(node).space::<Linearizable>());
    sim.crash(2);
    assert!(
        matches!(space(0).void(id).wait(), Err(Error::TimedOut { reason, .. }) if reason.contains("`n2`"))
    );
    sim.restart(0).unwrap();
    space(0).connect::<Newer>("tool");
    assert!(problem(&sim, 0, ProblemKind::Paused).contains("once every member has agreed"));
    sim.node(1).evict("n2").wait().unwrap();
    sim.settle();
    assert_all_hold::<Linearizable>(&sim, 2, &[1, 2]);
    assert!(matches!(
        space(0).void("00c0ffee00c0ffee.7".parse().unwrap()).wait(),
        Err(Error::Invalid { .. })
    ));
}

/// Nothing is paused here, so voiding races with the operation's way to its final place.
fn a_race_with_the_final_place_ends_alike_everywhere<C: Criterion>() {
    let mut endings = [0, 0];
    for seed in all_seeds(60) {
        let (mut random, builder) = (fastrand::Rng::with_seed(seed), rough(3, seed).deadline(ms(30_000)));
        let sim = if seed % 2 == 0 { builder } else { builder.shared_log() }.build();
        sim.partition(&[0], &[1, 2]);
        journal::<C>(&sim, 1).append(1).wait().unwrap();
        sim.node(1).flush().wait().unwrap();
        let id = format!("{}.1", sim.node(1).writer_id()).parse().unwrap();
        let mut steps = [0, 1, 2, 3];
        random.shuffle(&mut steps);
        for step in steps {
            match step {
                0 => sim.heal(),
                1 => drop(sim.node(1).space::<C>().void(id)),
                2 => drop(sim.restart(random.usize(..3))),
                _ => drop(sim.restart(2)),
            }
            sim.run_for(ms(random.u64(..150)));
        }
        sim.settle();
        let outcomes = [0, 1, 2].map(|node| sim.node(node).space::<C>().outcome(id).wait().is_ok());
        assert_eq!(outcomes, [outcomes[0]; 3]);
        assert_all_hold::<C>(&sim, 3, if outcomes[0] { &[1] } else { &[] });
        endings[usize::from(outcomes[0])] += 1;
    }
    assert!(!endings.contains(&0), "{endings:?}");
}
for_criteria!(a_race_with_the_final_place_ends_alike_everywhere: causal_convergence CausalConvergence,
    bounded_update_4 BoundedUpdate<4>, primary_commit PrimaryCommit);

/// The manual's outbox rests on this.
#[test]
fn a_paused_node_shows_what_it_had_committed_but_does_not_pass_that_for_the_latest() {
    let sim = Sim::builder().nodes(3).build();
    pause::<PrimaryCommit>(&sim);
    let latest = journal::<PrimaryCommit>(&sim, 1).latest().read().wait();
    assert!(!journal::<PrimaryCommit>(&sim, 1).committed().read().now().unwrap().contains(&2));
    assert!(matches!(latest, Err(Error::Paused { .. })), "{latest:?}");
}
