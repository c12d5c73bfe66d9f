//! The disk store of CODS, on redb. Programs use it through the `cods` crate, as [`Disk`].
//!
//! It keeps opaque records; `cods-core` decides what is in them. Until its first write it does not
//! change a byte, so a store that is refused stays as it was.

mod overlay;
mod records;

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use cods_core::{Error, Result, Store};
use redb::Database;

use self::overlay::Overlay;

const DATA: &str = "cods.redb";
/// A store is built under this name and then renamed, so that `DATA` is never half made.
const DRAFT: &str = "cods.redb.new";
const LOCK: &str = "lock";
/// Records are read once, at the start, so a cache would only hold memory.
const CACHE_BYTES: usize = 256 << 10;

/// A node's data in a directory.
///
/// ```
/// use cods::{Disk, NodeBuilder, net::Tcp};
///
/// # #[tokio::main] async fn main() -> cods::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// let tcp = Tcp::listen("127.0.0.1:0").await?;
/// let node = NodeBuilder::new("north").store(Disk::open(&directory)?).found(tcp).await?;
/// # node.shutdown().await }
/// ```
pub struct Disk {
    directory: PathBuf,
    /// Opened at the first write.
    database: Option<Database>,
    lock: File,
}

impl Disk {
    /// Takes a directory for this process, and creates it if need be.
    ///
    /// # Errors
    ///
    /// If it cannot be created, or another node is using it.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        let directory = directory.as_ref().to_owned();
        let failed = |cause: &dyn fmt::Display| Error::store(format!("{}: {cause}", directory.display()));
        let opened = fs::create_dir_all(&directory).and_then(|()| {
            File::options().create(true).write(true).truncate(false).open(directory.join(LOCK))
        });
        let lock = opened.map_err(|cause| failed(&cause))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { directory, database: None, lock }),
            Err(TryLockError::WouldBlock) => {
                Err(failed(&"it is in use by another process or node: give each its own directory"))
            }
            Err(TryLockError::Error(cause)) => Err(failed(&cause)),
        }
    }

    fn builder() -> redb::Builder {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES);
        builder
    }

    fn write(&mut self, record: &[u8], replaces: bool) -> Result<(), redb::Error> {
        let data = self.directory.join(DATA);
        if self.database.is_none() && !fs::exists(&data)? {
            let draft = self.directory.join(DRAFT);
            File::create(&draft)?;
            records::write(&Self::builder().create(&draft)?, record, replaces)?;
            fs::rename(draft, data)?;
            // The new name, and the directory's own, must outlive a power cut.
            return Ok(fs::canonicalize(&self.directory)?
                .ancestors()
                .take(2)
                .try_for_each(sync_directory)?);
        }
        let database = match &mut self.database {
            Some(database) => database,
            unopened => unopened.insert(Self::builder().open(data)?),
        };
        records::write(database, record, replaces)?;
        if replaces {
            records::shrink(database, fs::metadata(self.directory.join(DATA))?.len(), record.len())?;
        }
        Ok(())
    }
}

fn sync_directory(directory: &Path) -> io::Result<()> {
    match File::open(directory) {
        Ok(directory) => directory.sync_all(),
        // Not every system lets a directory be opened, nor every user its parent.
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        Err(cause) => Err(cause),
    }
}

impl Store for Disk {
    fn load(&mut self) -> io::Result<Vec<Vec<u8>>> {
        let file = match File::open(self.directory.join(DATA)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            opened => opened.and_then(Overlay::new)?,
        };
        // The integrity check should leave nothing to panic on, but the file is not ours to trust.
        let read = std::panic::catch_unwind(|| {
            records::read(&Self::builder().set_check_integrity_on_open(true).create_with_backend(file)?)
        });
        match read.unwrap_or_else(|_| Err(redb::Error::Corrupted("reading it panicked".into()))) {
            Ok(Ok(records)) => Ok(records),
            Ok(Err(format)) => Err(io::Error::other(format!(
                "it has the newer format {format}, and this program reads {}: upgrade it",
                records::FORMAT
            ))),
            Err(redb::Error::Io(cause)) if cause.raw_os_error().is_some() => Err(cause),
            Err(cause) => Err(io::Error::other(format!(
                "it is damaged ({cause}): restore a backup, or remove it and let the node join again"
            ))),
        }
    }

    fn append(&mut self, record: &[u8]) -> io::Result<()> {
        self.write(record, false).map_err(io::Error::other)
    }

    fn replace(&mut self, record: &[u8]) -> io::Result<()> {
        self.write(record, true).map_err(io::Error::other)
    }

    fn name(&self) -> String {
        self.directory.display().to_string()
    }

    fn directory(&self) -> Option<PathBuf> {
        Some(self.directory.clone())
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.database = None;
        // Closing is not enough while a child process that is being started shares the file.
        _ = self.lock.unlock();
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Disk").field(&self.directory).finish()
    }
}
