//! Two versions of one object. They share a name, so each simulated node gets the one it uses first.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};

use cods::prelude::*;
use cods::{Error, OldState, ProblemKind};
use serde::{Deserialize, Serialize};

use crate::support::{for_criteria, ms, problem, seeds, voting};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Old {
    total: u32,
}

#[derive(Serialize, Deserialize)]
struct OldItem {
    price: u32,
}

#[cods::object(name = "Shop")]
impl Old {
    #[update]
    fn add(&mut self, item: OldItem) {
        self.total += item.price;
    }

    #[query]
    fn total(&self) -> u32 {
        self.total
    }
}

/// New fields, a new method, a renamed one, and another order.
#[derive(Clone, Default, Serialize, Deserialize)]
struct New {
    #[serde(default)]
    notes: String,
    total: u32,
}

#[derive(Serialize, Deserialize)]
struct NewItem {
    price: u32,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    note: String,
}

#[cods::object(name = "Shop")]
impl New {
    #[query]
    fn read(&self) -> (u32, &str) {
        (self.total, &self.notes)
    }

    #[update]
    fn annotate(&mut self, note: &str) {
        self.notes += note;
    }

    #[update(name = "add")]
    fn sell(&mut self, item: NewItem) {
        self.total += item.price;
        self.notes += &item.note;
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct InCents {
    cents: u32,
}

fn from_first(old: OldState<'_>) -> cods::Result<InCents> {
    assert_eq!(old.version(), 1);
    Ok(InCents { cents: old.decode::<Old>()?.total * 100 })
}

#[cods::object(name = "Shop", version = 2, migrate = from_first)]
impl InCents {
    #[update]
    fn add(&mut self, item: OldItem) {
        self.cents += item.price * 100;
    }

    #[query]
    fn cents(&self) -> u32 {
        self.cents
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Generous {
    total: u32,
}

impl Default for Generous {
    fn default() -> Self {
        Self { total: 100 }
    }
}

#[cods::object(name = "Shop")]
impl Generous {
    #[update]
    fn add(&mut self, item: OldItem) {
        self.total += item.price;
    }
}

fn shop<T: cods::Connect, C: Criterion>(sim: &Sim, node: usize) -> T::Handle<C> {
    sim.node(node).space::<C>().connect::<T>("shop")
}

fn item(price: u32, note: &str) -> NewItem {
    NewItem { price, note: note.into() }
}

fn reboot(sim: &Sim, node: usize) {
    sim.node(node).shutdown().wait().unwrap();
    sim.restart(node).unwrap();
}

fn compatible_changes_keep_mixed_groups_and_old_stores_working<C: Criterion>() {
    let sim = Sim::builder().nodes(2).build();
    let (old, new) = (shop::<Old, C>(&sim, 0), shop::<New, C>(&sim, 1));
    old.add(OldItem { price: 1 }).wait().and(new.sell(item(2, "")).wait()).unwrap();
    sim.settle();
    assert_eq!((old.total().wait(), new.read().wait()), (Ok(3), Ok((3, String::new()))));
    assert!((0..2).all(|node| sim.node(node).status().problems.is_empty()));
    reboot(&sim, 0);
    assert_eq!(shop::<New, C>(&sim, 0).read().wait(), Ok((3, String::new())));
}
for_criteria!(compatible_changes_keep_mixed_groups_and_old_stores_working: shared);

#[test]
fn a_call_that_a_pause_overtakes_names_the_pause() {
    for builder in [Sim::builder(), Sim::builder().shared_log()] {
        let sim = builder.nodes(2).build();
        let (new, old) = (shop::<New, Linearizable>(&sim, 0), shop::<Old, Linearizable>(&sim, 1));
        sim.partition(&[1], &[0]);
        new.annotate("hello").wait().unwrap();
        let call = old.add(OldItem { price: 9 });
        sim.heal();
        let error = call.wait().unwrap_err();
        assert!(matches!(error, Error::Unknown { .. }), "{error}");
        assert!(error.to_string().contains("has paused the space `linearizable`"), "{error}");
    }
}

fn an_old_node_pauses_at_a_new_method_and_resumes_whole<C: Criterion>() {
    let sim = Sim::builder().nodes(3).build();
    let (old, new) = (shop::<Old, C>(&sim, 0), shop::<New, C>(&sim, 1));
    sim.partition(&[1], &[2]);
    new.sell(item(1, "")).wait().and(new.annotate("hello").wait()).and(new.sell(item(2, "")).wait()).unwrap();
    sim.settle();
    assert!(problem(&sim, 0, ProblemKind::Paused).contains("`annotate`"));
    assert!(matches!(old.total().wait(), Ok(1) | Err(Error::Paused { .. })));
    assert!(matches!(old.add(OldItem { price: 9 }).wait(), Err(Error::Paused { .. })));
    // The paused node has relayed and committed all the same.
    assert_eq!(shop::<New, C>(&sim, 2).read().wait(), Ok((3, "hello".into())));
    reboot(&sim, 0);
    assert_eq!(shop::<New, C>(&sim, 0).read().wait(), Ok((3, "hello".into())));
    assert_eq!(sim.node(0).status().problems, []);
}
for_criteria!(an_old_node_pauses_at_a_new_method_and_resumes_whole: shared);

/// Node 1 is old, and learns of the newer field from a snapshot or else from an argument.
fn passes_on_newer_fields<C: Criterion>(from_snapshot: bool) {
    let sim = Sim::builder().build();
    let write = || shop::<New, C>(&sim, 0).sell(item(1, "kept")).wait().map(|()| sim.settle()).unwrap();
    from_snapshot.then(write);
    sim.add_node().unwrap();
    let old = shop::<Old, C>(&sim, 1);
    (!from_snapshot).then(write);
    old.add(OldItem { price: 2 }).wait().unwrap();
    sim.settle();
    assert_eq!(old.total().wait(), Ok(3));
    assert!(problem(&sim, 1, ProblemKind::Untrimmed).contains("`note"));
    sim.crash(0);
    sim.add_node().unwrap();
    sim.restart(0).unwrap();
    reboot(&sim, 1);
    assert_eq!(
        [1, 2].map(|node| shop::<New, C>(&sim, node).read().wait().unwrap()),
        [(3, "kept".to_string()), (3, "kept".into())]
    );
}

fn an_old_node_never_strips_newer_fields<C: Criterion>() {
    passes_on_newer_fields::<C>(true);
    passes_on_newer_fields::<C>(false);
}
for_criteria!(an_old_node_never_strips_newer_fields: shared);

fn a_new_version_migrates_and_an_old_program_pauses_on_it<C: Criterion>() {
    let sim = Sim::builder().nodes(2).build();
    let old = [0, 1].map(|node| shop::<Old, C>(&sim, node));
    old[0].add(OldItem { price: 3 }).wait().unwrap();
    sim.settle();
    reboot(&sim, 0);
    shop::<InCents, C>(&sim, 0).add(OldItem { price: 1 }).wait().unwrap();
    sim.settle();
    assert!(problem(&sim, 1, ProblemKind::Paused).contains("version 2"));
    reboot(&sim, 1);
    assert_eq!([0, 1].map(|node| shop::<InCents, C>(&sim, node).cents().wait().unwrap()), [400; 2]);
    reboot(&sim, 0);
    assert!(
        matches!(shop::<Old, C>(&sim, 0).total().wait(), Err(Error::Paused { reason, .. }) if reason.contains("upgrade"))
    );
    reboot(&sim, 0);
    assert_eq!(shop::<InCents, C>(&sim, 0).cents().wait(), Ok(400));
}
for_criteria!(a_new_version_migrates_and_an_old_program_pauses_on_it: shared);

#[test]
fn programs_whose_defaults_differ_refuse_each_other() {
    let sim = Sim::builder().nodes(3).build();
    let (usual, generous) = (shop::<Old, Causal>(&sim, 0), shop::<Generous, Causal>(&sim, 1));
    sim.partition(&[2], &[1]);
    sim.settle();
    generous.add(OldItem { price: 1 }).now().unwrap();
    sim.settle();
    assert!(
        (0..2).all(|node| problem(&sim, node, ProblemKind::Refused).contains("`Default` state of `Shop`"))
    );
    assert_eq!(usual.total().now(), Ok(0));
    assert!(
        matches!(shop::<Generous, Causal>(&sim, 2).add(OldItem { price: 1 }).now(), Err(Error::Paused { reason, .. }) if reason.contains("`Default`"))
    );
}

#[test]
fn a_space_that_the_program_no_longer_uses_is_kept_with_a_warning() {
    let sim = Sim::builder().build();
    shop::<Old, Causal>(&sim, 0).add(OldItem { price: 1 }).now().unwrap();
    reboot(&sim, 0);
    assert!(problem(&sim, 0, ProblemKind::Unused).contains("space `causal`"));
    reboot(&sim, 0);
    assert_eq!(shop::<Old, Causal>(&sim, 0).total().now(), Ok(1));
}

thread_local!(static CALLS: Cell<u32> = const { Cell::new(0) });

#[derive(Clone, Default, Serialize, Deserialize)]
struct Tables(HashMap<u32, HashSet<u32>>);

#[cods::object]
impl Tables {
    #[update]
    fn fill(&mut self, size: u32) {
        self.0 = (0..size).map(|key| (key, (0..size).collect())).collect();
    }

    #[update]
    fn cheat(&mut self) {
        self.0.entry(CALLS.replace(CALLS.get() + 1)).or_default().clear();
    }
}

fn a_divergence_is_reported_by_name_and_map_order_is_none<C: Criterion>() {
    for builder in [Sim::builder(), Sim::builder().shared_log()] {
        let sim = builder.nodes(2).build();
        let tables = |name| sim.node(0).space::<C>().connect::<Tables>(name);
        let _user = sim.node(1).space::<C>();
        tables("honest").fill(20).wait().unwrap();
        sim.run_for(ms(5000));
        assert!((0..2).all(|node| sim.node(node).status().problems.is_empty()));
        tables("crooked").cheat().wait().unwrap();
        sim.run_for(ms(5000));
        assert!((0..2).all(|node| problem(&sim, node, ProblemKind::Diverged).contains("Tables \"crooked\"")));
        assert_eq!(sim.node(0).status().problems.len(), 1);
    }
}
for_criteria!(a_divergence_is_reported_by_name_and_map_order_is_none: convergent);

#[derive(Clone, Default, Serialize, Deserialize)]
struct Dearer {
    total: u32,
}

#[cods::object(name = "Shop")]
impl Dearer {
    #[update]
    fn add(&mut self, item: OldItem) {
        self.total += item.price + 5;
    }
}

#[test]
fn a_majority_that_has_diverged_is_mended_from_the_one_node_that_is_right() {
    for seed in seeds(10) {
        let sim = voting(3, seed).build();
        let right = shop::<Old, Linearizable>(&sim, 2);
        let wrong = [0, 1].map(|node| shop::<Dearer, Linearizable>(&sim, node));
        wrong[0].add(OldItem { price: 10 }).wait().unwrap();
        sim.run_for(ms(5000));
        assert_eq!(sim.node(2).status().problems.len(), 2, "one for each node that differs");
        reboot(&sim, 0);
        _ = shop::<Old, Linearizable>(&sim, 0);
        sim.run_for(ms(5000));
        assert_eq!(sim.node(2).status().problems.len(), 2, "a restart alone mends nothing");

        sim.node(2).set_voters(["n2"]).wait().unwrap();
        (0..2).for_each(|node| sim.node(node).shutdown().wait().unwrap());
        (0..2).for_each(|node| sim.restore(node, Default::default()));
        (0..2).for_each(|node| _ = sim.restart(node).unwrap());
        sim.node(2).set_voters(["n0", "n1", "n2"]).wait().unwrap();
        right.add(OldItem { price: 1 }).wait().unwrap();
        (0..3).for_each(|node| assert_eq!(shop::<Old, Linearizable>(&sim, node).total().wait(), Ok(11)));
        sim.run_for(ms(5000));
        (0..3).for_each(|node| assert_eq!(sim.node(node).status().problems, [], "seed {seed}"));
    }
}
