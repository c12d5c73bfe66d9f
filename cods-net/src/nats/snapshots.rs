//! Snapshots in the object store. Each is named by its stream and its position, and never changes.

use cods_core::driver::Spool;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::io::{AsyncRead, ReadBuf};

use async_nats::jetstream::object_store::{ObjectMetadata, ObjectStore};
use async_nats::jetstream::stream::StorageType;
use cods_core::driver::upgrade_notice;
use futures_util::TryStreamExt;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use super::place::Place;

/// A node may still be downloading the one before the latest.
const SNAPSHOTS_KEPT: usize = 2;
const CHUNK_BYTES: usize = 256 << 10;
/// How long a listing or a download may get no further.
const STALL: Duration = Duration::from_secs(5);

type Outcome<T> = Result<T, async_nats::Error>;

/// Sorts by position.
fn name(stream_id: u64, position: u64) -> String {
    format!("{stream_id:016x}-{position:020}")
}

/// The first release takes this for the latest snapshot, and learns from it that it is out of date.
fn notice(stream_id: u64) -> String {
    name(stream_id, u64::MAX)
}

/// With how far it has been read. Its file has just been written, so reading hardly blocks.
struct SpoolReader<'a>(&'a Spool, u64);

impl AsyncRead for SpoolReader<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let bytes = self.0.read(self.1, buffer.remaining())?;
        buffer.put_slice(&bytes);
        self.1 += bytes.len() as u64;
        Poll::Ready(Ok(()))
    }
}

/// Those of one group.
pub(super) struct Snapshots<'a>(pub &'a Place);

impl Snapshots<'_> {
    /// This stream's snapshots, oldest first.
    async fn list(bucket: &ObjectStore, stream_id: u64) -> Outcome<Vec<String>> {
        let listing = async { Outcome::<Vec<_>>::Ok(bucket.list().await?.try_collect().await?) };
        let mut names: Vec<_> =
            timeout(STALL, listing).await??.into_iter().map(|object| object.name).collect();
        names.retain(|other| (name(stream_id, 0)..notice(stream_id)).contains(other));
        names.sort();
        Ok(names)
    }

    pub(super) async fn fetch(&self, stream_id: u64, max_bytes: usize) -> Outcome<Option<Vec<u8>>> {
        let bucket = self.0.open_bucket(None).await?;
        let Some(latest) = Self::list(&bucket, stream_id).await?.pop() else { return Ok(None) };
        let (mut object, mut bytes) = (timeout(STALL, bucket.get(latest)).await??, Vec::new());
        while timeout(STALL, object.read_buf(&mut bytes)).await?? > 0 {
            if bytes.len() > max_bytes {
                return Err(format!("it is larger than the limit `snapshot_bytes`, {max_bytes}").into());
            }
        }
        Ok(Some(bytes))
    }

    /// The stream is cut only after the servers have acknowledged the whole snapshot, and keep it
    /// as safely as the stream. The entry at `position` stays, for readers to check theirs against.
    pub(super) async fn store(&self, stream_id: u64, position: u64, snapshot: &Spool) -> Outcome<()> {
        let (bounds, replicas) = self.0.inspect().await.map_err(|trouble| self.0.reason(trouble))?;
        let bucket = self.0.open_bucket(Some(replicas)).await?;
        let kept =
            self.0.context.get_stream(format!("OBJ_{}", self.0.bucket)).await?.cached_info().config.clone();
        if kept.num_replicas < replicas || !kept.max_age.is_zero() || kept.storage != StorageType::File {
            return Err(format!(
                "the object store `{}` needs file storage, {replicas} replicas and no `max_age`",
                self.0.bucket
            )
            .into());
        }
        let name = name(stream_id, position);
        if bounds.id != stream_id
            || Self::list(&bucket, stream_id).await?.last().is_some_and(|latest| *latest > name)
        {
            return Ok(());
        }
        if bucket.info(notice(stream_id)).await.is_err() {
            bucket.put(notice(stream_id).as_str(), &mut &upgrade_notice()[..]).await?;
        }
        // Two nodes can store one position, and putting a name twice deletes the first one's chunks.
        let unique = format!("{name}-{:016x}", crate::system::random()?);
        let chunk_size = Some(CHUNK_BYTES.min(self.0.client.max_payload()));
        bucket
            .put(
                ObjectMetadata { name: unique, chunk_size, ..ObjectMetadata::default() },
                &mut SpoolReader(snapshot, 0),
            )
            .await?;
        self.0.context.get_stream_no_info(&self.0.stream).await?.purge().sequence(position).await?;
        for old in Self::list(&bucket, stream_id).await?.iter().rev().skip(SNAPSHOTS_KEPT) {
            bucket.delete(old).await?;
        }
        Ok(())
    }
}
