//! Records in redb's tables.

use redb::{CompactionMode, Database, Error, ReadableDatabase, ReadableTable, TableDefinition};

use crate::tail::Generation;

/// The layout of the tables. `docs/formats.md` describes it.
pub const FORMAT: u64 = 2;

const META: TableDefinition<'_, &str, u64> = TableDefinition::new("meta");
/// By the record's number and the piece's.
const RECORDS: TableDefinition<'_, (u64, u32), &[u8]> = TableDefinition::new("records");
/// redb rounds a value's pages up to a power of two, so pieces stay just below one.
const PIECE_BYTES: usize = (64 << 10) - 64;
/// A file is compacted when it is this much larger than twice what it must hold.
const SLACK_BYTES: u64 = 1 << 20;

/// The records, and the generation of the tail that follows them. Format 1 has no tail.
pub type Contents = (Vec<Vec<u8>>, Option<Generation>);

/// The inner error is a newer format.
pub fn read(database: &Database) -> Result<Result<Contents, u64>, Error> {
    let damaged = |what: &str| Error::Corrupted(what.into());
    let transaction = database.begin_read()?;
    let meta = transaction.open_table(META)?;
    let number =
        |key| Ok::<_, Error>(meta.get(key)?.ok_or_else(|| damaged(&format!("it names no {key}")))?.value());
    let format = number("format")?;
    if format > FORMAT {
        return Ok(Err(format));
    }
    let (mut records, mut last) = (Vec::<Vec<u8>>::new(), None);
    for entry in transaction.open_table(RECORDS)?.iter()? {
        let (key, piece) = entry?;
        let (number, index) = key.value();
        let count = records.len() as u64;
        match (last.replace((number, index)), records.last_mut()) {
            (Some(last), Some(record)) if index > 0 && last == (number, index - 1) => {
                record.extend_from_slice(piece.value())
            }
            _ if index == 0 && number == count => records.push(piece.value().to_vec()),
            _ => return Err(damaged("a record is missing")),
        }
    }
    let generation = if format > 1 {
        Some(Generation { number: number("generation")?, seed: number("seed")? })
    } else {
        None
    };
    if records.is_empty() { Err(damaged("it has no records")) } else { Ok(Ok((records, generation))) }
}

/// The tail starts again, in this generation.
pub fn write(
    database: &Database,
    record: &[u8],
    replaces: bool,
    generation: Generation,
) -> Result<(), Error> {
    let mut transaction = database.begin_write()?;
    // With one phase, damage to the last commit would look like a crash before it, and redb would
    // quietly go back to the one before.
    transaction.set_two_phase_commit(true);
    for (key, value) in [("format", FORMAT), ("generation", generation.number), ("seed", generation.seed)] {
        transaction.open_table(META)?.insert(key, value)?;
    }
    if replaces {
        transaction.delete_table(RECORDS)?;
    }
    let mut table = transaction.open_table(RECORDS)?;
    let number = table.last()?.map_or(0, |(key, _)| key.value().0 + 1);
    for (index, piece) in (0..).zip(record.chunks(PIECE_BYTES)) {
        table.insert((number, index), piece)?;
    }
    drop(table);
    Ok(transaction.commit()?)
}

/// Gives back the space that a backlog has left behind. One checkpoint is needed while the next is written,
/// hence twice its size.
pub fn shrink(database: &mut Database, file_bytes: u64, checkpoint_bytes: usize) -> Result<(), Error> {
    if file_bytes > 2 * 2 * checkpoint_bytes as u64 + SLACK_BYTES {
        database.compact(CompactionMode::Balanced)?;
    }
    Ok(())
}
