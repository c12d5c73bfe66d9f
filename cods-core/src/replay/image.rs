//! A table's objects as they are stored and sent.

use super::slot::{Saved, Side, Slot};
use super::table::Table;
use crate::format::list::OpList;
use crate::format::snapshot::{StoredObject, StoredState};

/// The bases, unless one cannot be trusted or would not come back.
pub(super) fn save(table: &Table) -> Result<Vec<StoredObject<'_>>, String> {
    if let Some(damage) = table.health().damage() {
        return Err(damage.clone());
    }
    table.slots().iter().filter(|slot| slot.is_written()).map(stored).collect()
}

fn stored(slot: &Slot) -> Result<StoredObject<'_>, String> {
    let mut object = StoredObject { key: slot.key().clone(), state: None, operations: OpList::default() };
    if let Some(Saved { state, operations }) = slot.saved() {
        object.state =
            state.as_ref().map(|(version, bytes)| StoredState { version: *version, bytes: bytes.into() });
        object.operations.0.clone_from(operations);
    } else if let Some(live) = slot.live() {
        let bytes = live.kind().encode(live.get(Side::Base));
        let bytes = bytes.map_err(|fault| format!("the state of {} {fault}", slot.key()))?;
        object.state = Some(StoredState { version: live.kind().version, bytes: bytes.into() });
    }
    Ok(object)
}

/// They are decoded when first used.
pub(super) fn load(table: &mut Table, objects: Vec<StoredObject<'_>>) {
    table.load(objects.into_iter().map(|StoredObject { key, state, operations }| {
        let state = state.map(|state| (state.version, state.bytes.into_owned()));
        (key, Saved { state, operations: operations.0 })
    }));
}
