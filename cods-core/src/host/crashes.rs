//! Finding the operation that keeps killing the process.
//!
//! While an operation runs, its id stands in memory that outlives the process. A start that finds one
//! there counts a death against it. That costs a few stores, and no system call.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};

use super::{CrashMemory, CrashRecord, Host};
use crate::id::{OpId, SpaceId, WriterId};

/// One death may be chance: a process can be killed at any moment.
const FATAL_DEATHS: u64 = 2;

/// Zero stands for no operation.
fn space_word(space: SpaceId) -> u64 {
    1 << 32 | u64::from(space.0)
}

fn load(record: &CrashRecord) -> [u64; 4] {
    record.each_ref().map(|word| word.load(Relaxed))
}

/// Counts the last death, if it was in an operation. Call it once, before any runs. Another program
/// may have mended the cause, and gets one more try.
pub(crate) fn count_death([running, records @ ..]: &CrashMemory, program: u64) {
    let (last, mut suspects) = (load(running), records.iter().map(load).collect::<Vec<_>>());
    if last[0] != 0 {
        let known = suspects.iter().position(|suspect| suspect[..3] == last[..3]);
        let deaths = known.map_or(0, |index| suspects.remove(index)[3]);
        suspects.insert(0, [last[0], last[1], last[2], deaths.saturating_add(1)]);
    }
    if last[3] != program {
        suspects.iter_mut().for_each(|suspect| suspect[3] = suspect[3].min(FATAL_DEATHS - 1));
    }
    for (record, words) in
        [running].into_iter().chain(records).zip([[0, 0, 0, program]].into_iter().chain(suspects))
    {
        record.iter().zip(words).for_each(|(word, value)| word.store(value, Relaxed));
    }
}

/// One space's use of the host's [`CrashMemory`].
#[derive(Clone)]
pub(crate) struct CrashWatch {
    host: Arc<dyn Host>,
    space: u64,
}

impl CrashWatch {
    /// `None` if the host has no such memory.
    pub fn new(host: &Arc<dyn Host>, space: SpaceId) -> Option<Self> {
        host.crash_memory().map(|_| Self { host: host.clone(), space: space_word(space) })
    }

    /// Runs the user's code of an operation.
    #[inline(always)]
    pub fn during<R>(watch: Option<&Self>, id: impl FnOnce() -> OpId, code: impl FnOnce() -> R) -> R {
        let outer = watch.and_then(|watch| {
            let ([[space, writer, seq, _], ..], id) = (watch.host.crash_memory()?, id());
            // A transaction that wakes an object runs that one's operations inside its own.
            let outer = [space, writer, seq].map(|word| (word, word.load(Relaxed)));
            writer.store(id.writer.0, Relaxed);
            seq.store(id.seq, Relaxed);
            space.store(watch.space, Relaxed);
            Some(outer)
        });
        compiler_fence(SeqCst);
        let result = code();
        outer.into_iter().flatten().for_each(|(word, value)| word.store(value, Relaxed));
        result
    }

    fn suspects(&self) -> impl Iterator<Item = (OpId, &AtomicU64)> {
        let records = self.host.crash_memory().into_iter().flat_map(|memory| &memory[1..]);
        records.filter(|record| record[0].load(Relaxed) == self.space).map(|[_, writer, seq, deaths]| {
            (OpId { writer: WriterId(writer.load(Relaxed)), seq: seq.load(Relaxed) }, deaths)
        })
    }

    /// The operations that are not to be run again.
    pub fn fatal(&self) -> impl Iterator<Item = OpId> {
        self.suspects().filter(|(_, deaths)| deaths.load(Relaxed) >= FATAL_DEATHS).map(|(id, _)| id)
    }

    /// Gives an operation one more try.
    pub fn pardon(&self, id: OpId) {
        self.suspects().filter(|(suspect, _)| *suspect == id).for_each(|(_, deaths)| {
            deaths.fetch_min(FATAL_DEATHS - 1, Relaxed);
        });
    }
}
