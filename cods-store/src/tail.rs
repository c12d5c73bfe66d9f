//! The records since the last checkpoint, in a file of their own.
//!
//! A commit of redb takes two syncs, each of several scattered pages, and every strong call waits for two
//! commits in a row. Here a record takes one sync, of space that the file already has.
//!
//! The file starts with a mark, which counts the records that have been synced. It is written after the sync,
//! and tells a record that has been damaged from one that a crash has cut short.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Records start here, so that no sector holds both the mark and a record.
const START: u64 = 512;
/// The file grows by a quarter, within these bounds.
const MIN_GROWTH: u64 = 32 << 10;
const MAX_GROWTH: u64 = 1 << 20;

/// Tells the records that follow one checkpoint from what earlier ones have left in the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Generation {
    pub number: u64,
    /// A hash of the checkpoint, so that no user's bytes can pass for a record.
    pub seed: u64,
}

impl Generation {
    fn checksum(self, index: u64, bytes: &[u8]) -> [u8; 8] {
        xxh3_64_with_seed(bytes, self.seed ^ self.number.rotate_left(32) ^ index).to_be_bytes()
    }
}

/// Where the next record goes.
#[derive(Clone, Copy, Debug)]
pub struct End {
    generation: Generation,
    count: u64,
    offset: u64,
}

impl End {
    pub fn empty(generation: Generation) -> Self {
        Self { generation, count: 0, offset: START }
    }

    pub fn generation(self) -> Generation {
        self.generation
    }

    fn mark(self) -> Vec<u8> {
        let counts = [self.generation.number, self.count].map(u64::to_be_bytes);
        [counts.as_flattened(), &Generation::default().checksum(0, counts.as_flattened())].concat()
    }
}

fn number(file: &mut impl Read) -> io::Result<u64> {
    let mut bytes = [0; 8];
    file.read_exact(&mut bytes).map(|()| u64::from_be_bytes(bytes))
}

/// Whether a checkpoint has been on disk before this file. It is made before the first one is.
pub fn follows_checkpoint(mut file: File) -> bool {
    number(&mut file).is_ok_and(|generation| generation > 0)
}

/// Adds the records of this generation. The inner error says how the file is damaged.
pub fn read(
    file: File,
    generation: Generation,
    records: &mut Vec<Vec<u8>>,
) -> io::Result<Result<End, &'static str>> {
    let (length, mut file, mut end) =
        (file.metadata()?.len(), io::BufReader::new(file), End::empty(generation));
    if length < START {
        return Ok(Err("its tail is cut short"));
    }
    let (marked, count, checksum) = (number(&mut file)?, number(&mut file)?, number(&mut file)?);
    let mark = End { generation: Generation { number: marked, seed: 0 }, count, offset: 0 }.mark();
    if !mark.ends_with(&checksum.to_be_bytes()) {
        return Ok(Err("the start of its tail is not as it was written"));
    }
    file.seek(SeekFrom::Start(START))?;
    while let Some(room) = length.checked_sub(end.offset + 16)
        && let (size, checksum) = (number(&mut file)?, number(&mut file)?)
        && (1..=room).contains(&size)
    {
        let mut record = Vec::new();
        (&mut file).take(size).read_to_end(&mut record)?;
        if generation.checksum(end.count, &record) != checksum.to_be_bytes() {
            break;
        }
        records.push(record);
        (end.count, end.offset) = (end.count + 1, end.offset + 16 + size);
    }
    Ok(match marked.cmp(&generation.number) {
        std::cmp::Ordering::Greater => Err("its checkpoint is older than its tail"),
        std::cmp::Ordering::Equal if end.count < count => {
            Err("a record of its tail is not as it was written")
        }
        _ => Ok(end),
    })
}

/// The file, open for writing.
pub struct Tail {
    file: File,
    length: u64,
    end: End,
}

impl Tail {
    pub fn open(file: File, end: End) -> io::Result<Self> {
        Ok(Self { length: file.metadata()?.len(), file, end })
    }

    /// Makes a file that follows no checkpoint.
    pub fn create(file: File) -> io::Result<Self> {
        let mut tail = Self { file, length: START, end: End::empty(Generation::default()) };
        tail.file.set_len(0).and_then(|()| tail.file.set_len(START))?;
        tail.write_at(0, &tail.end.mark()).and_then(|()| tail.file.sync_all()).map(|()| tail)
    }

    pub fn generation(&self) -> Generation {
        self.end.generation()
    }

    /// Whether the open file has lost its name. Some file systems say that of every file.
    pub fn seems_removed(&self) -> bool {
        #[cfg(unix)]
        return self.file.metadata().is_ok_and(|file| std::os::unix::fs::MetadataExt::nlink(&file) == 0);
        #[cfg(not(unix))]
        false
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.seek(SeekFrom::Start(offset)).and_then(|_| self.file.write_all(bytes))
    }

    pub fn append(&mut self, record: &[u8]) -> io::Result<()> {
        let End { generation, count, offset } = self.end;
        let mut bytes =
            [&(record.len() as u64).to_be_bytes(), &generation.checksum(count, record), record].concat();
        let end = End { count: count + 1, offset: offset + bytes.len() as u64, generation };
        if end.offset > self.length {
            // Real zeroes, so that the next syncs change nothing about the file but its bytes.
            self.length = end.offset + (end.offset / 4).clamp(MIN_GROWTH, MAX_GROWTH);
            bytes.resize((self.length - offset) as usize, 0);
        }
        self.write_at(offset, &bytes).and_then(|()| self.file.sync_data())?;
        self.end = end;
        self.write_at(0, &end.mark())
    }

    /// A new checkpoint is on disk. The file keeps up to so many bytes for the next records.
    pub fn restart(&mut self, generation: Generation, spare: u64) -> io::Result<()> {
        self.end = End::empty(generation);
        self.write_at(0, &self.end.mark())?;
        self.shrink(spare)
    }

    pub fn shrink(&mut self, spare: u64) -> io::Result<()> {
        let length = self.end.offset + spare;
        if length < self.length { self.file.set_len(length).map(|()| self.length = length) } else { Ok(()) }
    }
}
