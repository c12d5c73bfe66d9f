//! A replicated map of integers in each library, behind one interface.

pub mod by_hand;
pub mod cods;
#[cfg(feature = "slow-peers")]
pub mod slow;
pub mod yrs;

use std::sync::Arc;

/// A key in the forms that the libraries take, so that none pays for a conversion.
pub struct Key {
    pub string: String,
    pub shared: Arc<str>,
}

/// Eight bytes each.
pub fn keys(count: usize) -> Vec<Key> {
    (0..count)
        .map(|index| format!("k{index:07}"))
        .map(|string| Key { shared: string.as_str().into(), string })
        .collect()
}

/// The same puts for everyone: random keys, and values that count up.
pub fn puts(keys: &[Key], seed: u64) -> impl Iterator<Item = (&Key, i64)> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..).map(move |value| (&keys[random.usize(..keys.len())], value))
}

/// A message, and the replica that it is for.
pub type Message = (usize, Vec<u8>);

pub trait Replica: Sized {
    /// Replicas that know each other, numbered from 0.
    fn group(size: usize) -> Vec<Self>;
    /// Applies the puts as one batch, and encodes them for the others.
    fn put<'a>(&mut self, puts: impl Iterator<Item = (&'a Key, i64)>, out: &mut Vec<Message>);
    /// Applies a message, and sends whatever the library answers.
    fn receive(&mut self, from: usize, message: Vec<u8>, out: &mut Vec<Message>);
    fn get(&self, key: &Key) -> Option<i64>;

    /// From now on its time is the real one.
    fn follow_clock(&mut self) {}

    /// Does at once what it would do in the next second.
    fn skip_waits(_group: &mut [Self]) {}

    /// Lets a group finish what it has begun, without losing any message.
    fn settle(group: &mut [Self], mut in_flight: Vec<(usize, Message)>) {
        let mut out = Vec::new();
        while !in_flight.is_empty() {
            for (from, (to, message)) in std::mem::take(&mut in_flight) {
                group[to].receive(from, message, &mut out);
                in_flight.extend(out.drain(..).map(|message| (to, message)));
            }
        }
    }
}

/// A library that can catch up after a partition.
pub trait Heals: Replica {
    fn heal(pair: &mut [Self]);
}

pub fn assert_equal<R: Replica>(group: &[R], keys: &[Key]) {
    assert!(keys.iter().any(|key| group[0].get(key).is_some()));
    assert!(
        keys.iter().all(|key| group.iter().all(|replica| replica.get(key) == group[0].get(key))),
        "the replicas differ"
    );
}

/// One copy of a message for each other replica.
fn broadcast((index, size): (usize, usize), message: Vec<u8>, out: &mut Vec<Message>) {
    out.extend((0..size).filter(|other| *other != index).zip(std::iter::repeat_n(message, size - 1)));
}
