//! One group's place on the servers, and the state of its stream.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::stream::{ClusterInfo, Config};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use cods_core::{Error, Result};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use time::OffsetDateTime;
use xxhash_rust::xxh3::xxh3_64;

use super::bucket::Known;
use super::connection::Connection;
use super::options::Nats;
use super::settings::{self, ID_KEY};
use super::trouble::{Outcome, Refusals, Trouble};

pub(super) struct Place {
    pub connection: Connection,
    pub stream: String,
    pub subject: String,
    /// The object store, and the stream behind it.
    pub bucket: String,
    pub bucket_stream: String,
    pub replicas: Option<usize>,
    pub refusals: Refusals,
    pub known: Known,
    /// What this node has left on the servers and no longer uses: each a request that removes it.
    pub litter: Mutex<Vec<(String, Value)>>,
}

/// What the servers say of a stream.
#[derive(Clone, Debug, Deserialize)]
pub(super) struct Info {
    pub config: Config,
    pub state: State,
    cluster: Option<ClusterInfo>,
    /// The server's time.
    #[serde(with = "time::serde::rfc3339")]
    pub ts: OffsetDateTime,
}

#[derive(Clone, Debug, Deserialize)]
pub(super) struct State {
    pub bytes: u64,
    first_seq: u64,
    pub last_seq: u64,
    /// The number of messages of each, if they were asked for.
    #[serde(default)]
    pub subjects: BTreeMap<String, u64>,
}

impl Info {
    pub fn id(&self) -> u64 {
        self.config.metadata.get(ID_KEY).map_or(0, |id| xxh3_64(id.as_bytes())).max(1)
    }

    pub fn first(&self) -> u64 {
        self.state.first_seq.max(1)
    }

    pub fn max_bytes(&self) -> Option<u64> {
        u64::try_from(self.config.max_bytes).ok().filter(|bytes| *bytes > 0)
    }

    /// Several must fit in a stream with `max_bytes`, since the last one stays when it is cut.
    pub fn max_message(&self, max_payload: usize) -> usize {
        let by_size = usize::try_from(self.config.max_message_size).ok().filter(|size| *size > 0);
        let by_room =
            self.max_bytes().and_then(|bytes| usize::try_from(bytes / 8).ok()).map(|size| size.max(1024));
        // A message that is asked for comes in base64, and one over the limit closes a leaf node's link.
        let by_payload = (max_payload / 4 * 3).saturating_sub(1024).max(max_payload / 2);
        by_size.into_iter().chain(by_room).fold(by_payload, usize::min)
    }

    /// The longest that a consumer may stay unused.
    pub fn max_idleness(&self) -> Option<Duration> {
        self.config
            .consumer_limits
            .as_ref()
            .map(|limits| limits.inactive_threshold)
            .filter(|time| !time.is_zero())
    }
}

/// A message as a stream has it.
#[derive(Debug)]
pub(super) struct Stored {
    pub position: u64,
    pub time: OffsetDateTime,
    pub bytes: Vec<u8>,
}

impl Place {
    /// A node that `has_data` starts without a server.
    pub async fn connect(nats: &Nats, group: &str, node: &str, has_data: bool) -> Result<Self> {
        for (what, name) in
            [("group", group)].into_iter().chain(nats.domain.as_deref().map(|name| ("domain", name)))
        {
            let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_');
            if !is_plain || !(1..=64).contains(&name.len()) {
                return Err(Error::invalid(format!(
                    "on NATS a {what}'s name has 1 to 64 letters, digits, `-` and `_`, so `{name}` will not do"
                )));
            }
        }
        Ok(Self {
            connection: Connection::open(nats, group, node, has_data).await?,
            stream: format!("cods_{group}"),
            subject: format!("cods.{group}.log"),
            bucket: format!("cods_{group}"),
            bucket_stream: format!("OBJ_cods_{group}"),
            replicas: nats.replicas,
            refusals: Refusals::default(),
            known: Known::default(),
            litter: Mutex::default(),
        })
    }

    /// Only a stream's leader knows its end.
    pub async fn info(&self, stream: &str, request: Value) -> Outcome<Info> {
        let info: Info = self.connection.ask(format!("STREAM.INFO.{stream}"), request).await?;
        if info.config.num_replicas > 1
            && info.cluster.as_ref().is_none_or(|cluster| cluster.leader.is_none())
        {
            return Err(Trouble::passing(format!(
                "the stream `{stream}` has no leader: most of its servers must be up"
            )));
        }
        Ok(info)
    }

    /// The group's stream, if its settings are safe.
    pub async fn inspect(&self) -> Outcome<Info> {
        let info = self.info(&self.stream, json!({})).await.map_err(|trouble| match trouble {
            missing if missing.is(ErrorCode::STREAM_NOT_FOUND) => missing
                .during(format_args!("the stream `{}` does not exist any more", self.stream))
                .advise("restore it, or wipe the nodes and delete the object store to start anew"),
            other => other,
        })?;
        settings::check_stream(&info.config, &self.subject, self.replicas.unwrap_or(1))?;
        Ok(info)
    }

    /// The message of a stream that a request selects, if there is one.
    pub async fn message(&self, stream: &str, request: Value) -> Outcome<Option<Stored>> {
        #[derive(Deserialize)]
        struct Answer {
            message: Encoded,
        }
        #[derive(Deserialize)]
        struct Encoded {
            seq: u64,
            #[serde(with = "time::serde::rfc3339")]
            time: OffsetDateTime,
            #[serde(default)]
            data: String,
        }
        let Answer { message } = match self.connection.ask(format!("STREAM.MSG.GET.{stream}"), request).await
        {
            Err(trouble) if trouble.is(ErrorCode::NO_MESSAGE_FOUND) => return Ok(None),
            answer => answer?,
        };
        let bytes =
            BASE64_STANDARD.decode(message.data).map_err(|cause| Trouble::passing(cause.to_string()))?;
        Ok(Some(Stored { position: message.seq, time: message.time, bytes }))
    }

    /// Drops the entries before this one, which stays for readers to check theirs against.
    pub async fn cut(&self, position: u64) -> Outcome<()> {
        let api = format!("STREAM.PURGE.{}", self.stream);
        self.connection.ask::<IgnoredAny>(api, json!({ "seq": position })).await.map(drop)
    }

    /// Removes the litter. What that fails for, the servers or the other members remove in time.
    pub async fn tidy(&self) {
        let litter = self.litter.lock().map(|mut litter| std::mem::take(&mut *litter)).unwrap_or_default();
        let removals =
            litter.into_iter().map(|(api, request)| self.connection.ask::<IgnoredAny>(api, request));
        futures_util::future::join_all(removals).await;
    }
}

/// Something on the servers that becomes litter when this is dropped.
pub(super) struct Claim<'a>(&'a Place, Option<(String, Value)>);

impl<'a> Claim<'a> {
    pub fn new(place: &'a Place, api: String, request: Value) -> Self {
        Self(place, Some((api, request)))
    }

    /// It is to stay, or is not there.
    pub fn release(mut self) {
        self.1 = None;
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        if let Ok(mut litter) = self.0.litter.lock() {
            litter.extend(self.1.take());
        }
    }
}
