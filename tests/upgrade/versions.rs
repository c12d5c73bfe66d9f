//! A program that raises an object's version in the same step as it changes release, or later.

use std::collections::BTreeMap;
use std::net::IpAddr;

use cods::prelude::*;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::first_release::shared::values::{address, bytes, id};
use crate::first_release::{Verdict, assert_lasts, compare, restart};
use crate::open;

type Sellers = BTreeMap<Uuid, (IpAddr, Vec<u8>)>;

#[derive(Default, Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Price {
    cents: u64,
    sellers: Sellers,
}

fn from_dollars(old: cods::OldState<'_>) -> cods::Result<Price> {
    #[derive(Deserialize)]
    struct First {
        dollars: u64,
        sellers: Sellers,
    }
    old.decode().map(|First { dollars, sellers }| Price { cents: dollars * 100, sellers })
}

#[cods::object(version = 2, migrate = from_dollars)]
impl Price {
    #[update]
    fn raise(&mut self, dollars: u64, seller: Uuid, address: IpAddr, key: Vec<u8>) {
        self.cents += dollars * 100;
        self.sellers.insert(seller, (address, key));
    }

    #[query]
    fn read(&self) -> Price {
        self.clone()
    }
}

fn price(node: &Node, name: &str) -> SharedPrice<CausalConvergence> {
    node.space().connect::<Price>(name)
}

fn has_raises(node: &Node, name: &str, raises: &[u8]) -> Verdict {
    let cents = raises.iter().map(|n| 100 * u64::from(*n)).sum();
    let sellers = raises.iter().map(|&n| (id(n), (address(n), bytes(n)))).collect();
    compare(name, price(node, name).read().now(), Price { cents, sellers })
}

#[test]
fn an_old_state_is_migrated_and_its_untrimmed_updates_follow() {
    let (_directory, mut group) = open("old-version", &["a", "b"]);
    price(&group.running["b"], "busy").raise(4, id(4), address(4), bytes(4)).settled().wait().unwrap();
    assert_lasts(&mut group, |node| {
        has_raises(node, "resting", &[1]).and(has_raises(node, "busy", &[2, 3, 4]))
    });
}

#[test]
fn an_old_state_is_migrated_after_this_release_has_stored_it_unopened() {
    let (_directory, mut group) = open("old-version", &["a", "b"]);
    restart(&mut group);
    group.start("first");
    restart(&mut group);
    assert_lasts(&mut group, |node| has_raises(node, "resting", &[1]).and(has_raises(node, "busy", &[2, 3])));
}

#[derive(Clone, Serialize, Deserialize)]
struct Quota(u32);

impl Default for Quota {
    fn default() -> Self {
        Self(20)
    }
}

fn as_it_was(old: cods::OldState<'_>) -> cods::Result<Quota> {
    old.decode()
}

#[cods::object(version = 2, migrate = as_it_was)]
impl Quota {
    #[update]
    fn take(&mut self, amount: u32) {
        self.0 -= amount;
    }
}

#[cods::transaction]
fn take_quota(tx: &mut Tx, name: &str, amount: u32) {
    tx.get_mut::<Quota>(name).take(amount);
}

#[test]
fn untrimmed_operations_create_objects_from_the_default_that_they_had() {
    let (_directory, mut group) = open("old-default", &["b", "a"]);
    assert_lasts(&mut group, |node| {
        let quotas = node
            .space::<CausalConvergence>()
            .view(|view| ["called", "batched", "named", "absent"].map(|name| view.get::<Quota>(name).0));
        compare("the list of quotas", quotas.now(), [9, 8, 7, 20])
    });
}
