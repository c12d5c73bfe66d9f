//! States that cannot be read back, joins that fail, and the causes of a divergence.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cods::objects::Counter;
use cods::prelude::*;
use cods::{Error, Limits, ProblemKind};
use serde::{Deserialize, Serialize};

use crate::support::{Even, SharedEven, assert_all_hold, journal, ms, problem};

fn even<C: Criterion>(sim: &Sim, node: usize) -> SharedEven<C> {
    sim.node(node).space::<C>().connect::<Even>("even")
}

fn members(sim: &Sim) -> usize {
    sim.node(0).status().members.len()
}

#[test]
fn an_unreadable_state_is_reported_at_once_and_replaces_no_checkpoint() {
    let sim = Sim::builder().build();
    even::<Causal>(&sim, 0).add(2).now().and(sim.node(0).shutdown().wait()).and(sim.restart(0)).unwrap();
    even::<Causal>(&sim, 0).add(1).now().unwrap();
    sim.run_for(ms(1100));
    let message = problem(&sim, 0, ProblemKind::Unreadable);
    assert!(message.contains("Even \"even\"") && message.contains("it is odd"), "{message}");
    assert!(matches!(sim.add_node(), Err(Error::Refused { reason, .. }) if reason.contains("it is odd")));
    assert_eq!(members(&sim), 1);

    sim.node(0).shutdown().wait().and(sim.restart(0)).unwrap();
    assert_eq!(even::<Causal>(&sim, 0).add(1).now(), Ok(4));
    sim.run_for(ms(1100));
    assert_eq!(sim.node(0).status().problems, []);
    sim.restart(1).unwrap();
    assert_eq!(even::<Causal>(&sim, 1).add(0).now(), Ok(4));
}

#[test]
fn a_state_that_is_only_tentative_is_reported_too() {
    let sim = Sim::builder().nodes(2).build();
    sim.crash(1);
    even::<CausalConvergence>(&sim, 0).add(1).now().unwrap();
    sim.run_for(ms(1100));
    assert!(problem(&sim, 0, ProblemKind::Unreadable).contains("it is odd"));
}

#[test]
fn a_node_with_an_unreadable_state_takes_over_a_snapshot_and_keeps_it() {
    let mut limits = Limits::default();
    limits.backlog_bytes = 64 << 10;
    let sim = Sim::builder().nodes(2).limits(limits).build();
    even::<Local>(&sim, 1).add(1).now().and(sim.node(1).flush().wait()).unwrap();
    sim.partition(&[0], &[1]);
    sim.run_for(ms(2000));
    (0..100).for_each(|value| _ = journal::<Sequential>(&sim, 0).append(value).wait().unwrap());
    sim.heal();
    sim.settle();
    assert_eq!(sim.node(1).status().snapshots, 1);
    sim.crash(0);
    sim.restart(1).unwrap();
    assert_eq!(journal::<Sequential>(&sim, 1).read().wait(), Ok((0..100).collect()));
    assert_eq!(even::<Local>(&sim, 1).add(1).now(), Ok(2));
}

#[test]
fn a_node_that_cannot_take_its_snapshot_is_no_member() {
    for loss in [0.0, 0.5] {
        let mut limits = Limits::default();
        limits.snapshot_bytes = 1;
        let sim = Sim::builder().limits(limits).loss(loss).build();
        let blob = sim.node(0).space::<Causal>().connect::<cods::objects::Register<String>>("blob");
        blob.write("x".repeat(300_000)).now().unwrap();
        for _ in 0..4 {
            assert!(sim.add_node().is_err());
        }
        // If word of the failure is lost, the member that let it in waits a minute, a restart or not.
        if loss > 0.0 {
            sim.restart(0).unwrap();
        }
        sim.run_for(ms(if loss > 0.0 { 62_000 } else { 100 }));
        assert_eq!(members(&sim), 1);
        let counter = sim.node(0).space::<CausalConvergence>().connect::<Counter>("counter");
        counter.add(1).settled().wait().unwrap();
    }
}

#[test]
fn a_node_that_cannot_store_its_state_is_no_member() {
    for builder in [Sim::builder(), Sim::builder().shared_log()] {
        let sim = builder.nodes(2).build();
        sim.node(1).leave().wait().unwrap();
        sim.restore(1, Default::default());
        sim.fill_disk(1);
        assert!(matches!(sim.restart(1), Err(Error::Store { .. })));
        sim.run_for(ms(100));
        journal::<CausalConvergence>(&sim, 0).append(1).settled().wait().unwrap();
        assert_all_hold::<CausalConvergence>(&sim, 1, &[1]);
    }
}

#[test]
fn a_node_that_has_joined_stays_a_member_however_long_it_is_away() {
    let sim = Sim::builder().build();
    sim.add_node().unwrap();
    sim.crash(1);
    sim.restart(0).unwrap();
    sim.run_for(ms(200_000));
    assert_eq!(members(&sim), 2);
}

#[derive(Clone, Serialize, Deserialize)]
struct Numbered(u64);

impl Default for Numbered {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

#[cods::object]
impl Numbered {
    #[update]
    fn touch(&mut self) {}
}

#[cods::transaction]
fn touch_numbered(tx: &mut Tx) {
    tx.get_mut::<Numbered>("numbered").touch();
}

#[test]
fn a_default_that_differs_from_call_to_call_is_refused_at_first_use() {
    let sim = Sim::builder().nodes(2).build();
    let space = sim.node(1).space::<Linearizable>();
    let numbered = space.connect::<Numbered>("numbered");
    for call in
        [numbered.touch(), space.atomically(|batch| batch.on(&numbered).touch()), space.run(touch_numbered())]
    {
        assert!(call.wait().is_err_and(|error| error.to_string().contains("differs from call to call")));
    }
    sim.node(1).shutdown().wait().and(sim.restart(1)).unwrap();
    journal::<Linearizable>(&sim, 1).append(1).wait().unwrap();
    assert_all_hold::<Linearizable>(&sim, 2, &[1]);
}

thread_local!(static TODAY: Cell<u32> = const { Cell::new(1) });

#[derive(Clone, Serialize, Deserialize)]
struct Dated(u32);

impl Default for Dated {
    fn default() -> Self {
        Self(TODAY.get())
    }
}

#[cods::object]
impl Dated {
    #[update]
    fn date(&mut self) -> u32 {
        self.0
    }
}

#[test]
fn a_default_that_changes_slowly_is_reported_and_objects_start_as_before() {
    let sim = Sim::builder().build();
    let date = |name| sim.node(0).space::<Causal>().connect::<Dated>(name).date().now();
    assert_eq!(date("first"), Ok(1));
    TODAY.set(2);
    sim.run_for(ms(1100));
    assert!(problem(&sim, 0, ProblemKind::Unreadable).contains("`Default` of `Dated`"));
    assert_eq!(date("second"), Ok(1));
}

macro_rules! program {
    ($name:ident: starts at $start:literal, steps by $step:literal) => {
        #[derive(Clone, Serialize, Deserialize)]
        struct $name {
            sum: u32,
            #[serde(skip)]
            calls: u32,
        }

        impl Default for $name {
            fn default() -> Self {
                Self { sum: $start, calls: 0 }
            }
        }

        #[cods::object(name = "Sum")]
        impl $name {
            #[update]
            fn step(&mut self) -> u32 {
                self.calls += 1;
                self.sum += $step * self.calls;
                self.sum
            }
        }
    };
}
program!(ByOne: starts at 0, steps by 1);
program!(ByTwo: starts at 0, steps by 2);
program!(FromTen: starts at 10, steps by 1);

#[test]
fn a_program_whose_default_has_changed_opens_its_own_store() {
    let sim = Sim::builder().build();
    let space = || sim.node(0).space::<Causal>();
    space().connect::<ByOne>("sum").step().now().and(sim.node(0).flush().wait()).and(sim.restart(0)).unwrap();
    assert_eq!(space().connect::<FromTen>("sum").step().now(), Ok(3));
    assert!(problem(&sim, 0, ProblemKind::Unreadable).contains("`Default` of `Sum`"));
}

#[test]
fn a_divergence_names_its_likely_cause() {
    let sum = |sim: &Sim, node| sim.node(node).space::<Sequential>().connect::<ByOne>("sum");
    let cause = |sim: &Sim| {
        sum(sim, 0).step().wait().unwrap();
        sim.run_for(ms(5000));
        problem(sim, 0, ProblemKind::Diverged)
    };
    let sim = Sim::builder().nodes(2).build();
    sum(&sim, 1).step().wait().and(sim.node(1).shutdown().wait()).and(sim.restart(1)).unwrap();
    sum(&sim, 1);
    assert!(cause(&sim).contains("`#[serde(skip)]` field"));

    let sim = Sim::builder().nodes(2).build();
    sim.node(1).space::<Sequential>().connect::<ByTwo>("sum");
    assert!(cause(&sim).contains("the two programs may differ"));
}
