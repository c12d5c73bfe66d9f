//! A running group of the first release on TCP.

use crate::first_release::rolling::upgrade;
use crate::first_release::shared::group::{Group, Network};
use crate::kv::free_address;

fn upgrade_in(order: [&str; 3]) {
    let directory = tempfile::tempdir().unwrap();
    upgrade(&mut Group::new(directory.path(), Network::Tcp(free_address)), order, None);
}

#[test]
#[ignore = "needs the first release: run `.ci/first-release`"]
fn a_group_upgraded_one_by_one_from_the_primary_on_loses_nothing() {
    upgrade_in(["a", "b", "c"]);
}

#[test]
#[ignore = "needs the first release: run `.ci/first-release`"]
fn a_group_upgraded_one_by_one_with_the_primary_last_loses_nothing() {
    upgrade_in(["c", "b", "a"]);
}
