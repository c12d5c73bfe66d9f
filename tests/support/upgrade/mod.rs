//! Opening what the first release stored. `tests/first-release` made the fixtures, and its scripts
//! say what is in each. Beside each store, a fixture has the last status of its node.

pub mod format_2;
pub mod paused;
pub mod rolling;
pub mod rounds;
#[path = "../../first-release/src/shared/mod.rs"]
pub mod shared;

use std::fmt::Debug;
use std::path::Path;
use std::time::{Duration, Instant};

use cods::prelude::*;
use shared::group::Group;

pub fn unpack(fixture: &str, directory: &Path) {
    unpack_format(1, fixture, directory);
}

pub fn fixture_path(format: u8, fixture: &str) -> String {
    format!("{}/fixtures/format-{format}/{fixture}.tar.gz", env!("CARGO_MANIFEST_DIR"))
}

pub fn unpack_format(format: u8, fixture: &str, directory: &Path) {
    let path = fixture_path(format, fixture);
    let archive = flate2::read::GzDecoder::new(std::fs::File::open(path).unwrap());
    tar::Archive::new(archive).unpack(directory).unwrap();
}

/// An error says how the node differs from what is expected.
pub type Verdict = Result<(), String>;

pub fn compare<T: Debug + PartialEq>(what: &str, found: cods::Result<T>, expected: T) -> Verdict {
    match found {
        Ok(found) if found == expected => Ok(()),
        found => Err(format!("{what} is {found:?}\nand should be {expected:?}")),
    }
}

#[track_caller]
pub fn assert_soon(node: &Node, check: impl Fn(&Node) -> Verdict) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while let Err(difference) = check(node) {
        assert!(Instant::now() < deadline, "on `{}`, {difference}\n{}", node.name(), node.status());
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[track_caller]
pub fn assert_everywhere(group: &Group, check: impl Fn(&Node) -> Verdict) {
    for node in group.running.values() {
        assert_soon(node, &check);
    }
}

/// The running nodes are the members, all is trimmed, and none has a problem.
#[track_caller]
pub fn assert_healthy(group: &Group) {
    let is_healthy = |node: &Node| {
        let status = node.status();
        let members = status.members.iter().map(|member| &member.name).collect::<Vec<_>>();
        let untrimmed = status.spaces.iter().map(|space| space.kept + space.tentative as u64).sum();
        compare("the list of problems", Ok(status.problems), Vec::new())?;
        compare("the list of members", Ok(members), group.running.keys().collect())?;
        compare("the count of untrimmed operations", Ok(untrimmed), 0)
    };
    assert_everywhere(group, is_healthy);
    // Members compare digests only when they have been idle.
    std::thread::sleep(Duration::from_millis(2500));
    assert_everywhere(group, is_healthy);
}

/// Stops all nodes and then starts them, so that none can have its state from another's memory.
pub fn restart(group: &mut Group) {
    let names: Vec<_> = group.running.keys().cloned().collect();
    names.iter().rev().for_each(|name| group.stop(name));
    names.iter().for_each(|name| _ = group.start(name));
}

/// The check holds on every node, on one that joins, and after a restart of all.
#[track_caller]
pub fn assert_lasts(group: &mut Group, check: impl Fn(&Node) -> Verdict) {
    assert_everywhere(group, &check);
    assert_soon(&group.start("new"), &check);
    assert_healthy(group);
    restart(group);
    assert_everywhere(group, &check);
    assert_healthy(group);
}
