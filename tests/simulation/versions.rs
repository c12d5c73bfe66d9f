//! Whenever a node gets a type's next version, it ends in the same state as the others.

use cods::objects::{Text, TextEdit};
use cods::prelude::*;
use cods::{OldState, ProblemKind};
use serde::{Deserialize, Serialize};

use crate::support::{for_criteria, ms, problem, rough, seeds};
use crate::valve::*;

fn old<C: Criterion>(sim: &Sim, node: usize, name: &str) -> SharedOldValve<C> {
    sim.node(node).space::<C>().connect::<OldValve>(name)
}

fn new<C: Criterion>(sim: &Sim, node: usize, name: &str) -> SharedValve<C> {
    sim.node(node).space::<C>().connect::<Valve>(name)
}

fn reboot(sim: &Sim, node: usize) {
    sim.node(node).shutdown().wait().unwrap();
    sim.restart(node).unwrap();
}

#[track_caller]
fn assert_levels<C: Criterion, const N: usize>(sim: &Sim, nodes: usize, expected: [(&str, i64); N]) {
    (0..nodes).for_each(|node| drop(new::<C>(sim, node, "any")));
    sim.settle();
    for node in 0..nodes {
        let levels = expected.map(|(name, _)| (name, new::<C>(sim, node, name).read().wait().unwrap()));
        assert_eq!(levels, expected, "on n{node}");
        assert_eq!(sim.node(node).status().problems, []);
    }
}

/// In every way that there is.
fn create_as_old<C: Criterion>(sim: &Sim, node: usize) {
    let (space, batched) = (sim.node(node).space::<C>(), old::<C>(sim, node, "batched"));
    assert_eq!(old::<C>(sim, node, "called").take(1).wait(), Ok(9));
    let batch = space.atomically(|batch| {
        batch.on(&batched).take(5);
        batch.delete::<OldValve>("batched");
        batch.on(&batched).take(2);
    });
    batch.wait().unwrap();
    assert_eq!(space.run(refit("only read", "refitted")).wait(), Ok(Ok(10)));
}

const CREATED: [(&str, i64); 4] = [("called", 9), ("batched", 8), ("refitted", -1), ("only read", 20)];

fn an_object_starts_from_the_default_of_the_version_that_creates_it<C: Criterion>() {
    for seed in seeds(8) {
        let builder = rough(3, seed).deadline(ms(60_000));
        let sim = if seed % 2 == 0 { builder } else { builder.shared_log() }.build();
        // The handle keeps the object in memory.
        let _held = (new::<C>(&sim, 0, "only read"), old::<C>(&sim, 1, "any"), old::<C>(&sim, 2, "any"));
        create_as_old::<C>(&sim, 1);
        sim.settle();
        assert_levels::<C, _>(&sim, 1, CREATED);
        assert_eq!(old::<C>(&sim, 2, "called").read().wait(), Ok(9));
        assert_eq!(new::<C>(&sim, 0, "later").take(1).wait(), Ok(19));
        (1..3).for_each(|node| reboot(&sim, node));
        assert_levels::<C, _>(&sim, 3, CREATED);
        assert_levels::<C, _>(&sim, 3, [("later", 19)]);
    }
}
for_criteria!(an_object_starts_from_the_default_of_the_version_that_creates_it: shared);

fn operations_in_an_old_journal_start_from_the_old_default<C: Criterion>() {
    let sim = Sim::builder().build();
    create_as_old::<C>(&sim, 0);
    sim.node(0).flush().wait().and(sim.restart(0)).unwrap();
    assert_levels::<C, _>(&sim, 1, CREATED);
}
for_criteria!(operations_in_an_old_journal_start_from_the_old_default: shared);

fn an_old_node_pauses_at_a_newer_transaction_or_batch_but_not_at_a_deletion<C: Criterion>() {
    for is_batch in [false, true] {
        let sim = Sim::builder().nodes(2).build();
        let (space, valve) = (sim.node(0).space::<C>(), new::<C>(&sim, 0, "valve"));
        old::<C>(&sim, 1, "gone").take(1).wait().unwrap();
        sim.settle();
        space.delete::<Valve>("gone").wait().unwrap();
        sim.settle();
        assert_eq!(old::<C>(&sim, 1, "gone").read().wait(), Ok(10));
        match is_batch {
            true => space.atomically(|batch| batch.on(&valve).take(21)).wait().unwrap(),
            false => assert_eq!(space.run(refit("model", "valve")).wait(), Ok(Ok(20))),
        }
        sim.settle();
        assert!(problem(&sim, 1, ProblemKind::Paused).contains("version 2"), "{}", sim.node(1).status());
        reboot(&sim, 1);
        assert_levels::<C, _>(&sim, 2, [("valve", -1), ("gone", 20)]);
    }
}
for_criteria!(an_old_node_pauses_at_a_newer_transaction_or_batch_but_not_at_a_deletion: shared);

/// Node 2 is away, so all stays tentative.
fn with_a_member_away() -> Sim {
    let sim = Sim::builder().nodes(3).build();
    _ = (new::<CausalConvergence>(&sim, 0, "any"), old::<CausalConvergence>(&sim, 1, "any"));
    sim.settle();
    sim.crash(2);
    sim
}

#[test]
fn updates_that_commute_are_ordered_if_the_first_decides_the_default() {
    let (sim, ours) = (with_a_member_away(), |sim| new::<CausalConvergence>(sim, 0, "valve"));
    sim.partition(&[0], &[1]);
    old::<CausalConvergence>(&sim, 1, "valve").take(1).now().unwrap();
    new::<CausalConvergence>(&sim, 0, "clock").take(0).now().unwrap();
    assert_eq!(ours(&sim).take(2).now(), Ok(18));
    sim.heal();
    sim.run_for(ms(500));
    assert_eq!(ours(&sim).read().now(), Ok(7));
}

#[test]
fn an_update_that_has_panicked_on_the_old_default_runs_again_after_a_late_one() {
    let sim = Sim::builder().nodes(3).build();
    let (ours, late) = (new::<StrongUpdate>(&sim, 0, "valve"), new::<StrongUpdate>(&sim, 2, "valve"));
    let theirs = old::<StrongUpdate>(&sim, 1, "valve");
    theirs.unseal().now().unwrap();
    sim.settle();
    sim.partition(&[0, 1], &[2]);
    sim.node(0).space::<StrongUpdate>().delete::<Valve>("valve").now().unwrap();
    new::<StrongUpdate>(&sim, 2, "clock").take(0).now().and(late.take(1).now()).unwrap();
    (0..2).for_each(|_| _ = old::<StrongUpdate>(&sim, 1, "clock").take(0).now());
    theirs.bleed().now().unwrap();
    sim.run_for(ms(500));
    assert_eq!(ours.read().now(), Ok(20));
    sim.heal();
    sim.settle();
    assert_eq!([ours.read().now(), late.read().now()], [Ok(-81), Ok(-81)]);
}

#[test]
fn on_a_shared_log_a_restarted_node_tells_of_a_default_before_it_hands_its_operations_over() {
    let sim = Sim::builder().nodes(2).shared_log().delay(ms(10)..=ms(10)).build();
    let valve = new::<CausalConvergence>(&sim, 0, "valve");
    sim.settle();
    sim.partition(&[0], &[1]);
    old::<CausalConvergence>(&sim, 1, "valve").take(1).now().unwrap();
    sim.node(1).flush().wait().and(sim.restart(1)).unwrap();
    sim.heal();
    for _ in 0..3000 {
        sim.run_for(ms(1));
        assert_eq!(problem(&sim, 0, ProblemKind::Paused), "");
    }
    assert_eq!(valve.read().now(), Ok(9));
}

#[test]
fn a_replay_that_undoes_panics_keeps_the_old_default() {
    let sim = with_a_member_away();
    let (ours, theirs) =
        (new::<CausalConvergence>(&sim, 0, "valve"), old::<CausalConvergence>(&sim, 1, "valve"));
    sim.partition(&[0], &[1]);
    theirs.take(0).now().unwrap();
    new::<CausalConvergence>(&sim, 0, "clock").take(0).now().unwrap();
    // From 20 both jams work, and from 10 neither does.
    (0..2).for_each(|_| ours.take(3).now().and(ours.jam().now()).unwrap());
    sim.heal();
    sim.run_for(ms(1500));
    assert_eq!(ours.read().now(), Ok(4));
}

/// Groups in which node 0 has the first operation of the old version, and not the greeting that was sent before it.
/// Node 1 has issued that, and gone back to a store that knows of neither.
fn with_a_lost_default() -> impl Iterator<Item = Sim> {
    let sims = (0..60).filter_map(|seed| {
        let sim = Sim::builder().nodes(2).seed(seed).loss(0.3).deadline(ms(60_000)).build();
        drop(new::<Linearizable>(&sim, 0, "any"));
        sim.settle();
        let backup = sim.backup(1);
        drop(old::<Linearizable>(&sim, 1, "valve").take(1));
        sim.run_for(ms(40));
        sim.restore(1, backup);
        sim.run_for(ms(1000));
        problem(&sim, 0, ProblemKind::Paused).contains("version 1 of `Valve`").then_some(sim)
    });
    let mut sims = sims.take(3).peekable();
    assert!(sims.peek().is_some(), "no greeting was lost");
    sims
}

#[test]
fn calls_wait_until_a_node_hears_of_an_old_default() {
    for sim in with_a_lost_default() {
        let read = new::<Linearizable>(&sim, 0, "valve").read();
        sim.restart(1).unwrap();
        drop(old::<Linearizable>(&sim, 1, "any"));
        assert_eq!(read.wait(), Ok(9));
        reboot(&sim, 1);
        assert_levels::<Linearizable, _>(&sim, 2, [("valve", 9)]);
    }
}

#[test]
fn an_operation_whose_default_is_lost_can_be_voided() {
    for sim in with_a_lost_default() {
        sim.restart(1).unwrap();
        drop(new::<Linearizable>(&sim, 1, "valve"));
        let id = sim.node(0).status().spaces[0].paused_at.unwrap();
        sim.node(0).space::<Linearizable>().void(id).wait().unwrap();
        assert_levels::<Linearizable, _>(&sim, 2, [("valve", 20)]);
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Pile<T>(Vec<T>);

#[cods::object(version = 3)]
impl<T: Clone + Default + Send + Serialize + serde::de::DeserializeOwned + 'static> Pile<T> {}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Tag(u8);

#[cods::object(version = 2)]
impl Tag {}

#[cods::transaction]
fn pile_up(tx: &mut Tx) -> usize {
    tx.get_mut::<Tag>("tag").0 += 1;
    tx.get_mut::<Pile<u8>>("pile").0.push(1);
    tx.get::<Pile<u8>>("pile").0.len()
}

#[test]
fn a_transaction_has_the_versions_of_types_that_its_author_has_not_used() {
    let sim = Sim::builder().nodes(2).build();
    assert_eq!(sim.node(1).space::<Linearizable>().run(pile_up()).wait(), Ok(1));
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct OldMemo {
    text: Text,
    owner: Option<String>,
    count: u32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Memo {
    text: Text,
    owner: String,
    count: u32,
}

/// It refuses the old `Default`, and does not commute with `count`.
fn with_owner(old: OldState<'_>) -> Result<Memo, String> {
    let OldMemo { text, owner, count } = old.decode().map_err(|error| error.to_string())?;
    Ok(Memo { text, owner: owner.ok_or("every memo has an owner")?, count: 2 * count })
}

#[cods::object(name = "Memo")]
impl OldMemo {
    #[update]
    fn claim(&mut self, owner: String) {
        self.owner = Some(owner);
    }

    #[update]
    fn count(&mut self) {
        self.count += 1;
    }

    #[update]
    fn edit(&mut self, context: &Context, edit: TextEdit) {
        self.text.edit(context, &edit);
    }
}

#[cods::object(name = "Memo", version = 2, migrate = with_owner)]
impl Memo {
    #[update]
    fn claim(&mut self, owner: String) {
        self.owner = owner;
    }

    #[update]
    fn count(&mut self) {
        self.count += 1;
    }

    #[update]
    fn edit(&mut self, context: &Context, edit: TextEdit) {
        self.text.edit(context, &edit);
    }

    #[query]
    fn read(&self) -> (&str, usize) {
        (&self.owner, self.text.tombstones())
    }
}

fn memos(sim: &Sim) -> (SharedMemo<CausalConvergence>, SharedOldMemo<CausalConvergence>) {
    let memos = (sim.node(0).space().connect::<Memo>("memo"), sim.node(1).space().connect::<OldMemo>("memo"));
    memos.1.claim("Ada".into()).now().unwrap();
    memos
}

#[test]
fn a_migration_need_not_accept_the_old_default() {
    let sim = Sim::builder().nodes(2).build();
    let (memo, _) = memos(&sim);
    sim.settle();
    assert_eq!(memo.read().now(), Ok(("Ada".into(), 0)));
}

#[test]
fn the_sweep_of_a_newer_version_pauses_nobody() {
    for seed in 0..8 {
        let sim = Sim::builder().nodes(2).seed(seed).build();
        let (memo, old) = memos(&sim);
        old.prepare(|memo| memo.text.insertion(0, "abcdef"), SharedOldMemo::edit).now().unwrap();
        old.prepare(|memo| memo.text.removal(1..4), SharedOldMemo::edit).now().unwrap();
        sim.run_for(ms(15_000));
        assert_eq!((memo.read().now(), sim.node(1).status().problems), (Ok(("Ada".into(), 0)), Vec::new()));
    }
}

#[test]
fn a_migration_that_does_not_commute_is_named_once_the_object_is_read() {
    let sim = Sim::builder().nodes(2).build();
    memos(&sim).1.count().now().unwrap();
    sim.settle();
    reboot(&sim, 1);
    sim.run_for(ms(5000));
    sim.node(1).space::<CausalConvergence>().connect::<Memo>("memo").read().now().unwrap();
    sim.run_for(ms(7000));
    assert!((0..2).all(|node| problem(&sim, node, ProblemKind::Diverged).contains("`migrate`")));
}
