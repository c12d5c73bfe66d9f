//! Joining a group through any member, for the first time or after an eviction.
//!
//! The member adds the newcomer to its roster and then makes the snapshot, so the newcomer has all
//! that anyone may have trimmed. A returning node is let in only once the operations of its closed
//! ids are sealed; it then knows exactly which to issue again.

use std::time::Duration;

use super::message::{Join, Message, Return, Verdict};
use super::transfer::Download;
use super::{HEARTBEAT, Mesh, SILENCE};
use crate::error::Error;
use crate::id::{Link, WriterId};
use crate::ledger::Ledger;
use crate::ledger::report::Report;
use crate::ledger::roster::Member;
use crate::protocol::{Output, Protocol};
use crate::replica::{MAX_ATTEMPTS, Phase, Replica, Scope};
use crate::status::{ProblemKind, Status};
use crate::wire::Malformed;

/// Requests sent over one link before the next is tried.
const TRIES_PER_LINK: usize = 4;
/// The pause after a snapshot that could not be used. Each attempt uses up a writer id.
const REST: Duration = Duration::from_secs(30);

/// This node's attempts to become a member.
#[derive(Debug, Default)]
pub(super) struct Application {
    attempt: Option<WriterId>,
    tries: usize,
    resting_until: Duration,
    /// The group has yet to be told that the last attempt has failed.
    has_failed: bool,
    /// What the last member that was asked said.
    obstacle: Option<String>,
}

impl Application {
    /// The id under which this node speaks.
    pub fn speaker(&self, replica: &Replica) -> WriterId {
        self.attempt.unwrap_or(replica.me)
    }

    pub fn describe(&self, replica: &Replica, status: &mut Status) {
        if let (Some(obstacle), false) = (&self.obstacle, replica.is_member()) {
            status.add_problem(
                ProblemKind::Rejoining,
                format!("the group does not let this node in yet: {obstacle}"),
            );
        }
    }
}

impl Mesh {
    pub(super) fn apply(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        let now = replica.now;
        self.is_committing = false;
        if now < self.application.resting_until {
            if std::mem::take(&mut self.application.has_failed) {
                self.withdraw(replica, out);
            }
            return;
        }
        if replica.phase == Phase::Joining && self.is_shut_out(replica) {
            return replica.stop(Error::refused(self.failures.reasons(replica).join("; ")));
        }
        if self.application.attempt.is_none() || !self.tend_download(replica, out) {
            self.application.attempt = Some(replica.next_attempt());
            self.requests += 1;
            self.download = Some(Download::new(self.requests, now));
        }
        let Some(download) = self.download.as_mut().filter(|download| !download.has_begun()) else { return };
        if replica.phase == Phase::Joining && now >= download.moved_at.saturating_add(self.join_patience) {
            let obstacle = self.application.obstacle.as_deref().or(self.refusals.of_format());
            let cause =
                obstacle.map(String::from).unwrap_or_else(|| match &self.failures.reasons(replica)[..] {
                    [] => "no member answered: check the peers' addresses and credentials".into(),
                    reasons => format!("no member answered: {}", reasons.join("; ")),
                });
            return replica.stop(Error::timed_out(format!("the group to let this node in: {cause}")));
        }
        let links: Vec<_> =
            self.lines.iter().filter(|(_, line)| line.vetted).map(|(link, _)| *link).collect();
        if links.is_empty() || download.asked_at.is_some_and(|at| now < at + HEARTBEAT) {
            return;
        }
        download.asked_at = Some(now);
        let link = links[self.application.tries / TRIES_PER_LINK % links.len()];
        self.application.tries += 1;
        let returning = (replica.phase != Phase::Joining).then(|| {
            let mut report = Report::default();
            replica.ledger.renew_report(&mut report, replica.me, Vec::new(), |channel| channel.is_shared());
            Return { group: replica.ledger.charter.id, generation: replica.identity.generation, report }
        });
        let join = Join {
            request: download.request,
            group: replica.ledger.charter.name.clone(),
            name: replica.identity.name.clone(),
            address: replica.address.clone(),
            abandoned: replica.abandoned_attempts(),
            returning,
        };
        out.push(Message::Join(join).to(link, self.application.speaker(replica)));
    }

    pub(super) fn take_declined(
        &mut self,
        replica: &mut Replica,
        request: u64,
        reason: String,
        verdict: Verdict,
    ) {
        if self.download.as_ref().is_none_or(|download| download.request != request) {
            return;
        }
        match verdict {
            Verdict::Wait => {}
            Verdict::GiveUp if replica.phase == Phase::Joining => {
                replica.stop(Error::refused(format!("cannot join: {reason}")))
            }
            Verdict::GiveUp => {
                tracing::warn!(node = replica.identity.name, "cannot get a snapshot: {reason}");
                (self.download, self.application.resting_until, self.pulled_at) =
                    (None, replica.now + REST, replica.now + REST);
                self.application.has_failed = true;
            }
            Verdict::StartAgain => self.download = None,
        }
        self.application.obstacle = Some(reason);
    }

    pub(super) fn finish_joining(&mut self, replica: &mut Replica, ledger: Ledger) {
        let writer = self.application.speaker(replica);
        let adopted = match replica.shape_conflict(&ledger.shapes) {
            Some(reason) => Err(reason),
            None if !ledger.roster.is_live(writer) || ledger.charter.primary.is_none() => {
                Err("the snapshot is not for this node".into())
            }
            None => replica.adopt(ledger, writer),
        };
        match adopted {
            Ok(()) => {
                tracing::info!(node = replica.identity.name, id = %writer, "joined the group");
                let lines = std::mem::take(&mut self.lines).into_iter();
                let lines = lines.map(|(link, line)| {
                    (
                        link,
                        super::Line {
                            vetted: line.vetted,
                            greeter: line.greeter,
                            useful_at: replica.now,
                            ..Default::default()
                        },
                    )
                });
                *self = Self {
                    lines: lines.collect(),
                    chunks: self.chunks,
                    joined_at: replica.now,
                    failures: std::mem::take(&mut self.failures),
                    ..Self::new(self.join_patience, self.requests)
                };
            }
            Err(reason) if replica.phase == Phase::Joining => {
                replica.stop(Error::refused(format!("cannot join: {reason}")))
            }
            Err(reason) => {
                let application = &mut self.application;
                (application.obstacle, application.resting_until, application.has_failed) =
                    (Some(reason), replica.now + REST, true)
            }
        }
    }

    pub(super) fn take_join(
        &mut self,
        replica: &mut Replica,
        link: Link,
        asker: WriterId,
        join: Join,
        out: &mut Vec<Output>,
    ) -> Result<(), Malformed> {
        let member = Member {
            name: join.name.clone(),
            address: join.address.clone(),
            ..replica.member(Some(replica.me))
        };
        member.check()?;
        join.returning.iter().try_for_each(|returning| returning.report.check())?;
        if join.abandoned.len() > MAX_ATTEMPTS {
            return Err("a request to join names too many ids".into());
        }
        // A copy of this node may name ids that were this node's.
        let mut ids = join
            .abandoned
            .iter()
            .chain([&asker])
            .chain(join.returning.iter().map(|returning| &returning.report.writer));
        if !replica.is_member()
            || !replica.ledger.roster.is_live(replica.me)
            || ids.any(|id| *id == replica.me)
        {
            return Ok(());
        }
        self.lines.entry(link).and_modify(|line| line.useful_at = replica.now);
        let answered = if self.offers.has(asker, join.request) {
            Ok(())
        } else {
            self.sponsor(replica, asker, member, &join)
        };
        match answered {
            Ok(()) => self.take_want(replica, link, asker, join.request, &[0], out),
            Err((verdict, reason)) => {
                out.push(Message::Declined { request: join.request, reason, verdict }.to(link, replica.me))
            }
        }
        Ok(())
    }

    fn sponsor(
        &mut self,
        replica: &mut Replica,
        asker: WriterId,
        member: Member,
        join: &Join,
    ) -> Result<(), (Verdict, String)> {
        let ledger = &mut replica.ledger;
        if join.group != ledger.charter.name
            || join.returning.as_ref().is_some_and(|returning| returning.group != ledger.charter.id)
        {
            return Err((
                Verdict::GiveUp,
                format!("the member that was asked is in another group, `{}`", ledger.charter.name),
            ));
        }
        if ledger.roster.is_full() {
            return Err((
                Verdict::GiveUp,
                "the group has used up its writer ids: move the data to a new one".into(),
            ));
        }
        if ledger.roster.is_closed(asker) {
            return Err((Verdict::StartAgain, "its writer id has been closed".into()));
        }
        // A late copy of a request must not act again for one that is a working member by now.
        if self.reports.0.contains_key(&asker) {
            return Err((Verdict::Wait, "it is a member already".into()));
        }
        ledger.roster.bar(&join.abandoned);
        let wait = |reason| (Verdict::Wait, reason);
        match &join.returning {
            Some(returning) => {
                ledger.roster.bar(&[returning.report.writer]);
                self.close_dead_namesakes(replica, asker, &join.name);
                self.check_return(replica, asker, &returning.report).map_err(wait)?;
            }
            None => self.check_name(replica, asker, &join.name)?,
        }
        self.offers.make_room(asker, replica.now).map_err(wait)?;
        let before = replica.ledger.roster.clone();
        match &join.returning {
            _ if replica.ledger.roster.is_live(asker) => {}
            Some(returning) => {
                replica.ledger.roster.merge([(asker, Member { generation: returning.generation, ..member })])
            }
            None => replica.ledger.roster.replace_by(asker, member),
        }
        // Nobody has heard of the new roster yet, so it can still be taken back.
        if let Err(reason) = self.offers.add(replica, asker, join.request, Scope::Shared) {
            replica.ledger.roster = before;
            return Err((Verdict::GiveUp, reason));
        }
        if before.get(asker).is_none() {
            replica.identity.newcomers.push(asker);
        }
        Ok(())
    }

    /// Whether this node or one that it hears still hears the member, or has not had time to.
    pub(super) fn may_be_running(&self, replica: &Replica, id: WriterId) -> bool {
        let mut witnesses = self
            .reports
            .0
            .values()
            .filter(|report| report.writer != id && self.hears(report.writer, replica.now));
        replica.now < 2 * SILENCE
            || self.hears(id, replica.now)
            || witnesses.any(|report| !report.deaf_to.contains(&id))
    }

    /// A node that returns from a backup leaves its last run behind as a member that will never
    /// report. One that only seems dead rejoins in its turn.
    fn close_dead_namesakes(&self, replica: &mut Replica, asker: WriterId, name: &str) {
        let namesakes = replica.ledger.roster.named(name).map(|(id, _)| id);
        let dead: Vec<_> = namesakes
            .filter(|id| ![replica.me, asker].contains(id) && !self.may_be_running(replica, *id))
            .collect();
        replica.ledger.roster.close(dead);
    }

    fn check_name(&self, replica: &Replica, asker: WriterId, name: &str) -> Result<(), (Verdict, String)> {
        let running = replica
            .ledger
            .roster
            .named(name)
            .map(|(id, _)| id)
            .find(|id| *id != asker && (*id == replica.me || self.may_be_running(replica, *id)));
        running.map_or(Ok(()), |id| {
            let verdict = if id == replica.me { Verdict::GiveUp } else { Verdict::Wait };
            Err((verdict, format!("a member named `{name}` is running: give this node another name")))
        })
    }

    fn check_return(&self, replica: &Replica, asker: WriterId, report: &Report) -> Result<(), String> {
        let (ledger, roster) = (&replica.ledger, &replica.ledger.roster);
        let Some(reports) = self.reports.unanimous(roster, &[replica.me, asker]) else {
            let is_missing = |id: &WriterId| {
                ![replica.me, asker].contains(id)
                    && self.reports.0.get(id).is_none_or(|report| report.roster != roster.digest())
            };
            let missing: Vec<_> =
                roster.live().iter().copied().filter(is_missing).map(|id| roster.name_of(id)).collect();
            return Err(format!("it needs to hear from {}, or they must be evicted", missing.join(", ")));
        };
        if !ledger.is_sealed(&reports) {
            return Err("it is still collecting the operations of closed members".into());
        }
        let lacking = report
            .spaces
            .iter()
            .find(|(id, space)| !space.could_adopt(ledger.find(*id).map(|index| &ledger.channels[index])));
        lacking.map_or(Ok(()), |(_, space)| {
            Err(format!("in the space `{}` this node has settled operations that the group lacks; if that lasts, wipe one side", space.descriptor.name))
        })
    }
}
