//! Any operations, encoded so as to need no other context: for snapshots and the disk.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{FORMAT, MAX_COUNT};
use crate::id::{OpId, Timestamp};
use crate::operation::{Action, Extras, Operation, Symbol, Target};
use crate::value::payload::Payload;

#[derive(Serialize, Deserialize)]
struct Row<'a> {
    place: OpId,
    timestamp: Timestamp,
    action: usize,
    symbol: Symbol,
    extras: Option<Cow<'a, Extras>>,
    #[serde(borrow, with = "serde_bytes")]
    payload: &'a [u8],
}

/// Operations that share one table of names when serialized.
#[derive(Clone, Debug, Default)]
pub(crate) struct OpList(pub Vec<Operation>);

impl FromIterator<Operation> for OpList {
    fn from_iter<I: IntoIterator<Item = Operation>>(operations: I) -> Self {
        Self(operations.into_iter().collect())
    }
}

impl Serialize for OpList {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut actions: Vec<&Action> = Vec::new();
        let mut numbers = HashMap::new();
        let mut previous: Option<(&Arc<Target>, usize)> = None;
        let mut rows = Vec::with_capacity(self.0.len());
        for operation in &self.0 {
            let action = match previous {
                Some((target, number)) if Arc::ptr_eq(target, &operation.target) => number,
                _ => *numbers.entry(&operation.target.action).or_insert_with(|| {
                    actions.push(&operation.target.action);
                    actions.len() - 1
                }),
            };
            previous = Some((&operation.target, action));
            rows.push(Row {
                place: operation.place,
                timestamp: operation.timestamp,
                action,
                symbol: operation.symbol,
                extras: operation.extras.as_deref().map(Cow::Borrowed),
                payload: &operation.payload,
            });
        }
        (actions, rows).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for OpList {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (actions, rows) = <(Vec<Action>, Vec<Row<'de>>)>::deserialize(deserializer)?;
        let targets: Vec<_> = actions.into_iter().map(Target::new).collect();
        let in_range = |count| (1..=MAX_COUNT).contains(&count);
        let operation = |row: Row<'_>| {
            let target =
                targets.get(row.action).filter(|_| in_range(row.place.seq) && in_range(row.timestamp.0));
            Ok(Operation {
                place: row.place,
                timestamp: row.timestamp,
                target: target.ok_or_else(|| D::Error::custom("an operation is out of range"))?.clone(),
                symbol: row.symbol,
                payload: Payload::from(row.payload),
                extras: row.extras.map(|extras| Arc::new(extras.into_owned())),
            })
        };
        rows.into_iter().map(operation).collect()
    }
}

/// So that a criterion can keep operations in its state.
impl Serialize for Operation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&super::to_bytes(&(FORMAT, OpList(vec![self.clone()]))))
    }
}

impl<'de> Deserialize<'de> for Operation {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
        // In format 1 it starts with the number of its actions, which is 1.
        let list = match &bytes[..] {
            [FORMAT, list @ ..] => super::from_bytes(list),
            list => crate::format::v1::upgrade::operation_list(list),
        };
        let OpList(mut list) = list.map_err(D::Error::custom)?;
        list.pop().ok_or_else(|| D::Error::custom("expected an operation"))
    }
}
