//! Deciding when no member can name a tombstone any more, and then issuing sweeps.
//!
//! In a *round*, every member gets all that this node had at its start, and this node gets all that they had issued
//! by then. The horizon is the clock before the first. After that round nothing older can still come. After the
//! second every member has seen all older deletions, and the edits that they made before are here. After the third
//! all have seen those edits too, so none can be concurrent with an edit to come.
//!
//! Replicas that have one order agree whatever the horizon is, and the rounds only keep edits in their places. Where
//! each has its own, an edit that names a tombstone could come before the sweep here and after it there: so there is none.

use std::time::Duration;

use super::Replica;
use super::calls::Request;
use crate::format::report::Report;
use crate::id::{OpId, Timestamp};
use crate::ledger::channel::Channel;
use crate::ledger::compare::{has, is_sealed};
use crate::ledger::reports::Reports;
use crate::ledger::roster::Roster;
use crate::ledger::stream::Stream;
use crate::operation::Draft;
use crate::operation::order::Order;
use crate::replica::paths::RareEvent;
use crate::spec::sink::ResultForm;
use crate::value::arguments::{Encoder, codec};

const ROUNDS: u8 = 3;
const REVIEW_EVERY: Duration = Duration::from_millis(250);
/// An object is left alone after so many reviews without an edit. Members differ in that, so that one sweeps.
const IDLE_REVIEWS: u32 = 8;
const STAGGERS: usize = 8;
/// Objects that one horizon serves.
const MAX_SWEEPS: usize = 4096;

struct Round {
    horizon: Timestamp,
    number: u8,
    roster: u64,
    lasts: Vec<OpId>,
}

impl Round {
    fn begin(horizon: Timestamp, number: u8, (channel, roster): (&Channel, &Roster)) -> Self {
        Self {
            horizon,
            number,
            roster: roster.digest(),
            lasts: channel.streams().iter().map(Stream::last).collect(),
        }
    }

    fn is_over(&self, (channel, roster): (&Channel, &Roster), reports: &[&Report]) -> bool {
        let has_all = |report: &&Report| {
            self.lasts.iter().all(|last| last.seq == 0 || has(report, (channel, roster), *last))
                && report.head(channel.id(), report.writer) <= channel.streams().head(report.writer)
        };
        reports.iter().all(has_all) && is_sealed(channel, roster, reports)
    }
}

#[derive(Default)]
pub(super) struct Sweeper {
    round: Option<Round>,
    reviewed_at: Duration,
    /// It waits for time to pass, and not for other members.
    is_biding: bool,
}

impl Sweeper {
    pub fn is_in_round(&self) -> bool {
        self.round.is_some()
    }

    pub fn is_biding(&self) -> bool {
        self.is_biding
    }
}

impl Replica {
    /// Call it at each tick.
    pub fn sweep(&mut self, reports: &Reports) {
        for space in 0..self.channels().len() {
            let Some(machine) = self.machines.get_mut(space) else { continue };
            let mut sweeper = std::mem::take(machine.sweeper_mut());
            if machine.log().has_slack()
                && self.is_member()
                && self.channels()[space].order() != Order::Arrival
            {
                self.tend(space, &mut sweeper, reports);
                *self.machines.opened(space).sweeper_mut() = sweeper;
            }
        }
    }

    fn tend(&mut self, space: usize, sweeper: &mut Sweeper, reports: &Reports) {
        let (now, me, roster) = (self.now, self.me(), self.ledger.roster());
        let turn = roster.live().iter().position(|member| *member == me).unwrap_or(0) % STAGGERS;
        let (idle_after, log, channel) = (
            IDLE_REVIEWS + 2 * turn as u32,
            self.machines.opened(space).log_mut(),
            &self.ledger.channels()[space],
        );
        if now >= sweeper.reviewed_at + REVIEW_EVERY {
            sweeper.reviewed_at = now;
            sweeper.is_biding = log.review_slack(idle_after);
            if sweeper.round.is_none() && !log.due_for_sweep((idle_after, turn), channel.clock()).is_empty() {
                sweeper.round = Some(Round::begin(channel.clock(), 1, (channel, roster)));
            }
        }
        let reports = if channel.is_shared() { reports.unanimous(roster, &[me]) } else { Some(Vec::new()) };
        while let Some(round) = sweeper.round.take_if(|round| {
            round.roster != roster.digest()
                || reports.as_ref().is_some_and(|reports| round.is_over((channel, roster), reports))
        }) {
            sweeper.is_biding = true;
            match round.number {
                _ if round.roster != roster.digest() => {}
                ROUNDS => {
                    let due = log.due_for_sweep((idle_after, turn), channel.clock());
                    return due
                        .into_iter()
                        .take(MAX_SWEEPS)
                        .for_each(|slot| self.issue_sweep(space, slot, round.horizon));
                }
                number => sweeper.round = Some(Round::begin(round.horizon, number + 1, (channel, roster))),
            }
        }
    }

    /// If it fails, the object's next edit brings another.
    fn issue_sweep(&mut self, space: usize, slot: usize, horizon: Timestamp) {
        let Some(kind) = self.machines.opened(space).log_mut().begin_sweep(slot) else { return };
        self.note_rare(RareEvent::Sweep);
        let target = self.method_target((space, slot), kind, kind.sweep());
        let request = Request {
            space,
            slot: Some(slot),
            kinds: &[kind],
            form: ResultForm::Plain,
            patience: REVIEW_EVERY * 8,
        };
        if let Ok(payload) = Encoder::collect(|encoder| (codec().put)(encoder, &horizon.0)).faithful() {
            _ = self.update(request, Draft { target, payload, time: None, origin: None }, &mut ());
        }
    }
}
