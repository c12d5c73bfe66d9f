//! Hints change cost, never results.

use std::collections::BTreeMap;

use cods::objects::Map;
use cods::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::{for_criteria, ms, seeds};

/// The same object twice, with names of one length so that both runs send the same bytes.
macro_rules! table {
    ($name:ident, $swap:ident, [$($put:tt)*], [$($bump:tt)*], [$($count:tt)*]) => {
        #[derive(Clone, Default, Serialize, Deserialize)]
        struct $name { cells: BTreeMap<u8, u32>, count: u32 }

        #[cods::object]
        impl $name {
            #[update($($put)*)]
            fn put(&mut self, value: u32, key: u8) -> Option<u32> {
                let old = self.cells.insert(key, value);
                assert!(value != 13, "unlucky");
                old
            }

            #[update($($bump)*)]
            fn bump(&mut self, key: u8) -> Option<u32> {
                let cell = self.cells.entry(key).or_default();
                *cell = *cell * 2 % 1000 + 1;
                assert!(*cell % 11 != 0, "unlucky");
                Some(*cell)
            }

            #[update($($count)*)]
            fn count(&mut self, amount: u32) -> Option<u32> {
                self.count += amount;
                Some(self.count)
            }

            #[update]
            fn sum_up(&mut self) -> Option<u32> {
                self.count = (self.count + self.cells.values().sum::<u32>()) % 1000;
                self.cells.pop_first().map(|(_, value)| value)
            }

            #[query]
            fn read(&self) -> (&BTreeMap<u8, u32>, u32) { (&self.cells, self.count) }
        }

        #[cods::transaction]
        fn $swap(tx: &mut Tx, key: u8) -> Option<u32> {
            let value = tx.get::<$name>("x").cells.get(&key).copied()?;
            tx.get_mut::<$name>(if value % 2 == 0 { "y" } else { "z" }).put(value, key)
        }

        impl $name {
            /// Every result, first and settled, and every read; and how much was replayed.
            fn run<C: WaitFree>(seed: u64) -> (Vec<String>, u64) {
                let sim = Sim::builder().nodes(3).seed(seed).delay(ms(1)..=ms(60)).build();
                let (mut random, mut seen, mut settled) = (fastrand::Rng::with_seed(seed), Vec::new(), Vec::new());
                let variety = random.u8(3..8);
                for _ in 0..150 {
                    let space = sim.node(random.usize(..3)).space::<C>();
                    let (table, key) = (space.connect::<$name>(["x", "x", "y", "z"][random.usize(..4)]), random.u8(..4));
                    let call = match random.u8(..variety) {
                        _ if seed % 5 == 0 => table.count(random.u32(..9)),
                        ..3 => table.put(random.u32(..40), key),
                        3 => table.bump(key),
                        4 => table.count(random.u32(..9)),
                        5 => table.sum_up(),
                        _ => space.run($swap(key)),
                    };
                    settled.push(call.settled());
                    seen.push(format!("{:?} {:?}", call.now(), table.read().now()));
                    sim.run_for(ms(random.u64(..8)));
                }
                sim.settle();
                seen.extend(settled.into_iter().map(|call| format!("{:?}", call.wait())));
                (seen, (0..3).map(|node| sim.node(node).status().spaces[0].replayed).sum())
            }
        }
    };
}

table!(Hinted, swap_hinted, [key = key, overwrites], [key = key], [commutes]);
table!(Barest, swap_barest, [], [], []);

fn hints_change_no_result_and_save_replays<C: WaitFree>() {
    let (mut with, mut without) = (0, 0);
    for seed in seeds(150) {
        let (hinted, bare) = (Hinted::run::<C>(seed), Barest::run::<C>(seed));
        assert_eq!(hinted.0, bare.0, "seed {seed}");
        (with, without) = (with + hinted.1, without + bare.1);
    }
    assert!(with < without, "{with} replays with hints, and {without} without");
}
for_criteria!(hints_change_no_result_and_save_replays: strong_update StrongUpdate, causal_convergence CausalConvergence,
    bounded_update BoundedUpdate<8>, primary_commit PrimaryCommit);

/// Enough keys for the index of keys to drop old ones, and some that are written again and again.
fn many_keys_need_no_replay<C: WaitFree>() {
    for seed in seeds(3) {
        let sim = Sim::builder().nodes(3).seed(seed).delay(ms(1)..=ms(30)).without_disks().build();
        let maps = [0, 1, 2].map(|node| sim.node(node).space::<C>().connect::<Map<u32, u32>>("map"));
        let mut random = fastrand::Rng::with_seed(seed);
        for value in 0..9000 {
            let (map, key) =
                (&maps[random.usize(..3)], if random.bool() { random.u32(..8) } else { random.u32(..) });
            if random.u8(..8) == 0 { map.remove(&key) } else { map.put(key, value) }.now().unwrap();
            sim.run_for(ms(1) / 4);
        }
        sim.settle();
        // The committed view has run every update in its true place.
        assert!(maps.iter().all(|map| map.read().now() == maps[0].committed().read().now()), "seed {seed}");
        assert!((0..3).all(|node| sim.node(node).status().spaces[0].replayed == 0), "seed {seed}");
    }
}
for_criteria!(many_keys_need_no_replay: strong_update StrongUpdate, causal_convergence CausalConvergence);

/// Two updates stay tentative while many of a higher rank are committed. The index asserts its bound.
#[test]
fn the_index_of_keys_stays_small_behind_an_update_that_is_never_committed() {
    for seed in seeds(4) {
        let sim = Sim::builder().nodes(2).seed(seed).delay(ms(1)..=ms(1)).without_disks().build();
        let map = |node, name| sim.node(node).space::<PrimaryCommit>().connect::<Map<u32, u32>>(name);
        map(0, "contended").put(0, 0).now().unwrap();
        sim.settle();
        sim.partition_one_way(&[1], &[0]);
        for (node, key) in [(1, 1), (1, 2), (0, 3)] {
            map(node, "contended").put(key, 0).now().unwrap();
        }
        sim.run_for(ms(10));
        for key in 0..2000 {
            map(0, "busy").put(key, 0).now().unwrap();
            sim.run_for(ms(1) / 10);
        }
        sim.run_for(ms(10));
        assert_eq!(sim.node(1).status().spaces[0].tentative, 2, "seed {seed}");
        assert_eq!(map(1, "busy").read().now().unwrap().len(), 2000, "seed {seed}");
    }
}

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Directory {
    by_id: std::collections::BTreeMap<uuid::Uuid, u8>,
    by_name: std::collections::BTreeMap<String, u8>,
}

/// The hints are true as long as an id and its text are different keys.
#[cods::object]
impl Directory {
    #[update(key = id, overwrites)]
    fn set_id(&mut self, id: uuid::Uuid, value: u8) {
        self.by_id.insert(id, value);
    }

    #[update(key = name, overwrites)]
    fn set_name(&mut self, name: &str, value: u8) {
        self.by_name.insert(name.into(), value);
    }

    #[query]
    fn values(&self) -> Vec<u8> {
        self.by_id.values().chain(self.by_name.values()).copied().collect()
    }
}

#[test]
fn an_id_and_its_text_are_different_keys() {
    let (sim, id) = (Sim::builder().nodes(3).build(), uuid::Uuid::from_u128(7));
    let directory = |node| sim.node(node).space::<StrongUpdate>().connect::<Directory>("directory");
    sim.crash(2);
    directory(0).set_id(uuid::Uuid::nil(), 0).now().unwrap();
    directory(0).set_id(id, 2).now().unwrap();
    directory(0).set_name(&id.to_string(), 3).now().unwrap();
    directory(1).set_id(id, 1).now().unwrap();
    sim.settle();
    assert_eq!([0, 1].map(|node| directory(node).values().now().unwrap()), [[0, 2, 3]; 2]);
    assert_eq!(sim.node(0).status().spaces[0].replayed, 0);
}

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct FalselyHinted(u32);

#[cods::object]
impl FalselyHinted {
    #[update(key = _key, overwrites)]
    fn add(&mut self, _key: u8, amount: u32) {
        self.0 += amount;
    }

    #[query]
    fn read(&self) -> u32 {
        self.0
    }
}

#[test]
fn what_a_false_hint_has_shown_is_put_right_once_all_is_final() {
    let sim = Sim::builder().nodes(2).seed(1).build();
    let sum = |node| sim.node(node).space::<CausalConvergence>().connect::<FalselyHinted>("sum");
    sim.partition(&[0], &[1]);
    [0, 1, 1].into_iter().for_each(|node| sum(node).add(1, 1).now().unwrap());
    sim.heal();
    sim.settle();
    sim.run_for(ms(3000));
    assert_eq!([0, 1].map(|node| sum(node).read().now()), [Ok(3), Ok(3)]);
}
