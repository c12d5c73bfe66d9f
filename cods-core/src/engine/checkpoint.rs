//! Making a checkpoint: choosing its objects under the lock, and writing them in a job.

use std::sync::Arc;

use super::segments::Census;
use crate::format::consensus::VoterRecord;
use crate::format::group::Identity;
use crate::format::objects::ObjectNumber;
use crate::format::record::{self, Segment};
use crate::host::files::{Files, Spool};
use crate::limits::Scale;
use crate::replay::{ObjectWriter, Obstacle};
use crate::replica::{Capture, Replica, Scope};
use crate::sync::job::Promise;

/// A segment ends with the object that takes it past this size.
const SEGMENT_BYTES: usize = 4 << 20;
/// Fewer bytes of objects than this go into the record itself. An object of this size is large.
const INLINE_BYTES: usize = 256 << 10;

/// A checkpoint that lacks only the deltas since.
pub(super) struct Checkpoint {
    pub record: Vec<u8>,
    pub segments: Vec<Segment>,
    /// The bytes of the large objects that had changed, which are likely to change again.
    pub large_bytes: usize,
}

/// Begins a checkpoint that builds on these segments. The objects that it writes are numbered from `next` on.
pub(super) fn begin(
    replica: &mut Replica,
    segments: &[Segment],
    next: &mut ObjectNumber,
) -> Result<Promise<Result<Checkpoint, Obstacle>>, String> {
    let (mut census, first) = (Census::new(segments), *next);
    if !segments.is_empty() {
        replica.census(&mut |number, size| census.count(number, size));
        census.prune();
    }
    let capture = replica.capture(Scope::Everything, &mut |number, _| {
        let is_new = !census.has(*number);
        if is_new {
            (*number, next.0) = (*next, next.0 + 1);
        }
        is_new
    })?;
    let node = (replica.membership().identity().clone(), replica.membership().voter().cloned());
    let files = replica.clock().host().files().filter(|files| files.keeps_segments());
    let scale = replica.limits().scale;
    let end = *next;
    Ok(replica.start_job(move || {
        let made = write(capture, node, (census.into_segments(), first), files.clone(), scale);
        files.filter(|_| made.is_err()).inspect(|files| files.discard(first.0..end.0));
        made
    }))
}

fn write(
    capture: Capture,
    (identity, voter): (Identity, Option<VoterRecord>),
    (mut segments, mut first): (Vec<Segment>, ObjectNumber),
    files: Option<Arc<dyn Files>>,
    scale: Scale,
) -> Result<Checkpoint, Obstacle> {
    let mut header = Vec::new();
    record::begin_checkpoint(&mut header, (&identity, voter.as_ref()), capture.ledger());
    // A segment is named by its first object, so a list of none must never become one.
    let inline_bytes = scale.threshold(INLINE_BYTES).max(Segment::PREFIX.len() + 2);
    // Without files the record grows in place.
    let open = |first: ObjectNumber, start: Vec<u8>| {
        ObjectWriter::new(Spool::segment(files.clone(), first.0, start, inline_bytes), scale)
    };
    let start = if files.is_some() { Segment::PREFIX.into() } else { std::mem::take(&mut header) };
    let (mut writer, mut count, mut large_bytes) = (open(first, start), 0, 0);
    for (space, object) in capture.objects() {
        if files.is_some() && count > 0 && writer.size() >= scale.threshold(SEGMENT_BYTES) as u64 {
            let next = ObjectNumber(first.0 + count);
            let full = std::mem::replace(&mut writer, open(next, Segment::PREFIX.into()));
            segments.push(close(full.finish()?, first, count)?);
            (first, count) = (next, 0);
        }
        large_bytes += Some(writer.write(space, object)?).filter(|size| *size >= INLINE_BYTES).unwrap_or(0);
        count += 1;
    }
    drop(capture);
    let mut record = match writer.finish()?.into_bytes() {
        Ok(whole) if files.is_none() => whole,
        Ok(objects) => [&header, &objects[Segment::PREFIX.len()..]].concat(),
        Err(spool) => {
            segments.push(close(spool, first, count)?);
            record::no_objects(&mut header);
            header
        }
    };
    record::list_segments(&mut record, &segments);
    Ok(Checkpoint { record, segments, large_bytes })
}

fn close(mut spool: Spool, first: ObjectNumber, count: u64) -> std::io::Result<Segment> {
    let checksum = spool.seal()?;
    let segment = Segment::new(first, count, spool.size(), checksum);
    spool.finish().map(|()| segment)
}
