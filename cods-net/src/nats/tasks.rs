//! The tasks that append to the stream, read it and watch it.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, push};
use async_nats::jetstream::response::Response;
use cods_core::driver::{Bounds, Config, Driver, Input, Output};
use cods_core::{Error, Result};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{MissedTickBehavior, interval};

use super::options::Nats;
use super::place::{Place, Trouble};
use super::snapshots::Snapshots;
use crate::backend::Backend;

const INSPECT_EVERY: Duration = Duration::from_millis(250);
/// Entries that wait for the node, and appends that wait for the connection. Each is at most the
/// server's payload limit; further appends are dropped, and the node repeats them.
const INCOMING: usize = 64;
const APPENDS: usize = 4096;
const HEARTBEAT: Duration = Duration::from_secs(1);
/// A server deletes a consumer that has been left for this long.
const ABANDONED: Duration = Duration::from_secs(10);

pub(crate) enum Incoming {
    Bounds(Bounds),
    Unreachable(String),
    Entry(u64, async_nats::Message),
    Fetched(Option<Vec<u8>>),
    Unfetched(String),
    SnapshotStored,
    Fatal(String),
}

pub(crate) struct Jetstream {
    place: Arc<Place>,
    sender: mpsc::Sender<Incoming>,
    incoming: mpsc::Receiver<Incoming>,
    appends: mpsc::Sender<Vec<u8>>,
    stream_id: u64,
    /// The one task that reads entries or fetches a snapshot.
    reading: Option<AbortHandle>,
    tasks: JoinSet<()>,
    snapshot_limit: usize,
}

impl Jetstream {
    pub async fn connect(nats: Nats, config: &Config, has_data: bool) -> Result<Self> {
        let place = Place::connect(nats, &config.group, &config.name, has_data).await?;
        let (place, mut tasks) = (Arc::new(place), JoinSet::new());
        let ((sender, incoming), (appends, queue)) = (mpsc::channel(INCOMING), mpsc::channel(APPENDS));
        tasks.spawn(inspect(place.clone(), sender.clone()));
        tasks.spawn(append(place.clone(), queue));
        Ok(Self {
            place,
            sender,
            incoming,
            appends,
            stream_id: 0,
            reading: None,
            tasks,
            snapshot_limit: config.limits.snapshot_bytes,
        })
    }

    fn start(&mut self, task: impl Future<Output = Incoming> + Send + 'static) -> AbortHandle {
        while self.tasks.try_join_next().is_some() {}
        let sender = self.sender.clone();
        self.tasks.spawn(async move { _ = sender.send(task.await).await })
    }

    fn start_reading(&mut self, task: impl Future<Output = Incoming> + Send + 'static) {
        let reading = self.start(task);
        self.reading.replace(reading).inspect(AbortHandle::abort);
    }
}

impl Backend for Jetstream {
    type Incoming = Incoming;

    async fn next(&mut self) -> Incoming {
        let incoming = self.incoming.recv().await.expect("this holds a sender");
        if let Incoming::Bounds(bounds) = &incoming {
            self.stream_id = bounds.id;
        }
        incoming
    }

    fn deliver(incoming: Incoming, driver: &Driver) {
        match incoming {
            Incoming::Bounds(bounds) => driver.input(Input::Bounds(bounds)),
            Incoming::Unreachable(reason) => driver.input(Input::Unreachable(&reason)),
            Incoming::Entry(position, message) => driver.input(Input::Entry(position, &message.payload)),
            Incoming::Fetched(snapshot) => driver.input(Input::Fetched(snapshot.as_deref())),
            Incoming::Unfetched(reason) => driver.input(Input::Unfetched(&reason)),
            Incoming::SnapshotStored => driver.input(Input::SnapshotStored),
            // A running node can still work alone; one that is starting had better say so.
            Incoming::Fatal(reason) if driver.is_ready() => driver.input(Input::Unreachable(&reason)),
            Incoming::Fatal(reason) => driver.fail(Error::network(reason)),
        }
    }

    fn perform(&mut self, output: Output) {
        let (place, id, limit) = (self.place.clone(), self.stream_id, self.snapshot_limit);
        match output {
            Output::Append(entry) => _ = self.appends.try_send(entry),
            Output::Read(from) => {
                let sender = self.sender.clone();
                self.start_reading(async move {
                    let cause = read(&place, from, &sender)
                        .await
                        .err()
                        .map_or("it ended".into(), |cause| cause.to_string());
                    Incoming::Unreachable(format!("reading the stream `{}` failed: {cause}", place.stream))
                });
            }
            Output::Fetch => self.start_reading(async move {
                let failed = |cause| {
                    Incoming::Unfetched(format!(
                        "fetching the snapshot from `{}` failed: {cause}",
                        place.bucket
                    ))
                };
                Snapshots(&place).fetch(id, limit).await.map_or_else(failed, Incoming::Fetched)
            }),
            Output::StoreSnapshot(position, snapshot) => {
                self.start(async move {
                    match Snapshots(&place).store(id, position, &snapshot).await {
                        Ok(()) => tracing::info!(position, bytes = snapshot.size(), "stored a snapshot"),
                        Err(cause) => {
                            tracing::warn!("cannot store a snapshot, so the stream keeps growing: {cause}")
                        }
                    }
                    Incoming::SnapshotStored
                });
            }
            _ => {}
        }
    }

    async fn stop(mut self) {
        self.tasks.shutdown().await;
    }
}

/// A request that meets an election only times out. So the next does not wait for it, and the first
/// answer of the new leader counts.
async fn inspect(place: Arc<Place>, sender: mpsc::Sender<Incoming>) {
    let (mut denial, mut requests, mut ticks) =
        (place.denial.clone(), FuturesUnordered::new(), interval(INSPECT_EVERY));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let inspected = tokio::select! {
            _ = ticks.tick() => {
                requests.push(place.inspect());
                continue;
            }
            Ok(()) = denial.changed() => Err(place.explain("denied")),
            Some(inspected) = requests.next() => inspected.inspect(|_| requests.clear()),
        };
        let incoming = match inspected {
            Ok((bounds, _)) => Incoming::Bounds(bounds),
            Err(Trouble::Lasting(reason)) => Incoming::Fatal(reason),
            Err(trouble) => Incoming::Unreachable(place.reason(trouble)),
        };
        _ = sender.send(incoming).await;
    }
}

/// An entry counts when it has been read back, so acknowledgements serve only to explain refusals.
async fn append(place: Arc<Place>, mut queue: mpsc::Receiver<Vec<u8>>) {
    let inbox = place.client.new_inbox();
    let Ok(mut replies) = place.client.subscribe(inbox.clone()).await else { return };
    let mut last_refusal = String::new();
    loop {
        let refusal = tokio::select! {
            Some(entry) = queue.recv() => {
                place.client.publish_with_reply(place.subject.clone(), inbox.clone(), entry.into()).await.err().map(|cause| cause.to_string())
            }
            Some(reply) = replies.next() => match serde_json::from_slice::<Response<serde::de::IgnoredAny>>(&reply.payload) {
                Ok(Response::Err { error }) => Some(error.to_string()),
                _ => None,
            },
            else => return,
        };
        if let Some(refusal) = refusal.filter(|refusal| *refusal != last_refusal) {
            tracing::warn!(
                "the stream `{}` refuses operations, which will be sent again: {refusal}",
                place.stream
            );
            last_refusal = refusal;
        }
    }
}

/// A plain consumer, and not the client's ordered one, which restarts by itself and can skip.
async fn read(place: &Place, from: u64, sender: &mpsc::Sender<Incoming>) -> Result<(), async_nats::Error> {
    let config = push::Config {
        deliver_subject: place.client.new_inbox(),
        deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: from },
        ack_policy: AckPolicy::None,
        flow_control: true,
        idle_heartbeat: HEARTBEAT,
        inactive_threshold: ABANDONED,
        memory_storage: true,
        num_replicas: 1,
        ..push::Config::default()
    };
    let mut messages =
        place.context.create_consumer_on_stream(config, &place.stream).await?.messages().await?;
    while let Some(message) = messages.next().await {
        let message = message?;
        sender
            .send(Incoming::Entry(message.info()?.stream_sequence, message.message))
            .await
            .map_err(|_| "the node has stopped")?;
    }
    Ok(())
}
