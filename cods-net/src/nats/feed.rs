//! A stream's messages in order: through a consumer, or one by one if the account has none to spare.
//!
//! The client's ordered consumer will not do. It restarts by itself, can skip, and hides why it fails.

use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use async_nats::{Message, StatusCode, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::place::{Claim, Place};
use super::trouble::{Outcome, Trouble};

const HEARTBEAT: Duration = Duration::from_millis(500);
/// A server deletes a consumer that has been left for this long.
const ABANDONED: Duration = Duration::from_secs(10);
/// Without a consumer: how often to look for a new message, and to ask for a consumer again.
const POLL_EVERY: Duration = Duration::from_millis(20);
const RETRY_EVERY: Duration = Duration::from_secs(2);
const FLOW_CONTROL: &str = "$JS.FC.";

enum Source<'a> {
    Consumer(Subscriber, #[expect(dead_code, reason = "held until it is dropped")] Claim<'a>),
    /// With why there is no consumer, and since when.
    Polling(Trouble, Instant),
}

pub(super) struct Feed<'a> {
    place: &'a Place,
    stream: &'a str,
    subject: String,
    next: u64,
    source: Source<'a>,
}

impl<'a> Feed<'a> {
    /// The messages of one subject, from a position on.
    pub async fn open(place: &'a Place, stream: &'a str, subject: String, from: u64) -> Outcome<Self> {
        let source = consume(place, stream, &subject, from).await?;
        Ok(Self { place, stream, subject, next: from, source })
    }

    /// Why it is slow, if it is.
    pub fn handicap(&self) -> Option<&Trouble> {
        if let Source::Polling(trouble, _) = &self.source { Some(trouble) } else { None }
    }

    /// The next message with its position, or `None` if the stream has had none for a moment.
    pub async fn next(&mut self) -> Outcome<Option<(u64, Bytes)>> {
        if matches!(&self.source, Source::Polling(_, since) if since.elapsed() >= RETRY_EVERY) {
            self.source = consume(self.place, self.stream, &self.subject, self.next).await?;
        }
        let message = match &mut self.source {
            Source::Consumer(messages, _) => receive(self.place, messages).await?,
            Source::Polling(..) => {
                let request = json!({ "seq": self.next, "next_by_subj": self.subject });
                let stored = self.place.message(self.stream, request).await?;
                if stored.is_none() {
                    sleep(POLL_EVERY).await;
                }
                stored.map(|stored| (stored.position, stored.bytes.into()))
            }
        };
        self.next = message.as_ref().map_or(self.next, |(position, _)| position.saturating_add(1));
        Ok(message)
    }
}

async fn consume<'a>(place: &'a Place, stream: &str, subject: &str, from: u64) -> Outcome<Source<'a>> {
    // This node's earlier consumers count against the account's limit.
    place.tidy().await;
    let (connection, inbox) = (&place.connection, place.connection.client.new_inbox());
    let subscribed = connection.client.subscribe(inbox.clone()).await;
    let messages = subscribed.map_err(|cause| Trouble::passing(cause.to_string()))?;
    let name = inbox.replace("_INBOX.", "cods-");
    let claim = Claim::new(place, format!("CONSUMER.DELETE.{stream}.{name}"), Value::Null);
    let create = |idleness: Duration| {
        let mut config = json!({
            "name": name, "deliver_subject": inbox, "deliver_policy": "by_start_sequence", "opt_start_seq": from,
            "ack_policy": "none", "flow_control": true, "idle_heartbeat": HEARTBEAT.as_nanos() as u64,
            "inactive_threshold": idleness.as_nanos() as u64, "mem_storage": true, "num_replicas": 1,
        });
        let mut api = format!("CONSUMER.CREATE.{stream}.{name}");
        if stream != place.stream {
            config["filter_subject"] = subject.into();
            api = format!("{api}.{subject}");
        }
        connection.ask::<IgnoredAny>(api, json!({ "stream_name": stream, "config": config }))
    };
    let created = match create(ABANDONED).await {
        Err(trouble) if trouble.is(ErrorCode::CONSUMER_INACTIVE_THRESHOLD_EXCESS) => {
            create(place.info(stream, json!({})).await?.max_idleness().ok_or(trouble)?).await
        }
        created => created,
    };
    match created {
        Ok(_) => Ok(Source::Consumer(messages, claim)),
        Err(trouble) if trouble.is(ErrorCode::MAXIMUM_CONSUMERS_LIMIT) => {
            claim.release();
            Ok(Source::Polling(trouble, Instant::now()))
        }
        Err(trouble) => Err(trouble),
    }
}

async fn receive(place: &Place, messages: &mut Subscriber) -> Outcome<Option<(u64, Bytes)>> {
    let connection = &place.connection;
    let mut denial = None;
    loop {
        let message = tokio::select! {
            biased;
            Some(trouble) = async { Some(denial.as_mut()?.await) } => return Err(trouble),
            Some(message) = messages.next() => message,
            () = async { connection.overdue().await } => {
                return Err(connection.check().err().unwrap_or(Trouble::passing("its consumer has gone silent")));
            }
        };
        if message.status.is_none() {
            let position = position(&message).ok_or_else(|| Trouble::passing("a message has no position"))?;
            return Ok(Some((position, message.payload)));
        }
        if message.status != Some(StatusCode::IDLE_HEARTBEAT) {
            return Err(Trouble::passing(message.description.unwrap_or("its consumer has ended".into())));
        }
        // The server sends no more until it has this answer, and says so in its heartbeats.
        let stalled = message.headers.as_ref().and_then(|headers| headers.get("Nats-Consumer-Stalled"));
        let Some(subject) = message.reply.clone().or(stalled.map(|subject| subject.as_str().into())) else {
            return Ok(None);
        };
        denial = Some(Box::pin(connection.denial(FLOW_CONTROL.into())));
        _ = connection.client.publish(subject, Bytes::new()).await;
    }
}

/// It is in the subject for acknowledging, whose longer form has a domain and an account before it.
fn position(message: &Message) -> Option<u64> {
    let tokens = message.reply.as_ref()?.split('.');
    tokens.clone().nth(if tokens.count() > 9 { 7 } else { 5 })?.parse().ok()
}
