//! The disk store of CODS, on redb. Programs use it through the `cods` crate, as [`Disk`].
//!
//! It keeps opaque records; `cods-core` decides what is in them. Until its first write it does not
//! change a byte, so a store that is refused stays as it was.

mod overlay;
mod records;
mod tail;

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use cods_core::{Error, Result, Store};
use redb::Database;

use self::overlay::Overlay;
use self::tail::{End, Generation, Tail};

const DATA: &str = "cods.redb";
/// A store is built under this name and then renamed, so that `DATA` is never half made.
const DRAFT: &str = "cods.redb.new";
const TAIL: &str = "cods.tail";
const LOCK: &str = "lock";
/// What the tail keeps of its file after a checkpoint.
const SPARE_TAIL_BYTES: u64 = 384 << 10;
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
    /// Each is opened when it is first written.
    database: Option<Database>,
    tail: Option<Tail>,
    /// Where the tail ends, once the store has been read. One that is new, or of format 1, has none.
    end: Option<Option<End>>,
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
        let opened = create_private(&directory).and_then(|()| open_private(&directory.join(LOCK)));
        let lock = opened.map_err(|cause| failed(&cause))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { directory, database: None, tail: None, end: None, lock }),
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

    /// `None` until the first commit of format 2.
    fn tail(&mut self) -> io::Result<Option<&mut Tail>> {
        if self.end.is_none() {
            self.load()?;
        }
        if let Some(end) = self.end.flatten().filter(|_| self.tail.is_none()) {
            self.tail = Some(Tail::open(open_private(&self.directory.join(TAIL))?, end)?);
        }
        Ok(self.tail.as_mut())
    }

    /// Writes to an open file go on succeeding after it has been removed, and no restart would find them.
    fn check_present(&self) -> io::Result<()> {
        if self.tail.as_ref().is_some_and(Tail::seems_removed) && !self.directory.join(TAIL).exists() {
            return Err(io::Error::other("it has been removed while the node was running"));
        }
        Ok(())
    }

    /// Writes a record to the database, after which the tail is empty.
    fn commit(&mut self, record: &[u8], replaces: bool) -> Result<(), redb::Error> {
        let number = match self.tail()? {
            Some(tail) => tail.generation().number + 1,
            None => {
                self.tail = Some(Tail::create(open_private(&self.directory.join(TAIL))?)?);
                sync_directory(&self.directory).map(|()| 1)?
            }
        };
        let generation = Generation { number, seed: xxhash_rust::xxh3::xxh3_64(record) };
        let data = self.directory.join(DATA);
        if self.database.is_none() && !fs::exists(&data)? {
            let draft = self.directory.join(DRAFT);
            open_private(&draft)?.set_len(0)?;
            records::write(&Self::builder().create(&draft)?, record, replaces, generation)?;
            fs::rename(draft, data)?;
            // The new name, and the directory's own, must outlive a power cut.
            fs::canonicalize(&self.directory)?.ancestors().take(2).try_for_each(sync_directory)?;
        } else {
            let database = match &mut self.database {
                Some(database) => database,
                unopened => unopened.insert(Self::builder().open(&data)?),
            };
            records::write(database, record, replaces, generation)?;
            if replaces {
                records::shrink(database, fs::metadata(data)?.len(), record.len())?;
            }
        }
        Ok(self.tail.iter_mut().try_for_each(|tail| tail.restart(generation, SPARE_TAIL_BYTES))?)
    }
}

/// What it makes is for its owner alone.
fn create_private(directory: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(directory)
}

fn open_private(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.create(true).read(true).write(true).truncate(false).open(path)
}

fn damaged(cause: impl fmt::Display) -> io::Error {
    io::Error::other(format!(
        "it is damaged ({cause}): restore a backup, or remove it and let the node join again"
    ))
}

/// redb takes a file format that it does not know for damage, and names it only in the message.
fn newer_redb(cause: &redb::Error) -> Option<u8> {
    /// A higher number is more likely a damaged byte.
    const PLAUSIBLE: u8 = 32;
    let redb::Error::Corrupted(message) = cause else { return None };
    let (known, found) = message.strip_prefix("Expected file format version <= ")?.split_once(", found ")?;
    found.parse().ok().filter(|found| known.parse().is_ok_and(|known| (known..=PLAUSIBLE).contains(found)))
}

/// The records in a directory, for the `cods` command. It changes nothing, and takes no lock.
#[doc(hidden)]
pub fn records_in(directory: &Path) -> io::Result<Vec<Vec<u8>>> {
    Ok(read(directory)?.0)
}

/// All records, and where the tail ends. It changes nothing.
fn read(directory: &Path) -> io::Result<(Vec<Vec<u8>>, Option<End>)> {
    let file = match File::open(directory.join(DATA)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            let is_lost = File::open(directory.join(TAIL)).is_ok_and(tail::follows_checkpoint);
            return if is_lost {
                Err(damaged(format!("`{DATA}` is missing")))
            } else {
                Ok((Vec::new(), None))
            };
        }
        opened => opened.and_then(Overlay::new)?,
    };
    // The integrity check should leave nothing to panic on, but the file is not ours to trust.
    let read = std::panic::catch_unwind(|| {
        records::read(&Disk::builder().set_check_integrity_on_open(true).create_with_backend(file)?)
    });
    let (mut records, generation) =
        match read.unwrap_or_else(|_| Err(redb::Error::Corrupted("reading it panicked".into()))) {
            Ok(Ok(contents)) => contents,
            Ok(Err(format)) => {
                return Err(io::Error::other(format!(
                    "it has the newer format {format}, and this program reads {}: upgrade it",
                    records::FORMAT
                )));
            }
            Err(redb::Error::Io(cause)) if cause.raw_os_error().is_some() => return Err(cause),
            Err(cause) if let Some(format) = newer_redb(&cause) => {
                return Err(io::Error::other(format!(
                    "a newer redb has written it, in its file format {format}: upgrade this program"
                )));
            }
            Err(cause) => return Err(damaged(cause)),
        };
    let Some(generation) = generation else { return Ok((records, None)) };
    let file = match File::open(directory.join(TAIL)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            return Err(damaged(format!("`{TAIL}` is missing")));
        }
        opened => opened?,
    };
    let end = tail::read(file, generation, &mut records)?.map_err(damaged)?;
    Ok((records, Some(end)))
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
        let (records, end) = read(&self.directory)?;
        (self.end, self.tail) = (Some(end), None);
        Ok(records)
    }

    fn append(&mut self, record: &[u8]) -> io::Result<()> {
        match self.tail()? {
            Some(tail) => tail.append(record)?,
            None => self.commit(record, false).map_err(io::Error::other)?,
        }
        self.check_present()
    }

    fn replace(&mut self, record: &[u8]) -> io::Result<()> {
        self.commit(record, true).map_err(io::Error::other).and_then(|()| self.check_present())
    }

    fn name(&self) -> String {
        self.directory.display().to_string()
    }

    fn directory(&self) -> Option<PathBuf> {
        Some(self.directory.clone())
    }

    fn copy_to(&mut self, directory: &Path) -> io::Result<()> {
        for name in [DATA, TAIL] {
            let mut copy = open_private(&directory.join(name))?;
            io::copy(&mut File::open(self.directory.join(name))?, &mut copy).and_then(|_| copy.sync_all())?;
        }
        Ok(())
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.database = None;
        _ = self.tail.take().map(|mut tail| tail.shrink(0));
        // Closing is not enough while a child process that is being started shares the file.
        _ = self.lock.unlock();
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Disk").field(&self.directory).finish()
    }
}
