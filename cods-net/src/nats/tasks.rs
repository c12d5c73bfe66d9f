//! The back end: its tasks, and what they tell the node.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use cods_core::driver::{Bounds, Config, Driver, Input, Output, Refusal};
use cods_core::{Error, Result};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout};

use super::connection::ANSWER_TIME;
use super::feed::Feed;
use super::keeper::Keeper;
use super::options::Nats;
use super::place::Place;
use super::trouble::{Outcome, Trouble, Work};
use super::{appender, setup};
use crate::backend::Backend;

const INSPECT_EVERY: Duration = Duration::from_millis(250);
const READ_AGAIN_AFTER: Duration = Duration::from_millis(250);
/// Entries that wait for the node. Each is at most the server's payload limit.
const INCOMING: usize = 64;
/// While so much waits for the connection, appends are dropped, and the node repeats them.
const QUEUED_BYTES: u64 = 1 << 30;

pub(crate) enum Incoming {
    /// With what is refused, and whether that blocks the node.
    Bounds(Bounds, Option<(String, bool)>),
    Unreachable(String),
    Entry(u64, Bytes),
    Fetched(Option<Vec<u8>>),
    Unfetched(String),
    SnapshotStored(bool),
    Fatal(String),
}

pub(crate) struct Jetstream {
    keeper: Arc<Keeper>,
    sender: mpsc::Sender<Incoming>,
    incoming: mpsc::Receiver<Incoming>,
    appends: mpsc::UnboundedSender<Vec<u8>>,
    /// The one task that reads entries or fetches a snapshot.
    reading: Option<AbortHandle>,
    is_fetching: bool,
    /// The position that it is about to give, or zero.
    next_entry: Arc<AtomicU64>,
    uploading: Option<AbortHandle>,
    tasks: JoinSet<()>,
    snapshot_limit: usize,
}

impl Jetstream {
    /// A node that `has_data` never creates the stream.
    pub async fn connect(nats: Nats, config: &Config, has_data: bool) -> Result<Self> {
        let place = Place::connect(&nats, &config.group, &config.name, has_data).await?;
        if !has_data {
            setup::prepare(&place).await.map_err(|trouble| Error::network(trouble.reason))?;
        }
        place.connection.start_watching();
        let ((sender, incoming), (appends, queue)) = (mpsc::channel(INCOMING), mpsc::unbounded_channel());
        let mut backend = Self {
            keeper: Arc::new(Keeper::new(place, crate::system::random()?)),
            sender,
            incoming,
            appends,
            reading: None,
            is_fetching: false,
            next_entry: Arc::default(),
            uploading: None,
            tasks: JoinSet::new(),
            snapshot_limit: config.limits.snapshot_bytes,
        };
        backend.start(|keeper, _| async move { appender::run(&keeper, queue).await });
        backend.start(|keeper, _| async move { keeper.keep_surveying().await });
        backend.start(|keeper, _| async move { keeper.keep_spilling().await });
        backend.start(|keeper, sender| inspect(keeper, sender, has_data));
        Ok(backend)
    }

    fn start<F>(&mut self, task: impl FnOnce(Arc<Keeper>, mpsc::Sender<Incoming>) -> F) -> AbortHandle
    where
        F: Future<Output = ()> + Send + 'static,
    {
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn(task(self.keeper.clone(), self.sender.clone()))
    }
}

impl Backend for Jetstream {
    type Incoming = Incoming;

    async fn next(&mut self) -> Incoming {
        let incoming = self.incoming.recv().await.expect("this holds a sender");
        self.is_fetching &= !matches!(incoming, Incoming::Fetched(_) | Incoming::Unfetched(_));
        incoming
    }

    fn deliver(incoming: Incoming, driver: &Driver) {
        match incoming {
            Incoming::Bounds(bounds, refusal) => {
                let refusal = refusal
                    .as_ref()
                    .map(|(reason, is_blocking)| Refusal { reason, is_blocking: *is_blocking });
                driver.input(Input::Refusal(refusal));
                driver.input(Input::Bounds(bounds));
            }
            Incoming::Unreachable(reason) => driver.input(Input::Unreachable(&reason)),
            Incoming::Entry(position, bytes) => driver.input(Input::Entry(position, &bytes)),
            Incoming::Fetched(snapshot) => driver.input(Input::Fetched(snapshot.as_deref())),
            Incoming::Unfetched(reason) => driver.input(Input::Unfetched(&reason)),
            Incoming::SnapshotStored(is_stored) => driver.input(Input::SnapshotStored(is_stored)),
            // A running node can still work alone; one that is starting had better say so.
            Incoming::Fatal(reason) if driver.is_ready() => driver.input(Input::Unreachable(&reason)),
            Incoming::Fatal(reason) => driver.fail(Error::network(reason)),
        }
    }

    fn perform(&mut self, output: Output) {
        let limit = self.snapshot_limit;
        match output {
            Output::Append(entry) if self.keeper.queued.load(Relaxed) < QUEUED_BYTES => {
                self.keeper.queued.fetch_add(entry.len() as u64, Relaxed);
                _ = self.appends.send(entry);
            }
            // On a slow link the entries are on their way, and asking again would only put more behind them.
            Output::Read(from)
                if (from..=from.saturating_add(1)).contains(&self.next_entry.load(Relaxed)) => {}
            Output::Read(from) => {
                self.reading.take().inspect(AbortHandle::abort);
                (self.next_entry, self.is_fetching) = (Arc::new(from.into()), false);
                let next = self.next_entry.clone();
                self.reading = Some(self.start(|keeper, sender| keep_reading(keeper, sender, next)));
            }
            // A download that stalls ends by itself, and one that is slow must not start again.
            Output::Fetch if !self.is_fetching => {
                (self.next_entry, self.is_fetching) = (Arc::default(), true);
                self.reading.take().inspect(AbortHandle::abort);
                self.reading = Some(self.start(|keeper, sender| fetch(keeper, sender, limit)));
            }
            Output::StoreSnapshot(end, snapshot)
                if self.uploading.as_ref().is_none_or(AbortHandle::is_finished) =>
            {
                self.uploading = Some(self.start(|keeper, sender| async move {
                    _ = sender.send(Incoming::SnapshotStored(keeper.store(end, snapshot).await)).await;
                }));
            }
            _ => {}
        }
    }

    async fn stop(mut self) {
        self.tasks.shutdown().await;
        _ = timeout(2 * ANSWER_TIME, self.keeper.place.tidy()).await;
    }
}

/// A request that meets an election only times out. So the next does not wait for it, and the first
/// answer of the new leader counts.
async fn inspect(keeper: Arc<Keeper>, sender: mpsc::Sender<Incoming>, has_data: bool) {
    let (place, connection) = (&keeper.place, &keeper.place.connection);
    _ = timeout(ANSWER_TIME, keeper.first_survey()).await;
    let (mut requests, mut ticks) = (FuturesUnordered::new(), interval(INSPECT_EVERY));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut answered_at, mut reconnected_at) = (Instant::now(), Instant::now());
    loop {
        let inspected = tokio::select! {
            biased;
            Some(inspected) = requests.next() => {
                answered_at = Instant::now();
                Result::inspect(inspected, |_| requests.clear())
            }
            _ = ticks.tick() => {
                requests.push(place.inspect());
                if connection.is_deaf() && reconnected_at.elapsed() >= 2 * ANSWER_TIME {
                    reconnected_at = Instant::now();
                    _ = connection.client.force_reconnect().await;
                }
                if requests.len() == 1 || answered_at.elapsed() < ANSWER_TIME {
                    continue;
                }
                Err(connection.silence())
            }
        };
        let incoming = match (inspected, place.refusals.first()) {
            (Err(trouble), _) if trouble.is_lasting => Incoming::Fatal(trouble.reason),
            (Err(trouble), _) => Incoming::Unreachable(trouble.reason),
            (Ok(_), Some((Work::Addressing | Work::Publishing, trouble))) if has_data => {
                Incoming::Unreachable(trouble.reason)
            }
            (Ok(_), Some((Work::Addressing | Work::Publishing, trouble))) => Incoming::Fatal(trouble.reason),
            (Ok(stream), refusal) => {
                let refusal = refusal.map(|(work, trouble)| (trouble.reason, work.is_essential()));
                Incoming::Bounds(keeper.bounds(&stream), refusal)
            }
        };
        _ = sender.send(incoming).await;
    }
}

async fn fetch(keeper: Arc<Keeper>, sender: mpsc::Sender<Incoming>, max_bytes: usize) {
    let incoming = match async { keeper.archive().await?.fetch(max_bytes).await }.await {
        Ok(snapshot) => Incoming::Fetched(snapshot),
        Err(trouble) => {
            let trouble =
                trouble.during(format_args!("fetching the snapshot from `{}` failed", keeper.place.bucket));
            keeper.place.refusals.set(Work::Reading, Some(trouble.clone()));
            Incoming::Unfetched(trouble.reason)
        }
    };
    _ = sender.send(incoming).await;
}

async fn keep_reading(keeper: Arc<Keeper>, sender: mpsc::Sender<Incoming>, next: Arc<AtomicU64>) {
    let from = next.load(Relaxed);
    let mut reading = Reading { keeper: &keeper, sender, next, has_failed: false };
    loop {
        let Err(trouble) = reading.follow().await;
        // A consumer that has been lost once, with a server or a leader, is not worth a word.
        if std::mem::replace(&mut reading.has_failed, true) || trouble.is_lasting {
            let what = format_args!("reading the stream `{}` failed", keeper.place.stream);
            keeper.place.refusals.set(Work::Reading, Some(trouble.during(what)));
        }
        // The last entry comes again, for the core to check that it is the same.
        reading.next.store(from.max(reading.next() - 1), Relaxed);
        sleep(READ_AGAIN_AFTER).await;
    }
}

struct Reading<'a> {
    keeper: &'a Keeper,
    sender: mpsc::Sender<Incoming>,
    next: Arc<AtomicU64>,
    has_failed: bool,
}

impl Reading<'_> {
    fn next(&self) -> u64 {
        self.next.load(Relaxed)
    }

    async fn give(&mut self, position: u64, bytes: Bytes) {
        self.next.store(position.saturating_add(1), Relaxed);
        _ = self.sender.send(Incoming::Entry(position, bytes)).await;
    }

    async fn follow(&mut self) -> Outcome<std::convert::Infallible> {
        let place = &self.keeper.place;
        let mut feed = Feed::open(place, &place.stream, place.subject.clone(), self.next()).await?;
        let mut was_slow = None;
        loop {
            let message = feed.next().await?;
            if let Some((position, bytes)) = message {
                if position > self.next() {
                    self.fill_gap(position).await?;
                }
                self.give(position, bytes).await;
            }
            if was_slow.replace(feed.handicap().is_some()) != Some(feed.handicap().is_some()) {
                let explain = |trouble: &Trouble| {
                    let what = format_args!("this node polls the stream `{}`, which is slow", place.stream);
                    trouble.clone().during(what).advise("allow a consumer for each member, and one more")
                };
                place.refusals.set(Work::Consuming, feed.handicap().map(explain));
                place.refusals.set(Work::Reading, None);
                self.has_failed = false;
            }
        }
    }

    /// Gives the entries before `end` that have been moved into segments. Any other gap is the core's to close.
    async fn fill_gap(&mut self, end: u64) -> Outcome<()> {
        let archive = self.keeper.archive().await?;
        let Some(mut entries) = archive.entries(self.next()) else { return Ok(()) };
        while let Some((position, bytes)) = entries.next().await?.filter(|(position, _)| *position < end) {
            self.give(position, bytes.into()).await;
        }
        Ok(())
    }
}
