//! Seeded mutation of real frames and real records, under a memory cap. Checksums are put right, so
//! that the damage reaches the decoders behind them. `CODS_FUZZ_ROUNDS` asks for a longer run.

#[path = "support/seeds.rs"]
mod seeds;

use std::alloc::System;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cods::Store;
use cods::net::{Endpoint, Event, Link};
use cods::objects::{Counter, Map};
use cods::prelude::*;
use cods_core::driver::{Bounds, Config, Driver, Host, Input, Output, Start};
use xxhash_rust::xxh3::xxh3_64;

#[global_allocator]
static MEMORY: cap::Cap<System> = cap::Cap::new(System, 256 << 20);

fn rounds(usual: u64) -> u64 {
    std::env::var("CODS_FUZZ_ROUNDS").map_or(seeds::share_of(usual), |rounds| rounds.parse().unwrap())
}

#[derive(Clone, Default)]
struct Memory(Arc<Mutex<Vec<Vec<u8>>>>);

impl Store for Memory {
    fn load(&mut self) -> std::io::Result<Vec<Vec<u8>>> {
        Ok(self.0.lock().unwrap().clone())
    }

    fn append(&mut self, record: &[u8]) -> std::io::Result<()> {
        self.0.lock().unwrap().push(record.into());
        Ok(())
    }

    fn replace(&mut self, record: &[u8]) -> std::io::Result<()> {
        self.0.lock().unwrap().clear();
        self.append(record)
    }

    fn name(&self) -> String {
        "memory".into()
    }
}

/// Changes all but the last `checksum` bytes, and then those to match.
fn mutate(bytes: &mut Vec<u8>, checksum: usize, random: &mut fastrand::Rng) {
    bytes.truncate(bytes.len() - checksum);
    for _ in 0..random.usize(1..4) {
        let (at, other) = (random.usize(..bytes.len()), random.usize(..bytes.len()));
        match random.u8(..8) {
            0 => bytes.truncate(at + 1),
            1 => _ = bytes.splice(at..=at, [0xff; 9].into_iter().chain([1])),
            2 => _ = bytes.splice(at..=at, [0xff; 4].into_iter().chain([random.u8(..0x80)])),
            3 => bytes.swap(at, other),
            4 => bytes[at] = random.u8(..),
            5 => bytes[at] = 0,
            _ => bytes[at] = bytes[at].wrapping_add([1, 255][random.usize(..2)]),
        }
    }
    bytes.extend_from_slice(&xxh3_64(bytes).to_be_bytes()[8 - checksum..]);
}

#[cods::transaction]
fn double(tx: &mut Tx) {
    let sum = tx.get::<Counter>("counter").read();
    tx.get_mut::<Map<u8, String>>("map").put(0, sum.to_string());
}

/// Makes calls of every kind. Any may fail, but none may panic or hang.
fn exercise(node: &Node, random: &mut fastrand::Rng) {
    fn on<C: Criterion>(node: &Node, random: &mut fastrand::Rng) {
        let space = node.space::<C>();
        let (counter, map) = (space.connect::<Counter>("counter"), space.connect::<Map<u8, String>>("map"));
        match random.u8(..4) {
            0 => drop(counter.add(1)),
            1 => drop(map.put(random.u8(..3), "value".into())),
            2 => drop(space.run(double())),
            _ => drop(space.atomically(|batch| batch.on(&counter).add(2))),
        }
        drop((map.len(), counter.read()));
    }
    let spaces = [
        on::<Pipelined>,
        on::<CausalConvergence>,
        on::<BoundedUpdate<1>>,
        on::<PrimaryCommit>,
        on::<Linearizable>,
    ];
    spaces[random.usize(..spaces.len())](node, random);
    node.status();
}

/// Two nodes work together, and each frame is damaged with probability `damage`. Returns a store.
fn converse(seed: u64, damage: f64) -> Memory {
    let (mut random, store) = (fastrand::Rng::with_seed(seed), Memory::default());
    let mut ends = [
        Endpoint::found(NodeBuilder::new("a").store(store.clone())).unwrap(),
        Endpoint::join(NodeBuilder::new("b")).unwrap(),
    ];
    (0..10).for_each(|_| exercise(&ends[0].0, &mut random));
    ends[0].1.receive(&Event::Up(Link(0)));
    for step in 0..120 {
        let (from, mut frames) = (step as usize % 2, Vec::new());
        if ends[from].1.is_ready() {
            exercise(&ends[from].0, &mut random);
        }
        ends[from].1.tick(Duration::from_millis(step * 40));
        _ = ends[from].1.poll(|_, frame| frames.push(frame));
        for mut frame in frames {
            if random.f64() < damage {
                mutate_frame(&mut frame, &mut random);
            }
            ends[1 - from].1.receive(&Event::Frame(Link(0), frame));
        }
        if step == 100 && seed.is_multiple_of(2) {
            drop(ends[0].0.shutdown());
        }
    }
    assert!(damage > 0.0 || ends[1].0.status().spaces.len() == 5);
    store
}

/// A snapshot in one chunk ends with a checksum of its own, which is put right too.
fn mutate_frame(frame: &mut Vec<u8>, random: &mut fastrand::Rng) {
    let end = frame.len().saturating_sub(12);
    let start =
        (10..end.min(32)).find(|start| xxh3_64(&frame[*start..end]).to_be_bytes() == frame[end..end + 8]);
    let Some(start) = start else { return mutate(frame, 4, random) };
    let mut snapshot = frame[start..end + 8].to_vec();
    mutate(&mut snapshot, 8, random);
    frame.truncate(start - 2);
    frame.extend([snapshot.len() as u8 | 0x80, (snapshot.len() >> 7) as u8].iter().chain(&snapshot));
    frame.extend_from_slice(&xxh3_64(frame).to_be_bytes()[4..]);
}

fn for_seeds(count: u64, run: impl Fn(u64) + std::panic::RefUnwindSafe) {
    (0..rounds(count))
        .for_each(|seed| assert!(std::panic::catch_unwind(|| run(seed)).is_ok(), "seed {seed}"));
}

#[test]
fn no_frame_makes_a_node_panic() {
    for_seeds(1500, |seed| drop(converse(seed, [0.02, 0.1, 0.4][seed as usize % 3])));
}

#[test]
fn no_record_makes_a_node_panic() {
    let stores = [0, 1].map(|seed| converse(seed, 0.0).load().unwrap());
    for_seeds(10_000, |seed| {
        let (mut random, mut records) = (fastrand::Rng::with_seed(seed), stores[seed as usize % 2].clone());
        let index = random.usize(..records.len());
        mutate(&mut records[index], 8, &mut random);
        let Ok((node, mut endpoint)) =
            Endpoint::found(NodeBuilder::new("a").store(Memory(Arc::new(Mutex::new(records)))))
        else {
            return;
        };
        drop(node.evict("b"));
        for step in 0..12 {
            exercise(&node, &mut random);
            endpoint.tick(Duration::from_millis(step * 300));
            _ = endpoint.poll(|_, _| ());
        }
        drop(node.shutdown());
        _ = endpoint.poll(|_, _| ());
    });
}

struct Idle;

impl Host for Idle {
    fn wake(&self) {}

    fn wall_clock(&self) -> Duration {
        Duration::ZERO
    }
}

#[test]
fn no_entry_of_a_shared_log_makes_a_node_panic() {
    for_seeds(1500, |seed| {
        let (mut random, mut position) = (fastrand::Rng::with_seed(seed), 0);
        let nodes = ["a", "b"].map(|name| {
            let (limits, patience) = (cods::Limits::default(), Duration::from_secs(5));
            let (name, group, start, seed) =
                (name.into(), "fuzz".into(), Start::SharedLog(u64::MAX), random.u64(..));
            let config = Config {
                name,
                group,
                address: None,
                start,
                limits,
                deadline: patience,
                join_patience: patience,
                seed,
                observer: None,
            };
            let (node, driver) = Driver::start(config, Idle, None).unwrap();
            driver.input(Input::Bounds(Bounds {
                id: 1,
                first: 1,
                last: 0,
                bytes: 0,
                max_entry: 200,
                room: u64::MAX,
                snapshot_bytes: 0,
                is_backed_up: false,
                is_sending: false,
            }));
            driver.input(Input::Fetched(None));
            (node, driver)
        });
        for step in 0..100 {
            let ((node, driver), mut outputs) = (&nodes[step as usize % 2], Vec::new());
            if driver.is_ready() {
                exercise(node, &mut random);
            }
            driver.tick(Duration::from_millis(step * 40));
            _ = driver.poll(&mut outputs);
            for output in outputs {
                let mut entry = match output {
                    Output::Append(entry) => entry,
                    Output::Work(job) => {
                        job.run();
                        driver.worked();
                        continue;
                    }
                    _ => continue,
                };
                if seed > 0 && random.f64() < 0.03 {
                    mutate(&mut entry, 4, &mut random);
                }
                position += 1;
                nodes.iter().for_each(|(_, driver)| driver.input(Input::Entry(position, &entry)));
            }
        }
        assert!(seed > 0 || position > 50);
    });
}
