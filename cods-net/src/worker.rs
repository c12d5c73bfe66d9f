//! The thread that runs a node's jobs.

use cods_core::driver::Job;
use cods_core::{Error, Result};
use tokio::sync::mpsc;

/// Serialization recurses, and users' types may be deep.
const STACK_BYTES: usize = 8 << 20;

/// A node has few jobs at a time: one for each space, and its snapshots.
pub(crate) struct Worker {
    jobs: Option<std::sync::mpsc::Sender<Job>>,
    ended: mpsc::UnboundedReceiver<()>,
    running: usize,
}

impl Worker {
    pub fn spawn() -> Result<Self> {
        let ((jobs, queue), (report, ended)) = (std::sync::mpsc::channel::<Job>(), mpsc::unbounded_channel());
        let work = move || queue.iter().map(Job::run).for_each(|()| _ = report.send(()));
        let thread = std::thread::Builder::new().name("cods-jobs".into()).stack_size(STACK_BYTES).spawn(work);
        thread.map_err(|cause| Error::invalid(format!("cannot start a thread: {cause}")))?;
        Ok(Self { jobs: Some(jobs), ended, running: 0 })
    }

    pub fn begin(&mut self, job: Job) {
        self.running += usize::from(self.jobs.as_ref().is_some_and(|jobs| jobs.send(job).is_ok()));
    }

    /// Waits until a job ends.
    pub async fn ended(&mut self) {
        match self.ended.recv().await {
            Some(()) => self.running -= 1,
            None => std::future::pending().await,
        }
    }

    /// Blocks until none runs, without the runtime. Returns whether any did.
    pub fn block(&mut self) -> bool {
        let running = std::mem::take(&mut self.running);
        (0..running).for_each(|_| _ = crate::storage::block_for(&mut self.ended));
        running > 0
    }

    /// A job may be writing to the store's directory, which the next node must have to itself.
    pub async fn stop(&mut self) {
        self.jobs = None;
        while self.ended.recv().await.is_some() {}
        self.running = 0;
    }
}
