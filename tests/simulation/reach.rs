//! Catching up, and what a node says when it cannot reach what it needs.

use cods::prelude::*;
use cods::{Error, ProblemKind};

use crate::support::{for_criteria, journal, ms, problem, rough, seeds};

fn a_node_that_has_caught_up_has_all_that_was_there<C: Criterion>() {
    let mut were_behind = 0;
    for seed in seeds(24) {
        let builder = rough(3, seed).deadline(ms(60_000));
        let sim = if seed % 3 == 0 { builder.shared_log() } else { builder }.build();
        // On a mesh, node 2 then hears of node 1 only through node 0.
        sim.partition(&[1], &[2]);
        for round in 0..4 {
            let is_restart = round % 2 == 0;
            if is_restart {
                sim.crash(2);
            }
            (0..5).for_each(|value| _ = journal::<C>(&sim, 1).append(5 * round + value).wait().unwrap());
            if seed % 3 == 0 {
                sim.node(1).replicated(Copies::All).wait().unwrap();
            }
            if is_restart {
                sim.restart(2).unwrap();
            }
            let seen = || journal::<C>(&sim, 2).read().wait().unwrap().len() as u32;
            were_behind += u32::from(C::name() != "linearizable" && seen() < 5 * round + 5);
            sim.node(2).caught_up(Copies::All).wait().unwrap();
            assert_eq!(seen(), 5 * round + 5, "seed {seed}, round {round}");
        }
    }
    assert!(
        were_behind > 20 || C::name() == "linearizable",
        "only {were_behind} calls had anything to wait for"
    );
}
for_criteria!(a_node_that_has_caught_up_has_all_that_was_there: shared);

#[test]
fn catching_up_counts_the_members_that_answer() {
    let sim = Sim::builder().nodes(3).build();
    sim.crash(1);
    assert_eq!(sim.node(2).caught_up(Copies::AtLeast(1)).wait(), Ok(()));
    for copies in [Copies::AtLeast(2), Copies::All] {
        let error = sim.node(2).caught_up(copies).wait().unwrap_err();
        assert!(matches!(&error, Error::TimedOut(cause) if cause.ends_with("hear from `n1`")), "{error}");
    }
}

#[test]
fn a_wait_that_fails_names_what_is_out_of_reach() {
    for (builder, cause) in [
        (Sim::builder(), "does not hear from the primary `n0`"),
        (Sim::builder().shared_log(), "the log is partitioned away"),
    ] {
        let sim = builder.nodes(2).build();
        sim.partition(&[0], &[1]);
        let errors = [
            journal::<Linearizable>(&sim, 1).append(1).wait().map(drop),
            journal::<Linearizable>(&sim, 1).read().wait().map(drop),
            journal::<Serializable>(&sim, 1).append(1).wait().map(drop),
            journal::<StrongUpdate>(&sim, 1).append(1).settled().wait().map(drop),
            sim.node(1).replicated(Copies::All).wait(),
        ];
        for error in errors.map(Result::unwrap_err) {
            assert!(error.to_string().ends_with(cause), "{error}");
        }
    }
}

#[test]
fn a_primary_is_a_problem_only_while_it_is_needed_and_nobody_hears_it() {
    let sim = Sim::builder().nodes(3).build();
    let after_a_while = || {
        sim.run_for(ms(3000));
        problem(&sim, 2, ProblemKind::Unreachable)
    };
    sim.crash(0);
    assert_eq!(after_a_while(), "");
    _ = journal::<Sequential>(&sim, 2).append(1);
    assert!(after_a_while().starts_with("the primary `n0` is out of reach"));
    sim.partition(&[0], &[2]);
    sim.restart(0).unwrap();
    assert_eq!(after_a_while(), "");
    sim.node(0).leave().wait().unwrap();
    assert!(after_a_while().starts_with("the primary `n0` is not a member"));
}

#[test]
fn members_of_one_name_are_a_problem_until_one_leaves() {
    for builder in [Sim::builder(), Sim::builder().shared_log()] {
        let sim = builder.nodes(2).build();
        let copy = sim.add_copy(1).unwrap();
        sim.run_for(ms(20_000));
        assert!(
            (0..3)
                .all(|node| problem(&sim, node, ProblemKind::Namesakes)
                    .starts_with("2 members are named `n1`"))
        );
        copy.leave().wait().unwrap();
        sim.settle();
        assert_eq!(sim.node(0).status().problems, []);
    }
}
