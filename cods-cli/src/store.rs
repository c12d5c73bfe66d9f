//! Reading a data directory, and showing how far that is.

use std::fs;
use std::io;
use std::path::Path;
use std::time::Duration;

use cods_core::Error;
use cods_core::driver::{File, Files};
use cods_core::inspect::Contents;
use cods_net::Directory;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A running node can replace the files in the middle of a reading.
const ATTEMPTS: usize = 8;

/// It shows only if the standard error is a terminal.
pub fn progress(activity: &'static str, length: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{spinner} {msg} {wide_bar} {percent}%").expect("the template is valid");
    let bar = ProgressBar::new(length)
        .with_style(style)
        .with_message(activity)
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(100));
    bar
}

/// The store's segments, whose bytes count as they are read.
struct Segments(Directory, ProgressBar);

impl Files for Segments {
    fn keeps_segments(&self) -> bool {
        true
    }

    fn create(&self, _: Option<u64>) -> io::Result<Box<dyn File>> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn discard(&self, _: std::ops::Range<u64>) {}

    fn read(&self, segment: u64) -> io::Result<Vec<u8>> {
        self.0.read(segment).inspect(|bytes| self.1.inc(bytes.len() as u64))
    }
}

/// That of all its files.
pub fn size(directory: &Path) -> io::Result<u64> {
    Ok(fs::read_dir(directory)?.filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len())).sum())
}

fn is_in_use(directory: &Path) -> bool {
    fs::File::open(directory.join("lock"))
        .is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(fs::TryLockError::WouldBlock)))
}

fn read_once(directory: &Path, bar: &ProgressBar) -> io::Result<Contents> {
    let records = cods_store::records_in(directory)?;
    bar.set_position(records.iter().map(|record| record.len() as u64).sum());
    match Contents::read(records, &Segments(Directory(Some(directory.into())), bar.clone())) {
        Ok(Some(contents)) => Ok(contents),
        Ok(None) => {
            Err(io::Error::new(io::ErrorKind::NotFound, "it holds no store: there is no `cods.redb` in it"))
        }
        Err(Error::Store { reason, .. }) => Err(io::Error::other(reason)),
        Err(other) => Err(io::Error::other(other)),
    }
}

pub fn read(directory: &Path) -> io::Result<Contents> {
    if fs::metadata(directory)?.is_file() {
        return Err(io::Error::other("it is a file: give the node's data directory"));
    }
    let bar = progress("reading", size(directory)?);
    for _ in 0..ATTEMPTS {
        match read_once(directory, &bar) {
            Err(cause) if cause.kind() == io::ErrorKind::Other && is_in_use(directory) => {}
            read => return read,
        }
    }
    Err(io::Error::other(
        "a running node keeps changing it: stop the node, or read a copy that `Node::backup` has made",
    ))
}
