//! Watching the stream and the object store, and keeping them within their limits.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use cods_core::driver::{Bounds, Spool};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::archive::{Archive, Extent};

use super::place::{Info, Place};
use super::setup;
use super::trouble::{Outcome, Trouble, Work};

/// Segments can be superseded without a change to the stream, so they are looked at more often.
const SURVEY_EVERY: Duration = Duration::from_secs(5);
const SURVEY_SEGMENTS_EVERY: Duration = Duration::from_secs(1);
const SURVEY_GAP: Duration = Duration::from_millis(50);
const AFTER_FAILURE: Duration = Duration::from_secs(1);

/// What a node's tasks share.
pub(super) struct Keeper {
    pub place: Place,

    /// With the room that the group has. `None` until the first survey has been tried.
    extent: watch::Sender<Option<(Option<Extent>, u64)>>,
    survey_wanted: Notify,
    /// The stream's.
    pub max_bytes: AtomicU64,
    /// What this node has appended since the stream was last cut.
    pub appended: AtomicU64,
    /// What waits to be appended.
    pub queued: AtomicU64,
    /// At how many sixteenths of the stream's size it spills. Nodes differ, so that usually one does it.
    spill_at: u64,
    pub spill_wanted: Notify,
    pub is_spilling: AtomicBool,
    pub spilled: Notify,
    pub is_backed_up: AtomicBool,
    /// Many bytes of entries are under way.
    pub is_sending: AtomicBool,
}

impl Keeper {
    pub fn new(place: Place, random: u64) -> Self {
        Self {
            place,

            extent: watch::Sender::new(None),
            survey_wanted: Notify::new(),
            max_bytes: u64::MAX.into(),
            appended: 0.into(),
            queued: 0.into(),
            spill_at: 8 + random % 7,
            spill_wanted: Notify::new(),
            is_spilling: false.into(),
            spilled: Notify::new(),
            is_backed_up: false.into(),
            is_sending: false.into(),
        }
    }

    pub async fn archive(&self) -> Outcome<Archive<'_>> {
        Archive::survey(&self.place).await
    }

    /// Ends at the first survey, or at once.
    pub async fn first_survey(&self) {
        _ = self.extent.subscribe().wait_for(Option::is_some).await;
    }

    /// The stream with its segments before it.
    pub fn bounds(&self, stream: &Info) -> Bounds {
        let (extent, room) = self.extent.borrow().unwrap_or((None, u64::MAX));
        let fresh = extent.filter(|extent| extent.stream_first == stream.first());
        if fresh.is_none() {
            self.appended.store(0, Relaxed);
            self.survey_wanted.notify_one();
        }
        let max_bytes = stream.max_bytes().unwrap_or(u64::MAX);
        self.max_bytes.store(max_bytes, Relaxed);
        if stream.state.bytes > max_bytes / 16 * self.spill_at
            && self.appended.load(Relaxed) > stream.state.bytes / 16
        {
            self.spill_wanted.notify_one();
        }
        Bounds {
            id: stream.id(),
            first: extent.map_or(u64::MAX, |extent| extent.first).min(stream.first()),
            last: stream.state.last_seq,
            bytes: stream.state.bytes.saturating_add(fresh.map_or(0, |extent| extent.bytes)),
            // Entries have no headers, so the whole payload is theirs.
            max_entry: stream.max_message(self.place.connection.client.max_payload()),
            room,
            snapshot_bytes: extent.map_or(0, |extent| extent.snapshot_bytes),
            is_backed_up: self.is_backed_up.load(Relaxed),
            is_sending: self.is_sending.load(Relaxed),
        }
    }

    pub async fn keep_surveying(&self) {
        let (mut quota, mut collected_at) = (u64::MAX, None);
        loop {
            let archive = self.archive().await;
            let is_due = collected_at.is_none_or(|at: Instant| at.elapsed() >= SURVEY_EVERY);
            if let Some(archive) = archive.as_ref().ok().filter(|_| is_due) {
                quota = setup::quota(&self.place, archive.stream.config.num_replicas, archive.used()).await;
            }
            let extent = archive.as_ref().ok().map(Archive::extent);
            let room = archive.as_ref().map_or(u64::MAX, Archive::room).min(quota);
            let before = self.extent.send_replace(Some((extent, room))).and_then(|(extent, _)| extent);
            if before.zip(extent).is_some_and(|(before, now)| now.first > before.first) {
                self.place.refusals.set(Work::Snapshot, None);
            }
            if let Some(archive) = archive.as_ref().ok().filter(|_| is_due) {
                collected_at = Some(Instant::now());
                self.collect(archive)
                    .await
                    .unwrap_or_else(|trouble| tracing::debug!("NATS: {}", trouble.reason));
            }
            sleep(if archive.is_ok() { SURVEY_GAP } else { AFTER_FAILURE }).await;
            let has_segments = extent.is_some_and(|extent| extent.bytes > 0);
            _ = timeout(
                if has_segments { SURVEY_SEGMENTS_EVERY } else { SURVEY_EVERY },
                self.survey_wanted.notified(),
            )
            .await;
        }
    }

    async fn collect(&self, archive: &Archive<'_>) -> Outcome<()> {
        self.place.tidy().await;
        archive.collect().await?;
        if self.place.refusals.first().is_some_and(|(_, trouble)| trouble.is_lack_of_room()) {
            archive.prune().await?;
        }
        Ok(())
    }

    pub async fn keep_spilling(&self) {
        loop {
            self.spill_wanted.notified().await;
            self.is_spilling.store(true, Relaxed);
            let outcome = async {
                let archive = self.archive().await?;
                let is_filling = archive.stream.state.bytes > self.max_bytes.load(Relaxed) / 2;
                if is_filling || self.is_backed_up.load(Relaxed) { archive.spill().await } else { Ok(()) }
            };
            let trouble = outcome.await.err();
            self.place.tidy().await;
            self.is_spilling.store(false, Relaxed);
            let Some(trouble) = trouble else {
                self.place.refusals.set(Work::Spilling, None);
                self.spilled.notify_one();
                continue;
            };
            if self.is_backed_up.load(Relaxed) {
                let what = format_args!(
                    "the stream `{}` is full, and its entries cannot be moved",
                    self.place.stream
                );
                self.place.refusals.set(Work::Spilling, Some(self.about_bucket(trouble).during(what)));
            }
            sleep(AFTER_FAILURE).await;
        }
    }

    /// Returns whether it has succeeded.
    pub async fn store(&self, end: (u64, u64), snapshot: Spool) -> bool {
        let outcome = async { self.archive().await?.store(end, &snapshot).await }.await;
        self.place.tidy().await;
        self.survey_wanted.notify_one();
        match &outcome {
            Ok(()) => tracing::info!(position = end.0, bytes = snapshot.size(), "stored a snapshot"),
            Err(trouble) => tracing::warn!("cannot store a snapshot: {}", trouble.reason),
        }
        // An outage has a message of its own, which ends with it.
        let refusal =
            outcome.as_ref().err().filter(|trouble| trouble.is_lasting || trouble.is_lack_of_room());
        let what = format_args!(
            "a snapshot of {} bytes cannot be stored, so the log keeps growing",
            snapshot.size()
        );
        self.place
            .refusals
            .set(Work::Snapshot, refusal.map(|trouble| self.about_bucket(trouble.clone()).during(what)));
        outcome.is_ok()
    }

    fn about_bucket(&self, trouble: Trouble) -> Trouble {
        if !trouble.is_lack_of_room() {
            return trouble;
        }
        trouble.advise(format_args!(
            "raise `max_bytes` of the stream `{}`, or the account's storage",
            self.place.bucket_stream
        ))
    }
}
