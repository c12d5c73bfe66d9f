//! What this node's next operation has to name as its causes.

use smallvec::SmallVec;

use super::stream::Stream;
use super::streams::Streams;
use crate::id::{OpId, WriterId};
use crate::operation::order::Delivery;

/// Only what is new since its last operation, which named the rest.
#[derive(Debug, Default)]
pub(super) struct Causes {
    /// The streams that have grown, as a list and by index.
    grown: Vec<usize>,
    has_grown: Vec<bool>,
    /// What it started from. Following that under any delivery keeps program order across a restart.
    inherited: Vec<OpId>,
}

impl Causes {
    #[inline]
    pub fn note_growth(&mut self, stream: usize) {
        if stream >= self.has_grown.len() {
            self.has_grown.resize(stream + 1, false);
        }
        if !std::mem::replace(&mut self.has_grown[stream], true) {
            self.grown.push(stream);
        }
    }

    /// Starts again for streams that have new indexes. Naming a cause twice does no harm.
    pub fn renumber(&mut self, streams: &Streams) {
        (self.grown, self.has_grown) = (Vec::new(), Vec::new());
        let untrimmed = streams.iter().enumerate().filter(|(_, stream)| stream.kept() > 0);
        untrimmed.for_each(|(index, _)| self.note_growth(index));
    }

    pub fn inherit(&mut self, streams: &Streams) {
        self.inherited = streams.iter().filter(|stream| stream.kept() > 0).map(Stream::last).collect();
    }

    /// Adds one, even if it is trimmed here.
    pub fn add(&mut self, cause: OpId) {
        if cause.seq > 0 && !self.inherited.contains(&cause) {
            self.inherited.push(cause);
        }
    }

    pub fn inherit_from(&mut self, other: &Self) {
        self.inherited.clone_from(&other.inherited);
    }

    pub fn may_have_any(&self, delivery: Delivery) -> bool {
        !self.inherited.is_empty() || delivery == Delivery::Causal && !self.grown.is_empty()
    }

    pub fn list(&self, streams: &Streams, writer: WriterId, delivery: Delivery) -> SmallVec<[OpId; 2]> {
        let mut causes = SmallVec::new();
        self.inherited.iter().for_each(|cause| causes.push(*cause));
        if delivery == Delivery::Causal {
            let lasts = self.grown.iter().map(|stream| streams.all()[*stream].last());
            lasts.filter(|last| last.writer != writer).for_each(|cause| causes.push(cause));
        }
        causes
    }

    /// An operation has named them.
    pub fn clear(&mut self) {
        self.inherited.clear();
        while let Some(stream) = self.grown.pop() {
            self.has_grown[stream] = false;
        }
    }
}
