//! A log as bytes, for snapshots and checkpoints.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::Log;
use super::slot::{Saved, Side};
use super::tentative::Tentative;
use crate::id::{OpId, Rank};
use crate::operation::{ObjectKey, Operation};
use crate::wire::list::OpList;
use crate::wire::{self, MAX_COUNT, Malformed};

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredState<'a> {
    pub version: u32,
    #[serde(borrow, with = "serde_bytes")]
    pub bytes: Cow<'a, [u8]>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredObject<'a> {
    pub key: ObjectKey,
    #[serde(borrow)]
    pub state: Option<StoredState<'a>>,
    pub operations: OpList,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Image<'a> {
    /// Each writer's last final operation.
    pub folded: Vec<OpId>,
    pub count: u64,
    pub sequence: u64,
    pub frontier: Rank,
    #[serde(borrow)]
    pub objects: Vec<StoredObject<'a>>,
    pub tentative: OpList,
    pub held: OpList,
}

impl Log {
    /// Appends the log's image.
    pub(crate) fn save(&mut self, out: &mut Vec<u8>) -> Result<(), String> {
        if let Some(damage) = &self.objects.damage {
            return Err(damage.clone());
        }
        let mut objects = Vec::new();
        for slot in self.objects.slots.iter().filter(|slot| slot.written) {
            let (state, operations) = match (&slot.saved, &slot.live) {
                (Some(Saved { state, operations }), _) => {
                    let state = state
                        .as_ref()
                        .map(|(version, bytes)| StoredState { version: *version, bytes: bytes.into() });
                    (state, operations.clone())
                }
                (None, Some(live)) => {
                    let bytes = live.kind.encode(live.get(Side::Base));
                    let bytes = bytes.map_err(|fault| format!("the state of {} {fault}", slot.key))?;
                    let version = live.kind.version;
                    (Some(StoredState { version, bytes: bytes.into() }), Vec::new())
                }
                (None, None) => continue,
            };
            objects.push(StoredObject { key: slot.key.clone(), state, operations: OpList(operations) });
        }
        let image = Image {
            folded: self
                .tentative
                .queues
                .iter()
                .map(|queue| OpId { writer: queue.writer, seq: queue.folded })
                .collect(),
            count: self.folded,
            sequence: self.sequence,
            frontier: self.frontier,
            objects,
            tentative: self.tentative.operations().cloned().collect(),
            held: OpList(self.held.clone()),
        };
        wire::put(out, &image);
        Ok(())
    }

    /// Replaces the contents by an image's, or by nothing. Objects are decoded when first used.
    pub(crate) fn load(&mut self, bytes: Option<&[u8]>) -> Result<(), Malformed> {
        let image: Image<'_> = bytes.map(wire::from_bytes).transpose()?.unwrap_or_default();
        if image.count > MAX_COUNT {
            return Err("a count is out of range".into());
        }
        let objects = &mut self.objects;
        objects.slots.iter_mut().for_each(|slot| slot.reset());
        objects.stale.clear();
        self.audit = Default::default();
        (objects.halt, objects.damage, objects.lenient, objects.dormant_bytes) = (None, None, false, 0);
        for StoredObject { key, state, operations: OpList(operations) } in image.objects {
            objects.dormant_bytes += operations.iter().map(Operation::weight).sum::<usize>();
            let slot = objects.slot(&key.kind, &key.name);
            let state = state.map(|state| (state.version, state.bytes.into_owned()));
            objects.slots[slot].saved = Some(Saved { state, operations });
            objects.slots[slot].written = true;
        }
        self.tentative = Tentative::default();
        self.keys.forget();
        for last in image.folded {
            let queue = self.tentative.queue(last.writer);
            self.tentative.queues[queue].folded = last.seq;
        }
        (self.folded, self.sequence, self.frontier, self.has_unrun) =
            (image.count, image.sequence, image.frontier, false);
        self.tickets.drop_folded(|place| self.tentative.is_final(place));
        image.tentative.0.iter().for_each(|operation| self.insert(operation));
        self.held = image.held.0;
        Ok(())
    }

    /// Folds what the image held back. Call it once the claims have their places.
    pub(crate) fn finish_loading(&mut self) {
        self.resume();
    }
}
