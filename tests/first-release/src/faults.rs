//! Groups that this release has left in trouble. Each script asserts that trouble.

use cods::objects::Counter;
use cods::prelude::*;
use cods::{Call, ProblemKind};

use crate::shared::faulty::*;
use crate::shared::values::address;
use crate::shared::workload::instances;
use crate::stage::{Stage, eventually, idle};

fn count_problems(node: &Node, kind: ProblemKind) -> usize {
    node.status().problems.iter().filter(|problem| problem.kind == kind).count()
}

fn add<C: Criterion>(node: &Node, amount: i64) -> Call<(), C> {
    node.space::<C>().connect::<Counter>("sum").add(amount)
}

fn sheet<C: Criterion>(node: &Node) -> SharedSheet<C> {
    node.space::<C>().connect::<Sheet>("sheet")
}

/// Under each criterion that waits, `b` adds 1, makes the bad calls, and adds 10 before it has
/// paused. `a` and `b` end paused, and `c` has only the first update.
fn pause(stage: &mut Stage, bad_calls: [fn(&Node); 4]) {
    fn before<C: Criterion>(node: &Node) {
        add::<C>(node, 1).wait().unwrap();
    }
    fn after<C: Criterion>(node: &Node) {
        drop(add::<C>(node, 10));
    }
    let [a, b, _] = ["a", "b", "c"].map(|name| stage.group.start(name));
    instances!(waiting before).iter().for_each(|before| before(&b));
    idle();
    stage.end("c");
    for (bad_calls, after) in bad_calls.iter().zip(instances!(waiting after)) {
        bad_calls(&b);
        after(&b);
    }
    eventually("the pauses", || [&a, &b].iter().all(|node| count_problems(node, ProblemKind::Paused) == 4));
    idle();
    stage.end("b");
    stage.end("a");
}

pub fn tuple_keys(stage: &mut Stage) {
    fn paste<C: Criterion>(node: &Node) {
        drop(sheet::<C>(node).paste([((1, 2), "x".into()), ((3, 4), "y".into())].into()));
    }
    pause(stage, instances!(waiting paste));
}

/// The argument is in an update, in a batch and in a transaction. The last two also add to the sum.
pub fn unreadable(stage: &mut Stage) {
    fn spoil<C: Criterion>(node: &Node) {
        let (space, sheet) = (node.space::<C>(), sheet::<C>(node));
        drop(sheet.spoil(Unreadable(1)));
        drop(space.atomically(|batch| {
            batch.on(&space.connect::<Counter>("sum")).add(100);
            batch.on(&sheet).spoil(Unreadable(2));
        }));
        drop(space.run(count_and_spoil(Unreadable(4))));
    }
    pause(stage, instances!(waiting spoil));
}

pub fn tagged_address(stage: &mut Stage) {
    fn admit<C: Criterion>(node: &Node) {
        drop(sheet::<C>(node).admit(Rule::Allow { address: address(2) }));
    }
    pause(stage, instances!(waiting admit));
}

pub fn varying_default(stage: &mut Stage) {
    let draft = stage.group.start("a").space::<Linearizable>().connect::<Draft>("draft");
    draft.append("a day's work").wait().unwrap();
    idle();
    stage.end("a");
    let refusal = stage.group.try_start("a", &[]).unwrap_err();
    assert!(refusal.to_string().contains("Default"), "{refusal}");
}

/// Both members have all the updates, and neither can write a checkpoint.
fn outgrow(stage: &mut Stage, update: fn(&Space<CausalConvergence>)) {
    let [a, _] = ["a", "b"].map(|name| stage.group.start(name));
    update(&a.space());
    add::<CausalConvergence>(&a, 1).settled().wait().unwrap();
    idle();
    stage.end("b");
    stage.end("a");
}

pub fn deep_state(stage: &mut Stage) {
    outgrow(stage, |space| (0..130).for_each(|_| space.connect::<Thread>("thread").nest().now().unwrap()));
}

pub fn tagged_address_state(stage: &mut Stage) {
    outgrow(stage, |space| space.connect::<Firewall>("firewall").allow(address(2)).now().unwrap());
}

pub fn tagged_struct(stage: &mut Stage) {
    let nodes = ["a", "b"].map(|name| stage.group.start(name));
    let gauge = nodes[0].space::<CausalConvergence>().connect::<Gauge>("gauge");
    (0..20).for_each(|value| gauge.record(Reading { value }).now().unwrap());
    eventually("the alarm", || nodes.iter().all(|node| count_problems(node, ProblemKind::Untrimmed) == 1));
    idle();
    stage.end("b");
    stage.end("a");
}
