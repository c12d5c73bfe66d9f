//! The stores of three voters in format 2.

use std::fs;

use cods::Token;
use cods::objects::Counter;
use cods::prelude::*;

use crate::first_release::format_2::{has_rounds, pack, write};
use crate::first_release::shared::group::{Group, Network};
use crate::first_release::{assert_lasts, compare, unpack_format};
use crate::kv::free_address;

const RESTARTS: i64 = 12;

fn starts(node: &Node) -> cods::objects::SharedCounter<StrongUpdate> {
    node.space().connect::<Counter>("starts")
}

/// `c` has had writers retired, and lacks round 3. `a` alone has round 4, and was killed with it in its journal.
#[test]
#[ignore = "makes the fixture, if it is missing"]
fn make_the_fixture_of_format_2() {
    let (directory, kept) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let mut group = Group::new(directory.path(), Network::Tcp(free_address));
    let [a, b, _] = ["a", "b", "c"].map(|name| group.start(name));
    a.set_voters(["a", "b", "c"]).wait().unwrap();
    write(&a, 1, true);
    for _ in 0..RESTARTS {
        group.stop("c");
        starts(&group.start("c")).add(1).settled().wait().unwrap();
    }
    b.caught_up(Members::All).wait().unwrap();
    write(&b, 2, true);
    // Long enough for sweeps.
    std::thread::sleep(std::time::Duration::from_secs(5));
    group.stop("c");
    write(&a, 3, true);
    a.replicated(Members::Reachable).wait().unwrap();
    group.stop("b");
    write(&a, 4, false);
    fs::write(kept.path().join("token"), a.space::<CausalConvergence>().token().to_string()).unwrap();
    std::thread::sleep(std::time::Duration::from_secs(1));
    let copy = std::process::Command::new("cp")
        .arg("-R")
        .args(["a", "b", "c"].map(|name| group.path(name)))
        .arg(kept.path())
        .status();
    assert!(copy.unwrap().success());
    pack("voters", kept.path());
}

#[test]
fn the_stores_of_three_voters_open_whole() {
    let directory = tempfile::tempdir().unwrap();
    unpack_format(2, "voters", directory.path());
    let mut group = Group::new(directory.path(), Network::Tcp(free_address));
    _ = ["c", "b", "a"].map(|name| group.start(name));
    let token: Token = fs::read_to_string(group.path("token")).unwrap().parse().unwrap();
    assert_lasts(&mut group, |node| {
        compare("the token's wait", node.space::<CausalConvergence>().after(&token).wait(), ())?;
        compare("the count of starts", starts(node).read().now(), RESTARTS)?;
        compare("the list of voters", Ok(node.status().voters), ["a", "b", "c"].map(String::from).into())?;
        has_rounds(node, 4)
    });
}
