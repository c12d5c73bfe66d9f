//! Catching up, and what a node says when it cannot reach what it needs.

use cods::prelude::*;
use cods::{Error, ProblemKind};

use crate::support::{all_seeds, for_criteria, journal, ms, problem, rough, seeds};

fn a_node_that_has_caught_up_has_all_that_was_there<C: Criterion>() {
    let mut were_behind = 0;
    for seed in all_seeds(24) {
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
                sim.node(1).replicated(Members::All).wait().unwrap();
            }
            if is_restart {
                sim.restart(2).unwrap();
            }
            let seen = || journal::<C>(&sim, 2).read().wait().unwrap().len() as u32;
            were_behind += u32::from(C::name() != "linearizable" && seen() < 5 * round + 5);
            sim.node(2).caught_up(Members::All).wait().unwrap();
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
    assert_eq!(sim.node(2).caught_up(Members::AtLeast(1)).wait(), Ok(()));
    for members in [Members::AtLeast(2), Members::All] {
        let error = sim.node(2).caught_up(members).wait().unwrap_err();
        assert!(
            matches!(&error, Error::TimedOut { reason, .. } if reason.ends_with("hear from `n1`")),
            "{error}"
        );
    }
}

#[test]
fn a_wait_for_more_members_than_there_are_says_so() {
    let node = Sim::builder().nodes(2).build().node(0);
    for call in [node.caught_up(Members::AtLeast(2)), node.replicated(Members::AtLeast(2))] {
        let error = call.wait().unwrap_err().to_string();
        assert!(error.ends_with("it takes 2, and the group has 1"), "{error}");
    }
}

#[test]
fn a_wait_for_those_in_reach_counts_on_relays_and_skips_the_rest() {
    for seed in seeds(24) {
        let sim = Sim::builder().nodes(4).seed(seed).build();
        let read = |node| journal::<Causal>(&sim, node).read().now().unwrap();
        sim.crash(2);
        sim.crash(3);
        sim.partition(&[1], &[2]);
        sim.run_for(ms(3000));
        journal::<Causal>(&sim, 1).append(1).now().unwrap();
        let node = sim.restart(2).unwrap();
        assert_eq!((node.caught_up(Members::Reachable).wait(), read(2)), (Ok(()), vec![1]), "seed {seed}");
        journal::<Causal>(&sim, 2).append(2).now().unwrap();
        assert_eq!(
            (node.replicated(Members::Reachable).wait(), read(1)),
            (Ok(()), vec![1, 2]),
            "seed {seed}"
        );
    }
}

#[test]
fn a_wait_for_those_in_reach_ends_when_there_are_none() {
    for builder in [Sim::builder(), Sim::builder().shared_log()] {
        let sim = builder.nodes(2).build();
        sim.partition(&[0], &[1]);
        journal::<Causal>(&sim, 1).append(1).now().unwrap();
        assert_eq!(sim.node(1).replicated(Members::Reachable).wait(), Ok(()));
        assert_eq!(sim.node(1).caught_up(Members::Reachable).wait(), Ok(()));
        assert!(sim.node(1).replicated(Members::All).wait().is_err());
    }
}

#[test]
fn a_space_without_data_is_no_problem() {
    for builder in [Sim::builder(), Sim::builder().shared_log()] {
        let sim = builder.nodes(2).build();
        journal::<Linearizable>(&sim, 1).read().wait().unwrap();
        sim.settle();
        assert_eq!(sim.node(0).status().problems, []);
        journal::<Linearizable>(&sim, 1).append(1).wait().unwrap();
        sim.settle();
        assert!(problem(&sim, 0, ProblemKind::Unused).contains("linearizable"));
    }
}

#[test]
fn a_wait_that_fails_names_what_is_out_of_reach() {
    for (builder, cause) in [
        (Sim::builder(), "does not hear from `n0` (the primary)"),
        (Sim::builder().shared_log(), "the log is partitioned away"),
    ] {
        let sim = builder.nodes(2).build();
        sim.partition(&[0], &[1]);
        let errors = [
            journal::<Linearizable>(&sim, 1).append(1).wait().map(drop),
            journal::<Linearizable>(&sim, 1).read().wait().map(drop),
            journal::<Serializable>(&sim, 1).append(1).wait().map(drop),
            journal::<StrongUpdate>(&sim, 1).append(1).settled().wait().map(drop),
            sim.node(1).replicated(Members::All).wait(),
        ];
        for error in errors.map(Result::unwrap_err) {
            assert!(error.to_string().ends_with(cause), "{error}");
        }
    }
}

#[test]
fn a_wait_on_a_node_that_rejoins_says_so_and_blames_no_voter() {
    let sim = Sim::builder().nodes(5).voters(3).build();
    sim.crash(3);
    sim.node(0).evict("n3").wait().unwrap();
    sim.crash(4);
    sim.restart(3).unwrap();
    sim.run_for(ms(3000));
    let error = journal::<Linearizable>(&sim, 3).append(1).wait().unwrap_err().to_string();
    let cause = "the group does not let this node in yet: it needs to hear from n4, or they must be evicted";
    assert!(error.ends_with(&format!("deadline: {cause}")), "{error}");

    sim.partition(&[3], &[0, 1, 2]);
    sim.run_for(ms(3000));
    let error = journal::<Linearizable>(&sim, 3).append(2).wait().unwrap_err().to_string();
    assert!(error.contains("does not hear from") && !error.contains("recover_voters"), "{error}");
}

#[test]
fn a_restored_node_is_not_told_to_evict_itself() {
    let sim = Sim::builder().nodes(3).build();
    let backup = sim.backup(2);
    sim.crash(2);
    sim.restart(2).unwrap();
    journal::<Causal>(&sim, 2).append(1).now().unwrap();
    sim.settle();
    // So that the others have not heard its last run since their own start.
    (0..2).for_each(|node| sim.crash(node));
    sim.restore(2, backup);
    (0..3).for_each(|node| _ = sim.restart(node).unwrap());
    let mut said = String::new();
    for _ in 0..200 {
        sim.run_for(ms(50));
        said.extend(sim.node(2).status().problems.iter().map(ToString::to_string));
    }
    assert!(said.contains("an earlier run of `n2`") && !said.contains("hear from n2"), "{said}");
    assert_eq!(problem(&sim, 2, ProblemKind::Rejoining), "");
}

#[test]
fn a_primary_is_a_problem_only_while_it_is_needed_and_nobody_hears_it() {
    let sim = Sim::builder().nodes(3).build();
    let after_a_while = || {
        sim.run_for(ms(3000));
        problem(&sim, 2, ProblemKind::PrimaryUnreachable)
    };
    journal::<Sequential>(&sim, 1).append(0).wait().unwrap();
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

#[test]
fn later_calls_do_not_keep_an_earlier_one_from_catching_up() {
    let sim = Sim::builder().nodes(3).delay(ms(1)..=ms(300)).deadline(ms(2000)).build();
    let mut calls = Vec::new();
    for value in 0..6000 {
        journal::<Causal>(&sim, value as usize % 2).append(value).now().unwrap();
        calls.extend((value % 10 == 0).then(|| sim.node(2).caught_up(Members::All)));
        sim.run_for(ms(1));
    }
    let failures = calls.into_iter().filter_map(|call| call.wait().err());
    assert_eq!(failures.count(), 0);
}
