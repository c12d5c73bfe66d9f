//! One space in the ledger. It delivers each operation exactly once, after all that it depends on,
//! and tells its inbox and the store of every delivery, commit and stable time.

use std::sync::Arc;

use super::causes::Causes;
use super::commit_order::CommitOrder;
use super::early::Early;
use super::inbox::{Absent, Inbox, Listener};
use super::roster::Roster;
use super::stability::Stability;
use super::stream::Stream;
use super::streams::Streams;
use super::unsaved::Unsaved;
use super::voids::Voids;
use crate::format::commits::{CommitRun, Stretch};
use crate::format::record::SpaceDelta;
use crate::format::report::{Report, SpaceReport};
use crate::format::run::Arrival;
use crate::format::snapshot::{Image, StoredChannel, WholeChannel};
use crate::format::{MAX_COUNT, Malformed};
use crate::id::{OpId, SpaceId, Timestamp, WriterId};
use crate::limits::{Limits, MAX_STREAMS, RETIRED_AT_ONCE, Scale};
use crate::operation::order::{Delivery, Descriptor, Era, Order};
use crate::operation::{Draft, Extras, Operation, Symbol, Target};

#[derive(Debug)]
pub(crate) struct Channel {
    descriptor: Descriptor,
    id: SpaceId,
    /// No operation here has a higher timestamp, and nothing higher has been promised.
    clock: Timestamp,
    era: Era,
    streams: Streams,
    early: Early,
    causes: Causes,
    commits: CommitOrder,
    stability: Stability,
    voids: Voids,
    inbox: Inbox,
    unsaved: Unsaved,
}

/// Looking at it.
impl Channel {
    pub fn descriptor(&self) -> &Descriptor {
        &self.descriptor
    }

    pub fn id(&self) -> SpaceId {
        self.id
    }

    pub fn name(&self) -> &str {
        &self.descriptor.name
    }

    pub fn order(&self) -> Order {
        self.descriptor.order
    }

    pub fn is_shared(&self) -> bool {
        self.order() != Order::Local
    }

    pub fn clock(&self) -> Timestamp {
        self.clock
    }

    pub fn era(&self) -> Era {
        self.era
    }

    pub fn streams(&self) -> &Streams {
        &self.streams
    }

    pub fn commits(&self) -> &CommitOrder {
        &self.commits
    }

    pub fn stability(&self) -> &Stability {
        &self.stability
    }

    pub fn voids(&self) -> &Voids {
        &self.voids
    }

    pub fn inbox(&self) -> &Inbox {
        &self.inbox
    }

    /// Grows with each delivery and each commit.
    pub fn progress(&self) -> u64 {
        self.unsaved.progress()
    }

    pub fn backlog_bytes(&self) -> usize {
        self.streams.kept_bytes().max(self.inbox.weight()).max(self.unsaved.weight())
    }

    /// The size of the arguments of the operations that are not committed.
    pub fn uncommitted_bytes(&self) -> usize {
        let bytes = |stream: &Stream| {
            stream.weight_after(stream.committed())
                - stream.uncommitted() * crate::operation::weight(0) as u64
        };
        self.streams.iter().map(bytes).sum::<u64>() as usize
    }

    pub fn awaits_commits(&self) -> bool {
        self.order() == Order::Commit && self.streams.iter().any(|stream| stream.uncommitted() > 0)
    }

    /// Whether the operation has its final place.
    pub fn is_final(&self, id: OpId) -> bool {
        let waiting = |stream: &Stream| match self.order() {
            Order::Commit => stream.after(stream.committed()).any(|operation| operation.id() == id),
            Order::Timestamp | Order::Corrected => {
                let stable = self.stability.stable();
                stream.after(0).any(|operation| operation.id() == id && operation.timestamp() > stable)
            }
            Order::Local | Order::Arrival => false,
        };
        self.streams.has(id)
            && !self.streams.iter().any(waiting)
            && self.inbox.undurable().iter().all(|operation| operation.id() != id)
    }

    pub fn report(&self, roster: u64) -> SpaceReport {
        let mut holdings: Vec<_> = self.streams.iter().map(Stream::holding).collect();
        holdings.sort_unstable_by_key(|holding| holding.writer);
        let end = self.commits.end();
        SpaceReport {
            descriptor: self.descriptor.clone(),
            clock: self.clock,
            floor: self.stability.floor(roster),
            holdings,
            retired: self.streams.unlisted(),
            commits: (end.count > 0).then(|| (end, end.count - self.commits.trimmed())),
            era: Some(self.era).filter(|era| *era != Era::default()),
            voids: self.voids.stances().clone(),
        }
    }
}

/// Delivering operations.
impl Channel {
    pub fn new(descriptor: Descriptor) -> Self {
        Self {
            id: descriptor.id(),
            descriptor,
            clock: Timestamp(0),
            era: Era::default(),
            streams: Streams::default(),
            early: Early::default(),
            causes: Causes::default(),
            commits: CommitOrder::default(),
            stability: Stability::default(),
            voids: Voids::default(),
            inbox: Inbox::default(),
            unsaved: Unsaved::default(),
        }
    }

    /// For the machine that handles its events.
    pub fn inbox_mut(&mut self) -> &mut Inbox {
        &mut self.inbox
    }

    pub fn set_era(&mut self, era: Era) {
        self.era = era;
    }

    /// Makes this node's next operation, without issuing it. With no `delivery`, something else
    /// keeps operations in causal order.
    #[inline]
    pub fn stamp(&self, writer: WriterId, draft: Draft, delivery: Option<Delivery>) -> Operation {
        let delivery = delivery.filter(|delivery| self.causes.may_have_any(*delivery));
        let has_extras = delivery.is_some() || draft.time.is_some() || draft.origin.is_some();
        let extras = if has_extras { self.extras(writer, &draft, delivery) } else { None };
        let stream = self.streams.get(writer);
        // A snapshot can show that this very writer has been evicted, and retired.
        let head = stream.map_or_else(|| self.streams.retired_head(writer), Stream::head);
        Operation {
            place: OpId { writer, seq: head + 1 },
            timestamp: self.clock.next(),
            symbol: stream.map_or_else(
                || Stream::new(writer).symbol_for(&draft.target),
                |stream| stream.symbol_for(&draft.target),
            ),
            target: draft.target,
            payload: draft.payload,
            extras,
        }
    }

    #[inline(never)]
    fn extras(&self, writer: WriterId, draft: &Draft, delivery: Option<Delivery>) -> Option<Arc<Extras>> {
        let after = delivery.map(|delivery| self.causes.list(&self.streams, writer, delivery));
        Extras { after: after.unwrap_or_default(), time: draft.time, origin: draft.origin }.shared()
    }

    /// Issues the operation that `stamp` has just made.
    #[inline]
    pub fn issue(&mut self, operation: Operation, listener: &mut impl Listener) {
        let index = self.streams.open(operation.writer());
        self.append(index, operation, listener);
        self.causes.clear();
    }

    /// Issues an empty operation that no caller waits for.
    pub fn issue_barrier(&mut self, writer: WriterId) {
        self.issue(self.stamp(writer, Draft::barrier(), Some(Delivery::Causal)), &mut Absent);
    }

    /// Makes this node's next operation follow all that is here, under any delivery.
    pub fn inherit(&mut self) {
        self.causes.inherit(&self.streams);
    }

    /// Makes this node's next operation follow all of a writer's, even at a member that lacks trimmed ones.
    pub fn follow(&mut self, writer: WriterId) {
        self.causes.add(OpId { writer, seq: self.streams.head(writer) });
    }

    /// Appends an operation that is known to be next in its stream.
    pub fn deliver(&mut self, operation: Operation) {
        let index = self.streams.open(operation.writer());
        self.causes.note_growth(index);
        self.append(index, operation, &mut Absent);
    }

    #[inline(always)]
    fn append(&mut self, index: usize, operation: Operation, listener: &mut impl Listener) {
        self.clock = self.clock.max(operation.timestamp());
        self.unsaved.note_delivery(&operation);
        self.inbox.deliver(&operation, listener);
        self.streams.push(index, operation);
        if !self.is_shared() {
            self.streams.trim(index, u64::MAX);
        }
    }

    /// Delivers what it can of a run, and holds the rest within the limit. What it drops is sent
    /// again, since it is never acknowledged.
    #[inline]
    pub fn receive(
        &mut self,
        arrivals: &mut [Arrival],
        limits: &Limits,
        listener: &mut impl Listener,
    ) -> Result<(), Malformed> {
        if !self.is_shared() || self.streams.all().len() >= MAX_STREAMS {
            return Err("operations came for a space that takes none".into());
        }
        let before = self.progress();
        for arrival in arrivals {
            if !self.offer(arrival, listener)? {
                self.early.hold(std::mem::take(arrival), limits.early_bytes);
            }
        }
        if self.progress() != before && (!self.early.is_empty() || self.commits.has_offers()) {
            self.retry_early()?;
        }
        Ok(())
    }

    /// Returns false, and leaves the arrival as it is, if it has come before its causes.
    #[inline(always)]
    fn offer(&mut self, arrival: &mut Arrival, listener: &mut impl Listener) -> Result<bool, Malformed> {
        let Arrival { place, timestamp, .. } = *arrival;
        let index = self.streams.find(place.writer);
        let stream = index.map(|index| &self.streams.all()[index]);
        let (head, latest) = stream.map_or_else(
            || (self.streams.retired_head(place.writer), Timestamp(0)),
            |stream| (stream.head(), stream.latest()),
        );
        if place.seq <= head || self.has_ended(stream, head) || self.streams.would_repeat(place) {
            return Ok(true);
        }
        let lacks_cause =
            |extras: &Extras| extras.after.iter().any(|cause| self.streams.head(cause.writer) < cause.seq);
        if place.seq > head + 1 || arrival.extras.as_deref().is_some_and(lacks_cause) {
            return Ok(false);
        }
        if timestamp <= latest || self.order() == Order::Timestamp && timestamp <= self.stability.stable() {
            return Err(Malformed(format!(
                "operation {} is dated before what is already stable",
                arrival.place
            )));
        }
        let symbol = Symbol { number: arrival.symbol, defines: arrival.definition.is_some() };
        let target = match arrival.definition.take() {
            Some(action) => Target::new(*action),
            None => stream
                .and_then(|stream| stream.target_of(symbol.number).cloned())
                .ok_or("an operation has an undefined symbol")?,
        };
        let (payload, extras) = (std::mem::take(&mut arrival.payload), arrival.extras.take());
        let index = index.unwrap_or_else(|| self.streams.open(place.writer));
        self.causes.note_growth(index);
        self.append(index, Operation { place, timestamp, target, symbol, payload, extras }, listener);
        Ok(true)
    }

    /// Under a commit order the operations of closed writers come with their symbols, so no stream ends.
    #[inline(always)]
    fn has_ended(&self, stream: Option<&Stream>, head: u64) -> bool {
        stream.is_none_or(Stream::lacks_symbols) && head > 0 && self.order() != Order::Commit
    }

    /// Whether the writer's stream was sealed before this operation, and can take no more.
    pub fn ends_before(&self, last: OpId) -> bool {
        let head = self.streams.head(last.writer);
        last.seq > head && self.has_ended(self.streams.get(last.writer), head)
    }

    #[inline(never)]
    fn retry_early(&mut self) -> Result<(), Malformed> {
        let (mut early, mut before) = (std::mem::take(&mut self.early), None);
        while before.replace(self.progress()) != Some(self.progress()) {
            early.retry(|arrival| self.offer(arrival, &mut Absent))?;
        }
        self.early = early;
        self.follow_commits();
        Ok(())
    }

    /// When a member is closed, what it sent must not be delivered after all.
    pub fn forget_early(&mut self) {
        self.early = Early::default();
        self.commits.forget_offers();
    }
}

/// Making operations final, and trimming them.
impl Channel {
    /// Commits a writer's next operations, as a peer, a log or the store says. Returns false, and does
    /// nothing, if they are not all here.
    pub fn commit(&mut self, run: CommitRun, primary: WriterId) -> bool {
        self.extend_commits(run, primary, true)
    }

    /// Commits all that is here, as the primary. The criterion hears of it once it is on disk.
    pub fn commit_all(&mut self, primary: WriterId) {
        let lasts: Vec<_> =
            self.streams.iter().filter(|stream| stream.uncommitted() > 0).map(Stream::last).collect();
        self.commit_through(&lasts, primary, false);
    }

    /// Commits in timestamp order what is not committed yet, up to these operations. Unless the decision
    /// `is_durable` already, the criterion hears of it once it is on this node's disk.
    pub fn commit_through(&mut self, lasts: &[OpId], primary: WriterId, is_durable: bool) {
        let mut ranks = Vec::new();
        for (last, stream) in lasts.iter().filter_map(|last| Some((last, self.streams.get(last.writer)?))) {
            let operations =
                stream.after(stream.committed()).take(last.seq.saturating_sub(stream.committed()) as usize);
            ranks.extend(operations.map(Operation::rank));
        }
        ranks.sort();
        for run in ranks.chunk_by(|one, next| one.1 == next.1) {
            let run = CommitRun { writer: run[0].1, operations: run.len() as u64 };
            self.extend_commits(run, primary, is_durable || !self.unsaved.has_store());
        }
        self.follow_commits();
    }

    fn extend_commits(&mut self, run: CommitRun, primary: WriterId, is_durable: bool) -> bool {
        let Some(operations) = self.streams.commit(run) else { return false };
        if self.descriptor.order == Order::Commit {
            self.inbox.commit(operations, is_durable);
            self.commits.push(run, primary);
        }
        self.unsaved.note_progress(|delta| delta.commits.push((run, primary)));
        true
    }

    /// Takes a stretch of the commit order from a peer.
    pub fn receive_commits(&mut self, stretch: Stretch) {
        if self.order() == Order::Commit {
            self.commits.offer(stretch);
            self.follow_commits();
        }
    }

    fn follow_commits(&mut self) {
        self.commits.follow(|wanted, primary| {
            let here = self.streams.get(wanted.writer).map_or(0, Stream::uncommitted);
            let run = CommitRun { operations: wanted.operations.min(here), ..wanted };
            if let Some(operations) = self.streams.commit(run) {
                self.inbox.commit(operations, true);
                self.unsaved.note_progress(|delta| delta.commits.push((run, primary)));
            }
            run.operations
        });
    }

    /// Raises the floor and the stable time, at most to `ceiling`. The channel must be
    /// [sealed](super::compare::is_sealed) and [agreed](super::compare::is_agreed).
    pub fn stabilise(&mut self, roster: &Roster, reports: &[&Report], ceiling: Timestamp) {
        // Even a lone member settles only what a crash cannot take back. That includes the operations of
        // others: a node that has lost one may evict its author, or take it for late, and so give it another place.
        let ceiling = ceiling.min(self.unsaved.saved_through().unwrap_or(self.clock));
        let stable = self.stability.advance((self.id, &self.streams), (roster.digest(), reports), ceiling);
        stable.into_iter().for_each(|stable| self.inbox.stabilise(stable));
    }

    pub fn promise(&mut self, floor: Timestamp) {
        if self.stability.promise(floor) {
            self.clock = self.clock.max(floor);
            self.unsaved.note(|delta| delta.promised = Some(floor));
        }
    }

    pub fn change_voids<R>(&mut self, change: impl FnOnce(&mut Voids) -> R) -> R {
        let before = self.voids.stances().clone();
        let result = change(&mut self.voids);
        if *self.voids.stances() != before {
            self.unsaved.note_progress(|delta| delta.voids = Some(self.voids.stances().clone()));
        }
        result
    }

    /// Drops committed operations up to `count`, for as long as more than `keep` bytes are kept.
    pub fn trim_committed(&mut self, count: u64, keep: usize) {
        self.commits.trim(&mut self.streams, count, keep);
    }

    /// Trims what every member has, as far as `bound` allows in each stream. What is not stable stays,
    /// so that the backlog limit covers tentative operations.
    pub fn trim_shared(&mut self, reports: &[&Report], bound: impl Fn(&Stream) -> u64) {
        let stable = self.descriptor.order.has_stability().then(|| self.stability.stable());
        self.streams.trim_each(|stream| {
            let heads = reports.iter().map(|report| report.head(self.id, stream.writer()));
            let shared = heads.fold(bound(stream), u64::min);
            let mut candidates = stream.after(0).take_while(|operation| operation.place().seq <= shared);
            let unstable =
                stable.and_then(|stable| candidates.find(|operation| operation.timestamp() > stable));
            unstable.map_or(shared, |operation| operation.place().seq - 1)
        });
    }

    /// Trims what every member has, stable or not.
    pub fn trim_reported(&mut self, reports: &[&Report]) {
        self.streams.trim_each(|stream| {
            reports.iter().map(|report| report.head(self.id, stream.writer())).min().unwrap_or(0)
        });
    }

    /// Retires the streams of closed writers that all these members have trimmed too. The channel must be sealed
    /// by their reports.
    pub fn retire_closed(&mut self, roster: &Roster, reports: &[&Report], scale: Scale) {
        self.streams.forget_symbols(|writer| roster.is_closed(writer));
        let is_done = |stream: &Stream| {
            let has_trimmed = |space: &SpaceReport| match space.holding(stream.writer()) {
                Some(holding) => *holding == stream.holding(),
                None => space.retired.is_some() || stream.head() == 0,
            };
            roster.is_closed(stream.writer())
                && reports.iter().all(|report| report.space(self.id).is_some_and(has_trimmed))
        };
        if self.streams.retire(scale.threshold(RETIRED_AT_ONCE), is_done) {
            self.causes.renumber(&self.streams);
        }
    }

    /// Lists the retired streams again that a member is not done with, as after its restart.
    pub fn recall_retired(&mut self, theirs: &SpaceReport) {
        for holding in
            theirs.holdings.iter().take(if self.streams.unlisted().is_some() { MAX_STREAMS } else { 0 })
        {
            let head = self.streams.retired_head(holding.writer);
            if head > 0 && (holding.head, holding.kept) != (head, 0) {
                self.streams.open(holding.writer);
            }
        }
    }

    pub fn release_memory(&mut self) {
        self.streams.release_memory();
        self.inbox.release_memory();
        self.commits.release_memory();
    }
}

/// Going to and coming from a store or a snapshot.
impl Channel {
    pub(super) fn start_journal(&mut self) {
        self.unsaved.start(SpaceDelta::default());
        self.unsaved.note_saved(self.clock);
    }

    pub(super) fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    pub(super) fn begin_write(&mut self) -> Option<SpaceDelta> {
        self.unsaved.begin_write(self.inbox.undurable().len(), self.clock)
    }

    pub(super) fn finish_write(&mut self) {
        self.inbox.release(self.unsaved.finish_write());
    }

    /// Does again what a record of the store says.
    pub(super) fn redo(&mut self, delta: SpaceDelta) -> Result<(), Malformed> {
        if let Some(whole) = delta.replacement {
            let stored = StoredChannel { descriptor: self.descriptor.clone(), ..whole.0 };
            *self = Self::restore(stored)?;
        }
        if let Some(stances) = delta.voids {
            self.change_voids(|voids| *voids = stances.into());
        }
        for operation in delta.operations.0 {
            let stream = self.streams.get(operation.writer());
            let is_later = stream.is_none_or(|stream| stream.latest() < operation.timestamp());
            if operation.place().seq != self.streams.head(operation.writer()) + 1 || !is_later {
                return Err("an operation is out of order".into());
            }
            self.deliver(operation);
        }
        if !delta.commits.into_iter().all(|(run, primary)| self.commit(run, primary)) {
            return Err("a commit has no operation".into());
        }
        self.promise(delta.promised.unwrap_or_default());
        Ok(())
    }

    /// Takes over the contents of another channel of this space.
    pub fn replace_by(&mut self, mut other: Self) {
        // The checkpoint that follows can fail, on a state of another space.
        if self.unsaved.has_store() {
            let replacement = Some(WholeChannel(other.stored(other.inbox.image().cloned())).into());
            other.unsaved.start(SpaceDelta { replacement, ..SpaceDelta::default() });
        }
        other.unsaved.succeed(&self.unsaved);
        *self = other;
    }

    /// Adds what `other` has in addition. It must be one that [could adopt](super::compare::could_adopt)
    /// this channel.
    pub fn add_from(&mut self, other: &Self) {
        for operation in other.streams.kept_after(|stream| self.streams.head(stream.writer())) {
            self.deliver(operation);
        }
        for stream in other.streams.iter().filter(|_| other.order() != Order::Commit) {
            let known = self.streams.committed(stream.writer());
            let operations = stream.committed().saturating_sub(known);
            self.commit(CommitRun { writer: stream.writer(), operations }, WriterId::default());
        }
        // Its promises stand.
        self.change_voids(|voids| {
            let known = std::mem::replace(voids, other.voids.stances().clone().into());
            voids.learn(known.stances());
        });
        self.promise(other.stability.promised());
        self.causes.inherit_from(&other.causes);
    }

    /// `image` is the inbox's, or else that of its machine.
    pub fn stored(&self, image: Option<Image>) -> StoredChannel {
        let ((streams, retired, reissued), (events, event_operations)) =
            (self.streams.stored(), self.inbox.stored());
        StoredChannel {
            descriptor: self.descriptor.clone(),
            streams,
            retired,
            clock: self.clock,
            commits: self.commits.stored(),
            reissued,
            promised: self.stability.promised(),
            stable: self.stability.stable(),
            era: self.era,
            voids: self.voids.stances().clone(),
            image,
            events,
            event_operations,
        }
    }

    pub(super) fn restore(stored: StoredChannel) -> Result<Self, Malformed> {
        let inconsistent = || Malformed::from("a space's streams are inconsistent");
        let (clock, is_ordered) = (stored.clock, stored.descriptor.order == Order::Commit);
        let fits = |stream: &Stream| {
            stream.latest() <= clock && !(is_ordered && stream.committed() < stream.trimmed())
        };
        let streams = Streams::restore(stored.streams, stored.retired, stored.reissued)
            .filter(|streams| streams.iter().all(fits) && clock.0 <= MAX_COUNT)
            .ok_or_else(inconsistent)?;
        let mut causes = Causes::default();
        causes.renumber(&streams);
        Ok(Self {
            clock,
            era: stored.era,
            commits: CommitOrder::restore(stored.commits, &streams).ok_or_else(inconsistent)?,
            streams,
            causes,
            stability: Stability::restore(stored.promised, stored.stable),
            voids: stored.voids.into(),
            inbox: Inbox::restore(stored.image, stored.events, stored.event_operations)
                .ok_or_else(inconsistent)?,
            ..Self::new(stored.descriptor)
        })
    }
}
