//! Waiting for the commit order: deadlines, aborts, unknown outcomes and barriers.

use std::time::Duration;

use cods::Error;
use cods::objects::Counter;
use cods::prelude::*;

use crate::support::{for_criteria, journal, ms, rough, seeds};

fn an_unknown_outcome_can_be_learnt_later_from_any_member<C: Criterion>() {
    let sim = Sim::builder().nodes(3).deadline(ms(800)).build();
    sim.partition(&[1], &[0, 2]);
    let mut call = journal::<C>(&sim, 1).append(1);
    let Err(Error::Unknown { id, .. }) = sim.block_on(&mut call) else {
        panic!("it cannot have been committed")
    };
    assert!((ms(800)..ms(900)).contains(&sim.elapsed()));
    assert!(matches!(sim.node(2).space::<C>().outcome(id).wait(), Err(Error::Unknown { .. })));
    sim.heal();
    assert_eq!(sim.node(2).space::<C>().with_deadline(ms(5000)).outcome(id).wait(), Ok(()));
    assert_eq!(call.settled().wait(), Ok(0));
}
for_criteria!(an_unknown_outcome_can_be_learnt_later_from_any_member: cache_consistent CacheConsistent, sequential Sequential, linearizable Linearizable);

#[test]
fn serializable_aborts_updates_and_answers_queries_in_a_partition() {
    let sim = Sim::builder().nodes(2).build();
    journal::<Serializable>(&sim, 1).append(1).wait().unwrap();
    sim.partition(&[0], &[1]);
    let (update, query) =
        (journal::<Serializable>(&sim, 1).append(2), journal::<Serializable>(&sim, 1).read());
    assert!(matches!(update.wait(), Err(Error::Aborted { .. })));
    assert_eq!(query.wait(), Ok(vec![1]));
    let before = sim.elapsed();
    assert_eq!((journal::<Serializable>(&sim, 1).read().wait(), sim.elapsed()), (Ok(vec![1]), before));
    sim.heal();
    sim.settle();
    assert_eq!(journal::<Serializable>(&sim, 0).read().wait(), Ok(vec![1]));
}

#[test]
fn whenever_a_partition_strikes_an_aborted_update_never_commits() {
    let mut endings = std::collections::BTreeSet::new();
    for seed in seeds(200) {
        let sim = Sim::builder().nodes(2).seed(seed).deadline(ms(300)).build();
        let call = journal::<Serializable>(&sim, 1).append(1);
        sim.run_for(ms(seed % 40));
        sim.partition(&[0], &[1]);
        let result = call.wait();
        assert!(journal::<Serializable>(&sim, 1).read().wait().is_ok());
        sim.heal();
        sim.settle();
        let is_aborted = matches!(result, Err(Error::Aborted { .. }));
        assert_eq!(journal::<Serializable>(&sim, 0).read().wait().unwrap().is_empty(), is_aborted);
        endings.insert((result.is_ok(), is_aborted));
    }
    assert_eq!(endings.len(), 3, "committed, aborted and unknown all occur");
}

#[test]
fn a_linearizable_query_is_never_stale_and_a_sequential_one_can_be() {
    fn is_ever_stale<C: Criterion>() -> bool {
        seeds(100).any(|seed| {
            let sim = rough(3, seed).build();
            journal::<C>(&sim, 1).append(1).wait().unwrap();
            journal::<C>(&sim, 2).read().wait().unwrap().is_empty()
        })
    }
    assert_eq!((is_ever_stale::<Linearizable>(), is_ever_stale::<Sequential>()), (false, true));
}

#[test]
fn concurrent_linearizable_queries_share_a_barrier() {
    let traffic = |queries| {
        let sim = Sim::builder().nodes(2).build();
        let journal = journal::<Linearizable>(&sim, 1);
        (0..queries)
            .map(|_| journal.read())
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|call| _ = call.wait().unwrap());
        sim.traffic()
    };
    assert_eq!(traffic(1), traffic(500));
}

#[test]
fn pipelined_updates_are_committed_in_batches() {
    let sim = Sim::builder().nodes(2).build();
    let calls: Vec<_> = (0..1000).map(|value| journal::<Sequential>(&sim, 1).append(value)).collect();
    assert!(calls.into_iter().map(|call| call.wait().unwrap()).eq(0..1000));
    assert!(sim.traffic().frames < 20);
}

#[test]
fn a_cache_consistent_query_waits_only_for_its_own_object() {
    let sim = Sim::builder().nodes(2).build();
    let counter = |name| sim.node(1).space::<CacheConsistent>().connect::<Counter>(name);
    sim.partition(&[0], &[1]);
    let (_update, blocked) = (counter("a").add(1), counter("a").read());
    assert_eq!((counter("b").read().wait(), sim.elapsed()), (Ok(0), Duration::ZERO));
    assert!(matches!(blocked.wait(), Err(Error::Aborted { .. })));
}

#[test]
fn bayou_spreads_without_the_primary_and_trims_without_an_absent_member() {
    let sim = Sim::builder().nodes(4).build();
    let journal = |node| journal::<PrimaryCommit>(&sim, node);
    sim.crash(3);
    sim.partition(&[0], &[1, 2]);
    journal(0).append(0).now().and(journal(1).append(1).now()).unwrap();
    sim.settle();
    assert_eq!((journal(2).read().now(), journal(2).committed().read().now()), (Ok(vec![1]), Ok(vec![])));
    sim.heal();
    sim.settle();
    assert_eq!(
        (journal(2).read().now(), journal(2).committed().read().now()),
        (Ok(vec![0, 1]), Ok(vec![0, 1]))
    );
    assert_eq!(sim.node(2).status().spaces[0].tentative, 0);
}

#[test]
fn a_flush_waits_for_a_held_update_although_a_later_one_gives_up() {
    let sim = Sim::builder().nodes(2).build();
    let space = sim.node(1).space::<Serializable>();
    let append =
        |deadline| space.with_deadline(ms(deadline)).connect::<crate::support::Journal>("j").append(1);
    sim.partition(&[0], &[1]);
    let (_held, flush) = (append(5000), sim.node(1).flush());
    assert!(append(100).wait().is_err());
    flush.wait().unwrap();
    assert!(sim.elapsed() >= ms(5000));
}
