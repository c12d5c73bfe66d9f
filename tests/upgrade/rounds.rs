//! Three members that have been apart, with untrimmed operations under every criterion.

use cods::objects::Counter;
use cods::prelude::*;

use crate::first_release::rounds::{OLD, assert_goes_on, connect_all, has, has_all};
use crate::first_release::shared::workload::instances;
use crate::first_release::{assert_everywhere, assert_healthy, assert_soon, restart};
use crate::open;

const FIXTURES: [&str; 2] = ["mesh-shut-down", "mesh-killed"];

#[test]
fn each_member_alone_shows_what_it_had() {
    let members: [(_, &[u8], &[u8]); 3] =
        [("a", &[1, 2, 3, 4, 5], &[1, 3, 5]), ("b", &[1, 2, 3, 4, 6], &[2, 4, 6]), ("c", &[1, 2], &[])];
    for fixture in FIXTURES {
        let (_directory, mut group) = open(fixture, &[]);
        // The second start reads what this release has stored, with the old operations in it.
        for (name, shared, local) in members.repeat(2) {
            let node = group.start(name);
            connect_all(&node);
            instances!(weak has).iter().for_each(|has| has(&node, shared).unwrap());
            has::<PrimaryCommit>(&node, shared).and(has::<Local>(&node, local)).unwrap();
            group.stop(name);
        }
    }
}

#[test]
fn members_that_were_shut_down_converge_and_go_on() {
    let (_directory, mut group) = open("mesh-shut-down", &["a", "b", "c"]);
    assert_goes_on(&mut group, &OLD, "c");
}

#[test]
fn members_that_were_killed_converge_and_go_on() {
    let (_directory, mut group) = open("mesh-killed", &["c", "b", "a"]);
    assert_goes_on(&mut group, &OLD, "b");
}

#[test]
fn old_operations_survive_a_restart_and_a_join_before_their_types_are_opened() {
    for fixture in FIXTURES {
        let (_directory, mut group) = open(fixture, &["a", "b", "c"]);
        group.running.values().for_each(|node| node.caught_up(Members::All).wait().unwrap());
        restart(&mut group);
        group.start("new");
        restart(&mut group);
        group.running.values().for_each(connect_all);
        assert_everywhere(&group, has_all(&group, &OLD, &[]));
        assert_healthy(&group);
    }
}

#[test]
fn one_store_restores_a_group_whose_other_members_are_lost() {
    let (_directory, mut group) = open("mesh-killed", &["a"]);
    let a = group.running["a"].clone();
    connect_all(&a);
    a.evict("b").wait().and(a.evict("c").wait()).unwrap();
    assert_soon(&a, has_all(&group, &OLD[..5], &[]));
    assert_goes_on(&mut group, &OLD[..5], "a");
}

#[test]
fn its_members_become_voters_and_outlive_the_primary() {
    for fixture in FIXTURES {
        let (_directory, mut group) = open(fixture, &["a", "b", "c"]);
        group.running.values().for_each(connect_all);
        group.running["b"].set_voters(["a", "b", "c"]).wait().unwrap();
        assert_everywhere(&group, has_all(&group, &OLD, &[]));
        group.stop("a");
        let count =
            |name| group.running[name].space::<Linearizable>().connect::<Counter>("after the primary");
        count("b").add(7).wait().unwrap();
        assert_eq!(count("c").read().wait(), Ok(7));
        group.start("a");
        assert_goes_on(&mut group, &OLD, "c");
    }
}
