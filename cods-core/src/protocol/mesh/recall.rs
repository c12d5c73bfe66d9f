//! Asking a peer for the retired writers that its greeting leaves out.
//!
//! Members usually know them all. One that has been evicted, has been away for long or runs from a backup does
//! not, and neither it nor its peer can be judged without them.

use std::collections::BTreeMap;

use super::links::send;
use crate::format::Malformed;
use crate::format::message::{Greeting, Message};
use crate::format::retired::{Fingerprint, RetiredWriters};
use crate::id::{Link, WriterId};
use crate::protocol::Output;
use crate::replica::Replica;

/// Writers in one message.
const PAGE: usize = 16_384;

#[derive(Debug, Default)]
struct Recall {
    /// It waits for them.
    greeting: Option<Greeting>,
    all: Fingerprint,
    writers: RetiredWriters,
}

/// The last that each link has been asked for.
#[derive(Debug, Default)]
pub(super) struct Recalls(BTreeMap<Link, Recall>);

pub(super) fn answer(replica: &Replica, link: Link, from: usize) -> Output {
    let retired = replica.roster().retired();
    let writers = retired.iter_from(from).take(replica.limits().scale.threshold(PAGE).max(3)).collect();
    send(link, replica.me(), &Message::Retired { all: retired.fingerprint(), from, writers })
}

impl Recalls {
    /// These writers, if they have all come.
    pub fn get(&self, link: Link, all: Fingerprint) -> Option<&RetiredWriters> {
        Some(&self.0.get(&link)?.writers).filter(|writers| writers.fingerprint() == all)
    }

    pub fn forget(&mut self, link: Link) {
        self.0.remove(&link);
    }

    /// A greeting comes again until it is confirmed, which makes up for a lost message.
    pub fn ask(&mut self, replica: &Replica, link: Link, greeting: Greeting, out: &mut Vec<Output>) {
        let recall = self.0.entry(link).or_default();
        if recall.all != greeting.retired {
            *recall = Recall { all: greeting.retired, ..Recall::default() };
        }
        recall.greeting = Some(greeting);
        out.push(send(link, replica.me(), &Message::Recall { from: recall.writers.len() }));
    }

    /// Gives the greeting once it can be judged.
    pub fn receive(
        &mut self,
        replica: &Replica,
        link: Link,
        (all, from, writers): (Fingerprint, usize, Vec<(WriterId, u64)>),
        out: &mut Vec<Output>,
    ) -> Result<Option<Greeting>, Malformed> {
        let is_next = |recall: &&mut Recall| recall.all == all && recall.writers.len() == from;
        let Some(recall) = self.0.get_mut(&link).filter(is_next) else { return Ok(None) };
        recall.writers.extend(writers, |id, _| Fingerprint::of_writer(id));
        let count = recall.writers.len();
        if recall.writers.fingerprint() == all {
            return Ok(recall.greeting.take());
        } else if count == from || count as u64 >= all.count || count > replica.limits().snapshot_bytes / 16 {
            return Err("the retired writers are not those of the greeting".into());
        }
        out.push(send(link, replica.me(), &Message::Recall { from: count }));
        Ok(None)
    }
}
