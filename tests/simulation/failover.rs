//! Voters: a majority goes on, a minority answers nothing, and a working leader stays.

use cods::prelude::*;
use cods::{Error, ProblemKind};

use crate::support::{
    assert_all_hold, for_criteria, journal, leader, ms, others, problem, rough, seeds, voting,
};

fn calls_in_flight_end_once_within_two_seconds_of_the_leaders_death<C: Criterion>() {
    for seed in seeds(20) {
        let voters = [3, 5][seed as usize % 2];
        let sim = voting(voters, seed).build();
        let calls: Vec<_> =
            (1..voters).map(|node| journal::<C>(&sim, node).append(node as u32).settled()).collect();
        sim.run_for(ms(seed));
        sim.crash(0);
        let died_at = sim.elapsed();
        let positions: Vec<_> = calls.into_iter().map(|call| call.wait().unwrap()).collect();
        journal::<C>(&sim, 1).append(0).settled().wait().unwrap();
        assert!(sim.elapsed() - died_at < ms(2000), "{:?}", sim.elapsed() - died_at);
        sim.restart(0).unwrap();
        sim.settle();
        assert_all_hold::<C>(&sim, voters, &Vec::from_iter(0..voters as u32));
        let order = journal::<C>(&sim, 0).read().wait().unwrap();
        assert!(positions.iter().map(|position| order[*position]).eq(1..voters as u32));
    }
}
for_criteria!(calls_in_flight_end_once_within_two_seconds_of_the_leaders_death: committed);

#[test]
fn no_minority_answers_or_commits_and_its_status_says_why() {
    for seed in seeds(20) {
        let sim = voting(5, seed).build();
        let journal = |node| journal::<Linearizable>(&sim, node);
        sim.partition(&[0, 1], &[2, 3, 4]);
        let (updates, queries) =
            ([0, 1].map(|node| journal(node).append(node as u32)), [0, 1].map(|node| journal(node).read()));
        assert_eq!(journal(2).append(2).wait(), Ok(0));
        assert!(updates.into_iter().all(|call| matches!(call.wait(), Err(Error::Unknown { .. }))));
        assert!(queries.into_iter().all(|call| matches!(call.wait(), Err(Error::Aborted { .. }))));
        let (status, reason) = (sim.node(0).status(), problem(&sim, 0, ProblemKind::NoLeader));
        assert_eq!((status.leader, status.voters.len()), (None, 5));
        assert!(reason.contains("3 of the 5") && reason.contains("`n4` is out of reach"), "{reason}");
        assert!(journal(1).read().wait().unwrap_err().to_string().contains("there is no leader"));
        sim.heal();
        sim.settle();
        assert_all_hold::<Linearizable>(&sim, 5, &[0, 1, 2]);
    }
}

#[test]
fn what_was_acknowledged_survives_the_leaders_disk_and_a_crash_of_all() {
    for seed in seeds(40) {
        let sim = voting(3, seed).build();
        journal::<Linearizable>(&sim, seed as usize % 3).append(7).wait().unwrap();
        (0..3).for_each(|node| sim.crash(node));
        (1..3).for_each(|node| _ = sim.restart(node).unwrap());
        assert_eq!(journal::<Linearizable>(&sim, 1).read().wait(), Ok(vec![7]));
    }
}

#[test]
fn a_rolling_restart_fails_no_call_and_waits_for_no_timeout() {
    for seed in seeds(20) {
        let (sim, mut next) = (voting(3, seed).deadline(ms(500)).build(), 0);
        for _ in 0..4 {
            let old = leader(&sim, 3);
            let mut append = |node| {
                next += 1;
                journal::<Linearizable>(&sim, node).append(next)
            };
            let mut calls: Vec<_> = (0..3).map(&mut append).collect();
            sim.node(old).shutdown().wait().unwrap();
            calls.extend(others(old, 3).into_iter().map(append));
            calls.into_iter().for_each(|call| _ = call.wait().unwrap());
            sim.restart(old).unwrap();
            sim.run_for(ms(200));
        }
        sim.settle();
        assert_all_hold::<Linearizable>(&sim, 3, &Vec::from_iter(1..=next));
    }
}

/// Node 0 leads throughout, and answers at once, whatever `fault` does in each round.
fn assert_leader_stays(voters: usize, fault: fn(&Sim, u64)) {
    for seed in seeds(10) {
        let sim = voting(voters, seed).deadline(ms(200)).build();
        for round in 0..60 {
            fault(&sim, round);
            journal::<Linearizable>(&sim, 0).append(round as u32).wait().unwrap();
            sim.run_for(ms(250));
            assert_eq!(sim.node(0).status().leader.as_deref(), Some("n0"));
        }
        sim.heal();
        sim.settle();
        assert_eq!(leader(&sim, voters), 0);
    }
}

#[test]
fn a_flapping_voter_unseats_no_leader() {
    assert_leader_stays(3, |sim, round| {
        if round % 9 == 0 {
            sim.partition(&[2], &[0, 1])
        } else if round % 9 == 7 {
            sim.heal()
        }
    });
    assert_leader_stays(3, |sim, round| _ = (round % 5 == 0).then(|| sim.restart(2).unwrap()));
}

#[test]
fn a_deaf_or_mute_voter_unseats_no_leader() {
    assert_leader_stays(3, |sim, _| sim.partition_one_way(&[0, 1], &[2]));
    assert_leader_stays(3, |sim, _| sim.partition_one_way(&[2], &[0, 1]));
}

#[test]
fn voters_that_reach_all_but_the_leader_unseat_it_not() {
    assert_leader_stays(3, |sim, _| sim.partition(&[0], &[2]));
    assert_leader_stays(5, |sim, _| sim.partition(&[0], &[3, 4]));
}

#[test]
fn a_leader_that_is_busy_for_a_second_stays() {
    for seed in seeds(20) {
        let sim = voting(5, seed).build();
        for value in 0..10 {
            sim.freeze(0, ms(1000));
            journal::<Linearizable>(&sim, 3).append(value).wait().unwrap();
            sim.run_for(ms(100 + 7 * seed));
            assert_eq!(leader(&sim, 5), 0);
        }
    }
}

#[test]
fn a_leader_that_hears_nobody_or_reaches_only_one_gives_way() {
    let faults: [fn(&Sim); 2] = [
        |sim| sim.partition_one_way(&[1, 2, 3, 4], &[0]),
        // Only node 4 reaches a majority.
        |sim| sim.partition(&[0, 1, 2, 3], &[0, 1, 2, 3]),
    ];
    for (seed, fault) in seeds(10).flat_map(|seed| faults.map(|fault| (seed, fault))) {
        let sim = voting(5, seed).build();
        fault(&sim);
        assert_eq!(journal::<Linearizable>(&sim, 1).append(1).wait(), Ok(0));
    }
}

#[test]
fn voters_elect_a_leader_over_slow_and_lossy_links() {
    for seed in seeds(20) {
        let sim = rough(3, seed).voters(3).delay(ms(150)..=ms(300)).deadline(ms(30_000)).build();
        sim.crash(0);
        assert_eq!(journal::<Linearizable>(&sim, 1).append(1).wait(), Ok(0));
    }
}

#[test]
fn a_member_without_a_vote_follows_each_leader() {
    let sim = Sim::builder().nodes(5).voters(3).build();
    sim.crash(0);
    sim.crash(3);
    assert_eq!(journal::<Linearizable>(&sim, 4).append(1).wait(), Ok(0));
    let status = sim.node(4).status();
    assert_eq!(status.voters, ["n0", "n1", "n2"]);
    assert!(matches!(status.leader.as_deref(), Some("n1" | "n2")), "{status}");
}

fn wait_free_calls_need_no_leader<C: WaitFree>() {
    let sim = voting(3, 0).build();
    sim.partition(&[0, 1, 2], &[0, 1, 2]);
    sim.run_for(ms(3000));
    for node in 0..3 {
        assert_eq!(journal::<C>(&sim, node).append(node as u32).now(), Ok(0));
    }
    sim.heal();
    sim.settle();
    assert_all_hold::<C>(&sim, 3, &[0, 1, 2]);
}
for_criteria!(wait_free_calls_need_no_leader: wait_free);

#[test]
fn latest_sees_every_settled_update_where_an_ordinary_query_may_not() {
    let mut stale_reads = 0;
    for seed in seeds(40) {
        let sim = rough(3, seed).voters(3).deadline(ms(20_000)).build();
        let journal = |node| journal::<PrimaryCommit>(&sim, node);
        sim.crash(0);
        journal(1).append(1).settled().wait().unwrap();
        stale_reads += usize::from(journal(2).committed().read().now().unwrap().is_empty());
        journal(2).append(2).now().unwrap();
        assert_eq!(journal(2).latest().read().wait(), Ok(vec![1, 2]));
        sim.crash(1);
        assert!(matches!(journal(2).latest().read().wait(), Err(Error::Aborted { .. })));
        assert_eq!(journal(2).read().now(), Ok(vec![1, 2]));
    }
    assert!(stale_reads > 0);
}

#[test]
fn latest_is_refused_without_a_commit_order() {
    let sim = Sim::builder().build();
    assert!(matches!(journal::<Causal>(&sim, 0).latest().read().wait(), Err(Error::Invalid { .. })));
}

#[test]
fn a_deaf_leader_or_a_deaf_follower_delays_failover_no_further() {
    for seed in seeds(40) {
        let sim = voting([3, 5][seed as usize % 2], seed).build();
        sim.run_for(ms(500));
        if seed % 2 == 0 {
            sim.partition_one_way(&[1, 2], &[0]);
        } else {
            sim.partition_one_way(&[0, 1, 2, 3], &[4]);
            sim.run_for(ms(2000));
            sim.crash(0);
        }
        let failed_at = sim.elapsed();
        journal::<Linearizable>(&sim, 1).append(0).wait().unwrap();
        assert!(sim.elapsed() - failed_at < ms(2000), "{:?}", sim.elapsed() - failed_at);
    }
}
