//! Appending to the stream, and to no other.
//!
//! An entry counts when it has been read back, so one that is lost is the core's to repeat. Only those
//! that a full stream refuses are held here, since the pieces of a large one must follow each other.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use async_nats::{HeaderMap, Message, Request};
use bytes::Bytes;
use futures_util::StreamExt;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};

use super::connection::parse;
use super::keeper::Keeper;
use super::place::Place;
use super::trouble::{Outcome, Trouble, Work};

const PROBE_EVERY: Duration = Duration::from_secs(1);
/// A second stream is taken to be gone when it has missed so many probes.
const MISSED_PROBES: u64 = 5;
/// How long a refused entry waits before it is tried again, unless the stream is cut sooner.
const REST: Duration = Duration::from_millis(500);

/// So much under way can take longer than the core waits before it repeats an entry.
const BULK_BYTES: usize = 64 << 10;

/// The header of a message that every stream with its subject refuses, and so answers.
fn probe() -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert("Nats-Expected-Stream", "cods.probe");
    headers
}

pub(super) async fn is_subject_taken(place: &Place) -> bool {
    let answer =
        place.connection.request::<IgnoredAny>(place.subject.clone(), Request::new().headers(probe()));
    answer.await.is_err_and(|trouble| trouble.is(ErrorCode::STREAM_NOT_MATCH))
}

pub(super) fn second_stream(place: &Place) -> Trouble {
    Trouble::lasting(format!(
        "a stream of another JetStream domain takes the subject `{}`, and would order it differently: \
         give every member the same `domain`, and delete the other stream with its object store, or rename its group",
        place.subject
    ))
}

struct Appender<'a> {
    keeper: &'a Keeper,
    /// Answers come to this, with `.e` and an entry's number or `.p` and a probe's.
    inbox: String,
    /// Sent and not answered, in order, with their numbers.
    flying: VecDeque<(u64, Bytes)>,
    flying_bytes: usize,
    sent: u64,
    /// Refused, or sent after one that was.
    held: VecDeque<Bytes>,
    /// After a refusal: when one entry may try again.
    resting_until: Option<Instant>,
    probes: u64,
    answered_probe: u64,
    /// The last probe that had two answers.
    doubled_probe: Option<u64>,
}

pub(super) async fn run(keeper: &Keeper, mut queue: mpsc::UnboundedReceiver<Vec<u8>>) {
    let (place, inbox) = (&keeper.place, keeper.place.connection.client.new_inbox());
    let connection = &place.connection;
    let Ok(mut answers) = connection.client.subscribe(format!("{inbox}.*")).await else { return };
    let mut appender = Appender::new(keeper, inbox);
    let mut probes = interval(PROBE_EVERY);
    probes.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut denial, mut overdue) =
        (pin!(connection.denial(place.subject.clone())), pin!(connection.overdue()));
    // The oldest entry under way when `overdue` began.
    let mut awaited = None;
    loop {
        let may_send = appender.may_send();
        keeper.is_sending.store(appender.flying_bytes > BULK_BYTES, Relaxed);
        keeper.is_backed_up.store(!appender.held.is_empty() || !may_send && !queue.is_empty(), Relaxed);
        if let Some(entry) = appender.held.pop_front_if(|_| may_send) {
            appender.send(entry).await;
            continue;
        }
        let rest = appender.resting_until.filter(|_| !may_send && appender.flying.is_empty());
        tokio::select! {
            Some(entry) = queue.recv(), if may_send => {
                keeper.queued.fetch_sub(entry.len() as u64, Relaxed);
                appender.send(entry.into()).await;
            }
            Some(answer) = answers.next() => appender.take(&answer),
            _ = probes.tick() => appender.probe().await,
            trouble = &mut denial => {
                denial.set(connection.denial(place.subject.clone()));
                place.refusals.set(Work::Publishing, Some(trouble));
            }
            () = &mut overdue => {
                overdue.set(connection.overdue());
                if appender.oldest() == awaited {
                    appender.land(u64::MAX);
                }
                awaited = appender.oldest();
            }
            () = async { sleep_until(rest.unwrap_or_else(Instant::now)).await }, if rest.is_some() => {}
            () = keeper.spilled.notified(), if rest.is_some() => appender.resting_until = Some(Instant::now()),
        }
    }
}

impl<'a> Appender<'a> {
    fn new(keeper: &'a Keeper, inbox: String) -> Self {
        Self {
            keeper,
            inbox,
            flying: VecDeque::new(),
            flying_bytes: 0,
            sent: 0,
            held: VecDeque::new(),
            resting_until: None,
            probes: 0,
            answered_probe: 0,
            doubled_probe: None,
        }
    }

    fn oldest(&self) -> Option<u64> {
        self.flying.front().map(|(number, _)| *number)
    }

    /// What is under way when a stream fills up is sent in vain, so that is kept to a part of its size.
    fn may_send(&self) -> bool {
        match self.resting_until {
            Some(time) => self.flying.is_empty() && Instant::now() >= time,
            None => self.flying_bytes as u64 <= self.keeper.max_bytes.load(Relaxed) / 4,
        }
    }

    async fn send(&mut self, entry: Bytes) {
        let place = &self.keeper.place;
        self.sent += 1;
        let reply = format!("{}.e{}", self.inbox, self.sent);
        match place.connection.client.publish_with_reply(place.subject.clone(), reply, entry.clone()).await {
            Ok(()) => {
                self.keeper.appended.fetch_add(entry.len() as u64, Relaxed);
                self.flying_bytes += entry.len();
                self.flying.push_back((self.sent, entry));
            }
            Err(cause) => self.refuse(Some(Trouble::passing(cause.to_string()))),
        }
    }

    async fn probe(&mut self) {
        let place = &self.keeper.place;
        if place.connection.check().is_ok() {
            self.probes += 1;
            let (subject, reply) = (place.subject.clone(), format!("{}.p{}", self.inbox, self.probes));
            _ = place
                .connection
                .client
                .publish_with_reply_and_headers(subject, reply, probe(), Bytes::new())
                .await;
        }
        if self.doubled_probe.take_if(|probe| self.probes > *probe + MISSED_PROBES).is_some() {
            place.refusals.set(Work::Addressing, None);
        }
    }

    /// Answers come in order, so the entries up to this one need none any more.
    fn land(&mut self, number: u64) {
        while let Some((_, entry)) = self.flying.pop_front_if(|(sent, _)| *sent <= number) {
            self.flying_bytes -= entry.len();
        }
    }

    fn refuse(&self, trouble: Option<Trouble>) {
        let place = &self.keeper.place;
        let explain = |trouble: Trouble| {
            trouble.during(format_args!("the stream `{}` refuses operations", place.stream))
        };
        place.refusals.set(Work::Appending, trouble.map(explain));
    }

    fn take(&mut self, answer: &Message) {
        let place = &self.keeper.place;
        let token = answer.subject.rsplit('.').next().and_then(|token| token.split_at_checked(1));
        let Some((kind, Ok(number))) = token.map(|(kind, number)| (kind, number.parse())) else { return };
        place.refusals.set(Work::Publishing, None);
        match kind {
            // No stream has it now.
            _ if answer.status.is_some() && kind == "p" => {}
            _ if answer.status.is_some() => self.land(number),
            "p" if std::mem::replace(&mut self.answered_probe, number) == number => self.note_second_stream(),
            "e" if self.oldest().is_some_and(|oldest| oldest <= number) => {
                self.settle(number, parse(&answer.payload))
            }
            _ => {}
        }
    }

    fn note_second_stream(&mut self) {
        self.doubled_probe = Some(self.probes);
        self.keeper.place.refusals.set(Work::Addressing, Some(second_stream(&self.keeper.place)));
    }

    fn settle(&mut self, number: u64, outcome: Outcome<Acknowledgement>) {
        match outcome {
            Err(trouble) if trouble.is_lack_of_room() => {
                self.land(number - 1);
                self.flying.drain(..).rev().for_each(|(_, entry)| self.held.push_front(entry));
                // A stream that has reached its own limit is not worth a word, unless that stays so.
                let was_resting = self.resting_until.replace(Instant::now() + REST).is_some();
                self.flying_bytes = 0;
                if trouble.is(ErrorCode::STREAM_STORE_FAILED) {
                    self.keeper.spill_wanted.notify_one();
                }
                if was_resting && !self.keeper.is_spilling.load(Relaxed)
                    || !trouble.is(ErrorCode::STREAM_STORE_FAILED)
                {
                    self.refuse(Some(trouble));
                }
            }
            outcome => {
                self.land(number);
                self.resting_until = None;
                let (wanted, given) =
                    (&self.keeper.place.connection.domain, outcome.as_ref().map(|ack| &ack.domain));
                match given {
                    Ok(given) if wanted.is_some() && given != wanted => self.note_second_stream(),
                    Ok(_) => self.keeper.place.refusals.set(Work::Spilling, None),
                    Err(_) => {}
                }
                self.refuse(outcome.err());
            }
        }
    }
}

#[derive(Deserialize)]
struct Acknowledgement {
    domain: Option<String>,
}
