//! What a call promises under any criterion, and what it costs.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Poll, Wake, Waker};
use std::time::SystemTime;

use cods::objects::{Counter, Map, Queue, SharedCounter};
use cods::prelude::*;
use cods::{Error, OpId, WriterId};
use serde::{Deserialize, Serialize};

use crate::support::{Journal, for_criteria, journal, ms, rough};

thread_local! {
    static RUNS: Cell<u64> = const { Cell::new(0) };
    static CLONES: Cell<u64> = const { Cell::new(0) };
}

#[derive(Default, Serialize, Deserialize)]
struct Metered(u64);

impl Clone for Metered {
    fn clone(&self) -> Self {
        CLONES.set(CLONES.get() + 1);
        Self(self.0)
    }
}

#[cods::object]
impl Metered {
    #[update]
    fn mix(&mut self, value: u64) {
        RUNS.set(RUNS.get() + 1);
        self.0 = self.0.wrapping_mul(31).wrapping_add(value);
    }

    #[update]
    fn claim(&mut self, turn: u64) {
        self.mix(0);
        // Unlike `panic!`, this prints nothing.
        if turn != self.0 / 31 {
            std::panic::resume_unwind(Box::new(()));
        }
        self.0 = turn + 1;
    }

    #[query]
    fn read(&self) -> u64 {
        self.0
    }
}

fn updates_in_order_cause_no_replay_and_no_clone<C: Criterion>() {
    let sim = Sim::builder().nodes(2).build();
    let [writer, reader] = [0, 1].map(|node| sim.node(node).space::<C>().connect::<Metered>("metered"));
    let clones = CLONES.get();
    for value in 0..500 {
        writer.mix(value).wait().unwrap();
        sim.run_for(ms(3));
        writer.read().wait().and(reader.read().wait()).unwrap();
    }
    sim.settle();
    // Once on each of two copies on each of two nodes.
    assert_eq!((RUNS.get(), CLONES.get()), (500 * 4, clones));
}
for_criteria!(updates_in_order_cause_no_replay_and_no_clone: shared);

#[test]
fn one_replay_serves_a_whole_batch_and_only_the_objects_it_concerns() {
    let sim = Sim::builder().nodes(3).build();
    let metered = |node, name| sim.node(node).space::<StrongUpdate>().connect::<Metered>(name);
    sim.partition(&[2], &[0, 1]);
    sim.partition(&[0], &[1]);
    for value in 0..100 {
        [(0, "shared"), (0, "own"), (1, "shared")]
            .into_iter()
            .for_each(|(node, name)| metered(node, name).mix(value).now().unwrap());
    }
    let mut changes = metered(0, "shared").watch();
    sim.heal();
    sim.partition(&[2], &[0, 1]);
    sim.settle();
    assert_eq!(sim.node(0).status().spaces[0].replayed, 0);
    assert_eq!(metered(0, "shared").read().now(), metered(1, "shared").read().now());
    assert_eq!(sim.node(0).status().spaces[0].replayed, 200);
    sim.block_on(changes.next());
    assert!(is_pending(changes.next()));
}

#[test]
fn a_replay_in_which_half_the_updates_panic_is_not_quadratic() {
    let sim = Sim::builder().nodes(3).build();
    let metered = |node| sim.node(node).space::<StrongUpdate>().connect::<Metered>("metered");
    sim.crash(2);
    (0..500).for_each(|turn| metered(0).claim(turn).now().and(metered(1).claim(turn).now()).unwrap());
    sim.settle();
    let before = RUNS.get();
    assert_eq!(metered(0).read().now(), Ok(500));
    assert!(RUNS.get() - before < 3000, "{}", RUNS.get() - before);
}

fn is_pending(future: impl Future) -> bool {
    pin!(future).poll(&mut std::task::Context::from_waker(Waker::noop())).is_pending()
}

fn queries_send_nothing<C: Criterion>() {
    let traffic = |queries| {
        let sim = Sim::builder().nodes(3).build();
        journal::<C>(&sim, 1).append(1).wait().unwrap();
        (0..queries).for_each(|_| assert_eq!(journal::<C>(&sim, 1).read().wait().unwrap(), [1]));
        sim.run_for(ms(1000));
        sim.traffic()
    };
    assert_eq!(traffic(0), traffic(100));
}
for_criteria!(queries_send_nothing: pipelined Pipelined, causal Causal, strong_update StrongUpdate, causal_convergence CausalConvergence,
    bounded_update BoundedUpdate<4>, primary_commit PrimaryCommit, cache_consistent CacheConsistent, sequential Sequential, serializable Serializable);

fn calls_keep_program_order_whether_awaited_or_dropped<C: Criterion>() {
    let sim = rough(3, 1).build();
    let journal = journal::<C>(&sim, 1);
    drop(journal.append(1));
    let (read, last) = (journal.read(), journal.append(2));
    assert_eq!((last.wait(), read.wait()), (Ok(1), Ok(vec![1])));
}
for_criteria!(calls_keep_program_order_whether_awaited_or_dropped: shared);

fn a_result_can_be_awaited_and_then_settled<C: Criterion>() {
    let sim = Sim::builder().nodes(2).build();
    let mut call = journal::<C>(&sim, 1).append(9);
    assert_eq!(sim.block_on(&mut call), Ok(0));
    assert_eq!(sim.block_on(call.settled()), Ok(0));
}
for_criteria!(a_result_can_be_awaited_and_then_settled: shared);

fn settled_gives_the_result_at_the_final_place<C: WaitFree>() {
    let sim = Sim::builder().nodes(2).build();
    let queue = |node| sim.node(node).space::<C>().connect::<Queue<u8>>("queue");
    queue(0).push(7).now().unwrap();
    sim.settle();
    sim.partition(&[0], &[1]);
    let pops = [queue(0).pop(), queue(1).pop()];
    assert!(matches!(pops[1].settled().wait(), Err(Error::Unknown { .. })));
    sim.heal();
    let mut settled = pops.each_ref().map(|pop| pop.settled().wait().unwrap());
    settled.sort();
    assert_eq!((pops.map(|pop| pop.now().unwrap()), settled), ([Some(7), Some(7)], [None, Some(7)]));
}
for_criteria!(settled_gives_the_result_at_the_final_place: strong_update StrongUpdate, causal_convergence CausalConvergence,
    bounded_update BoundedUpdate<4>, primary_commit PrimaryCommit);

#[derive(Clone, Default, Serialize, Deserialize)]
struct Stamps(Vec<(OpId, WriterId, SystemTime, u64, u64)>);

#[cods::object]
impl Stamps {
    #[update]
    fn stamp(&mut self, context: &Context) {
        self.0.push((context.id(), context.author(), context.time(), context.random(), context.random()));
    }

    #[query]
    fn read(&self) -> &[(OpId, WriterId, SystemTime, u64, u64)] {
        &self.0
    }
}

#[test]
fn a_context_is_the_same_on_every_replica_and_after_a_restart() {
    let sim = Sim::builder().nodes(2).build();
    let stamps = |node| sim.node(node).space::<CausalConvergence>().connect::<Stamps>("stamps");
    sim.partition(&[0], &[1]);
    stamps(0).stamp().now().unwrap();
    sim.run_for(ms(250));
    stamps(1).stamp().now().unwrap();
    let (first, author) = (stamps(0).read().now().unwrap()[0], sim.node(0).writer_id());
    sim.heal();
    sim.settle();
    sim.restart(0).unwrap();
    let all = stamps(0).read().now().unwrap();
    assert_eq!(all, stamps(1).read().now().unwrap());
    let second = all.iter().find(|stamp| **stamp != first).unwrap();
    assert!(all.contains(&first) && first.1 == author && first.3 != first.4 && first.3 != second.3);
    assert_eq!(second.2.duration_since(first.2).unwrap(), ms(250));
}

#[test]
fn a_watcher_is_woken_outside_the_lock_and_only_for_its_object() {
    struct Reader(SharedCounter<Causal>, AtomicUsize);
    impl Wake for Reader {
        fn wake(self: Arc<Self>) {
            self.1.fetch_add(self.0.read().now().unwrap() as usize, Relaxed);
        }
    }
    let sim = Sim::builder().nodes(2).build();
    let counter = |node, name| sim.node(node).space::<Causal>().connect::<Counter>(name);
    let reader = Arc::new(Reader(counter(0, "watched"), AtomicUsize::new(0)));
    let mut changes = counter(0, "watched").watch();
    assert_eq!(
        pin!(changes.next()).poll(&mut std::task::Context::from_waker(&reader.clone().into())),
        Poll::Pending
    );
    counter(1, "other").add(1).now().unwrap();
    sim.settle();
    assert_eq!(reader.1.load(Relaxed), 0);
    counter(1, "watched").add(5).now().unwrap();
    sim.settle();
    assert_eq!(reader.1.load(Relaxed), 5);
    sim.crash(0);
    assert_eq!((sim.block_on(changes.next()), sim.block_on(changes.next())), (Some(()), None));
}

fn operations_on_an_unused_type_are_relayed_and_applied_on_first_use<C: Criterion>() {
    let sim = Sim::builder().nodes(3).build();
    let map = |node| sim.node(node).space::<C>().connect::<Map<u8, u8>>("map");
    sim.partition(&[1], &[2]);
    map(1).put(1, 2).wait().unwrap();
    sim.settle();
    assert_eq!(map(2).get(&1).wait(), Ok(Some(2)));
    sim.restart(0).unwrap();
    assert_eq!(map(0).get(&1).wait(), Ok(Some(2)));
}
for_criteria!(operations_on_an_unused_type_are_relayed_and_applied_on_first_use: shared);

#[test]
fn spaces_names_and_instantiations_are_different_objects() {
    let sim = Sim::builder().build();
    let space = sim.node(0).space::<Causal>();
    space.connect::<Queue<u8>>("a").push(1).now().unwrap();
    assert_eq!(space.connect::<Queue<u8>>("a").len().now(), Ok(1));
    assert_eq!(space.connect::<Queue<u8>>("b").len().now(), Ok(0));
    assert_eq!(space.connect::<Queue<u16>>("a").len().now(), Ok(0));
    assert_eq!(sim.node(0).space::<Pipelined>().connect::<Queue<u8>>("a").len().now(), Ok(0));
}

#[test]
fn calls_are_send_and_handles_are_shareable() {
    fn is_send<T: Send + 'static>(_: T) {}
    fn is_shareable<T: Clone + Send + Sync + 'static>(_: T) {}
    let sim = Sim::builder().build();
    is_send(journal::<Linearizable>(&sim, 0).append(1));
    is_shareable((journal::<Linearizable>(&sim, 0), sim.node(0), sim.node(0).space::<Local>()));
}

#[test]
fn a_stall_before_a_call_does_not_use_up_its_deadline() {
    let sim = Sim::builder().nodes(2).delay(ms(30)..=ms(30)).build();
    for (stall, deadline) in [(400, 300), (6000, 5000), (60_000, 300)] {
        let space = sim.node(1).space::<Linearizable>().with_deadline(ms(deadline));
        let journal = space.connect::<Journal>("journal");
        let stall = || {
            sim.freeze(1, ms(stall));
            sim.run_for(ms(stall - 1));
        };
        stall();
        journal.append(1).wait().unwrap();
        stall();
        journal.read().wait().unwrap();
    }
}

#[test]
fn a_stall_before_a_call_does_not_add_to_its_deadline() {
    let sim = Sim::builder().nodes(2).deadline(ms(300)).build();
    sim.partition(&[0], &[1]);
    sim.freeze(1, ms(60_000));
    sim.run_for(ms(59_999));
    let began = sim.elapsed();
    let (node, journal) = (sim.node(1), journal::<Linearizable>(&sim, 1));
    let (spread, update) = (node.caught_up(cods::Members::All), journal.append(1));
    assert!(spread.wait().is_err() && update.wait().is_err());
    assert!((ms(300)..ms(400)).contains(&(sim.elapsed() - began)), "{:?}", sim.elapsed() - began);
}
