//! The tokio task that drives a node.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use cods_core::driver::{Config, Driver, Output, TICK};
use cods_core::{Error, Node, Result};
use tokio::sync::{Notify, oneshot};
use tokio::task::spawn_blocking;
use tokio::time::MissedTickBehavior;

use crate::backend::Backend;
use crate::pace::Pace;
use crate::storage::{Stored, Writer};
use crate::system::start;
use crate::worker::Worker;

/// Inputs that are taken before the node is polled. Under load, this is what makes batches.
const INPUTS_PER_POLL: usize = 128;

/// How long the network gets to tell the group that a join has failed.
const WITHDRAWAL: Duration = Duration::from_millis(100);

/// What the task owns. A runtime that ends, as when `main` returns, drops it in mid-run.
struct Running {
    driver: Driver,
    writer: Writer,
    worker: Worker,
}

impl Drop for Running {
    /// Puts the last updates on disk. Peers get them at the next start.
    fn drop(&mut self) {
        self.writer.drain(&self.driver, &mut self.worker);
    }
}

pub(crate) async fn launch(config: Config, stored: Stored, backend: impl Backend) -> Result<Node> {
    let notify = Arc::new(Notify::new());
    let wake = {
        let notify = notify.clone();
        move || notify.notify_one()
    };
    let started = spawn_blocking(|| start(config, wake, stored))
        .await
        .map_err(|cause| Error::invalid(cause.to_string()));
    let started = started
        .and_then(|started| started)
        .and_then(|(node, driver, store)| Ok((node, driver, Writer::spawn(store)?, Worker::spawn()?)));
    let (node, driver, writer, worker) = match started {
        Ok(started) => started,
        Err(error) => {
            backend.stop().await;
            return Err(error);
        }
    };
    let (ready, readiness) = oneshot::channel();
    tokio::spawn(run(Running { driver, writer, worker }, backend, notify, ready));
    readiness.await.unwrap_or(Err(Error::Stopped)).map(|()| node)
}

async fn run<B: Backend>(
    mut parts: Running,
    mut backend: B,
    notify: Arc<Notify>,
    ready: oneshot::Sender<Result<()>>,
) {
    let Running { driver, writer, worker } = &mut parts;
    let (started, mut ready, mut outputs) = (Instant::now(), Some(ready), Vec::new());
    let mut pace = Pace::default();
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let error = loop {
        let running = driver.poll(&mut outputs);
        let has_outputs = !outputs.is_empty();
        for output in outputs.drain(..) {
            match output {
                Output::Write(write) => writer.begin(write),
                Output::Backup(backup) => writer.back_up(backup),
                Output::Work(job) => worker.begin(job),
                output => backend.perform(output),
            }
        }
        let pause = match running {
            Ok(updates) => pace.after(updates, started.elapsed()),
            Err(error) => break error,
        };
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
            () = notify.notified(), if pause.is_none() => {}
            () = async { tokio::time::sleep(pause.unwrap_or_default()).await }, if pause.is_some() => {}
            _ = ticks.tick() => driver.tick(started.elapsed()),
            result = writer.result() => writer.finish(result, driver),
            () = worker.ended() => driver.worked(),
        }
    };
    if ready.is_some() {
        tokio::time::sleep(WITHDRAWAL).await;
    }
    backend.stop().await;
    worker.stop().await;
    writer.stop().await;
    drop(parts);
    ready.into_iter().for_each(|ready| _ = ready.send(Err(error.clone())));
}
