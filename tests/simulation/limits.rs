//! Past a limit a call fails at once, before anything is applied or sent.

use cods::objects::{Counter, Register};
use cods::prelude::*;
use cods::{Error, Limits};
use serde_json::{Value, json};

use crate::support::{for_criteria, journal};

fn limited(change: impl FnOnce(&mut Limits)) -> Sim {
    let mut limits = Limits::default();
    change(&mut limits);
    Sim::builder().nodes(2).limits(limits).build()
}

fn limit<T>(result: cods::Result<T>) -> &'static str {
    if let Err(Error::Limit { name, .. }) = result { name } else { "none" }
}

fn size_depth_and_names_are_limited<C: Criterion>() {
    let sim = limited(|limits| (limits.operation_bytes, limits.depth, limits.name_bytes) = (1000, 10, 20));
    let space = sim.node(1).space::<C>();
    let (value, nested) = (space.connect::<Register<Value>>("value"), |depth| {
        (0..depth).fold(json!(0), |inner, _| json!([inner]))
    });
    assert_eq!(limit(value.write("x".repeat(1000).into()).wait()), "operation_bytes");
    assert_eq!(limit(value.write(nested(11)).wait()), "depth");
    assert_eq!(
        limit(space.atomically(|batch| (0..100).for_each(|_| batch.on(&value).write(json!(1)))).wait()),
        "operation_bytes"
    );
    assert_eq!(limit(space.connect::<Counter>(&"x".repeat(21)).add(1).wait()), "name_bytes");
    assert_eq!((sim.elapsed().as_nanos(), sim.node(1).status().spaces[0].kept), (0, 0));
    value.write(nested(10)).wait().unwrap();
    sim.settle();
    assert_eq!(sim.node(0).space::<C>().connect::<Register<Value>>("value").read().wait(), Ok(nested(10)));
}
for_criteria!(size_depth_and_names_are_limited: shared);

fn the_backlog_is_limited_and_nothing_accepted_is_lost<C: Criterion>() {
    let sim = limited(|limits| limits.backlog_bytes = 20_000);
    sim.partition(&[0], &[1]);
    let calls: Vec<_> = (0..200).map(|value| journal::<C>(&sim, 1).append(value)).collect();
    assert!(sim.node(1).status().spaces[0].backlog_bytes <= 20_000);
    sim.heal();
    sim.settle();
    let accepted = calls
        .into_iter()
        .map(|call| limit(call.wait()))
        .take_while(|limit| *limit != "backlog_bytes")
        .count();
    assert!((100..200).contains(&accepted));
    assert_eq!(journal::<C>(&sim, 1).append(0).wait(), Ok(accepted));
}
for_criteria!(the_backlog_is_limited_and_nothing_accepted_is_lost: shared);

#[test]
fn waiting_calls_are_limited() {
    let sim = limited(|limits| limits.waiting_calls = 3);
    let reads: Vec<_> = (0..4).map(|_| journal::<Linearizable>(&sim, 1).read()).collect();
    assert_eq!(
        reads.into_iter().map(|read| limit(read.wait())).collect::<Vec<_>>(),
        ["none", "none", "none", "waiting_calls"]
    );
}

#[test]
fn early_operations_beyond_the_limit_are_dropped_and_sent_again() {
    let mut limits = Limits::default();
    limits.early_bytes = 0;
    let sim = crate::support::rough(3, 0).limits(limits).build();
    for value in 0..60 {
        journal::<Causal>(&sim, value as usize % 3).append(value).now().unwrap();
        sim.run_for(crate::support::ms(3));
    }
    sim.settle();
    assert!((0..3).all(|node| journal::<Causal>(&sim, node).read().now().unwrap().len() == 60));
}

#[test]
fn operations_on_an_unused_type_count_against_the_backlog_and_none_is_lost() {
    let sim = limited(|limits| limits.backlog_bytes = 20_000);
    let queue = |node| sim.node(node).space::<Causal>().connect::<cods::objects::Queue<u8>>("queue");
    let push = |_: &u32| (queue(0).push(1).now().is_ok(), sim.run_for(crate::support::ms(50))).0;
    let accepted = (0..1000).take_while(push).count();
    assert!(accepted < 300 && sim.node(1).status().spaces[0].backlog_bytes < 21_000);
    let reader = queue(1);
    sim.settle();
    assert_eq!(reader.len().now(), Ok(accepted));
}
