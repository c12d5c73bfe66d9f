//! Crashes and restarts.

use cods::Error;
use cods::objects::Map;
use cods::prelude::*;

use crate::support::{Even, all_seeds, for_criteria, journal, ms, seeds};

fn what_is_flushed_survives_with_no_peer<C: Criterion>() {
    let mut has_lost_unflushed = false;
    for seed in all_seeds(20) {
        let sim = Sim::builder().nodes(2).seed(seed).build();
        drop(journal::<C>(&sim, 0).append(1));
        sim.node(0).flush().wait().unwrap();
        drop(journal::<C>(&sim, 0).append(2));
        sim.run_for(std::time::Duration::from_micros(seed % 20 * 100));
        sim.crash(1);
        sim.restart(0).unwrap();
        sim.run_for(ms(1500));
        let read = journal::<C>(&sim, 0).read().wait().unwrap();
        assert!(read == [1] || read == [1, 2], "{read:?}");
        has_lost_unflushed |= read == [1];
    }
    assert!(has_lost_unflushed);
}
for_criteria!(what_is_flushed_survives_with_no_peer: shared);

fn an_acknowledged_update_is_on_the_primarys_disk<C: Criterion>() {
    for seed in seeds(40) {
        let sim = Sim::builder().nodes(2).seed(seed).build();
        journal::<C>(&sim, seed as usize % 2).append(1).wait().unwrap();
        sim.restore(1, Default::default());
        sim.restart(0).unwrap();
        assert_eq!(journal::<C>(&sim, 0).read().wait(), Ok(vec![1]));
    }
}
for_criteria!(an_acknowledged_update_is_on_the_primarys_disk: strong);

fn a_full_disk_fails_calls_with_the_cause<C: Criterion>() {
    let sim = Sim::builder().nodes(2).build();
    journal::<C>(&sim, 1).append(1).wait().unwrap();
    sim.settle();
    sim.fill_disk(1);
    drop(journal::<C>(&sim, 1).append(2));
    let is_full =
        |error: Error| matches!(&error, Error::Store { reason, .. } if reason.contains("no space left"));
    assert!(sim.node(1).flush().wait().is_err_and(is_full));
    assert!(journal::<C>(&sim, 1).append(3).wait().is_err_and(is_full));
    sim.restart(1).unwrap();
    sim.settle();
    assert_eq!([0, 1].map(|node| journal::<C>(&sim, node).read().wait().unwrap()), [[1]; 2]);
}
for_criteria!(a_full_disk_fails_calls_with_the_cause: shared);

fn the_disk_follows_the_state_and_not_the_history<C: Criterion>() {
    let sim = Sim::builder().nodes(2).build();
    let [map, _reader] = [0, 1].map(|node| sim.node(node).space::<C>().connect::<Map<u32, u32>>("map"));
    let largest_during = |rounds| {
        let round = |_| {
            (0..1000).for_each(|key| drop(map.put(key, key)));
            sim.run_for(ms(30));
            sim.backup(0).bytes().max(sim.backup(1).bytes())
        };
        (0..rounds).map(round).max().unwrap()
    };
    let (early, late) = (largest_during(30), largest_during(120));
    assert!(late < 2 * early, "{early} bytes, and then {late}");
}
for_criteria!(the_disk_follows_the_state_and_not_the_history: shared);

#[test]
fn a_shutdown_hands_over_the_last_updates_and_ends_all_calls() {
    let sim = Sim::builder().nodes(2).build();
    journal::<Causal>(&sim, 1).append(1).now().unwrap();
    assert_eq!((sim.node(1).shutdown().wait(), sim.node(1).shutdown().wait()), (Ok(()), Ok(())));
    assert_eq!(journal::<Causal>(&sim, 1).read().now(), Err(Error::Stopped));
    assert_eq!(journal::<Causal>(&sim, 0).read().now(), Ok(vec![1]));
}

#[test]
fn replicated_waits_for_the_members_asked_for() {
    let sim = Sim::builder().nodes(3).build();
    sim.crash(2);
    journal::<Causal>(&sim, 0).append(1).now().unwrap();
    assert_eq!(sim.node(0).replicated(Members::AtLeast(1)).wait(), Ok(()));
    sim.partition(&[0], &[1]);
    sim.restart(1).unwrap();
    assert_eq!(journal::<Causal>(&sim, 1).read().now(), Ok(vec![1]));
    assert!(matches!(sim.node(0).replicated(Members::All).wait(), Err(Error::TimedOut { .. })));
}

#[test]
fn a_store_gives_up_its_backlog_once_that_is_trimmed() {
    let sim = Sim::builder().nodes(2).build();
    let map = sim.node(0).space::<CausalConvergence>().connect::<Map<u8, String>>("map");
    sim.partition(&[0], &[1]);
    for _ in 0..1000 {
        map.put(1, "x".repeat(1000)).now().unwrap();
        sim.run_for(ms(1));
    }
    assert!(sim.backup(0).bytes() > 900_000);
    sim.heal();
    sim.settle();
    sim.run_for(ms(2000));
    assert!(sim.backup(0).bytes() < 10_000, "{}", sim.backup(0).bytes());
}

#[test]
fn checkpoints_that_fail_leave_no_segments() {
    let sim = Sim::builder().build();
    let space = sim.node(0).space::<Causal>();
    let registers = Vec::from_iter(
        (0..10).map(|index| space.connect::<cods::objects::Register<String>>(&index.to_string())),
    );
    let even = space.connect::<Even>("even");
    even.add(1).now().unwrap();
    registers.iter().for_each(|register| register.write("x".repeat(1 << 20)).now().unwrap());
    sim.run_for(ms(2000));
    let before = sim.backup(0).bytes();
    for _ in 0..10 {
        even.add_padded(2, "y".repeat(300_000)).now().unwrap();
        sim.run_for(ms(2000));
    }
    assert!(sim.backup(0).bytes() < before + 4_000_000);
}
