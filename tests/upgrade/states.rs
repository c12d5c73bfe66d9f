//! States that the first release could not store, could not open again, or would not trim.

use cods::prelude::*;

use crate::first_release::shared::faulty::{Draft, Firewall, Gauge, Reading, Rule, Thread};
use crate::first_release::shared::values::address;
use crate::first_release::{assert_lasts, compare, restart};
use crate::open;

/// The status may well report such a type, and its updates may be refused.
#[test]
fn a_default_that_varies_does_not_lock_a_program_out_of_its_store() {
    let text = |node: &Node| node.space::<Linearizable>().connect::<Draft>("draft").text().wait();
    let (_directory, mut group) = open("varying-default", &["a"]);
    assert_eq!(text(&group.running["a"]), Ok("a day's work".into()));
    restart(&mut group);
    assert_eq!(text(&group.running["a"]), Ok("a day's work".into()));
}

#[test]
fn a_state_130_deep_is_stored_and_passed_on() {
    let thread = |node: &Node| node.space::<CausalConvergence>().connect::<Thread>("thread");
    let (_directory, mut group) = open("deep-state", &["a", "b"]);
    assert_eq!(thread(&group.running["a"]).depth().now(), Ok(130));
    thread(&group.running["b"]).nest().settled().wait().unwrap();
    assert_lasts(&mut group, |node| compare("the depth", thread(node).depth().now(), 131));
}

#[test]
fn a_state_with_an_address_in_a_tagged_enum_is_stored_and_passed_on() {
    let firewall = |node: &Node| node.space::<CausalConvergence>().connect::<Firewall>("firewall");
    let rules = [2, 3].map(|n| Rule::Allow { address: address(n) });
    let (_directory, mut group) = open("tagged-address-state", &["a", "b"]);
    assert_eq!(firewall(&group.running["a"]).rules().now(), Ok(rules[..1].to_vec()));
    firewall(&group.running["b"]).allow(address(3)).settled().wait().unwrap();
    assert_lasts(&mut group, |node| {
        compare("the list of rules", firewall(node).rules().now(), rules.to_vec())
    });
}

#[test]
fn operations_that_were_kept_for_a_tagged_struct_are_trimmed() {
    let gauge = |node: &Node| node.space::<CausalConvergence>().connect::<Gauge>("gauge");
    let (_directory, mut group) = open("tagged-struct", &["a", "b"]);
    assert_eq!(gauge(&group.running["a"]).read().now(), Ok((0..20).collect()));
    gauge(&group.running["b"]).record(Reading { value: 20 }).settled().wait().unwrap();
    assert_lasts(&mut group, |node| compare("the gauge", gauge(node).read().now(), (0..=20).collect()));
}
