//! The tokio task that drives a node, and the thread that writes its store.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use cods_core::driver::{Config, Driver, Host, Output, TICK, Write};
use cods_core::{Error, Node, Result, Store};
use tokio::sync::mpsc::error::TryRecvError;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::spawn_blocking;
use tokio::time::MissedTickBehavior;

use crate::network::{Event, Network};

/// Inputs that are taken before the node is polled. Under load, this is what makes batches.
const INPUTS_PER_POLL: usize = 128;

pub(crate) type AnyStore = Box<dyn Store>;

/// A store with its records.
pub(crate) type Stored = Option<(AnyStore, Vec<Vec<u8>>)>;

/// A transport of either kind, as the task sees it.
pub(crate) trait Backend: Send + 'static {
    type Incoming: Send;

    /// It must lose nothing if it is dropped unfinished.
    fn next(&mut self) -> impl Future<Output = Self::Incoming> + Send;
    fn deliver(incoming: Self::Incoming, driver: &Driver);
    fn perform(&mut self, output: Output);
    fn stop(self) -> impl Future<Output = ()> + Send;
}

pub(crate) struct Mesh<N>(pub N);

impl<N: Network> Backend for Mesh<N> {
    type Incoming = Event;

    async fn next(&mut self) -> Event {
        match self.0.receive().await {
            Some(event) => event,
            // The node works on alone.
            None => std::future::pending().await,
        }
    }

    fn deliver(event: Event, driver: &Driver) {
        driver.input(event.as_input());
    }

    fn perform(&mut self, output: Output) {
        match output {
            Output::Send(link, frame) => self.0.send(link, frame),
            Output::Close(link, reason) => {
                tracing::warn!(link = link.0, "closing a connection: {reason}");
                self.0.close(link);
            }
            Output::Discover(addresses) => self.0.discover(&addresses),
            _ => {}
        }
    }

    async fn stop(mut self) {
        self.0.stop().await;
    }
}

/// The machine's clock, and a way to wake the driver.
pub(crate) struct System<F>(pub F);

impl<F: Fn() + Send + Sync + 'static> Host for System<F> {
    fn wake(&self) {
        (self.0)();
    }

    fn wall_clock(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }
}

fn store_error(store: &dyn Store, cause: &str) -> String {
    format!("{}: {cause}", store.name())
}

pub(crate) fn read(store: Option<AnyStore>) -> Result<Stored> {
    let read = |mut store: AnyStore| match store.load() {
        Ok(records) => Ok((store, records)),
        Err(cause) => Err(Error::Store(store_error(&*store, &cause))),
    };
    store.map(read).transpose()
}

pub(crate) async fn load(store: Option<AnyStore>) -> Result<Stored> {
    spawn_blocking(|| read(store)).await.map_err(|cause| Error::Store(cause.to_string()))?
}

pub(crate) fn write(store: &mut dyn Store, write: &Write) -> Result<(), String> {
    let written = if write.is_checkpoint { store.replace(&write.bytes) } else { store.append(&write.bytes) };
    written.map_err(|cause| store_error(store, &cause))
}

/// Starts the core, and names the store in what it says about the records.
pub(crate) fn start(
    config: Config,
    host: impl Host,
    stored: Stored,
) -> Result<(Node, Driver, Option<AnyStore>)> {
    let (store, records) = stored.unzip();
    match (Driver::start(config, host, records.as_deref()), &store) {
        (Ok((node, driver)), _) => Ok((node, driver, store)),
        (Err(Error::Store(cause)), Some(store)) => Err(Error::Store(store_error(&**store, &cause))),
        (Err(error), _) => Err(error),
    }
}

/// Takes one write at a time. Its results end when it has let go of the store.
struct Writer {
    writes: Option<std::sync::mpsc::Sender<Write>>,
    results: mpsc::UnboundedReceiver<Result<(), String>>,
    is_busy: bool,
}

impl Writer {
    fn spawn(store: Option<AnyStore>) -> Result<Self> {
        let (report, results) = mpsc::unbounded_channel();
        let Some(mut store) = store else { return Ok(Self { writes: None, results, is_busy: false }) };
        let (writes, queue) = std::sync::mpsc::channel();
        let work = move || {
            queue.iter().for_each(|next| _ = report.send(write(&mut *store, &next)));
            drop(store);
        };
        std::thread::Builder::new()
            .name("cods-store".into())
            .spawn(work)
            .map_err(|cause| Error::Store(cause.to_string()))?;
        Ok(Self { writes: Some(writes), results, is_busy: false })
    }

    fn begin(&mut self, write: Write) {
        self.is_busy = self.writes.as_ref().is_some_and(|writes| writes.send(write).is_ok());
    }

    fn finish(&mut self, result: Option<Result<(), String>>, driver: &Driver) {
        self.is_busy = false;
        driver.written(result.unwrap_or_else(|| Err("the store panicked".into())));
    }

    /// For a runtime that is ending, where tokio's own blocking calls panic.
    fn block_for_result(&mut self) -> Option<Result<(), String>> {
        loop {
            match self.results.try_recv() {
                Err(TryRecvError::Empty) => std::thread::sleep(Duration::from_millis(1)),
                result => return result.ok(),
            }
        }
    }

    async fn stop(&mut self) {
        self.writes = None;
        while self.results.recv().await.is_some() {}
    }
}

/// What the task owns. A runtime that ends, as when `main` returns, drops it in mid-run.
struct Running {
    driver: Driver,
    writer: Writer,
}

impl Drop for Running {
    /// Puts the last updates on disk. Peers get them at the next start.
    fn drop(&mut self) {
        let Self { driver, writer } = self;
        if writer.writes.is_none() || std::thread::panicking() {
            return;
        }
        if writer.is_busy {
            let result = writer.block_for_result();
            writer.finish(result, driver);
        }
        let mut outputs = Vec::new();
        _ = driver.poll(&mut outputs);
        for output in outputs {
            if let Output::Write(write) = output {
                writer.begin(write);
            }
        }
        writer.writes = None;
        while let Some(result) = writer.block_for_result() {
            result.unwrap_or_else(|cause| tracing::error!("the last updates are not on disk: {cause}"));
        }
    }
}

pub(crate) async fn launch(config: Config, stored: Stored, backend: impl Backend) -> Result<Node> {
    let notify = Arc::new(Notify::new());
    let host = System({
        let notify = notify.clone();
        move || notify.notify_one()
    });
    let started = spawn_blocking(|| start(config, host, stored))
        .await
        .map_err(|cause| Error::Invalid(cause.to_string()));
    let started = started
        .and_then(|started| started)
        .and_then(|(node, driver, store)| Ok((node, driver, Writer::spawn(store)?)));
    let (node, driver, writer) = match started {
        Ok(started) => started,
        Err(error) => {
            backend.stop().await;
            return Err(error);
        }
    };
    let (ready, readiness) = oneshot::channel();
    tokio::spawn(run(Running { driver, writer }, backend, notify, ready));
    readiness.await.unwrap_or(Err(Error::Stopped)).map(|()| node)
}

async fn run<B: Backend>(
    mut parts: Running,
    mut backend: B,
    notify: Arc<Notify>,
    ready: oneshot::Sender<Result<()>>,
) {
    let Running { driver, writer } = &mut parts;
    let (started, mut ready, mut outputs) = (Instant::now(), Some(ready), Vec::new());
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let error = loop {
        let running = driver.poll(&mut outputs);
        let has_outputs = !outputs.is_empty();
        for output in outputs.drain(..) {
            match output {
                Output::Write(write) => writer.begin(write),
                output => backend.perform(output),
            }
        }
        if let Err(error) = running {
            break error;
        }
        if let Some(ready) = ready.take_if(|_| driver.is_ready()) {
            _ = ready.send(Ok(()));
        }
        // A caller in a tight loop keeps this task ready for ever, and the connections need a turn.
        if has_outputs {
            tokio::task::yield_now().await;
        } else {
            tokio::task::coop::consume_budget().await;
        }
        tokio::select! {
            incoming = backend.next() => {
                B::deliver(incoming, driver);
                for _ in 1..INPUTS_PER_POLL {
                    let Poll::Ready(incoming) = pin!(backend.next()).poll(&mut Context::from_waker(Waker::noop())) else { break };
                    B::deliver(incoming, driver);
                }
            }
            () = notify.notified() => {}
            _ = ticks.tick() => driver.tick(started.elapsed()),
            result = writer.results.recv(), if writer.writes.is_some() => writer.finish(result, driver),
        }
    };
    backend.stop().await;
    writer.stop().await;
    drop(parts);
    ready.into_iter().for_each(|ready| _ = ready.send(Err(error.clone())));
}
