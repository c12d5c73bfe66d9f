//! The connection, and requests over it that fail with their true cause.

use std::sync::Arc;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::response::Response;
use async_nats::{Client, ConnectErrorKind, Event, Request, RequestErrorKind, ServerError};
use cods_core::{Error, Result};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::{broadcast, watch};
use tokio::time::{Instant, sleep_until};

use super::options::Nats;
use super::trouble::{Outcome, Trouble};

/// How long an answer may take on a link that is not busy.
pub(super) const ANSWER_TIME: Duration = Duration::from_millis(1500);
/// How long it may take behind other traffic.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// Denials that a request has not looked at yet. Older ones are dropped.
const DENIALS: usize = 64;

/// What the client's events have told.
#[derive(Debug)]
struct Signals {
    /// The server's texts, as they come.
    denials: broadcast::Sender<String>,
    /// A denied subscription stays dead for as long as the connection.
    deafness: watch::Sender<Option<String>>,
    /// Why the last attempt to connect failed.
    failure: watch::Sender<Option<String>>,
    /// Whatever was asked before this has been answered, or never will be. `None` until the
    /// stream is watched, since only that keeps it moving.
    settled: watch::Sender<Option<Instant>>,
}

impl Signals {
    fn take(&self, event: Event) {
        // The node reports an outage once. The client does at every attempt.
        tracing::debug!("NATS: {event}");
        match event {
            Event::ServerError(ServerError::Other(text)) => match text.to_lowercase() {
                lower if lower.contains("permissions violation for subscription") => {
                    self.deafness.send_replace(Some(text));
                }
                lower if lower.contains("permissions violation") => drop(self.denials.send(text)),
                _ => {}
            },
            Event::ClientError(error) => drop(self.failure.send_replace(Some(error.to_string()))),
            Event::Disconnected => {
                self.deafness.send_replace(None);
                self.settle(Instant::now() + ANSWER_TIME);
            }
            Event::Connected => drop(self.failure.send_replace(None)),
            _ => {}
        }
    }

    fn settle(&self, time: Instant) {
        self.settled.send_modify(|settled| *settled = settled.map(|earlier| earlier.max(time)));
    }
}

pub(super) struct Connection {
    pub client: Client,
    pub hosts: String,
    pub domain: Option<String>,
    /// What the subjects of JetStream's API start with.
    prefix: String,
    /// The advice for a denial.
    permissions: String,
    signals: Arc<Signals>,
}

impl Connection {
    /// With `may_wait`, servers that are out of reach are no error.
    pub async fn open(nats: &Nats, group: &str, node: &str, may_wait: bool) -> Result<Self> {
        let signals = Arc::new(Signals {
            denials: broadcast::Sender::new(DENIALS),
            deafness: watch::Sender::new(None),
            failure: watch::Sender::new(None),
            settled: watch::Sender::new(None),
        });
        let options = || async {
            let signals = signals.clone();
            let on_event = move |event| {
                signals.take(event);
                async {}
            };
            let options = nats.options().await?.name(format!("cods {group} {node}"));
            let options = options.connection_timeout(2 * ANSWER_TIME).ping_interval(2 * ANSWER_TIME);
            let backoff = |attempts: usize| Duration::from_millis(50) * attempts.min(20) as u32;
            Result::<_>::Ok(options.event_callback(on_event).reconnect_delay_callback(backoff))
        };
        let is_outage =
            |kind| matches!(kind, ConnectErrorKind::Io | ConnectErrorKind::TimedOut | ConnectErrorKind::Dns);
        let client = match options().await?.connect(nats.addresses()?).await {
            Err(cause) if may_wait && is_outage(cause.kind()) => {
                options().await?.retry_on_initial_connect().connect(nats.addresses()?).await
            }
            connected => connected,
        };
        let hosts = nats.hosts();
        let client = client.map_err(|cause| {
            let advice = match cause.kind() {
                ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                    "check the token, password or credentials"
                }
                ConnectErrorKind::Tls => "check the TLS authorities and certificate",
                _ => "check the URLs and the TLS settings (a server with `handshake_first` needs `tls_handshake_first`), \
                      or start a server with `nats-server --jetstream`",
            };
            Error::network(format!("cannot connect to NATS at {hosts}: {cause}; {advice}"))
        })?;
        let prefix = nats.domain.as_ref().map_or("$JS.API".into(), |domain| format!("$JS.{domain}.API"));
        let permissions = format!(
            "let it publish to `cods.{group}.log`, `{prefix}.>`, `$JS.FC.>` and `$O.cods_{group}.>`, and subscribe to `_INBOX.>`"
        );
        Ok(Self { client, hosts, domain: nats.domain.clone(), prefix, permissions, signals })
    }

    /// From now on requests follow each other closely, so a later one's answer shows that an earlier
    /// one is lost, and not just behind other traffic.
    pub fn start_watching(&self) {
        self.signals.settled.send_replace(Some(Instant::now()));
    }

    /// Ends when what is asked now can no longer be expected.
    pub fn overdue(&self) -> impl Future<Output = ()> + use<> {
        let (due, mut settled) = (Instant::now() + ANSWER_TIME, self.signals.settled.subscribe());
        async move {
            sleep_until(due).await;
            let is_lost = settled.wait_for(|settled| settled.is_none_or(|settled| settled >= due));
            _ = tokio::time::timeout(LONGEST_WAIT, is_lost).await;
        }
    }

    /// Ends at the next denial to publish to a subject with this in it. A denied request would only time out.
    pub fn denial(&self, subject: String) -> impl Future<Output = Trouble> {
        let mut denials = self.signals.denials.subscribe();
        async move {
            loop {
                if let Some(text) = denials.recv().await.ok().filter(|text| text.contains(&subject)) {
                    return self.denied(&text);
                }
            }
        }
    }

    fn denied(&self, text: &str) -> Trouble {
        Trouble::lasting(format!("the NATS user lacks a permission ({text}): {}", self.permissions))
    }

    /// Whether answers cannot come until the client has connected again.
    pub fn is_deaf(&self) -> bool {
        self.signals.deafness.borrow().is_some()
    }

    pub fn check(&self) -> Outcome<()> {
        if let Some(text) = &*self.signals.deafness.borrow() {
            return Err(self.denied(text));
        }
        if self.client.connection_state() == State::Connected {
            return Ok(());
        }
        let trouble = Trouble::passing(format!("there is no connection to NATS at {}", self.hosts));
        Err(match &*self.signals.failure.borrow() {
            Some(failure) if failure.contains("auth") => trouble.advise(format_args!(
                "the server says \"{failure}\": restart the node with the current credentials"
            )),
            Some(failure) => trouble.advise(failure),
            None => trouble,
        })
    }

    /// Why nothing has come.
    pub fn silence(&self) -> Trouble {
        let reason = format!(
            "JetStream at {} does not answer: most of its servers must be up, and the link fast enough",
            self.hosts
        );
        self.check().err().unwrap_or(Trouble::passing(reason))
    }

    fn absence(&self) -> Trouble {
        let (hosts, info) = (&self.hosts, self.client.server_info());
        match &self.domain {
            Some(domain) if info.domain.as_ref() != Some(domain) => Trouble::passing(format!(
                "no JetStream of the domain `{domain}` can be reached through {hosts}"
            )),
            // A cluster that is starting has nobody to answer yet.
            _ if info.jetstream => Trouble::passing(format!(
                "no server answers for JetStream at {hosts}: most of them must be up, and it must be enabled for the account"
            )),
            _ => Trouble::lasting(format!(
                "JetStream is turned off at {hosts}: start the servers with `--jetstream`, or on a leaf node name the hub's `domain`"
            )),
        }
    }

    /// Sends a request to JetStream's API, or a message to a stream.
    pub async fn request<T: DeserializeOwned>(&self, subject: String, request: Request) -> Outcome<T> {
        self.check()?;
        // A server takes its own domain out of a subject before it looks at permissions.
        let denial = self.denial(subject.strip_prefix(&self.prefix).unwrap_or(&subject).into());
        let sent = Instant::now();
        let reply = tokio::select! {
            biased;
            reply = self.client.send_request(subject, request.timeout(None)) => reply,
            trouble = denial => return Err(trouble),
            () = self.overdue() => return Err(self.silence()),
        };
        self.signals.settle(sent);
        let reply = reply.map_err(|cause| match cause.kind() {
            RequestErrorKind::NoResponders => self.absence(),
            _ => self.check().err().unwrap_or(Trouble::passing(format!("a request to NATS failed: {cause}"))),
        })?;
        parse(&reply.payload)
    }

    pub async fn ask<T: DeserializeOwned>(&self, api: impl AsRef<str>, body: Value) -> Outcome<T> {
        let payload = if body.is_null() { String::new() } else { body.to_string() };
        self.request(format!("{}.{}", self.prefix, api.as_ref()), Request::new().payload(payload.into()))
            .await
    }
}

/// Reads an answer of JetStream's.
pub(super) fn parse<T: DeserializeOwned>(answer: &[u8]) -> Outcome<T> {
    match serde_json::from_slice(answer) {
        Ok(Response::Ok(value)) => Ok(value),
        Ok(Response::Err { error }) if error.error_code() == ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT => {
            Err(Trouble::lasting(Trouble::from(error).reason).advise("enable JetStream for the account"))
        }
        Ok(Response::Err { error }) => Err(error.into()),
        Err(cause) => Err(Trouble::passing(format!("the server's answer cannot be read: {cause}"))),
    }
}
