//! What a store holds, for tools that have none of the user's types.

use super::recovery::recover;
use crate::error::Result;
use crate::format::batch::Part;
use crate::format::checksum::checked;
use crate::format::objects::StoredObject;
use crate::host::files::Files;
use crate::id::OpId;
use crate::ledger::Ledger;
use crate::ledger::channel::Channel;
use crate::operation::order::Order;
use crate::operation::{Action, Operation};
use crate::value::{format1, scan};

/// A store's contents, read as a node would at its start.
#[derive(Debug)]
pub struct Contents {
    /// The node's name.
    pub node: String,
    /// The formats of its records, ascending.
    pub formats: Vec<u8>,

    ledger: Ledger,
}

/// One space of [`Contents`].
#[derive(Clone, Copy, Debug)]
pub struct SpaceContents<'a>(&'a Channel);

/// An object as of the last checkpoint.
#[derive(Debug)]
pub struct ObjectContents<'a> {
    /// Its type's name.
    pub kind: &'a str,
    /// Its name.
    pub name: &'a str,
    /// Its version, and its encoded state. Without one it is its type's `Default`.
    pub state: Option<(u32, &'a [u8])>,
}

/// An operation that the store has.
#[derive(Debug)]
pub struct OperationContents {
    /// Its id.
    pub id: OpId,
    /// Its Lamport time.
    pub timestamp: u64,
    /// Its author's clock in microseconds since 1970, if it takes a `Context`.
    pub time: Option<u64>,
    /// Whether the stored states have its effect.
    pub is_in_states: bool,
    /// What it does.
    pub call: CallContents,
}

/// What an operation does. Each argument is encoded as a value.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum CallContents {
    Update { kind: String, name: String, method: String, arguments: Vec<Vec<u8>> },
    Transaction { name: String, arguments: Vec<Vec<u8>> },
    Batch(Vec<CallContents>),
    Deletion { kind: String, name: String },
    Barrier,
}

impl CallContents {
    fn of(action: &Action, payload: &[u8]) -> Self {
        let arguments = || match format1::unmarked(payload) {
            Some(payload) => scan::values(payload).map(|value| format1::marked(value).to_vec()).collect(),
            None => scan::values(payload).map(<[u8]>::to_vec).collect(),
        };
        match action {
            Action::Method { object, method, .. } => Self::Update {
                kind: object.kind.to_string(),
                name: object.name.to_string(),
                method: method.to_string(),
                arguments: arguments(),
            },
            Action::Transaction { name, .. } => {
                Self::Transaction { name: name.to_string(), arguments: arguments() }
            }
            Action::Batch => {
                let parts = Part::decode_all(payload)
                    .unwrap_or_default()
                    .into_iter()
                    .filter(|part| part.action != Action::Batch);
                Self::Batch(parts.map(|part| Self::of(&part.action, &part.payload)).collect())
            }
            Action::Delete(object) => {
                Self::Deletion { kind: object.kind.to_string(), name: object.name.to_string() }
            }
            Action::Barrier => Self::Barrier,
        }
    }
}

impl Contents {
    /// `None` if there are no records.
    ///
    /// # Errors
    ///
    /// If a record or a segment is damaged, or of a newer format.
    pub fn read(records: Vec<Vec<u8>>, files: &dyn Files) -> Result<Option<Self>> {
        let mut formats =
            Vec::from_iter(records.iter().filter_map(|record| checked(record).ok()?.first().copied()));
        formats.dedup();
        Ok(recover(records, Some(files))?.map(|stored| Self {
            node: stored.identity.name,
            formats,

            ledger: stored.ledger,
        }))
    }

    /// The group's name.
    pub fn group(&self) -> &str {
        &self.ledger.charter().name
    }

    /// The members' names, sorted.
    pub fn members(&self) -> Vec<&str> {
        let mut names = Vec::from_iter(self.ledger.roster().live_members().map(|(_, member)| &*member.name));
        names.sort_unstable();
        names
    }

    /// The voters' names, sorted. A group on NATS has none.
    pub fn voters(&self) -> Vec<String> {
        self.ledger.charter().voters()
    }

    /// Its spaces.
    pub fn spaces(&self) -> impl Iterator<Item = SpaceContents<'_>> {
        self.ledger.channels().iter().map(SpaceContents)
    }
}

impl<'a> SpaceContents<'a> {
    /// The name of its criterion.
    pub fn name(self) -> &'a str {
        self.0.name()
    }

    /// How many operations have been committed, if it has a commit order.
    pub fn commits(self) -> Option<u64> {
        (self.0.order() == Order::Commit).then(|| self.0.commits().count())
    }

    fn stored(self) -> impl Iterator<Item = &'a StoredObject> {
        self.0.inbox().image().into_iter().flat_map(|image| &image.objects)
    }

    /// By type and name.
    pub fn objects(self) -> Vec<ObjectContents<'a>> {
        let object = |StoredObject { key, saved, .. }: &'a StoredObject| ObjectContents {
            kind: &key.kind,
            name: &key.name,
            state: saved.state.as_ref().map(|(version, bytes)| (*version, &bytes[..])),
        };
        let mut objects = Vec::from_iter(self.stored().map(object));
        objects.sort_unstable_by_key(|object| (object.kind, object.name));
        objects
    }

    /// Those that are not trimmed, or that the states lack, in timestamp order.
    pub fn operations(self) -> impl ExactSizeIterator<Item = OperationContents> + 'a {
        let (inbox, log) = (self.0.inbox(), self.0.inbox().image().map(|image| &image.log));
        let folded: foldhash::HashMap<_, _> =
            log.iter().flat_map(|log| &log.folded).map(|last| (last.writer, last.seq)).collect();
        let is_folded = |operation: &Operation| {
            folded.get(&operation.writer()).is_some_and(|seq| operation.place().seq <= *seq)
        };
        let unfolded = log.into_iter().flat_map(|log| log.tentative.0.iter().chain(&log.held.0));
        let others = (self.0.streams().iter().flat_map(|stream| stream.after(0)))
            .chain(unfolded)
            .chain(inbox.unhandled().filter_map(|event| event.operation()));
        // A dormant object keeps its parts of a batch as operations of their own.
        let dormant =
            self.stored().flat_map(|object| &object.saved.operations).map(|operation| (operation, false));
        let mut all = Vec::from_iter(others.map(|operation| (operation, is_folded(operation))));
        all.sort_by_key(|(operation, _)| operation.rank());
        all.dedup_by_key(|(operation, _)| operation.place());
        let dormant = Vec::from_iter(dormant);
        let waiting: foldhash::HashSet<_> = dormant.iter().map(|(operation, _)| operation.place()).collect();
        all.retain(|(operation, _)| !waiting.contains(&operation.place()));
        all.extend(dormant);
        all.sort_by_key(|(operation, _)| operation.rank());
        all.into_iter().map(|(operation, is_in_states)| OperationContents {
            id: operation.id(),
            timestamp: operation.timestamp().0,
            time: operation.time(),
            is_in_states,
            call: CallContents::of(operation.action(), operation.payload()),
        })
    }
}
