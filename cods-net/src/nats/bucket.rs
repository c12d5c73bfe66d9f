//! The object store: each object is a subject of chunks, and then a description.
//!
//! The client's own code is not used, since it hides an upload's subject and leaves its chunks behind
//! when it fails. Other tools can read these objects as any others.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use async_nats::jetstream::ErrorCode;
use async_nats::{HeaderMap, Request};
use base64::prelude::{BASE64_URL_SAFE, Engine as _};
use futures_util::stream::{self, FuturesOrdered, StreamExt, TryStreamExt};
use ring::digest;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::json;
use time::OffsetDateTime;

use super::feed::Feed;
use super::place::{Claim, Info, Place, Stored};
use super::trouble::{Outcome, Trouble};

const CHUNK_BYTES: usize = 128 << 10;
/// The most chunks under way. After an answer slower than `BRISK` it is one, to leave a slow link
/// to the group's entries.
const WINDOW: usize = 16;
const BRISK: Duration = Duration::from_millis(250);
/// An upload is taken for dead when its last chunk is `DEAD_AFTER` old. It gives up if two of its
/// chunks may have been `LONGEST_PAUSE` apart, and a description that comes too late counts for no one. So
/// none is relied on that may yet be removed.
const DEAD_AFTER: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// An object's description.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Object {
    pub name: String,
    bucket: String,
    /// The end of its chunks' subject.
    nuid: String,
    pub size: u64,
    chunks: u64,
    digest: Option<String>,
    deleted: bool,
    pub metadata: BTreeMap<String, String>,
}

/// Descriptions by subject. The name of an object with metadata is used only once, so those do not change.
#[derive(Debug, Default)]
pub(super) struct Known(Mutex<BTreeMap<String, Object>>);

/// The contents at one moment.
#[derive(Debug, Default)]
pub(super) struct Listing {
    /// Those that have all their chunks.
    pub objects: Vec<Object>,
    /// Those that were deleted, or are on their way there.
    pub remains: Vec<Object>,
    /// The ends of the subjects of chunks that no object has.
    pub uploads: Vec<String>,
    /// `None` if there is no object store.
    pub info: Option<Info>,
}

#[derive(Clone, Copy)]
pub(super) struct Bucket<'a>(pub &'a Place);

impl<'a> Bucket<'a> {
    fn chunks(self, nuid: &str) -> String {
        format!("$O.{}.C.{nuid}", self.0.bucket)
    }

    fn description(self, name: &str) -> String {
        format!("$O.{}.M.{}", self.0.bucket, BASE64_URL_SAFE.encode(name))
    }

    fn purge_api(self) -> String {
        format!("STREAM.PURGE.{}", self.0.bucket_stream)
    }

    async fn purge(self, subject: String) -> Outcome<()> {
        self.0.connection.ask::<IgnoredAny>(self.purge_api(), json!({ "filter": subject })).await.map(drop)
    }

    pub async fn list(self) -> Outcome<Listing> {
        let info = match self.0.info(&self.0.bucket_stream, json!({ "subjects_filter": ">" })).await {
            Err(trouble) if trouble.is(ErrorCode::STREAM_NOT_FOUND) => return Ok(Listing::default()),
            info => info?,
        };
        let (mut chunks, prefix) = (info.state.subjects.clone(), self.description(""));
        let subjects = Vec::from_iter(chunks.keys().filter(|subject| subject.starts_with(&prefix)).cloned());
        let earlier = self.0.known.0.lock().map(|known| known.clone()).unwrap_or_default();
        let describe = |subject: String| {
            let cached = earlier.get(&subject).filter(|object| !object.metadata.is_empty()).cloned();
            async move {
                let object = if cached.is_some() { cached } else { self.describe(&subject).await? };
                Outcome::Ok(object.map(|object| (subject, object)))
            }
        };
        let described: Vec<_> = stream::iter(subjects).map(describe).buffered(WINDOW).try_collect().await?;
        let described: BTreeMap<String, Object> = described.into_iter().flatten().collect();
        let (objects, remains) = described.values().cloned().partition(|object| {
            chunks.remove(&self.chunks(&object.nuid)).unwrap_or(0) == object.chunks && !object.deleted
        });
        _ = self.0.known.0.lock().map(|mut known| *known = described);
        let prefix = self.chunks("");
        let uploads =
            chunks.keys().filter_map(|subject| subject.strip_prefix(&prefix).map(String::from)).collect();
        Ok(Listing { objects, remains, uploads, info: Some(info) })
    }

    /// Whatever is no description is someone else's.
    async fn describe(self, subject: &str) -> Outcome<Option<Object>> {
        let Some(stored) = self.last_of(subject).await? else { return Ok(None) };
        let Ok(mut object) = serde_json::from_slice::<Object>(&stored.bytes) else { return Ok(None) };
        // The first release, whose objects have no metadata, has relied on its own however late they came.
        if !object.metadata.is_empty() {
            let last_chunk = self.last_of(&self.chunks(&object.nuid)).await?;
            object.deleted |= last_chunk.is_some_and(|chunk| stored.time - chunk.time >= DEAD_AFTER);
        }
        Ok(Some(object))
    }

    async fn last_of(self, subject: &str) -> Outcome<Option<Stored>> {
        self.0.message(&self.0.bucket_stream, json!({ "last_by_subj": subject })).await
    }

    /// The description goes first, so that what remains is taken for an upload.
    pub async fn delete(self, object: &Object) -> Outcome<()> {
        self.purge(self.description(&object.name)).await?;
        self.remove_upload(&object.nuid).await
    }

    pub async fn remove_upload(self, nuid: &str) -> Outcome<()> {
        self.purge(self.chunks(nuid)).await
    }

    /// Whether an upload that had no description at this time of the servers' will never be relied on.
    pub async fn is_dead(self, nuid: &str, listed_at: OffsetDateTime) -> Outcome<bool> {
        let last = self.last_of(&self.chunks(nuid)).await?;
        Ok(last.is_some_and(|last| listed_at - last.time >= DEAD_AFTER))
    }

    /// Stores `size` bytes that `read` gives by offset and length. If it succeeds, the object stays
    /// until it is deleted.
    pub async fn put(
        self,
        info: &Info,
        (name, metadata): (String, BTreeMap<String, String>),
        (size, read): (u64, impl Fn(u64, usize) -> std::io::Result<Vec<u8>>),
    ) -> Outcome<()> {
        let (connection, nuid) = (&self.0.connection, unique(self.0));
        let claim = Claim::new(self.0, self.purge_api(), json!({ "filter": self.chunks(&nuid) }));
        let chunk_bytes = CHUNK_BYTES.min(info.max_message(connection.client.max_payload()));
        let send = |subject: String, request: Request| async move {
            // The wall clock, since it goes on while a machine sleeps.
            let sent = SystemTime::now();
            connection.request::<IgnoredAny>(subject, request).await.map(|_| sent)
        };
        let age = |time: SystemTime| time.elapsed().unwrap_or_default();
        let mut last_sent = SystemTime::now();
        let mut follow = |sent: SystemTime| match age(std::mem::replace(&mut last_sent, sent)) {
            pause if pause < LONGEST_PAUSE => Ok(()),
            _ => Err(Trouble::passing("the upload has paused for too long")),
        };
        let (mut hash, mut flying) = (digest::Context::new(&digest::SHA256), FuturesOrdered::new());
        let (mut offsets, mut window) = ((0..size).step_by(chunk_bytes), 1);
        loop {
            while let Some(offset) = (flying.len() < window).then(|| offsets.next()).flatten() {
                let chunk = read(offset, chunk_bytes).map_err(|cause| Trouble::passing(cause.to_string()))?;
                hash.update(&chunk);
                flying.push_back(send(self.chunks(&nuid), Request::new().payload(chunk.into())));
            }
            let Some(sent) = flying.try_next().await? else { break };
            follow(sent)?;
            window = if age(sent) < BRISK { WINDOW.min(window + 1) } else { 1 };
        }
        let (bucket, chunks) = (self.0.bucket.clone(), size.div_ceil(chunk_bytes as u64));
        let digest = Some(format!("SHA-256={}", BASE64_URL_SAFE.encode(hash.finish())));
        let object = Object { name, bucket, nuid, size, chunks, digest, deleted: false, metadata };
        let mut headers = HeaderMap::new();
        headers.insert("Nats-Rollup", "sub");
        // From here on others may rely on it, even if no answer comes.
        claim.release();
        let request = Request::new().headers(headers).payload(json!(object).to_string().into());
        match send(self.description(&object.name), request).await {
            Err(refusal) if refusal.is_lack_of_room() => {
                self.remove_upload(&object.nuid).await.and(Err(refusal))
            }
            Err(trouble) => Err(trouble),
            Ok(_) => self.confirm(&object).await,
        }
    }

    /// An acknowledgement can be that of another domain's object store, which takes the same subjects.
    async fn confirm(self, object: &Object) -> Outcome<()> {
        let chunks = self.chunks(&object.nuid);
        let info = self.0.info(&self.0.bucket_stream, json!({ "subjects_filter": chunks })).await?;
        let described = self.describe(&self.description(&object.name)).await?;
        if info.state.subjects.get(&chunks).copied().unwrap_or(0) == object.chunks
            && described.is_some_and(|found| !found.deleted)
        {
            return Ok(());
        }
        Err(Trouble::passing(format!(
            "the upload was acknowledged, and is not whole: if that lasts, delete the stream `{}` of other JetStream domains",
            self.0.bucket_stream
        )))
    }

    pub async fn put_bytes(
        self,
        info: &Info,
        label: (String, BTreeMap<String, String>),
        bytes: &[u8],
    ) -> Outcome<()> {
        let read =
            |offset: u64, length: usize| Ok(bytes[offset as usize..].iter().take(length).copied().collect());
        self.put(info, label, (bytes.len() as u64, read)).await
    }

    pub async fn get(self, object: &Object) -> Outcome<Download<'a>> {
        let feed = Feed::open(self.0, &self.0.bucket_stream, self.chunks(&object.nuid), 1).await?;
        Ok(Download { feed, left: object.chunks })
    }
}

/// A text that no other node draws.
pub(super) fn unique(place: &Place) -> String {
    place.connection.client.new_inbox().replace("_INBOX.", "")
}

pub(super) struct Download<'a> {
    feed: Feed<'a>,
    left: u64,
}

impl Download<'_> {
    /// Adds the next chunk, or returns false at the end. The contents have checksums of their own.
    pub async fn read(&mut self, bytes: &mut Vec<u8>) -> Outcome<bool> {
        if self.left == 0 {
            return Ok(false);
        }
        let (_, chunk) =
            self.feed.next().await?.ok_or_else(|| Trouble::passing("it has just been deleted"))?;
        bytes.extend_from_slice(&chunk);
        self.left -= 1;
        Ok(true)
    }
}
