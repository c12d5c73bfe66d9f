//! Segments in a store's directory, and temporary files.

use std::fs;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use cods_core::driver::{File, Files, Garbage};

const PREFIX: &str = "objects-";
/// A segment is synced after so many bytes, so that no sync of the store's has to wait for a great many.
const SYNC_BYTES: usize = 4 << 20;

/// That of the store, if it has one.
#[derive(Debug)]
pub struct Directory(pub Option<PathBuf>);

struct Open {
    file: Mutex<fs::File>,
    /// For a segment: its directory, and the bytes since the last sync.
    lasting: Option<(PathBuf, usize)>,
}

fn name(segment: u64) -> String {
    format!("{PREFIX}{segment}")
}

fn about(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |cause| io::Error::new(cause.kind(), format!("{}: {cause}", path.display()))
}

/// Not every system lets a directory be opened.
pub(crate) fn sync_directory(directory: &Path) -> io::Result<()> {
    fs::File::open(directory).map_or(Ok(()), |directory| directory.sync_all())
}

/// Options for a file that only its owner can read.
pub(crate) fn private() -> fs::OpenOptions {
    let mut options = fs::File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.read(true).write(true).create(true);
    options
}

impl Directory {
    fn path(&self, segment: u64) -> io::Result<PathBuf> {
        Ok(self.0.as_ref().ok_or(io::ErrorKind::Unsupported)?.join(name(segment)))
    }

    /// A segment that stays is removed after a later checkpoint.
    pub fn remove(&self, garbage: &Garbage) {
        self.segments()
            .filter(|(segment, _)| garbage.has(*segment))
            .for_each(|(_, path)| _ = fs::remove_file(path));
    }

    /// The number and the path of each.
    pub fn segments(&self) -> impl Iterator<Item = (u64, PathBuf)> {
        let entries = self.0.iter().flat_map(fs::read_dir).flatten().flatten();
        entries.filter_map(|entry| {
            Some((entry.file_name().to_str()?.strip_prefix(PREFIX)?.parse().ok()?, entry.path()))
        })
    }
}

impl Files for Directory {
    fn keeps_segments(&self) -> bool {
        self.0.is_some()
    }

    fn create(&self, segment: Option<u64>) -> io::Result<Box<dyn File>> {
        let (file, lasting) = match segment.map(|segment| self.path(segment)).transpose()? {
            Some(path) => (private().truncate(true).open(&path).map_err(about(&path))?, self.0.clone()),
            None => (self.0.as_ref().map_or_else(tempfile::tempfile, tempfile::tempfile_in)?, None),
        };
        Ok(Box::new(Open { file: Mutex::new(file), lasting: lasting.map(|directory| (directory, 0)) }))
    }

    fn discard(&self, segments: std::ops::Range<u64>) {
        self.segments()
            .filter(|(segment, _)| segments.contains(segment))
            .for_each(|(_, path)| _ = fs::remove_file(path));
    }

    fn read(&self, segment: u64) -> io::Result<Vec<u8>> {
        self.path(segment).and_then(|path| fs::read(&path).map_err(about(&path)))
    }
}

impl File for Open {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = self.file.get_mut().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start(offset)).and_then(|_| file.write_all(bytes))?;
        if let Some((_, unsynced)) = &mut self.lasting {
            *unsynced += bytes.len();
            if *unsynced >= SYNC_BYTES {
                *unsynced = 0;
                file.sync_data()?;
            }
        }
        Ok(())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(buffer))
    }

    fn finish(&mut self, length: u64) -> io::Result<()> {
        let file = self.file.get_mut().unwrap_or_else(PoisonError::into_inner);
        file.set_len(length)?;
        let Some((directory, _)) = &self.lasting else { return Ok(()) };
        file.sync_all()?;
        sync_directory(directory)
    }
}
