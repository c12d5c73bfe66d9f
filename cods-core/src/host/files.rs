//! The files that a driver gives a node for what is too large to hold in memory.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use crate::limits::Scale;

/// How much of a file is read at a time to make its checksum.
const BLOCK_BYTES: usize = 256 << 10;
/// A temporary spool of this size moves to a file.
const BUFFER_BYTES: usize = 2 << 20;

/// *Segments*, which hold objects for a store's checkpoint, and temporary files. The node uses them only
/// at its start and in jobs.
pub trait Files: Send + Sync + 'static {
    /// Whether a segment lasts as the store's records do.
    fn keeps_segments(&self) -> bool;

    /// Makes the segment with this number, or else a file that goes when it is dropped.
    fn create(&self, segment: Option<u64>) -> io::Result<Box<dyn File>>;

    /// Reads a whole segment.
    fn read(&self, segment: u64) -> io::Result<Vec<u8>>;

    /// Removes the segments with these numbers, which no checkpoint has named.
    fn discard(&self, segments: Range<u64>);
}

/// One of [`Files`].
pub trait File: Send + Sync {
    /// Writes all the bytes.
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Fills the whole buffer.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Cuts it to this length. A segment then has to survive a crash.
    fn finish(&mut self, length: u64) -> io::Result<()>;
}

/// Bytes that are kept in memory while they are few, and otherwise in a file.
pub struct Spool {
    /// The files, and the segment that this is to be. Without them all stays in memory.
    home: Option<(Arc<dyn Files>, Option<u64>)>,
    file: Option<Box<dyn File>>,
    /// The bytes in the file, and those after them.
    written: u64,
    buffer: Vec<u8>,
    buffer_limit: usize,
}

impl Spool {
    fn new(home: Option<(Arc<dyn Files>, Option<u64>)>, buffer_limit: usize) -> Self {
        Self { home, file: None, written: 0, buffer: Vec::new(), buffer_limit }
    }

    pub(crate) fn temporary(files: Option<Arc<dyn Files>>, scale: Scale) -> Self {
        Self::new(files.map(|files| (files, None)), scale.threshold(BUFFER_BYTES))
    }

    /// One that starts with these bytes, and becomes a segment once it has `least`.
    pub(crate) fn segment(files: Option<Arc<dyn Files>>, number: u64, start: Vec<u8>, least: usize) -> Self {
        Self { buffer: start, ..Self::new(files.map(|files| (files, Some(number))), least) }
    }

    /// How many bytes it has.
    pub fn size(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    /// Appends what `fill` does.
    pub(crate) fn append(&mut self, fill: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        fill(&mut self.buffer);
        if self.buffer.len() >= self.buffer_limit { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self.home.take() {
            Some((files, segment @ Some(_))) => self.file = Some(files.create(segment)?),
            // Memory will do for a program that has no temporary directory.
            Some((files, None)) => self.file = files.create(None).ok(),
            None => {}
        }
        if let Some(file) = &mut self.file {
            file.write_at(self.written, &self.buffer)?;
            self.written += self.buffer.len() as u64;
            self.buffer.clear();
        }
        Ok(())
    }

    pub(crate) fn truncate(&mut self, size: u64) {
        self.buffer.truncate(size.saturating_sub(self.written) as usize);
        self.written = self.written.min(size);
    }

    /// So many bytes from `offset` on, or as many as there are.
    pub fn read(&self, offset: u64, count: usize) -> io::Result<Vec<u8>> {
        let end = self.size().min(offset.saturating_add(count as u64));
        let mut bytes = vec![0; end.min(self.written).saturating_sub(offset) as usize];
        if let Some(file) = self.file.as_ref().filter(|_| !bytes.is_empty()) {
            file.read_at(offset, &mut bytes)?;
        }
        let [from, to] = [offset.min(end), end].map(|at| at.saturating_sub(self.written) as usize);
        bytes.extend_from_slice(&self.buffer[from..to]);
        Ok(bytes)
    }

    /// Appends the checksum, and gives it.
    pub(crate) fn seal(&mut self) -> io::Result<u64> {
        let mut hasher = Xxh3::new();
        for offset in (0..self.written).step_by(BLOCK_BYTES) {
            hasher.update(&self.read(offset, BLOCK_BYTES.min((self.written - offset) as usize))?);
        }
        hasher.update(&self.buffer);
        self.buffer.extend_from_slice(&hasher.digest().to_be_bytes());
        Ok(hasher.digest())
    }

    /// Puts all of a segment on disk.
    pub(crate) fn finish(mut self) -> io::Result<()> {
        self.flush()?;
        self.file.map_or(Ok(()), |mut file| file.finish(self.written))
    }

    /// Its bytes, if they are all in memory.
    pub(crate) fn into_bytes(self) -> Result<Vec<u8>, Self> {
        if self.file.is_none() { Ok(self.buffer) } else { Err(self) }
    }
}

impl std::fmt::Debug for Spool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes", self.size())
    }
}
