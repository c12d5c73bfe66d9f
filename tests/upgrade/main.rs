//! The stores of the first release open whole, and its running groups can be upgraded.

#[allow(dead_code)]
#[path = "../support/upgrade/mod.rs"]
mod first_release;
mod format_2;
mod hints;
#[allow(dead_code)]
#[path = "../support/kv.rs"]
mod kv;
mod paused;
mod rolling;
mod rounds;
mod states;
mod versions;

use first_release::shared::group::{Group, Network};
use tempfile::TempDir;

/// A fixture's group, with these nodes started. The directory must outlive it.
fn open(fixture: &str, names: &[&str]) -> (TempDir, Group) {
    let directory = tempfile::tempdir().unwrap();
    first_release::unpack(fixture, directory.path());
    let mut group = Group::new(directory.path(), Network::Tcp(kv::free_address));
    names.iter().for_each(|name| _ = group.start(name));
    (directory, group)
}
