//! The file in which a node names the operation that is running, in case that kills the process.
//!
//! It is mapped and never synced. The system keeps its page whatever becomes of the process, and a
//! power cut is no fault of an operation's.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use cods_core::Store;
use cods_core::driver::{Config, CrashMemory, Start};
use memmap2::{MmapOptions, MmapRaw};
use xxhash_rust::xxh3::xxh3_64;

const BYTES: usize = size_of::<CrashMemory>();

pub(crate) struct CrashFile {
    map: MmapRaw,
    /// It is locked while the node runs.
    file: File,
    /// Its path, if it is in the temporary directory.
    temporary: Option<PathBuf>,
}

impl CrashFile {
    /// `None` if no operation can outlive this process, or the file cannot be had.
    pub fn open(config: &Config, store: Option<&dyn Store>) -> Option<Self> {
        if store.is_none() && matches!(config.start, Start::Found(_)) {
            return None;
        }
        let opened = match store.and_then(Store::directory) {
            Some(directory) => Self::open_at(&directory.join("running")),
            None => private_directory().and_then(|directory| {
                let node = format!("{:?}", (&config.group, &config.name, store.map(Store::name)));
                let path = directory.join(format!("{:016x}", xxh3_64(node.as_bytes())));
                Self::open_at(&path).map(|mut file| {
                    file.temporary = Some(path);
                    file
                })
            }),
        };
        let warn = |cause: &io::Error| {
            const LOSS: &str = "an operation that kills the process will not be named";
            match cause.kind() {
                // Another node of this name has the file, and the group will refuse one of the two.
                io::ErrorKind::WouldBlock => tracing::debug!(node = config.name, "{LOSS}: {cause}"),
                _ => tracing::warn!(node = config.name, "{LOSS}: {cause}"),
            }
        };
        opened.inspect_err(warn).ok()
    }

    fn open_at(path: &Path) -> io::Result<Self> {
        let mut file = crate::files::private().truncate(false).open(path)?;
        file.try_lock()?;
        if file.metadata()?.len() != BYTES as u64 {
            // Real zeroes, since a hole would need room on the disk when it is first written.
            file.set_len(0)?;
            file.write_all(&[0; BYTES])?;
        }
        Ok(Self { map: MmapOptions::new().len(BYTES).map_raw(&file)?, file, temporary: None })
    }

    /// A system call for each run of an operation would cost ten times as much as a small update.
    #[allow(unsafe_code)]
    pub fn memory(&self) -> &CrashMemory {
        // SAFETY: the mapping is writable, starts on a page, has the size of a `CrashMemory`, and lives as
        // long as `self`. That consists of atomics, for which all bits are valid. The file is in a
        // directory of this node's or this user's, and is locked, so no other node shortens it.
        unsafe { &*self.map.as_ptr().cast() }
    }

    /// Lets the node's next start have it, though handles may keep this one's memory for longer.
    pub fn release(&self) {
        let has_suspects = self.memory()[1][0].load(Relaxed) != 0;
        if let Some(path) = self.temporary.as_ref().filter(|_| !has_suspects) {
            _ = fs::remove_file(path);
        }
        _ = self.file.unlock();
    }
}

/// A directory in the temporary one that only this user can write.
#[cfg(unix)]
fn private_directory() -> io::Result<PathBuf> {
    use std::os::unix::fs::{DirBuilderExt, MetadataExt};

    let user = rustix::process::geteuid().as_raw();
    let directory = std::env::temp_dir().join(format!("cods-{user}"));
    _ = fs::DirBuilder::new().mode(0o700).create(&directory);
    match fs::symlink_metadata(&directory)? {
        found if found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0 => Ok(directory),
        _ => Err(io::Error::other(format!("{} is not this user's alone", directory.display()))),
    }
}

/// The temporary directory is the user's own.
#[cfg(not(unix))]
fn private_directory() -> io::Result<PathBuf> {
    let directory = std::env::temp_dir().join("cods");
    fs::create_dir_all(&directory).map(|()| directory)
}

/// Changes when the executable is replaced.
pub(crate) fn program_id() -> u64 {
    let executable = std::env::current_exe().and_then(fs::metadata);
    executable.map_or(0, |file| xxh3_64(format!("{:?}", (file.len(), file.modified().ok())).as_bytes()))
}
