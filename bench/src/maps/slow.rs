//! loro and automerge.

use std::sync::{Arc, Mutex};

use automerge::transaction::Transactable;
use automerge::{AutoCommit, ROOT, ReadDoc};
use loro::{LoroDoc, LoroMap, Subscription};

use super::{Key, Message, Replica, broadcast};

pub struct Loro {
    doc: LoroDoc,
    map: LoroMap,
    updates: Arc<Mutex<Vec<Vec<u8>>>>,
    _subscription: Subscription,
    place: (usize, usize),
}

impl Replica for Loro {
    fn group(size: usize) -> Vec<Self> {
        let replica = |index| {
            let (doc, updates) = (LoroDoc::new(), Arc::<Mutex<Vec<_>>>::default());
            let sink = updates.clone();
            let _subscription = doc.subscribe_local_update(Box::new(move |update| {
                sink.lock().unwrap().push(update.clone());
                true
            }));
            Self { map: doc.get_map("map"), doc, updates, _subscription, place: (index, size) }
        };
        (0..size).map(replica).collect()
    }

    fn put<'a>(&mut self, puts: impl Iterator<Item = (&'a Key, i64)>, out: &mut Vec<Message>) {
        puts.for_each(|(key, value)| self.map.insert(&key.string, value).unwrap());
        self.doc.commit();
        self.updates.lock().unwrap().drain(..).for_each(|update| broadcast(self.place, update, out));
    }

    fn receive(&mut self, _: usize, message: Vec<u8>, _: &mut Vec<Message>) {
        self.doc.import(&message).unwrap();
    }

    fn get(&self, key: &Key) -> Option<i64> {
        self.map.get(&key.string)?.into_value().ok()?.into_i64().ok()
    }
}

pub struct Automerge(AutoCommit, (usize, usize));

impl Replica for Automerge {
    fn group(size: usize) -> Vec<Self> {
        (0..size).map(|index| Self(AutoCommit::new(), (index, size))).collect()
    }

    fn put<'a>(&mut self, puts: impl Iterator<Item = (&'a Key, i64)>, out: &mut Vec<Message>) {
        puts.for_each(|(key, value)| self.0.put(ROOT, &key.string, value).unwrap());
        broadcast(self.1, self.0.save_incremental(), out);
    }

    fn receive(&mut self, _: usize, message: Vec<u8>, _: &mut Vec<Message>) {
        self.0.load_incremental(&message).unwrap();
    }

    fn get(&self, key: &Key) -> Option<i64> {
        self.0.get(ROOT, &key.string).ok()??.0.as_i64()
    }
}
