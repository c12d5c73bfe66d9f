//! A request for a copy of the store, which the driver answers from any thread.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::ticket::Ticket;
use crate::error::Error;

/// Dropping it tells its caller that no copy can be made.
pub struct Backup {
    path: PathBuf,
    ticket: Arc<Ticket>,
    result: Result<(), String>,
}

impl Backup {
    pub(crate) fn new(path: PathBuf, ticket: Arc<Ticket>) -> Self {
        Self { path, ticket, result: Err("the node has no store in a directory, or has stopped".into()) }
    }

    /// Where the copy is to be.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Tells its caller how it has ended.
    pub fn finish(mut self, result: Result<(), String>) {
        self.result = result;
    }
}

impl Drop for Backup {
    fn drop(&mut self) {
        let failed =
            |cause: &String| Error::store(format!("no backup was made at {}: {cause}", self.path.display()));
        self.ticket.resolve(self.result.as_ref().map(|()| Box::new(()) as _).map_err(failed));
    }
}

impl fmt::Debug for Backup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Backup").field(&self.path).finish()
    }
}
