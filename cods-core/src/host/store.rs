//! What a node needs from a disk.

use std::io;
use std::path::{Path, PathBuf};

/// Where a node's records are kept. `Disk` is one.
///
/// After an error the node stops, and reports it with the store's name.
///
/// ```
/// /// Forgets everything when it is dropped, which a real one must not.
/// struct Memory(Vec<Vec<u8>>);
///
/// impl cods::Store for Memory {
///     fn load(&mut self) -> std::io::Result<Vec<Vec<u8>>> { Ok(self.0.clone()) }
///     fn append(&mut self, record: &[u8]) -> std::io::Result<()> { Ok(self.0.push(record.into())) }
///     fn replace(&mut self, record: &[u8]) -> std::io::Result<()> { Ok(self.0 = vec![record.into()]) }
///     fn name(&self) -> String { "memory".into() }
/// }
/// ```
pub trait Store: Send + 'static {
    /// All records, oldest first. It must not change the store.
    fn load(&mut self) -> io::Result<Vec<Vec<u8>>>;

    /// Adds a record. When this returns, it must survive a crash; before, it may be there whole or
    /// not at all.
    fn append(&mut self, record: &[u8]) -> io::Result<()>;

    /// As [`append`](Self::append), and in the same step removes all earlier records.
    fn replace(&mut self, record: &[u8]) -> io::Result<()>;

    /// What to call the store in a message.
    fn name(&self) -> String;

    /// A directory that is kept, backed up and removed together with the records. The node then writes large
    /// states to files there, as a stream and only when they have changed. Without one, each checkpoint is one
    /// record with all objects.
    fn directory(&self) -> Option<PathBuf> {
        None
    }

    /// Copies the records into an empty directory, for [`Node::backup`](crate::Node::backup), so that they
    /// survive a crash. The node adds its own files from [`directory`](Self::directory).
    fn copy_to(&mut self, directory: &Path) -> io::Result<()> {
        _ = directory;
        Err(io::Error::new(io::ErrorKind::Unsupported, "it cannot be copied"))
    }
}
