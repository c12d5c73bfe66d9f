//! Coming back from a store's records.

use crate::error::{Error, Result};
use crate::format::checksum::checked;
use crate::format::consensus::VoterRecord;
use crate::format::group::Identity;
use crate::format::record::{Segment, StoredRecord};
use crate::format::{FORMAT, Malformed};
use crate::host::files::Files;
use crate::ledger::Ledger;

/// What a store holds.
#[derive(Default)]
pub(super) struct Recovered {
    pub identity: Identity,
    pub voter: Option<VoterRecord>,
    pub ledger: Ledger,
    pub segments: Vec<Segment>,
    /// The last record was written by the first release.
    pub is_format_1: bool,
}

/// `None` if there are no records.
pub(super) fn recover(records: Vec<Vec<u8>>, files: Option<&dyn Files>) -> Result<Option<Recovered>> {
    let mut stored = None;
    for (index, record) in records.into_iter().enumerate() {
        let damaged =
            |cause: Malformed| Error::store(format!("it is damaged: record {}: {cause}", index + 1));
        let record = checked(&record).map_err(damaged)?;
        if let [format, ..] = record
            && *format > FORMAT
        {
            return Err(Error::store(format!(
                "it has the newer format {format}, and this program reads up to {FORMAT}: upgrade it"
            )));
        }
        redo(record, &mut stored, files).map_err(damaged)?;
        stored.iter_mut().for_each(|stored| stored.is_format_1 = matches!(record, [1, ..]));
    }
    Ok(stored)
}

/// The record comes without its checksum.
fn redo(record: &[u8], stored: &mut Option<Recovered>, files: Option<&dyn Files>) -> Result<(), Malformed> {
    match (StoredRecord::read(record)?, &stored) {
        (StoredRecord::Checkpoint(mut checkpoint), None) => {
            for segment in &checkpoint.segments {
                let files = files.ok_or("its objects are in files, and the store names no directory")?;
                let bytes = files.read(segment.first.0).map_err(|cause| Malformed(cause.to_string()))?;
                segment.read(&bytes, &mut checkpoint.ledger)?;
            }
            let (identity, voter, segments) = (checkpoint.identity, checkpoint.voter, checkpoint.segments);
            let ledger = Ledger::restore(checkpoint.ledger)?;
            *stored = Some(Recovered { identity, voter, ledger, segments, is_format_1: false });
            checkpoint.deltas.into_iter().try_for_each(|delta| redo(checked(delta)?, stored, None))?;
        }
        (StoredRecord::Checkpoint(..), Some(_)) => return Err("it is of the wrong kind".into()),
        (StoredRecord::Delta(delta), None) if !delta.is_first => {
            return Err("the checkpoint is missing".into());
        }
        (StoredRecord::Delta(mut delta), _) => {
            let Recovered { identity, voter, ledger, .. } = stored.get_or_insert_default();
            *voter = delta.voter.take().or(voter.take());
            ledger.redo(*delta)?.into_iter().for_each(|new| *identity = new);
        }
    }
    stored.iter().flat_map(|stored| &stored.voter).try_for_each(VoterRecord::check)
}
