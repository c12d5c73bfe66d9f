//! A view of a file that keeps all writes in memory.
//!
//! redb writes to a file when it opens it, and repairs it after a crash. Through this view it can
//! do both, and the file stays as it is.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::{BackendError, StorageBackend};

const BLOCK: u64 = 4096;

#[derive(Debug)]
struct View {
    file: File,
    /// How much of the file shows through.
    visible: u64,
    length: u64,
    written: BTreeMap<u64, Vec<u8>>,
}

impl View {
    fn block(&mut self, number: u64) -> io::Result<Vec<u8>> {
        if let Some(block) = self.written.get(&number) {
            return Ok(block.clone());
        }
        let mut block = vec![0; BLOCK as usize];
        let present = self.visible.saturating_sub(number * BLOCK).min(BLOCK) as usize;
        self.file.seek(SeekFrom::Start(number * BLOCK))?;
        self.file.read_exact(&mut block[..present])?;
        Ok(block)
    }

    /// For each block that a range touches: its number, and the range within it and within the
    /// caller's buffer.
    fn spans(
        &self,
        offset: u64,
        length: usize,
    ) -> io::Result<impl Iterator<Item = (u64, usize, usize, usize)> + use<>> {
        let end = offset
            .checked_add(length as u64)
            .filter(|end| *end <= self.length)
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok((offset / BLOCK..end.div_ceil(BLOCK)).map(move |number| {
            let (from, to) = (offset.max(number * BLOCK), end.min((number + 1) * BLOCK));
            (number, (from % BLOCK) as usize, (from - offset) as usize, (to - from) as usize)
        }))
    }
}

#[derive(Debug)]
pub struct Overlay(Mutex<View>);

impl Overlay {
    pub fn new(file: File) -> io::Result<Self> {
        let length = file.metadata()?.len();
        Ok(Self(Mutex::new(View { file, visible: length, length, written: BTreeMap::new() })))
    }

    fn view(&self) -> MutexGuard<'_, View> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.view().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut view = self.view();
        for (number, within, at, length) in view.spans(offset, out.len())? {
            out[at..][..length].copy_from_slice(&view.block(number)?[within..][..length]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut view = self.view();
        for (number, within, at, length) in view.spans(offset, data.len())? {
            let mut block = view.block(number)?;
            block[within..][..length].copy_from_slice(&data[at..][..length]);
            view.written.insert(number, block);
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut view = self.view();
        (view.visible, view.length) = (view.visible.min(length), length);
        view.written.split_off(&length.div_ceil(BLOCK));
        if let Some(last) = view.written.get_mut(&(length / BLOCK)) {
            last[(length % BLOCK) as usize..].fill(0);
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }
}
