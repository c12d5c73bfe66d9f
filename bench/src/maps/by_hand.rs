//! The floor: a mutex, a map and an encoding, with no ordering, repair or undo.

use std::collections::HashMap;
use std::sync::Mutex;

use super::{Key, Message, Replica, broadcast};

pub struct ByHand(Mutex<HashMap<String, i64>>, (usize, usize));

impl Replica for ByHand {
    fn group(size: usize) -> Vec<Self> {
        (0..size).map(|index| Self(Mutex::default(), (index, size))).collect()
    }

    fn put<'a>(&mut self, puts: impl Iterator<Item = (&'a Key, i64)>, out: &mut Vec<Message>) {
        for (key, value) in puts {
            self.0.lock().unwrap().insert(key.string.clone(), value);
            broadcast(self.1, rmp_serde::to_vec(&(&key.string, value)).unwrap(), out);
        }
    }

    fn receive(&mut self, _: usize, message: Vec<u8>, _: &mut Vec<Message>) {
        let (key, value) = rmp_serde::from_slice(&message).unwrap();
        self.0.lock().unwrap().insert(key, value);
    }

    fn get(&self, key: &Key) -> Option<i64> {
        self.0.lock().unwrap().get(&key.string).copied()
    }
}
