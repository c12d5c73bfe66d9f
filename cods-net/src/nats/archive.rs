//! What the object store has of the log: snapshots, and *segments*, which hold the oldest entries of a
//! stream that was full before a snapshot could be made.
//!
//! Each names the entry at which it ends by its hash, and counts only if the log has that entry. So
//! what is left of another history, after the stream has been restored, is passed over.

use std::collections::BTreeMap;

use cods_core::driver::{Spool, upgrade_notice};
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::bucket::{Bucket, Download, Listing, Object, unique};
use super::feed::Feed;
use super::place::{Info, Place};
use super::trouble::{Outcome, Trouble};
use super::{settings, setup};

/// A segment ends with the entry that takes it past this size.
const SEGMENT_BYTES: usize = 4 << 20;
/// What follows the stream's id in a name.
const SNAPSHOT: char = '-';
const SEGMENT: char = '_';
/// Metadata: the hash of the entry at the end, and a segment's first entry.
const END_HASH: &str = "cods.end_hash";
const START: &str = "cods.start";
const START_HASH: &str = "cods.start_hash";

/// An entry's position and hash.
type Mark = (u64, u64);

#[derive(Clone, Debug)]
pub(super) struct Snapshot {
    position: u64,
    /// Format 1 has none.
    hash: Option<u64>,
    object: Object,
}

#[derive(Clone, Debug)]
struct Segment {
    start: Mark,
    /// The first entry that it does not hold.
    end: Mark,
    object: Object,
}

/// How far the archive extends the stream.
#[derive(Clone, Copy, Debug)]
pub(super) struct Extent {
    /// The stream's first entry when this was found.
    pub stream_first: u64,
    /// The entry from which the log counts: the stream's first, or the latest snapshot's last.
    pub first: u64,
    /// Of the segments from there on.
    pub bytes: u64,
    pub snapshot_bytes: u64,
}

/// The stream and the object store at one moment.
pub(super) struct Archive<'a> {
    place: &'a Place,
    pub stream: Info,
    listing: Listing,
    /// Both oldest first.
    snapshots: Vec<Snapshot>,
    /// The segments that lead up to the stream without a gap.
    chain: Vec<Segment>,
}

fn name(stream_id: u64, kind: char, position: u64) -> String {
    format!("{stream_id:016x}{kind}{position:020}")
}

fn position_in(name: &str, stream_id: u64, kind: char) -> Option<u64> {
    let position = name.strip_prefix(&format!("{stream_id:016x}{kind}"))?.get(..20)?.parse().ok()?;
    (position < u64::MAX).then_some(position)
}

fn number(object: &Object, key: &str) -> Option<u64> {
    object.metadata.get(key)?.parse().ok()
}

impl<'a> Archive<'a> {
    /// An object is stored before the stream is cut, so this order finds all that the stream lacks.
    pub async fn survey(place: &'a Place) -> Outcome<Self> {
        let stream = place.inspect().await?;
        let listing = Bucket(place).list().await?;
        let snapshot = |object: &Object| {
            let position = position_in(&object.name, stream.id(), SNAPSHOT)?;
            Some(Snapshot { position, hash: number(object, END_HASH), object: object.clone() })
        };
        let mut snapshots = Vec::from_iter(listing.objects.iter().filter_map(snapshot));
        snapshots.sort_by(|a, b| a.object.name.cmp(&b.object.name));
        let mut archive = Self { place, stream, listing, snapshots, chain: Vec::new() };
        archive.find_chain().await?;
        Ok(archive)
    }

    fn segments(&self) -> impl Iterator<Item = Segment> {
        self.listing.objects.iter().filter_map(|object| {
            let end = (position_in(&object.name, self.stream.id(), SEGMENT)?, number(object, END_HASH)?);
            let start = (number(object, START)?, number(object, START_HASH)?);
            (start.0 < end.0).then(|| Segment { start, end, object: object.clone() })
        })
    }

    async fn find_chain(&mut self) -> Outcome<()> {
        let mut by_end = BTreeMap::from_iter(self.segments().map(|segment| (segment.end, segment)));
        if by_end.is_empty() || self.stream.first() > self.stream.state.last_seq {
            return Ok(());
        }
        // The stream may have been cut again since, and then a segment that ends there stands for the entry.
        let first = self.stream.first();
        let stored = self.hash_in_stream(first).await?.map(|hash| (first, hash));
        let mut start = stored.or(by_end.keys().find(|end| end.0 == first).copied());
        while let Some(segment) = start.and_then(|start| by_end.remove(&start)) {
            start = Some(segment.start);
            self.chain.push(segment);
        }
        self.chain.reverse();
        Ok(())
    }

    async fn hash_in_stream(&self, position: u64) -> Outcome<Option<u64>> {
        let stored = self.place.message(&self.place.stream, json!({ "seq": position })).await?;
        Ok(stored.map(|stored| xxh3_64(&stored.bytes)))
    }

    /// The first entry that can be read.
    fn start(&self) -> u64 {
        self.chain.first().map_or(self.stream.first(), |segment| segment.start.0)
    }

    fn reaches(&self, position: u64) -> bool {
        (self.start() - 1..=self.stream.state.last_seq).contains(&position)
    }

    /// Whether the log goes on from this entry.
    async fn continues(&self, position: u64, hash: Option<u64>) -> Outcome<bool> {
        if !self.reaches(position) || hash.is_none() || position < self.start() {
            return Ok(self.reaches(position));
        }
        let found = match self.entries(position) {
            Some(mut entries) if position < self.stream.first() => {
                entries.next().await?.map(|(_, bytes)| xxh3_64(&bytes))
            }
            _ => self.hash_in_stream(position).await?,
        };
        Ok(Some(found.ok_or_else(|| Trouble::passing("the stream has just been cut"))?) == hash)
    }

    pub async fn latest_snapshot(&self) -> Outcome<Option<&Snapshot>> {
        for snapshot in self.snapshots.iter().rev() {
            if self.continues(snapshot.position, snapshot.hash).await? {
                return Ok(Some(snapshot));
            }
        }
        Ok(None)
    }

    /// It only decides when snapshots are made and fetched, so it checks no hash.
    pub fn extent(&self) -> Extent {
        let latest = self.snapshots.iter().rfind(|snapshot| self.reaches(snapshot.position));
        let first = latest.map_or(0, |snapshot| snapshot.position).clamp(self.start(), self.stream.first());
        let share = |segment: &Segment| {
            let (after, all) = (segment.end.0.saturating_sub(first), segment.end.0 - segment.start.0);
            (segment.object.size / all).saturating_mul(after.min(all))
        };
        Extent {
            stream_first: self.stream.first(),
            first,
            bytes: self.chain.iter().map(share).fold(0, u64::saturating_add),
            snapshot_bytes: latest.map_or(0, |snapshot| snapshot.object.size),
        }
    }

    /// The most that the stream and the object store take together.
    pub fn room(&self) -> u64 {
        let both = self.stream.max_bytes().zip(self.listing.info.as_ref().and_then(Info::max_bytes));
        both.map_or(u64::MAX, |(stream, bucket)| stream.saturating_add(bucket))
    }

    /// What the two take now.
    pub fn used(&self) -> u64 {
        self.stream.state.bytes.saturating_add(self.listing.info.as_ref().map_or(0, |info| info.state.bytes))
    }

    /// The entries in segments from a position on, unless there is a gap.
    pub fn entries(&self, from: u64) -> Option<Entries<'_>> {
        let passed = self.chain.partition_point(|segment| segment.end.0 <= from);
        let (bucket, segments) = (Bucket(self.place), self.chain[passed..].iter());
        (from >= self.start()).then(|| Entries {
            bucket,
            segments,
            from,
            next: 0,
            download: None,
            bytes: Vec::new(),
            taken: 0,
        })
    }

    pub async fn fetch(&self, max_bytes: usize) -> Outcome<Option<Vec<u8>>> {
        let Some(Snapshot { object, .. }) = self.latest_snapshot().await? else { return Ok(None) };
        let (mut download, mut bytes) = (Bucket(self.place).get(object).await?, Vec::new());
        while download.read(&mut bytes).await? {
            if bytes.len() > max_bytes {
                return Err(Trouble::lasting(format!(
                    "it is larger than the limit `snapshot_bytes`, {max_bytes}"
                )));
            }
        }
        Ok(Some(bytes))
    }
}

/// Changes. The stream is cut only after the servers have acknowledged the whole object that stands
/// for its entries, and keep that as safely as the stream.
impl Archive<'_> {
    async fn open_for_writing(&self) -> Outcome<Info> {
        let replicas = self.stream.config.num_replicas;
        let info = setup::open_bucket(self.place, replicas).await?;
        settings::check_bucket(&info.config, replicas)?;
        // The first release takes this for the latest snapshot, and learns from it that it is out of date.
        let (name, notice) = (name(self.stream.id(), SNAPSHOT, u64::MAX), upgrade_notice());
        if self.listing.objects.iter().all(|object| object.name != name) {
            Bucket(self.place).put_bytes(&info, (name, BTreeMap::new()), &notice).await?;
        }
        Ok(info)
    }

    fn label(&self, kind: char, end: Mark, more: &[(&str, u64)]) -> (String, BTreeMap<String, String>) {
        let metadata = more
            .iter()
            .chain(&[(END_HASH, end.1)])
            .map(|(key, value)| (key.to_string(), value.to_string()))
            .collect();
        (format!("{}-{}", name(self.stream.id(), kind, end.0), unique(self.place)), metadata)
    }

    /// An upload takes long, and the stream may have been replaced meanwhile.
    async fn cut(&self, (position, hash): Mark) -> Outcome<()> {
        if self.hash_in_stream(position).await? == Some(hash) {
            self.place.cut(position).await
        } else {
            Ok(())
        }
    }

    pub async fn store(&self, end: Mark, snapshot: &Spool) -> Outcome<()> {
        let latest = self.prune().await?;
        if let Some(Snapshot { position, hash: Some(hash), .. }) =
            latest.filter(|latest| latest.position >= end.0)
        {
            // Its maker may have stopped before this step.
            return self.cut((*position, *hash)).await;
        }
        if self.continues(end.0, Some(end.1)).await? {
            let contents = (snapshot.size(), |offset, length| snapshot.read(offset, length));
            Bucket(self.place)
                .put(&self.open_for_writing().await?, self.label(SNAPSHOT, end, &[]), contents)
                .await?;
            self.cut(end).await?;
        }
        Ok(())
    }

    /// Moves the stream's entries into segments, all but the last. It leaves off if another node is at it.
    pub async fn spill(&self) -> Outcome<()> {
        let (place, first, last) = (self.place, self.stream.first(), self.stream.state.last_seq);
        if first >= last {
            return Ok(());
        }
        let bucket = self.open_for_writing().await?;
        let mut feed = Feed::open(place, &place.stream, place.subject.clone(), first).await?;
        let (mut start, mut bytes) = (None, Vec::new());
        for position in first..=last {
            let Some((_, entry)) = feed.next().await?.filter(|(found, _)| *found == position) else { break };
            let mark = (position, xxh3_64(&entry));
            if let Some((start, hash)) = start.take_if(|_| position == last || bytes.len() >= SEGMENT_BYTES) {
                if self.hash_in_stream(start).await? != Some(hash) {
                    break;
                }
                let label = self.label(SEGMENT, mark, &[(START, start), (START_HASH, hash)]);
                Bucket(place).put_bytes(&bucket, label, &std::mem::take(&mut bytes)).await?;
                self.cut(mark).await?;
            }
            start.get_or_insert(mark);
            bytes.extend_from_slice(&(entry.len() as u32).to_be_bytes());
            bytes.extend_from_slice(&entry);
        }
        Ok(())
    }

    /// Deletes what the latest snapshot stands for, and gives that. Until the next upload begins it is
    /// kept, for nodes that are downloading it and for a backup of the stream that was just made.
    pub async fn prune(&self) -> Outcome<Option<&Snapshot>> {
        let Some(latest) = self.latest_snapshot().await? else { return Ok(None) };
        let snapshots = self.snapshots.iter().filter(|older| older.position < latest.position);
        let segments = self.segments().filter(|segment| segment.end.0 <= latest.position);
        let objects =
            snapshots.map(|older| older.object.clone()).chain(segments.map(|segment| segment.object));
        for object in Vec::from_iter(objects) {
            Bucket(self.place).delete(&object).await?;
        }
        Ok(Some(latest))
    }

    /// Removes what uploads and deletions have left unfinished.
    pub async fn collect(&self) -> Outcome<()> {
        let (bucket, Some(info)) = (Bucket(self.place), &self.listing.info) else { return Ok(()) };
        for object in &self.listing.remains {
            bucket.delete(object).await?;
        }
        for upload in &self.listing.uploads {
            if bucket.is_dead(upload, info.ts).await? {
                bucket.remove_upload(upload).await?;
            }
        }
        Ok(())
    }
}

/// Reads segments, in which each entry follows its length.
pub(super) struct Entries<'a> {
    bucket: Bucket<'a>,
    segments: std::slice::Iter<'a, Segment>,
    from: u64,
    /// The position of the entry at `taken`.
    next: u64,
    download: Option<Download<'a>>,
    bytes: Vec<u8>,
    taken: usize,
}

impl Entries<'_> {
    pub async fn next(&mut self) -> Outcome<Option<(u64, Vec<u8>)>> {
        loop {
            let rest = self.bytes[self.taken..].split_first_chunk();
            if let Some(entry) =
                rest.and_then(|(length, rest)| rest.get(..u32::from_be_bytes(*length) as usize))
            {
                (self.taken, self.next) = (self.taken + size_of::<u32>() + entry.len(), self.next + 1);
                if self.next > self.from {
                    return Ok(Some((self.next - 1, entry.to_vec())));
                }
                continue;
            }
            self.bytes.drain(..std::mem::take(&mut self.taken));
            if let Some(download) = &mut self.download
                && download.read(&mut self.bytes).await?
            {
                continue;
            }
            self.download = None;
            let Some(segment) = self.segments.next() else { return Ok(None) };
            self.bytes.clear();
            (self.next, self.download) = (segment.start.0, Some(self.bucket.get(&segment.object).await?));
        }
    }
}
