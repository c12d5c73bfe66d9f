//! The files of a simulated computer.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cods_core::driver::{File, Files};

pub(super) type Segments = BTreeMap<u64, Arc<Vec<u8>>>;

/// Clones are the same files.
#[derive(Clone, Default)]
pub(super) struct SimFiles(Arc<Mutex<Segments>>);

/// A segment appears only when it is finished.
struct SimFile(Vec<u8>, Option<(SimFiles, u64)>);

impl SimFiles {
    pub fn segments(&self) -> MutexGuard<'_, Segments> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Files for SimFiles {
    fn keeps_segments(&self) -> bool {
        true
    }

    fn create(&self, segment: Option<u64>) -> io::Result<Box<dyn File>> {
        segment.inspect(|segment| _ = self.segments().insert(*segment, Arc::default()));
        Ok(Box::new(SimFile(Vec::new(), segment.map(|segment| (self.clone(), segment)))))
    }

    fn discard(&self, segments: std::ops::Range<u64>) {
        self.segments().retain(|segment, _| !segments.contains(segment));
    }

    fn read(&self, segment: u64) -> io::Result<Vec<u8>> {
        Ok(self.segments().get(&segment).ok_or(io::ErrorKind::NotFound)?.to_vec())
    }
}

impl File for SimFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.truncate(offset as usize);
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn read_at(&self, offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        let end = offset as usize + buffer.len();
        io::Write::write_all(
            &mut buffer,
            self.0.get(offset as usize..end).ok_or(io::ErrorKind::UnexpectedEof)?,
        )
    }

    fn finish(&mut self, length: u64) -> io::Result<()> {
        self.0.truncate(length as usize);
        self.1
            .take()
            .map(|(files, segment)| files.segments().insert(segment, std::mem::take(&mut self.0).into()));
        Ok(())
    }
}
