//! Connecting, and finding or creating a stream whose settings cannot lose data.

use std::sync::Arc;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::jetstream::context::ContextBuilder;
use async_nats::jetstream::object_store::{self, ObjectStore};
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::{Config, DiscardPolicy, Info, RetentionPolicy, StorageType};
use async_nats::jetstream::{Context, ErrorCode};
use async_nats::{Client, ConnectErrorKind, Event, ServerError};
use cods_core::driver::Bounds;
use cods_core::{Error, Result};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::options::Nats;

/// The key in a stream's metadata whose value tells it from any other of its name.
const ID_KEY: &str = "cods.id";
pub(super) const REQUEST_TIME: Duration = Duration::from_millis(1500);
/// How long a new node waits for a cluster that is electing leaders.
const SETUP_TIME: Duration = Duration::from_secs(15);

/// One group's place on the servers.
pub(super) struct Place {
    pub client: Client,
    pub context: Context,
    pub stream: String,
    pub subject: String,
    pub bucket: String,
    replicas: Option<usize>,
    hosts: String,
    /// The last permission that a server denied.
    pub denial: watch::Receiver<Option<String>>,
}

/// Why the stream cannot be used now.
pub(super) enum Trouble {
    /// It may pass by itself.
    Passing(String),
    /// Someone has to change something.
    Lasting(String),
    Missing,
}

impl Place {
    /// A node that `has_data` starts without a server, and never creates the stream.
    pub async fn connect(nats: Nats, group: &str, node: &str, has_data: bool) -> Result<Self> {
        if group.is_empty()
            || group.len() > 64
            || !group.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_')
        {
            return Err(Error::invalid(format!(
                "on NATS a group's name has 1 to 64 letters, digits, `-` and `_`, so `{group}` will not do"
            )));
        }
        let (deny, denial) = watch::channel(None);
        let (deny, hosts) = (Arc::new(deny), nats.hosts());
        let options = || async {
            let deny = deny.clone();
            let on_event = move |event| {
                match event {
                    Event::ServerError(ServerError::Other(text))
                        if text.to_lowercase().contains("permissions violation") =>
                    {
                        _ = deny.send(Some(text))
                    }
                    // The node itnats reports an outage, once. The client does at every attempt.
                    event => tracing::debug!("NATS: {event}"),
                }
                async {}
            };
            let options = nats
                .options()
                .await?
                .name(format!("cods {group} {node}"))
                .connection_timeout(2 * REQUEST_TIME)
                .ping_interval(2 * REQUEST_TIME);
            let backoff = |attempts: usize| Duration::from_millis(50) * attempts.min(20) as u32;
            Result::<_>::Ok(options.event_callback(on_event).reconnect_delay_callback(backoff))
        };
        let client = match options().await?.connect(nats.addresses()?).await {
            Err(cause)
                if has_data
                    && matches!(
                        cause.kind(),
                        ConnectErrorKind::Io | ConnectErrorKind::TimedOut | ConnectErrorKind::Dns
                    ) =>
            {
                options().await?.retry_on_initial_connect().connect(nats.addresses()?).await
            }
            connected => connected,
        };
        let client = client.map_err(|cause| {
            let advice = match cause.kind() {
                ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                    "check the token, password or credentials"
                }
                ConnectErrorKind::Tls => "check the TLS authorities and certificate",
                _ => "check the URLs and the TLS settings, or start a server with `nats-server --jetstream`",
            };
            Error::network(format!("cannot connect to NATS at {hosts}: {cause}; {advice}"))
        })?;
        let context = ContextBuilder::new().timeout(REQUEST_TIME).build(client.clone());
        let (stream, subject, bucket) =
            (format!("cods_{group}"), format!("cods.{group}.log"), format!("cods_{group}"));
        let place = Self { client, context, stream, subject, bucket, replicas: nats.replicas, hosts, denial };
        if !has_data {
            place.prepare().await.map_err(Error::network)?;
        }
        Ok(place)
    }

    /// Creates the bucket if it is missing and `replicas` is given.
    pub async fn open_bucket(&self, replicas: Option<usize>) -> Result<ObjectStore, async_nats::Error> {
        match (self.context.get_object_store(&self.bucket).await, replicas) {
            (Err(_), Some(num_replicas)) => {
                let config = object_store::Config {
                    bucket: self.bucket.clone(),
                    storage: StorageType::File,
                    num_replicas,
                    ..Default::default()
                };
                Ok(self.context.create_object_store(config).await?)
            }
            (opened, _) => Ok(opened?),
        }
    }

    async fn prepare(&self) -> Result<(), String> {
        let give_up = Instant::now() + SETUP_TIME;
        loop {
            let trouble = match self.inspect().await {
                Ok((_, replicas)) => match self.open_bucket(Some(replicas)).await {
                    Ok(_) => return Ok(()),
                    Err(cause) => self.explain(cause),
                },
                Err(Trouble::Missing) => self.create().await,
                Err(trouble) => trouble,
            };
            match trouble {
                Trouble::Lasting(reason) => return Err(reason),
                trouble if Instant::now() >= give_up => return Err(self.reason(trouble)),
                Trouble::Passing(_) => sleep(Duration::from_millis(100)).await,
                Trouble::Missing => {}
            }
        }
    }

    pub fn reason(&self, trouble: Trouble) -> String {
        match trouble {
            Trouble::Passing(reason) | Trouble::Lasting(reason) => reason,
            Trouble::Missing => format!(
                "the stream `{}` does not exist any more: restore it, or wipe the nodes to start anew",
                self.stream
            ),
        }
    }

    /// A request that a server denies only times out, so the denial comes first.
    pub fn explain(&self, cause: impl std::fmt::Display) -> Trouble {
        match self.denial.borrow().as_deref() {
            Some(denial) => Trouble::Lasting(format!(
                "the NATS user lacks a permission ({denial}): let it publish to `{}`, `$JS.API.>`, `$JS.FC.>` and `$O.{}.>`, and subscribe to `_INBOX.>`",
                self.subject, self.bucket
            )),
            None => Trouble::Passing(format!(
                "JetStream at {} does not answer ({cause}): most of its servers must be up",
                self.hosts
            )),
        }
    }

    async fn ask(&self, verb: &str, request: &impl serde::Serialize) -> Result<Info, Trouble> {
        let disabled = || {
            let reason = format!(
                "JetStream is turned off at {}, or for this account: start the servers with `--jetstream`, and enable it for the account",
                self.hosts
            );
            // A cluster that is starting has nobody to answer yet.
            if self.client.server_info().jetstream {
                Trouble::Passing(reason)
            } else {
                Trouble::Lasting(reason)
            }
        };
        match self.context.request(format!("STREAM.{verb}.{}", self.stream), request).await {
            Ok(Response::Ok(info)) => Ok(info),
            Ok(Response::Err { error }) => Err(match error.error_code() {
                ErrorCode::STREAM_NOT_FOUND => Trouble::Missing,
                ErrorCode::JETSTREAM_NOT_ENABLED | ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT => disabled(),
                ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED => {
                    Trouble::Lasting(format!("{error}: ask for 1 replica, or run a cluster"))
                }
                _ => Trouble::Passing(format!("JetStream refuses the stream `{}`: {error}", self.stream)),
            }),
            Err(cause) if cause.kind() == async_nats::jetstream::context::RequestErrorKind::NoResponders => {
                Err(disabled())
            }
            Err(cause) => Err(self.explain(cause)),
        }
    }

    /// Whatever comes of it, the stream is inspected next: another node may have been faster.
    async fn create(&self) -> Trouble {
        if !self.client.is_server_compatible(2, 10, 0) {
            return Trouble::Lasting(format!("the server at {} is older than 2.10: upgrade it", self.hosts));
        }
        let config = Config {
            name: self.stream.clone(),
            subjects: vec![self.subject.clone()],
            num_replicas: self.replicas.unwrap_or(if self.client.server_info().cluster.is_some() {
                3
            } else {
                1
            }),
            storage: StorageType::File,
            retention: RetentionPolicy::Limits,
            discard: DiscardPolicy::New,
            deny_delete: true,
            metadata: [(ID_KEY.into(), self.client.new_inbox().replace("_INBOX.", ""))].into(),
            ..Config::default()
        };
        self.ask("CREATE", &config).await.err().unwrap_or(Trouble::Missing)
    }

    /// The stream's extent and its number of replicas, if its settings are safe.
    pub async fn inspect(&self) -> Result<(Bounds, usize), Trouble> {
        if self.client.connection_state() != State::Connected {
            return Err(Trouble::Passing(format!("there is no connection to NATS at {}", self.hosts)));
        }
        let Info { config, state, cluster, .. } = self.ask("INFO", &serde_json::json!({})).await?;
        if let Some(change) = self.unsafe_setting(&config) {
            return Err(Trouble::Lasting(format!(
                "the stream `{}` is not safe for a group: {change}",
                self.stream
            )));
        }
        if config.num_replicas > 1 && cluster.is_none_or(|cluster| cluster.leader.is_none()) {
            return Err(Trouble::Passing(format!(
                "the stream `{}` has no leader: most of its servers must be up",
                self.stream
            )));
        }
        let id = config.metadata.get(ID_KEY).map_or(0, |id| xxhash_rust::xxh3::xxh3_64(id.as_bytes())).max(1);
        // Entries have no headers, so the whole payload is theirs.
        let max_entry = usize::try_from(config.max_message_size)
            .ok()
            .filter(|size| *size > 0)
            .unwrap_or(usize::MAX)
            .min(self.client.max_payload());
        Ok((
            Bounds {
                id,
                first: state.first_sequence.max(1),
                last: state.last_sequence,
                bytes: state.bytes,
                max_entry,
            },
            config.num_replicas,
        ))
    }

    fn unsafe_setting(&self, config: &Config) -> Option<String> {
        let wanted = self.replicas.unwrap_or(1);
        let rules = [
            (config.retention != RetentionPolicy::Limits, "set `retention` to `limits`".into()),
            (
                config.discard != DiscardPolicy::New,
                "set `discard` to `new`, or a limit drops the oldest operations".into(),
            ),
            (!config.max_age.is_zero(), "remove `max_age`, which drops old operations".into()),
            (
                config.max_messages_per_subject > 0,
                "remove `max_msgs_per_subject`, which drops old operations".into(),
            ),
            (config.storage != StorageType::File, "set `storage` to `file`".into()),
            (
                config.persist_mode.as_ref().is_some_and(|mode| *mode != Default::default()),
                "set `persist_mode` to `default`".into(),
            ),
            (config.deny_purge || config.sealed, "it must be neither sealed nor set to `deny_purge`".into()),
            ((1..1024).contains(&config.max_message_size), "set `max_msg_size` to 1024 or more".into()),
            (
                config.subjects != [self.subject.as_str()] || config.sources.is_some(),
                format!("set `subjects` to just `{}`, with no sources", self.subject),
            ),
            (
                config.num_replicas < wanted,
                format!("raise `num_replicas` from {} to {wanted}", config.num_replicas),
            ),
            (
                !config.metadata.contains_key(ID_KEY),
                format!("add the metadata `{ID_KEY}`, with a value that no other stream has had"),
            ),
        ];
        let changes: Vec<String> =
            rules.into_iter().filter_map(|(is_broken, change)| is_broken.then_some(change)).collect();
        (!changes.is_empty()).then(|| changes.join("; "))
    }
}
