//! Copying a running node's store.
//!
//! The records are copied between two writes. The segments that they name never change, so those are copied
//! while writes go on, and none is removed meanwhile.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cods_core::Store;
use cods_core::driver::Backup;

use crate::files::{Directory, sync_directory};
use crate::storage::store_error;

/// Counts the backups that are copying segments.
#[derive(Default)]
pub(crate) struct Backups(Arc<()>);

impl Backups {
    pub fn is_any_running(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// Copies the records, and gives the rest of the work.
    pub fn begin(&self, store: &mut dyn Store, backup: Backup) -> impl FnOnce() + Send + use<> {
        let draft = draft_for(backup.path()).map_err(|cause| cause.to_string()).and_then(|draft| {
            let own = store.directory().and_then(|own| fs::canonicalize(own).ok());
            if own.is_some_and(|own| fs::canonicalize(draft.path()).is_ok_and(|draft| draft.starts_with(own)))
            {
                return Err(
                    "it is inside the store, and a wipe would take it too: give a path outside".into()
                );
            }
            store.copy_to(draft.path()).map_err(|cause| store_error(store, &cause))?;
            let source = Directory(store.directory());
            Ok((draft, source.segments().map(|(_, path)| path).collect::<Vec<_>>()))
        });
        let running = self.0.clone();
        move || {
            let made = draft.and_then(|(draft, segments)| {
                finish(draft, &segments, backup.path()).map_err(|cause| cause.to_string())
            });
            drop(running);
            backup.finish(made);
        }
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A directory beside the backup's, which goes unless it becomes that.
fn draft_for(path: &Path) -> io::Result<tempfile::TempDir> {
    if fs::exists(path)? && fs::read_dir(path)?.next().is_some() {
        return Err(io::Error::other("it is not empty"));
    }
    fs::create_dir_all(parent(path))?;
    let mut builder = tempfile::Builder::new();
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    builder.prefix(".cods-backup-").tempdir_in(parent(path))
}

fn finish(draft: tempfile::TempDir, segments: &[PathBuf], path: &Path) -> io::Result<()> {
    for segment in segments {
        let copy = draft.path().join(segment.file_name().unwrap_or_default());
        fs::copy(segment, &copy).and_then(|_| fs::File::options().write(true).open(copy)?.sync_all())?;
    }
    sync_directory(draft.path())?;
    _ = fs::remove_dir(path);
    fs::rename(draft.path(), path)?;
    _ = draft.keep();
    sync_directory(parent(path))
}
