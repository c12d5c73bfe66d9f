//! Creating the stream and the object store, within the account's limits.

use std::collections::BTreeMap;
use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::stream::{Config, DiscardPolicy, StorageType};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::appender;
use super::archive::Archive;
use super::place::{Info, Place};
use super::settings::{self, ID_KEY};
use super::trouble::{Outcome, Trouble};

/// How long a new node waits for a cluster that is electing leaders.
const SETUP_TIME: Duration = Duration::from_secs(15);
/// Where an account requires sizes: the most to ask for, and what part of its free storage at most.
const STREAM_SHARE: (u64, u64) = (64 << 20, 8);
const BUCKET_SHARE: (u64, u64) = (4 << 30, 2);
const SMALLEST_SIZE: u64 = 1 << 20;

/// An account, or its part for streams with one number of replicas.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Account {
    storage: u64,
    reserved_storage: u64,
    limits: AccountLimits,
    tiers: BTreeMap<String, Account>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct AccountLimits {
    max_storage: i64,
    storage_max_stream_bytes: i64,
}

fn limit(bytes: i64) -> u64 {
    u64::try_from(bytes).ok().filter(|bytes| *bytes > 0).unwrap_or(u64::MAX)
}

impl Account {
    /// A user who may not ask is taken to have no limits.
    async fn of(place: &Place, replicas: usize) -> Self {
        let mut account: Self = place.connection.ask("INFO", Value::Null).await.unwrap_or_default();
        account.tiers.remove(&format!("R{replicas}")).unwrap_or(account)
    }

    fn size(&self, (most, parts): (u64, u64), replicas: usize) -> u64 {
        let free = limit(self.limits.max_storage).saturating_sub(self.storage.max(self.reserved_storage));
        (free / parts / replicas.max(1) as u64).min(most).min(limit(self.limits.storage_max_stream_bytes))
    }
}

/// The most that the account leaves to a group which has `used` so much, in streams with so many replicas. What
/// others take may be freed again, so it is never less than an eighth of the whole.
pub(super) async fn quota(place: &Place, replicas: usize, used: u64) -> u64 {
    let (account, replicas) = (Account::of(place, replicas).await, replicas.max(1) as u64);
    let (whole, others) =
        (limit(account.limits.max_storage), (account.storage / replicas).saturating_sub(used));
    if whole == u64::MAX {
        whole
    } else {
        (whole / replicas).saturating_sub(others).max(whole / replicas / 8)
    }
}

/// Sees to it that the stream and the object store exist, and are safe.
pub(super) async fn prepare(place: &Place) -> Outcome<()> {
    let give_up = Instant::now() + SETUP_TIME;
    loop {
        match attempt(place).await {
            Err(trouble) if !trouble.is_lasting && Instant::now() < give_up => {
                sleep(Duration::from_millis(100)).await
            }
            outcome => return outcome,
        }
    }
}

async fn attempt(place: &Place) -> Outcome<()> {
    if !place.connection.client.is_server_compatible(2, 10, 0) {
        let hosts = &place.connection.hosts;
        return Err(Trouble::lasting(format!("the server at {hosts} is older than 2.10: upgrade it")));
    }
    let stream = match place.inspect().await {
        Err(trouble) if trouble.is(ErrorCode::STREAM_NOT_FOUND) => {
            // Another node may have been faster, so only the next look tells whether this has failed.
            let created = create_stream(place).await;
            place.inspect().await.map_err(|trouble| created.err().unwrap_or(trouble))?
        }
        inspected => inspected?,
    };
    open_bucket(place, stream.config.num_replicas).await?;
    match settings::check_start(&stream.config) {
        Err(late) if Archive::survey(place).await?.latest_snapshot().await?.is_none() => Err(late),
        _ => Ok(()),
    }
}

async fn create_stream(place: &Place) -> Outcome<()> {
    if appender::is_subject_taken(place).await {
        return Err(appender::second_stream(place));
    }
    let client = &place.connection.client;
    let config = |num_replicas| Config {
        name: place.stream.clone(),
        subjects: vec![place.subject.clone()],
        num_replicas,
        deny_delete: true,
        metadata: [(ID_KEY.into(), client.new_inbox().replace("_INBOX.", ""))].into(),
        ..Config::default()
    };
    // Only JetStream knows whether it is a cluster: a lone leaf node has a cluster's name too.
    match create(place, config(place.replicas.unwrap_or(3)), STREAM_SHARE).await {
        Err(lone) if lone.is(ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED) => match place.replicas {
            None => create(place, config(1), STREAM_SHARE).await,
            Some(_) => Err(Trouble::lasting(lone.reason).advise("ask for 1 replica, or run a cluster")),
        },
        created => created,
    }
}

/// Creates it if it is missing.
pub(super) async fn open_bucket(place: &Place, num_replicas: usize) -> Outcome<Info> {
    match place.info(&place.bucket_stream, json!({})).await {
        Err(trouble) if trouble.is(ErrorCode::STREAM_NOT_FOUND) => {
            let config = Config {
                name: place.bucket_stream.clone(),
                subjects: ["C", "M"].map(|part| format!("$O.{}.{part}.>", place.bucket)).into(),
                num_replicas,
                allow_rollup: true,
                allow_direct: true,
                ..Config::default()
            };
            let created = create(place, config, BUCKET_SHARE).await;
            place
                .info(&place.bucket_stream, json!({}))
                .await
                .map_err(|trouble| created.err().unwrap_or(trouble))
        }
        opened => opened,
    }
}

async fn create(place: &Place, config: Config, share: (u64, u64)) -> Outcome<()> {
    let mut config = Config { storage: StorageType::File, discard: DiscardPolicy::New, ..config };
    loop {
        let api = format!("STREAM.CREATE.{}", config.name);
        let Err(trouble) = place.connection.ask::<IgnoredAny>(api, json!(config)).await else {
            return Ok(());
        };
        let size = match config.max_bytes {
            0 if trouble.is(ErrorCode::STREAM_MAX_BYTES_REQUIRED) => {
                Account::of(place, config.num_replicas).await.size(share, config.num_replicas)
            }
            // The servers' own free space is not told.
            size if trouble.is(ErrorCode::STORAGE_RESOURCES_EXCEEDED)
                || trouble.is(ErrorCode::CLUSTER_NO_PEERS) =>
            {
                size as u64 / 4
            }
            _ => 0,
        };
        if size < SMALLEST_SIZE {
            return Err(trouble.during(format_args!("cannot create the stream `{}`", config.name)));
        }
        config.max_bytes = size as i64;
    }
}
