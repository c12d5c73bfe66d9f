//! Processes of the first release, which are replaced one by one with nodes of this one.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::{Duration, Instant};

use cods::objects::{Queue, SharedQueue};
use cods::prelude::*;
use uuid::Uuid;

use super::shared::group::Group;
use super::shared::values::id;
use super::{assert_everywhere, assert_lasts, compare};
use crate::kv::{Kv, eventually};

const NAMES: [&str; 3] = ["a", "b", "c"];

fn queue(node: &Node) -> SharedQueue<Uuid, CausalConvergence> {
    node.space().connect::<Queue<Uuid>>("queue")
}

struct Rollout<'a> {
    new: &'a mut Group,
    old: BTreeMap<&'static str, Kv>,
    /// Whether the first release runs on NATS, where it stops at the first newer entry.
    may_stop: bool,
    count: u8,
    /// Pushes that were flushed.
    safe: Vec<Uuid>,
    /// Pushes of a node that stopped before it had flushed them.
    doubtful: Vec<Uuid>,
}

impl Rollout<'_> {
    fn write_everywhere(&mut self) {
        for _ in 0..3 {
            for (name, old) in &mut self.old {
                self.count += 1;
                let answers = [old.ask(&format!("push {}", self.count)), old.ask("flush")];
                assert!(self.may_stop || answers == ["ok", "ok"], "`{name}` answers {answers:?}");
                match answers.map(|answer| answer == "ok") {
                    [true, true] => self.safe.push(id(self.count)),
                    [true, false] => self.doubtful.push(id(self.count)),
                    [false, _] => {}
                }
            }
            for node in self.new.running.values() {
                self.count += 1;
                queue(node).push(id(self.count)).now().and(node.flush().wait()).unwrap();
                self.safe.push(id(self.count));
            }
        }
    }
}

fn names_format_1(node: &Node) -> bool {
    let deadline = Instant::now() + Duration::from_secs(10);
    while !node.status().problems.iter().any(|problem| problem.message.contains("format 1")) {
        if Instant::now() > deadline {
            return false;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    true
}

/// Upgrades `a`, `b` and `c` in this order, with writes on both sides. `url` is for NATS.
pub fn upgrade(group: &mut Group, order: [&str; 3], url: Option<&str>) {
    let program = std::env::var("CODS_FIRST_RELEASE").expect("run this with `.ci/first-release`");
    let addresses: Vec<_> = NAMES.iter().filter(|_| url.is_none()).map(|name| group.address(name)).collect();
    let spawn = |(index, name): (usize, &'static str)| {
        let mut command = Command::new(&program);
        command.args(["node", name]).arg(group.path(name)).args(url);
        command.args(addresses.get(index)).args(addresses.iter().take(index));
        (name, Kv::spawn(&mut command).unwrap())
    };
    let old = NAMES.into_iter().enumerate().map(spawn).collect();
    let mut rollout =
        Rollout { new: group, old, may_stop: false, count: 0, safe: Vec::new(), doubtful: Vec::new() };
    rollout.write_everywhere();
    eventually("the old group to agree", || rollout.old.values_mut().all(|old| old.ask("len") == "ok 9"));
    rollout.may_stop = url.is_some();

    let mut silent = Vec::new();
    for name in order {
        let mut old = rollout.old.remove(name).unwrap();
        // The others are killed.
        if name == order[0] {
            assert_eq!(old.ask("shutdown"), "ok");
        }
        drop(old);
        rollout.write_everywhere();
        let peers = NAMES.iter().zip(&addresses).filter(|(peer, _)| **peer != name);
        let node =
            rollout.new.start_with(name, &peers.map(|(_, address)| address.clone()).collect::<Vec<_>>());
        rollout.write_everywhere();
        if !rollout.old.is_empty() && !names_format_1(&node) {
            silent.push(format!("`{name}` does not name format 1: {}", node.status()));
        }
        rollout.write_everywhere();
    }

    let Rollout { mut safe, doubtful, .. } = rollout;
    safe.sort();
    assert_everywhere(group, |node| {
        let mut found = queue(node).read().now().map_err(|error| error.to_string())?;
        found.retain(|value| !doubtful.contains(value));
        found.sort();
        compare("the sorted queue", Ok(found), safe.clone())
    });
    group.running.values().for_each(|node| queue(node).push(id(0)).settled().wait().unwrap());
    group.running["a"].caught_up(Members::All).wait().unwrap();
    let whole = queue(&group.running["a"]).read().now().unwrap();
    assert_lasts(group, |node| compare("the queue", queue(node).read().now(), whole.clone()));
    assert!(silent.is_empty(), "{}", silent.join("\n"));
}
