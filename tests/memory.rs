//! What objects keep on the heap. It is one test, since all threads share the count.

use std::alloc::System;
use std::time::Duration;

use cods::objects::Counter;
use cods::prelude::*;

#[global_allocator]
static HEAP: cap::Cap<System> = cap::Cap::new(System, usize::MAX);

const OBJECTS: usize = 50_000;

#[test]
fn an_object_costs_little_and_one_that_does_not_exist_nothing() {
    let sim = Sim::builder().without_disks().build();
    let space = sim.node(0).space::<CausalConvergence>();
    let counters = || (0..OBJECTS).map(|index| space.connect::<Counter>(&format!("user-{index}")));
    let empty = HEAP.allocated();
    let kept = || {
        sim.run_for(Duration::from_secs(3));
        HEAP.allocated().saturating_sub(empty)
    };

    counters().for_each(|counter| assert_eq!(counter.read().now(), Ok(0)));
    assert!(HEAP.allocated() < empty + 200_000, "look-ups pile up until the next tick");
    assert!(kept() < 30_000, "{} bytes for look-ups", kept());

    counters().for_each(|counter| counter.add(1).now().unwrap());
    assert!(kept() < 200 * OBJECTS, "{} bytes for an object", kept() / OBJECTS);
    assert_eq!(sim.node(0).status().spaces[0].objects, OBJECTS);

    space
        .names::<Counter>("")
        .now()
        .unwrap()
        .iter()
        .for_each(|name| space.delete::<Counter>(name).now().unwrap());
    assert!(kept() < 100_000, "{} bytes for deleted objects", kept());
}
