//! The objects, transactions and criterion of the fixtures.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::SystemTime;

use cods::criterion::{Delivery, Log, Operation, Order, Plan, Timestamp};
use cods::objects::Map;
use cods::prelude::*;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::values::{Sample, address, id, sample};

pub type Note = (String, Vec<u8>, Option<Uuid>, Vec<String>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shelf {
    pub samples: BTreeMap<u8, Sample>,
    pub notes: BTreeMap<Uuid, Note>,
}

/// Members compare their `Default`s in encoded form, so this one has every kind of value.
impl Default for Shelf {
    fn default() -> Self {
        Self { samples: [(0, sample(0))].into(), notes: BTreeMap::new() }
    }
}

#[cods::object]
impl Shelf {
    #[update]
    pub fn put(&mut self, n: u8, sample: Sample) {
        self.samples.insert(n, sample);
    }

    /// Borrowed arguments are encoded by the macro's own code.
    #[update]
    pub fn note(&mut self, key: &Uuid, text: &str, bytes: &[u8], link: Option<&Uuid>, tags: Vec<&str>) {
        let tags = tags.into_iter().map(Into::into).collect();
        self.notes.insert(*key, (text.into(), bytes.into(), link.copied(), tags));
    }

    #[query]
    pub fn read(&self) -> Shelf {
        self.clone()
    }
}

#[cods::transaction]
pub fn file(tx: &mut Tx, name: &str, n: u8, sample: Sample) {
    tx.get_mut::<Map<Uuid, IpAddr>>(name).put(sample.id, sample.addresses[0]);
    tx.get_mut::<Shelf>(name).put(n, sample);
}

/// What each update's `Context` gave it.
#[derive(Default, Clone, Serialize, Deserialize)]
pub struct Stamps(BTreeMap<u8, (cods::OpId, SystemTime, u64)>);

#[cods::object]
impl Stamps {
    #[update]
    pub fn stamp(&mut self, context: &Context, round: u8) {
        self.0.insert(round, (context.id(), context.time(), context.random()));
    }

    #[query]
    pub fn text(&self, round: u8) -> Option<String> {
        let (id, time, random) = self.0.get(&round)?;
        Some(format!("{id} {} {random}", time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_micros()))
    }
}

/// The argument of a generic type that only some nodes open.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parcel(pub Uuid, pub IpAddr);

#[derive(Default, Clone, Serialize, Deserialize)]
pub struct Diary(BTreeMap<Uuid, String>);

#[cods::object]
impl Diary {
    #[update(key = key)]
    pub fn append(&mut self, key: Uuid, text: &str) {
        *self.0.entry(key).or_default() += text;
    }

    #[query]
    pub fn get(&self, key: Uuid) -> Option<&String> {
        self.0.get(&key)
    }
}

/// Shows the updates of others only when they are stable. Until then they are in its own state and
/// not in the log.
#[derive(Serialize, Deserialize)]
pub struct Deferred {
    waiting: Vec<Operation>,
    seal: (Uuid, IpAddr),
}

impl Default for Deferred {
    fn default() -> Self {
        Self { waiting: Vec::new(), seal: (id(1), address(1)) }
    }
}

impl Criterion for Deferred {
    const PLAN: Plan = Plan::wait_free(Delivery::Causal, Order::Timestamp);

    fn name() -> String {
        "deferred".into()
    }

    fn on_delivery(&mut self, _: &mut Log, operation: &Operation) {
        assert_eq!(self.seal, Self::default().seal);
        self.waiting.push(operation.clone());
    }

    fn on_stable(&mut self, log: &mut Log, timestamp: Timestamp) {
        let stable = self.waiting.extract_if(.., |operation| operation.timestamp() <= timestamp);
        stable.for_each(|operation| log.insert(&operation));
        log.apply_through(timestamp);
    }
}

impl WaitFree for Deferred {}
