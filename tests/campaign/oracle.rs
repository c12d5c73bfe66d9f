//! What a run has been told, and what must therefore hold at its end.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::task::{Poll, Waker};

use cods::prelude::*;
use cods::{Error, Result};

use crate::mix::ms;
use crate::objects::{Journal, Page, Shop};
use crate::valve::Valve;

pub type Pending<T> = Pin<Box<dyn Future<Output = Result<T>>>>;

/// The result, if there is one yet.
pub fn poll<T>(call: &mut Pending<T>) -> Option<Result<T>> {
    if let Poll::Ready(result) = call.as_mut().poll(&mut std::task::Context::from_waker(Waker::noop())) {
        Some(result)
    } else {
        None
    }
}

/// All that a node shows.
#[derive(Debug, PartialEq)]
pub struct Contents {
    pub journal: Vec<u32>,
    pages: Vec<(String, Page)>,
    shop: Shop,
    valves: Vec<(String, i64)>,
}

impl Contents {
    pub fn of<C: Criterion>(node: &Node) -> Self {
        let space = node.space::<C>().with_deadline(ms(30_000));
        let read = || {
            space.view(|view| Self {
                journal: view.get::<Journal>("journal").0.clone(),
                pages: view
                    .names::<Page>("")
                    .map(|name| (name.into(), view.get::<Page>(name).clone()))
                    .collect(),
                shop: view.get::<Shop>("shop").clone(),
                valves: view
                    .names::<Valve>("")
                    .map(|name| (name.into(), view.get::<Valve>(name).read()))
                    .collect(),
            })
        };
        let contents = match read().wait() {
            Err(Error::Aborted { reason, .. }) if reason.contains("took over a snapshot") => read().wait(),
            first => first,
        };
        contents.unwrap_or_else(|error| panic!("{error}\n{}", node.status()))
    }

    /// The same as the node would store.
    pub fn assert_final<C: Criterion>(&self, node: &Node) {
        for (name, page) in &self.pages {
            // Taking over a snapshot can abort a query.
            let read = || node.space::<C>().connect::<Page>(name).committed().read().wait();
            assert_eq!(read().or_else(|_| read()).as_ref(), Ok(page), "the base of {name}");
            assert!(page.values.values().all(|value| value.is_whole()), "{page:?}");
        }
        for (name, level) in &self.valves {
            let read = || node.space::<C>().connect::<Valve>(name).committed().read().wait();
            assert_eq!(read().or_else(|_| read()).as_ref(), Ok(level), "the base of the valve {name}");
        }
        assert!(self.shop.is_whole(), "{:?}", self.shop);
    }
}

/// One node's appends.
#[derive(Default)]
struct Writer {
    /// Those of its present run.
    run: Vec<u32>,
    unflushed: Vec<u32>,
    /// Those that only its own disk is known to have.
    flushed: Vec<u32>,
}

#[derive(Default)]
pub struct Oracle {
    writers: Vec<Writer>,
    runs: Vec<Vec<u32>>,
    /// Those that no single loss can take.
    safe: BTreeSet<u32>,
    aborted: BTreeSet<u32>,
    appends: Vec<(u32, Pending<usize>)>,
    settled: Vec<(u32, usize)>,
    /// Each with the length that the journal was known to have when it began.
    reads: Vec<(usize, Pending<Vec<u32>>)>,
    seen: Vec<(usize, Vec<u32>)>,
}

impl Oracle {
    /// What it has not flushed may be lost.
    pub fn note_start(&mut self, node: usize) {
        self.writers.resize_with(self.writers.len().max(node + 1), Writer::default);
        self.writers[node].unflushed.clear();
        self.runs.push(std::mem::take(&mut self.writers[node].run));
    }

    pub fn note_append(&mut self, node: usize, value: u32, settled: Pending<usize>) {
        self.writers[node].run.push(value);
        self.writers[node].unflushed.push(value);
        self.appends.push((value, settled));
    }

    pub fn note_read(&mut self, read: Pending<Vec<u32>>) {
        self.reads.push((self.settled.iter().map(|(_, position)| position + 1).max().unwrap_or(0), read));
    }

    pub fn note_flush(&mut self, node: usize) {
        let writer = &mut self.writers[node];
        writer.flushed.append(&mut writer.unflushed);
    }

    /// Every member has all that this node has flushed.
    pub fn note_spread(&mut self, node: usize) {
        self.safe.extend(self.writers[node].flushed.drain(..));
    }

    pub fn note_lost_disk(&mut self, node: usize) {
        self.writers[node].flushed.clear();
    }

    /// For an append that has failed before it was issued.
    fn forget(&mut self, value: u32) {
        self.aborted.insert(value);
    }

    /// Takes the results that have come.
    pub fn poll(&mut self) {
        for (value, mut call) in std::mem::take(&mut self.appends) {
            match poll(&mut call) {
                Some(Ok(position)) => {
                    tracing::info!(value, position, "settled");
                    self.settled.push((value, position))
                }
                Some(Err(Error::Aborted { .. } | Error::Paused { .. } | Error::Refused { .. })) => {
                    self.forget(value)
                }
                Some(Err(error)) => tracing::info!(value, %error),
                None => self.appends.push((value, call)),
            }
        }
        self.reads.retain_mut(|(least, read)| {
            poll(read).map(|seen| self.seen.extend(seen.map(|seen| (*least, seen)))).is_none()
        });
    }

    pub fn judge(&mut self, criterion: &str, journal: &[u32]) {
        self.poll();
        let applied = BTreeSet::from_iter(journal.iter().copied());
        assert_eq!(applied.len(), journal.len(), "doubled: {journal:?}");
        let kept = self.safe.iter().chain(self.writers.iter().flat_map(|writer| &writer.flushed));
        for value in kept.filter(|value| !self.aborted.contains(value)) {
            assert!(applied.contains(value), "{value} is lost: {journal:?}");
        }
        assert!(
            applied.is_disjoint(&self.aborted),
            "one of {:?} has failed and taken effect: {journal:?}",
            self.aborted
        );
        for run in self.runs.iter().chain(self.writers.iter().map(|writer| &writer.run)) {
            assert!(
                journal.iter().filter(|value| run.contains(value)).is_sorted(),
                "{journal:?} breaks the order of {run:?}"
            );
        }
        for (value, position) in self.settled.iter().filter(|_| converges(criterion)) {
            assert_eq!(journal.get(*position), Some(value), "settled at {position}: {journal:?}");
        }
        for (least, seen) in
            self.seen.iter().filter(|_| ["sequential", "linearizable", "serializable"].contains(&criterion))
        {
            assert!(journal.starts_with(seen), "{seen:?} was read, and the end is {journal:?}");
            assert!(
                criterion != "linearizable" || seen.len() >= *least,
                "{seen:?} was read after {least} had returned"
            );
        }
    }
}

pub fn converges(criterion: &str) -> bool {
    !["pipelined", "causal"].contains(&criterion)
}
