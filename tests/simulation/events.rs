//! A type's events, and watching all its objects.

use cods::objects::{Counter, Map, MapOp};
use cods::{Effect, Events, Limits, prelude::*};
use futures_util::FutureExt;

use crate::support::*;

/// The values that have been appended. `None` stands for a gap.
fn drain(events: &mut Events<Journal>) -> Vec<Option<u32>> {
    let value =
        |effect| if let Effect::Update(JournalOp::Append { value }) = effect { value } else { panic!() };
    std::iter::from_fn(|| events.try_next())
        .map(|event| event.ok().map(|event| value(event.effect)))
        .collect()
}

fn events_come_once_each_in_the_final_order<C: Criterion>() {
    for seed in seeds(6) {
        let (sim, mut random) = (
            rough(3, seed).magnify([1, 300, 100_000][seed as usize % 3]).build(),
            fastrand::Rng::with_seed(seed),
        );
        let mut streams = [0, 1, 2].map(|node| sim.node(node).space::<C>().events::<Journal>());
        let snapshots = [0, 1, 2].map(|node| sim.node(node).status().snapshots);
        for value in 0..80 {
            _ = journal::<C>(&sim, random.usize(..3)).append(value);
            sim.run_for(ms(random.u64(..10)));
        }
        sim.settle();
        for (node, events) in streams.iter_mut().enumerate() {
            let (events, values) = (drain(events), journal::<C>(&sim, node).read().wait().unwrap());
            match events.iter().rposition(Option::is_none) {
                None => assert!(events.into_iter().flatten().eq(values), "seed {seed}"),
                Some(gap) => {
                    assert!(sim.node(node).status().snapshots > snapshots[node], "seed {seed}");
                    assert!(
                        values.ends_with(&Vec::from_iter(events[gap..].iter().flatten().copied())),
                        "seed {seed}"
                    );
                }
            }
        }
    }
}

for_criteria!(events_come_once_each_in_the_final_order: shared);

type Shelf = Map<String, Vec<u8>>;

#[cods::transaction]
fn tidy(tx: &mut Tx, succeeds: bool) -> Result<(), ()> {
    tx.get::<Shelf>("read");
    tx.get_mut::<Counter>("tidied").add(1);
    tx.get_mut::<Shelf>("kept").remove(&"dust".into());
    tx.delete::<Shelf>("gone");
    if succeeds { Ok(()) } else { Err(()) }
}

#[test]
fn batches_transactions_and_deletions_give_an_event_for_each_object_of_the_type() {
    let sim = Sim::builder().nodes(2).build();
    let (space, mut events) = (
        sim.node(0).space::<CausalConvergence>(),
        sim.node(1).space::<CausalConvergence>().events::<Shelf>(),
    );
    let (shelf, counter) = (space.connect::<Shelf>("kept"), space.connect::<Counter>("kept"));
    let batch = space.atomically(|batch| {
        batch.on(&shelf).put("jar".into(), vec![1, 2]);
        batch.on(&counter).add(1);
        batch.delete::<Shelf>("old");
    });
    batch.now().unwrap();
    [false, true].into_iter().for_each(|succeeds| _ = space.run(tidy(succeeds)).now());
    space.delete::<Shelf>("kept").now().unwrap();
    sim.settle();
    sim.node(1).shutdown().wait().unwrap();

    let all = Vec::from_iter(std::iter::from_fn(|| sim.block_on(events.next())).map(Result::unwrap));
    let expected = [
        ("kept", Effect::Update(MapOp::Put { key: "jar".into(), value: vec![1, 2] })),
        ("old", Effect::Deletion),
        ("kept", Effect::Transaction("tidy".into())),
        ("gone", Effect::Deletion),
        ("kept", Effect::Deletion),
    ];
    assert_eq!(Vec::from_iter(all.iter().map(|event| (&*event.name, event.effect.clone()))), expected);
    assert!(
        all[0].id == all[1].id && all[1].id != all[2].id && all[0].id.writer() == sim.node(0).writer_id()
    );
}

#[test]
fn a_slow_reader_is_told_that_it_has_missed_some_and_gets_the_newest() {
    let mut limits = Limits::default();
    limits.event_bytes = 3 * 170;
    let sim = Sim::builder().limits(limits).build();
    let [mut slow, mut quick] = [(); 2].map(|()| sim.node(0).space::<Causal>().events::<Journal>());
    for value in 0..10 {
        journal::<Causal>(&sim, 0).append(value).now().unwrap();
        assert_eq!(drain(&mut quick), [Some(value)]);
    }
    assert_eq!(drain(&mut slow), [None, Some(7), Some(8), Some(9)]);
}

fn a_node_that_skips_to_a_snapshot_is_told_so<C: Criterion>() {
    let sim = Sim::builder().nodes(2).build();
    let mut events = sim.node(1).space::<C>().events::<Journal>();
    sim.partition(&[0], &[1]);
    sim.node(0).evict("n1").wait().unwrap();
    journal::<C>(&sim, 0).append(1).settled().wait().unwrap();
    sim.heal();
    sim.settle();
    journal::<C>(&sim, 0).append(2).wait().unwrap();
    sim.settle();
    assert_eq!(drain(&mut events), [None, Some(2)]);
}

for_criteria!(a_node_that_skips_to_a_snapshot_is_told_so: causal Causal, strong_update StrongUpdate, sequential Sequential);

fn a_watcher_of_a_type_hears_of_all_its_objects_and_no_others<C: Criterion>() {
    let sim = Sim::builder().nodes(3).build();
    sim.crash(2);
    let (space, mut changes) = (sim.node(0).space::<C>(), sim.node(1).space::<C>().watch::<Shelf>());
    let mut is_told = |call: cods::Result<()>| {
        call.unwrap();
        sim.run_for(ms(200));
        changes.next().now_or_never().is_some()
    };
    assert!(is_told(space.connect::<Shelf>("new").put("jar".into(), vec![]).wait()));
    assert!(!is_told(space.connect::<Counter>("new").add(1).wait()));
    assert!(is_told(space.run(tidy(true)).wait().map(drop)));
    assert!(is_told(space.delete::<Shelf>("new").wait()));
    sim.node(1).shutdown().wait().unwrap();
    assert_eq!(changes.next().now_or_never(), Some(None));
}

for_criteria!(a_watcher_of_a_type_hears_of_all_its_objects_and_no_others: causal Causal, strong_update StrongUpdate, sequential Sequential);

#[test]
fn a_node_that_rejoins_an_empty_space_says_that_its_events_start_over() {
    let sim = Sim::builder().nodes(2).build();
    journal::<Causal>(&sim, 0);
    let mut events = sim.node(1).space::<Causal>().events::<Journal>();
    sim.partition(&[0], &[1]);
    journal::<Causal>(&sim, 1).append(1).now().and(sim.node(0).evict("n1").wait()).unwrap();
    sim.heal();
    sim.run_for(ms(6000));
    let seen =
        Vec::from_iter(std::iter::from_fn(|| events.try_next()).map(|event| event.map(|event| event.id)));
    assert!(seen.len() == 1 || seen.iter().any(Result::is_err), "{seen:?}");
}
