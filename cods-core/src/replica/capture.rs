//! A replica's contents at one moment, which a job then writes off the node's lock.

use std::sync::Arc;

use super::machines::Machines;
use crate::format::objects::ObjectNumber;
use crate::format::snapshot::StoredLedger;
use crate::host::files::{Files, Spool};
use crate::id::SpaceId;
use crate::ledger::Ledger;
use crate::ledger::channel::Channel;
use crate::limits::Scale;
use crate::replay::{Captured, ObjectWriter, Objects, Obstacle, Selection};

/// What a capture holds.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Scope {
    /// For this node's store.
    Everything,
    /// For a node that starts from it.
    Shared,
    /// For a member, which has its own place in a shared log. The unfinished frames there may be
    /// earlier such snapshots, and would make each larger than the last.
    Space(SpaceId),
}

impl Scope {
    pub(super) fn includes(self, channel: &Channel) -> bool {
        match self {
            Self::Everything => true,
            Self::Shared => channel.is_shared(),
            Self::Space(id) => channel.is_shared() && channel.id() == id,
        }
    }
}

pub(crate) struct Capture {
    /// Its images have no objects.
    ledger: StoredLedger,
    objects: Vec<(SpaceId, Objects)>,
}

impl Capture {
    /// Every machine in the scope must be able to lend.
    pub(super) fn of(
        (ledger, machines): (&mut Ledger, &mut Machines),
        scope: Scope,
        select: Selection<'_>,
    ) -> Result<Self, String> {
        let (mut channels, mut objects) = (Vec::new(), Vec::new());
        for space in 0..ledger.channels().len() {
            let channel = ledger.channel_mut(space);
            if !scope.includes(channel) {
                continue;
            }
            let image = match (channel.inbox_mut().image_mut(), machines.get_mut(space)) {
                (Some(image), _) => Some((image.log.clone(), Objects::of_saved(&mut image.objects, select))),
                (None, Some(machine)) => Some(machine.capture(select)?),
                (None, None) => None,
            };
            let (log, captured) = image.unzip();
            objects.extend(captured.map(|captured| (channel.id(), captured)));
            channels.push(channel.stored(log.map(Into::into)));
        }
        let mut ledger = ledger.stored(channels);
        if matches!(scope, Scope::Space(_)) {
            ledger.read.partials.clear();
        }
        Ok(Self { ledger, objects })
    }

    pub fn ledger(&self) -> &StoredLedger {
        &self.ledger
    }

    /// In the order in which they were selected.
    pub fn objects(&self) -> impl Iterator<Item = (SpaceId, Captured<'_>)> {
        self.objects.iter().flat_map(|(space, objects)| objects.iter().map(|object| (*space, object)))
    }

    /// Writes it as a snapshot, without the checksum.
    pub fn write(self, files: Option<Arc<dyn Files>>, scale: Scale) -> Result<Spool, Obstacle> {
        let mut spool = Spool::temporary(files, scale);
        spool.append(|out| self.ledger.write(out))?;
        let mut writer = ObjectWriter::new(spool, scale);
        self.objects().try_for_each(|(space, object)| writer.write(space, object).map(drop))?;
        Ok(writer.finish()?)
    }
}

/// Shows every object that a capture of everything would have.
pub(super) fn census(
    (ledger, machines): (&mut Ledger, &mut Machines),
    count: &mut dyn FnMut(ObjectNumber, usize),
) {
    let select: Selection<'_> = &mut |number, size| {
        count(*number, size);
        false
    };
    for space in 0..ledger.channels().len() {
        match (ledger.channel_mut(space).inbox_mut().image_mut(), machines.get_mut(space)) {
            (Some(image), _) => drop(Objects::of_saved(&mut image.objects, select)),
            (None, Some(machine)) => drop(machine.log_mut().objects(select)),
            (None, None) => {}
        }
    }
}
