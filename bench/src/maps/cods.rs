//! CODS through its public API, driven on the calling thread so that all its work is counted:
//! reports, folding and trimming too.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use cods::net::{Endpoint, Event, Link};
use cods::objects::Map;
use cods::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Heals, Key, Message, Replica};

const TICK: Duration = Duration::from_millis(20);
/// Calls and messages between two ticks: about what a node gets through in one.
const WORK_PER_TICK: u32 = 50_000;

/// A map object.
pub trait Table: cods::Connect {
    fn put<C: WaitFree>(handle: &Self::Handle<C>, key: &str, value: i64);
    #[allow(clippy::ptr_arg)]
    fn get<C: WaitFree>(handle: &Self::Handle<C>, key: &String) -> Option<i64>;
}

macro_rules! table {
    ($object:ty) => {
        impl Table for $object {
            fn put<C: WaitFree>(handle: &Self::Handle<C>, key: &str, value: i64) {
                #[allow(clippy::useless_conversion)]
                handle.put(key.into(), value).now().unwrap();
            }

            fn get<C: WaitFree>(handle: &Self::Handle<C>, key: &String) -> Option<i64> {
                handle.get(key).now().unwrap()
            }
        }
    };
    ($object:ident without hints on $map:ty) => {
        #[derive(Clone, Default, Serialize, Deserialize)]
        pub struct $object($map);

        #[cods::object]
        impl $object {
            #[update]
            fn put(&mut self, key: String, value: i64) {
                self.0.insert(key, value);
            }

            #[query]
            fn get(&self, key: &str) -> Option<i64> {
                self.0.get(key).copied()
            }
        }

        table!($object);
    };
}

/// It allocates only for a new key, where `Map` does for every run of a put.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Borrowing(foldhash::HashMap<String, i64>);

#[cods::object]
impl Borrowing {
    #[update(key = key, overwrites)]
    fn put(&mut self, key: &str, value: i64) {
        match self.0.get_mut(key) {
            Some(old) => *old = value,
            None => _ = self.0.insert(key.into(), value),
        }
    }

    #[query]
    fn get(&self, key: &str) -> Option<i64> {
        self.0.get(key).copied()
    }
}

table!(Borrowing);
table!(Map<String, i64>);
table!(StdMap without hints on HashMap<String, i64>);

pub struct Cods<C: WaitFree, T: Table = Map<String, i64>> {
    node: Node,
    endpoint: Endpoint,
    handle: T::Handle<C>,
    now: Duration,
    work: u32,
    /// When the last tick was, if it follows the real clock.
    ticked_at: Option<Instant>,
}

impl<C: WaitFree, T: Table> Cods<C, T> {
    fn poll(&mut self, out: &mut Vec<Message>) {
        self.work += 1;
        let passed = match self.ticked_at {
            Some(at) => self.work.is_multiple_of(16).then(|| at.elapsed()).filter(|passed| *passed >= TICK),
            None => (self.work >= WORK_PER_TICK).then_some(TICK),
        };
        if let Some(passed) = passed {
            (self.now, self.work, self.ticked_at) =
                (self.now + passed, 0, self.ticked_at.map(|at| at + passed));
            self.endpoint.tick(self.now);
        }
        self.endpoint.poll(|Link(to), frame| out.push((to as usize, frame))).unwrap();
    }

    /// Lets time pass for all, and delivers what follows from that.
    fn tick(group: &mut [Self]) {
        let (mut in_flight, mut out) = (Vec::new(), Vec::new());
        for (index, replica) in group.iter_mut().enumerate() {
            replica.work = WORK_PER_TICK;
            replica.poll(&mut out);
            in_flight.extend(out.drain(..).map(|message| (index, message)));
        }
        Self::settle(group, in_flight);
    }

    fn connect(group: &mut [Self]) {
        let size = group.len();
        for (index, replica) in group.iter_mut().enumerate() {
            for other in (0..size).filter(|other| *other != index) {
                replica.endpoint.receive(&Event::Up(Link(other as u64)));
            }
        }
    }
}

impl<C: WaitFree, T: Table> Replica for Cods<C, T> {
    fn group(size: usize) -> Vec<Self> {
        let replica = |index| {
            let start = if index == 0 { Endpoint::found } else { Endpoint::join };
            let (node, endpoint) = start(NodeBuilder::new(format!("n{index}"))).unwrap();
            Self {
                handle: node.space::<C>().connect::<T>("map"),
                node,
                endpoint,
                now: Duration::ZERO,
                work: 0,
                ticked_at: None,
            }
        };
        let mut group: Vec<_> = (0..size).map(replica).collect();
        Self::connect(&mut group);
        (0..20).for_each(|_| Self::tick(&mut group));
        assert!(
            group.iter().all(|replica| replica
                .node
                .status()
                .members
                .iter()
                .filter(|member| member.connected)
                .count()
                == size)
        );
        group
    }

    fn put<'a>(&mut self, puts: impl Iterator<Item = (&'a Key, i64)>, out: &mut Vec<Message>) {
        puts.for_each(|(key, value)| T::put::<C>(&self.handle, &key.string, value));
        self.poll(out);
    }

    fn receive(&mut self, from: usize, message: Vec<u8>, out: &mut Vec<Message>) {
        self.endpoint.receive(&Event::Frame(Link(from as u64), message));
        self.poll(out);
    }

    fn get(&self, key: &Key) -> Option<i64> {
        T::get::<C>(&self.handle, &key.string)
    }

    fn follow_clock(&mut self) {
        self.ticked_at = Some(Instant::now());
    }

    fn skip_waits(group: &mut [Self]) {
        group.iter_mut().for_each(|replica| replica.ticked_at = None);
        (0..50).for_each(|_| Self::tick(group));
    }
}

impl<C: WaitFree, T: Table> Heals for Cods<C, T> {
    /// It ends when all is delivered, and also stable, folded and trimmed.
    fn heal(pair: &mut [Self]) {
        Self::connect(pair);
        while pair.iter().any(|replica| replica.node.status().spaces[0].kept > 0) {
            Self::tick(pair);
        }
    }
}
