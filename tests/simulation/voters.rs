//! Changing the voters, and voters that lose their disks or go back in time.

use cods::prelude::*;
use cods::{Error, ProblemKind};

use crate::support::{assert_all_hold, journal, leader, ms, others, problem, rough, seeds, voting};

fn append(sim: &Sim, node: usize, value: u32) -> cods::Result<usize> {
    journal::<Linearizable>(sim, node).append(value).wait()
}

fn wipe(sim: &Sim, node: usize) {
    sim.restore(node, Default::default());
    sim.restart(node).unwrap();
}

#[test]
fn the_voters_change_under_load_from_a_fixed_primary_and_back_to_one() {
    let changes: [&[usize]; 5] = [&[0, 1, 2], &[0, 1, 2, 3, 4], &[3, 4, 5], &[0, 1, 2], &[5]];
    for seed in seeds(20) {
        let (sim, mut calls) = (rough(6, seed).deadline(ms(20_000)).build(), Vec::new());
        for (round, voters) in changes.into_iter().enumerate() {
            let names: Vec<_> = voters.iter().map(|node| format!("n{node}")).collect();
            calls.extend(
                (0..6).map(|node| journal::<Linearizable>(&sim, node).append((6 * round + node) as u32)),
            );
            sim.node((seed as usize + round) % 6).set_voters(&names).wait().unwrap();
            sim.run_for(ms(3000));
            assert!((0..6).all(|node| sim.node(node).status().voters == names));
            assert!(voters.contains(&leader(&sim, 6)));
        }
        calls.into_iter().for_each(|call| _ = call.wait().unwrap());
        sim.settle();
        assert_all_hold::<Linearizable>(&sim, 6, &Vec::from_iter(0..30));
    }
}

#[test]
fn the_old_voters_may_go_as_soon_as_the_change_returns() {
    for seed in seeds(40) {
        let sim = Sim::builder().nodes(6).voters([1, 3][seed as usize % 2]).seed(seed).build();
        append(&sim, 0, 1).unwrap();
        sim.node(seed as usize / 2 % 6).set_voters(["n3", "n4", "n5"]).wait().unwrap();
        (0..3).for_each(|node| sim.crash(node));
        assert_eq!(append(&sim, 4, 2), Ok(1));
    }
}

#[test]
fn a_list_of_voters_that_cannot_work_is_refused_with_its_fault() {
    let sim = voting(3, 0).build();
    for (names, fault) in
        [(&[][..], "1 to 15"), (&["n1", "n1"], "named twice"), (&["n0", "n9"], "no member named `n9`")]
    {
        let error = sim.node(1).set_voters(names).wait().unwrap_err();
        assert!(matches!(error, Error::Invalid { .. }) && error.to_string().contains(fault), "{error}");
    }
    sim.crash(2);
    sim.run_for(ms(4000));
    let error = sim.node(0).set_voters(["n2"]).wait().unwrap_err();
    assert!(matches!(error, Error::TimedOut { .. }) && error.to_string().contains("n2"), "{error}");
    assert_eq!(append(&sim, 1, 1), Ok(0));
    let on_a_log = Sim::builder().shared_log().build().node(0).set_voters(["n0"]).wait();
    assert!(on_a_log.unwrap_err().to_string().contains("no voters"));
}

#[test]
fn each_voter_in_turn_loses_its_disk_and_gets_its_vote_back_by_itself() {
    for seed in seeds(20) {
        let sim = voting(3, seed).deadline(ms(10_000)).build();
        for value in 0..4 {
            let node = leader(&sim, 3);
            append(&sim, node, value).unwrap();
            wipe(&sim, node);
            sim.run_for(ms(5000));
        }
        sim.settle();
        assert_all_hold::<Linearizable>(&sim, 3, &[0, 1, 2, 3]);
    }
}

/// The write is on the disks of nodes 0 and 1. A node 1 that voted as before would let 2 lead without it.
#[test]
fn a_wiped_voter_makes_no_majority_with_one_that_is_behind() {
    for seed in seeds(20) {
        let sim = voting(3, seed).build();
        sim.partition(&[2], &[0, 1]);
        append(&sim, 0, 1).unwrap();
        sim.crash(0);
        sim.heal();
        sim.partition(&[0], &[1, 2]);
        wipe(&sim, 1);
        assert!(journal::<Linearizable>(&sim, 2).read().wait().is_err());
        let reason = problem(&sim, 2, ProblemKind::NoLeader);
        assert!(reason.contains("`n1` has lost its vote with its store"), "{reason}");
        assert!([1, 2].iter().all(|node| problem(&sim, *node, ProblemKind::VoteLost).contains("`n1`")));
        sim.heal();
        sim.restart(0).unwrap();
        sim.settle();
        assert_all_hold::<Linearizable>(&sim, 3, &[1]);
    }
}

#[test]
fn a_voter_from_a_backup_gives_up_its_vote_if_a_peer_has_seen_more_of_it() {
    for seed in seeds(20) {
        let sim = voting(3, seed).build();
        let backup = sim.backup(1);
        sim.restart(1).unwrap();
        sim.settle();
        sim.partition(&[2], &[0, 1]);
        append(&sim, 0, 1).unwrap();
        sim.crash(0);
        sim.restore(1, backup);
        sim.heal();
        sim.restart(1).unwrap();
        assert!(journal::<Linearizable>(&sim, 2).read().wait().is_err());
        sim.restart(0).unwrap();
        sim.settle();
        assert_all_hold::<Linearizable>(&sim, 3, &[1]);
        let old = leader(&sim, 3);
        sim.crash(if old == 1 { 0 } else { old });
        assert_eq!(append(&sim, 1, 2), Ok(1), "it votes again");
    }
}

/// An operator goes on to the next voter as soon as the status is clean.
#[test]
fn a_voter_from_a_backup_shows_a_problem_until_it_votes_again() {
    for seed in seeds(40) {
        let sim = voting(3, seed).loss(0.15).build();
        sim.settle();
        let backup = sim.backup(1);
        sim.restart(1).unwrap();
        sim.settle();
        append(&sim, 0, 1).map(|_| sim.settle()).unwrap();
        sim.restore(1, backup);
        sim.restart(1).unwrap();
        let mut shown = Vec::new();
        for _ in 0..15_000 {
            shown.push(sim.node(1).status().problems.iter().any(|problem| {
                [ProblemKind::VoteLost, ProblemKind::NoLeader, ProblemKind::Rejoining].contains(&problem.kind)
            }));
            sim.run_for(ms(1));
        }
        shown.dedup();
        assert_eq!(shown, [true, false]);
    }
}

#[test]
fn a_voter_and_its_copy_have_one_vote() {
    for seed in seeds(20) {
        let sim = voting(3, seed).build();
        sim.add_copy(1).unwrap();
        sim.run_for(ms(4000));
        sim.partition(&[0, 1], &[2, 3]);
        let calls = [0, 2].map(|node| journal::<Linearizable>(&sim, node).append(node as u32));
        assert!(calls.map(|call| call.wait()).iter().flatten().count() <= 1);
        sim.heal();
        sim.settle();
        assert_eq!(journal::<Linearizable>(&sim, 0).read().wait().unwrap().len(), 2);
    }
}

#[test]
fn an_eviction_changes_no_voter_and_cuts_no_acknowledged_update() {
    for seed in seeds(40) {
        let sim = voting(3, seed).deadline(ms(15_000)).build();
        sim.partition(&[2], &[0, 1]);
        let eviction = sim.node(2).evict(["n0", "n1"][seed as usize % 2]);
        sim.run_for(ms(seed * 50));
        assert_eq!((append(&sim, 0, 0), append(&sim, 1, 1)), (Ok(0), Ok(1)));
        let undecided = [0, 1].map(|node| journal::<Linearizable>(&sim, node).append(2 + node as u32));
        sim.heal();
        _ = (eviction.wait(), undecided.map(|call| call.wait()));
        sim.run_for(ms(6000));
        sim.settle();
        assert_eq!(sim.node(2).status().voters, ["n0", "n1", "n2"]);
        assert_all_hold::<Linearizable>(&sim, 3, &[0, 1, 2, 3]);
    }
}

#[test]
fn the_survivors_recover_from_the_most_that_any_of_them_has() {
    for seed in seeds(20) {
        let sim = voting(5, seed).build();
        sim.partition(&[4], &[0, 1, 2, 3]);
        append(&sim, 0, 1).unwrap();
        sim.run_for(ms(seed));
        sim.partition(&[3], &[0, 1, 2]);
        let unknown = journal::<Linearizable>(&sim, 3).append(5);
        (0..3).for_each(|node| sim.crash(node));
        sim.heal();
        assert!(problem_after(&sim, 4).contains("recover_voters"));
        sim.node(4).recover_voters(["n3", "n4"]).wait().unwrap();
        assert_eq!(sim.node(4).status().voters, ["n3", "n4"]);
        unknown.settled().wait().unwrap();
        let read = journal::<Linearizable>(&sim, 4).read().wait().unwrap();
        assert!(read == [1, 5] || read == [5] && seed < 10, "{read:?}");
        (0..3).for_each(|node| wipe(&sim, node));
        sim.node(0).set_voters(["n0", "n1", "n2"]).wait().unwrap();
        sim.settle();
        assert_all_hold::<Linearizable>(&sim, 5, &read);
    }
}

fn problem_after(sim: &Sim, node: usize) -> String {
    sim.run_for(ms(4000));
    problem(sim, node, ProblemKind::NoLeader)
}

#[test]
fn a_lost_voter_that_returns_with_more_after_a_recovery_is_refused() {
    for seed in seeds(10) {
        let sim = voting(3, seed).build();
        append(&sim, 0, 1).unwrap();
        sim.settle();
        sim.partition(&[2], &[0, 1]);
        append(&sim, 0, 2).unwrap();
        sim.node(0).flush().wait().unwrap();
        (0..2).for_each(|node| sim.crash(node));
        sim.node(2).recover_voters(["n2"]).wait().unwrap();
        assert_eq!(append(&sim, 2, 3), Ok(1));
        sim.heal();
        sim.restart(0).unwrap();
        sim.run_for(ms(4000));
        assert_ne!(problem(&sim, 2, ProblemKind::Refused), "");
        assert_eq!(journal::<Linearizable>(&sim, 2).read().wait(), Ok(vec![1, 3]));
        assert!(journal::<Linearizable>(&sim, 0).read().wait().is_err());
    }
}

#[test]
fn a_recovery_forces_nothing_while_there_is_a_leader_and_replaces_a_lost_primary() {
    let sim = voting(3, 0).build();
    sim.node(2).recover_voters(["n0", "n1", "n2"]).wait().unwrap();
    assert_eq!(leader(&sim, 3), 0);

    let sim = Sim::builder().nodes(3).build();
    append(&sim, 1, 1).unwrap();
    sim.crash(0);
    sim.node(2).recover_voters(["n1", "n2"]).wait().unwrap();
    assert_eq!(append(&sim, 2, 2), Ok(1));
}

#[test]
fn a_voter_that_missed_many_decisions_catches_up_and_votes() {
    for seed in seeds(5) {
        let sim = voting(3, seed).build();
        sim.crash(2);
        (0..300).for_each(|value| _ = append(&sim, 1, value).unwrap());
        sim.restart(2).unwrap();
        sim.run_for(ms(1000));
        sim.crash(0);
        assert_eq!(append(&sim, others(0, 3)[seed as usize % 2], 300), Ok(300));
    }
}

#[test]
fn a_leader_that_is_interrupted_while_it_removes_itself_leaves_a_group_that_commits() {
    for (voters, millis) in
        [1, 2].into_iter().flat_map(|voters| (0..200).step_by(5).map(move |at| (voters, at)))
    {
        let sim = Sim::builder().nodes(4).voters(voters).delay(ms(10)..=ms(10)).build();
        sim.run_for(ms(1000));
        let _change = sim.node(0).set_voters(["n1", "n2", "n3"]);
        sim.run_for(ms(millis));
        sim.partition(&[0], &[1, 2, 3]);
        sim.run_for(ms(if millis % 2 == 0 { 20 } else { 2000 }));
        sim.heal();
        if millis % 2 == 0 {
            sim.restart(0).unwrap();
        }
        sim.run_for(ms(3000));
        assert_eq!(append(&sim, 1, 1), Ok(0), "{voters} voters, after {millis} ms");
    }
}

#[test]
fn restarts_out_of_reach_do_not_hide_that_a_voter_runs_from_a_backup() {
    let sim = voting(3, 0).build();
    append(&sim, 0, 0).map(|_| sim.settle()).unwrap();
    let backup = sim.backup(1);
    sim.partition(&[2], &[0, 1]);
    append(&sim, 0, 1).unwrap();
    sim.crash(0);
    sim.heal();
    sim.partition_one_way(&[2], &[1]);
    sim.run_for(ms(2500));
    sim.restore(1, backup);
    sim.partition(&[1], &[0, 2]);
    (0..5).for_each(|_| sim.restart(1).map(|_| sim.run_for(ms(700))).unwrap());
    sim.heal();
    sim.restart(1).unwrap();
    assert_ne!(journal::<Linearizable>(&sim, 2).read().wait(), Ok(vec![0]));
}

#[test]
fn a_lone_voter_from_a_backup_waits_for_its_members_or_is_refused() {
    for seed in seeds(10) {
        let (sim, is_cut_off) = (voting(3, seed).build(), seed % 2 == 1);
        sim.node(0).set_voters(["n0"]).wait().unwrap();
        append(&sim, 0, 1).map(|_| sim.settle()).unwrap();
        let backup = sim.backup(0);
        append(&sim, 1, 2).map(|_| sim.settle()).unwrap();
        sim.restore(0, backup);
        sim.partition(&[0], if is_cut_off { &[1, 2] } else { &[] });
        sim.restart(0).unwrap();
        assert_eq!(append(&sim, 0, 3), Ok(if is_cut_off { 1 } else { 2 }));
        sim.heal();
        sim.run_for(ms(3000));
        assert!(
            (0..3).all(|node| problem(&sim, node, ProblemKind::Refused).contains("forked") == is_cut_off)
        );
    }
}

#[test]
fn the_status_names_a_new_voter_whose_absence_stops_a_change() {
    let sim = Sim::builder().nodes(4).voters(3).build();
    sim.settle();
    sim.crash(3);
    assert!(sim.node(0).set_voters(["n0", "n3"]).wait().is_err());
    assert!(
        problem(&sim, 0, ProblemKind::NoLeader).contains("`n3` is out of reach"),
        "{}",
        sim.node(0).status()
    );
}

#[test]
fn the_seat_of_a_voter_that_has_left_is_a_problem_until_it_is_given_up() {
    let sim = voting(3, 0).build();
    sim.node(2).leave().wait().unwrap();
    sim.run_for(ms(3000));
    assert!(problem(&sim, 0, ProblemKind::VoteLost).contains("`n2` has left"), "{}", sim.node(0).status());
    sim.node(0).set_voters(["n0", "n1"]).wait().unwrap();
    assert_eq!(problem(&sim, 0, ProblemKind::VoteLost), "");
}

#[test]
fn a_recovery_that_names_a_voter_which_is_not_running_forces_nothing() {
    let sim = voting(3, 0).build();
    sim.partition(&[0], &[1, 2]);
    sim.run_for(ms(3000));
    let error = sim.node(0).recover_voters(["n0", "n1", "n2"]).wait().unwrap_err().to_string();
    assert!(error.contains("must be running"), "{error}");
    assert_eq!(sim.node(0).status().voters, ["n0", "n1", "n2"]);
    journal::<Linearizable>(&sim, 1).append(1).wait().unwrap();
    sim.heal();
    sim.settle();
    assert_all_hold::<Linearizable>(&sim, 3, &[1]);
}
