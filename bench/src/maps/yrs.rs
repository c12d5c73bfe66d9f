//! yrs, with its defaults: garbage collection on, and version 1 updates.

use yrs::updates::decoder::Decode;
use yrs::{Doc, Map, MapRef, ReadTxn, Transact, Update};

use super::{Heals, Key, Message, Replica, broadcast};

pub struct Yrs(Doc, MapRef, (usize, usize));

impl Replica for Yrs {
    fn group(size: usize) -> Vec<Self> {
        let replica = |index| {
            let doc = Doc::new();
            let map = doc.get_or_insert_map("map");
            Self(doc, map, (index, size))
        };
        (0..size).map(replica).collect()
    }

    fn put<'a>(&mut self, puts: impl Iterator<Item = (&'a Key, i64)>, out: &mut Vec<Message>) {
        let mut transaction = self.0.transact_mut();
        puts.for_each(|(key, value)| _ = self.1.insert(&mut transaction, key.shared.clone(), value));
        broadcast(self.2, transaction.encode_update_v1(), out);
    }

    fn receive(&mut self, _: usize, message: Vec<u8>, _: &mut Vec<Message>) {
        self.0.transact_mut().apply_update(Update::decode_v1(&message).unwrap()).unwrap();
    }

    fn get(&self, key: &Key) -> Option<i64> {
        self.1.get(&self.0.transact(), &key.string)?.cast().ok()
    }
}

impl Heals for Yrs {
    /// Each side sends one update with all that the other lacks.
    fn heal(pair: &mut [Self]) {
        let vectors = [0, 1].map(|side| pair[side].0.transact().state_vector());
        let updates = [0, 1].map(|side| pair[side].0.transact().encode_diff_v1(&vectors[1 - side]));
        Self::settle(
            pair,
            updates.into_iter().enumerate().map(|(side, update)| (side, (1 - side, update))).collect(),
        );
    }
}
