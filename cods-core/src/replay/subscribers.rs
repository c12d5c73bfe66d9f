//! Telling readers of a type's events about the operations that become final.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};

use super::table::Table;
use crate::format::batch::Part;
use crate::id::{OpId, WriterId};
use crate::operation::{Action, Operation, weight};
use crate::spec::kind::Kind;
use crate::spec::tx::Touch;
use crate::sync::feed::Feed;
use crate::value::payload::Payload;

/// Retired writers that are remembered, for an image that is older than their retirement.
const MAX_RETIRED: usize = 1024;

/// What a final operation did to one object. Its reader decodes it, off the node's lock.
#[derive(Clone)]
pub(crate) struct RawEvent {
    pub name: String,
    pub id: OpId,
    pub effect: RawEffect,
}

#[derive(Clone)]
pub(crate) enum RawEffect {
    Update { method: usize, arguments: Payload },
    Transaction(String),
    Deletion,
}

#[derive(Default)]
pub(super) struct Subscribers {
    feeds: Vec<(&'static Kind, Weak<Feed<RawEvent>>)>,
    /// What had been final before an older image was loaded, and is folded a second time: how many
    /// operations, and each writer's last.
    reached: (u64, BTreeMap<WriterId, u64>),
    /// The last operations of the latest writers that the log has forgotten.
    retired: VecDeque<OpId>,
}

impl Subscribers {
    pub fn is_empty(&self) -> bool {
        self.feeds.is_empty()
    }

    pub fn add(&mut self, kind: &'static Kind, feed: Weak<Feed<RawEvent>>) {
        self.feeds.retain(|(_, feed)| feed.strong_count() > 0);
        self.feeds.push((kind, feed));
    }

    fn open(&self) -> impl Iterator<Item = Arc<Feed<RawEvent>>> {
        self.feeds.iter().filter_map(|(_, feed)| feed.upgrade())
    }

    pub fn close(&mut self) {
        self.open().for_each(|feed| feed.close());
        self.feeds.clear();
    }

    /// For an operation that has had an effect, where a transaction had these touches.
    #[inline(never)]
    pub fn publish(&mut self, table: &Table, operation: &Operation, touches: &[Touch]) {
        let (place, id) = (operation.place(), operation.id());
        if self.reached.1.get(&place.writer).is_some_and(|last| place.seq <= *last) {
            return;
        }
        self.feeds.retain(|(_, feed)| feed.strong_count() > 0);
        match operation.action() {
            Action::Transaction { name, .. } => {
                for touch in touches.iter().filter(|touch| touch.wrote) {
                    let effect = if touch.exists {
                        RawEffect::Transaction(name.to_string())
                    } else {
                        RawEffect::Deletion
                    };
                    let object = &table[touch.object];
                    self.send((object.kind_name(), object.name()), id, |_| Some(effect.clone()));
                }
            }
            Action::Batch => {
                let parts = Part::decode_all(operation.payload()).unwrap_or_default();
                parts.iter().for_each(|part| self.send_part(&part.action, || part.payload[..].into(), id));
            }
            action => self.send_part(action, || operation.payload.clone(), id),
        }
    }

    fn send_part(&self, action: &Action, arguments: impl Fn() -> Payload, id: OpId) {
        match action {
            _ if action.is_sweep() => {}
            Action::Method { object, method, .. } => self.send((&object.kind, &object.name), id, |kind| {
                Some(RawEffect::Update { method: kind.update_named(method)?, arguments: arguments() })
            }),
            Action::Delete(object) => {
                self.send((&object.kind, &object.name), id, |_| Some(RawEffect::Deletion))
            }
            Action::Transaction { .. } | Action::Batch | Action::Barrier => {}
        }
    }

    fn send(&self, (kind, name): (&str, &str), id: OpId, effect: impl Fn(&Kind) -> Option<RawEffect>) {
        for (kind, feed) in self.feeds.iter().filter(|(wanted, _)| &*wanted.name == kind) {
            if let Some((feed, effect)) = feed.upgrade().zip(effect(kind)) {
                let bytes =
                    if let RawEffect::Update { arguments, .. } = &effect { arguments.len() } else { 0 };
                feed.push(RawEvent { name: name.into(), id, effect }, weight(name.len() + bytes));
            }
        }
    }

    /// The log is about to forget a writer, whose operations an older image may bring back.
    pub fn note_retired(&mut self, last: OpId) {
        if !self.feeds.is_empty() {
            self.retired.drain(..self.retired.len().saturating_sub(MAX_RETIRED - 1));
            self.retired.push_back(last);
        }
    }

    /// An image takes the log's place. Each comes with its count of final operations, and each writer's last.
    /// Unless all replicas fold `in_one_order`, its states do not follow from the events so far.
    pub fn note_load(
        &mut self,
        (count, lasts): (u64, impl Iterator<Item = OpId>),
        image: (u64, &[OpId]),
        in_one_order: bool,
    ) {
        let (reached_count, reached) = &mut self.reached;
        *reached_count = count.max(*reached_count);
        for last in lasts.chain(self.retired.iter().copied()) {
            reached.entry(last.writer).and_modify(|seq| *seq = last.seq.max(*seq)).or_insert(last.seq);
        }
        for last in image.1 {
            if reached.get(&last.writer).is_some_and(|seq| *seq <= last.seq) {
                reached.remove(&last.writer);
            }
        }
        if image.0 > *reached_count || !in_one_order && image.0.max(*reached_count) > 0 {
            // Readers start again from the image, so they need all that is folded on top of it.
            self.reached = Default::default();
            self.open().for_each(|feed| feed.skip());
        }
    }
}
