//! Exchanging reports, and acting on them: stability and trimming.

use std::time::Duration;

use super::inquiry::Inquiry;
use super::message::Message;
use super::{HEARTBEAT, Mesh};
use crate::id::WriterId;
use crate::ledger::report::Report;
use crate::ledger::stability::is_sealed;
use crate::plan::Order;
use crate::protocol::Output;
use crate::replica::Replica;
use crate::wire::{Malformed, frame};

/// Operations delivered or replayed between two reports of a small group. It bounds the tentative
/// log under load, whatever the clock does.
const WORK_PER_REPORT: u64 = 256;
/// A round of reports costs each member the square of the group's size, so larger groups than this
/// report less often.
const SMALL_GROUP: usize = 8;
/// Committed operations may take one part in so many of the backlog limit, for the sake of a member
/// that is away, or of one that is catching up. Beyond that it needs a snapshot.
const SHARE_FOR_ABSENT: usize = 16;
const SHARE_FOR_PRESENT: usize = 2;
const DIGESTS_AGAIN: Duration = Duration::from_secs(5);

impl Mesh {
    pub(super) fn take_reports(
        &mut self,
        replica: &mut Replica,
        sender: WriterId,
        seen: u64,
        reports: Vec<(Report, Inquiry)>,
    ) -> Result<(), Malformed> {
        reports.iter().try_for_each(|(report, _)| report.check())?;
        if let Some(peer) = self.peers.get_mut(&sender) {
            peer.has_our_greeting |= seen != 0;
        }
        for (report, inquiry) in reports {
            if report.writer == replica.me || !replica.ledger.roster.is_live(report.writer) {
                continue;
            }
            let mut has_forked = false;
            for (_, space) in &report.spaces {
                let index = replica.ledger.open(&space.descriptor)?;
                has_forked |= replica.ledger.channels[index].commits.terms.misses(space.committed());
            }
            // The greetings then show the fork to both ends.
            if has_forked {
                self.greet_again(report.writer);
            } else if self.reports.is_news(&report) {
                self.inquiries.learn(replica.me, &replica.ledger, &report, inquiry);
                self.reports.learn(report);
            }
        }
        Ok(())
    }

    /// Reviews the reports and sends this node's, if it is time to. Returns whether it reviewed.
    #[inline]
    pub(super) fn report(
        &mut self,
        replica: &mut Replica,
        ticked: bool,
        stirred: bool,
        out: &mut Vec<Output>,
    ) -> bool {
        let work = replica.work().wrapping_sub(self.reported);
        (work >= WORK_PER_REPORT || ticked || stirred) && self.report_now(replica, work, ticked, stirred, out)
    }

    #[inline(never)]
    fn report_now(
        &mut self,
        replica: &mut Replica,
        work: u64,
        ticked: bool,
        stirred: bool,
        out: &mut Vec<Output>,
    ) -> bool {
        let scale = replica.ledger.roster.live().len().div_ceil(SMALL_GROUP).max(1) as u32;
        let is_busy = work >= WORK_PER_REPORT * u64::from(scale);
        let is_time = ticked && replica.now >= self.reviewed_at + crate::host::TICK * (scale - 1);
        if !(is_busy || ticked || stirred) {
            return false;
        }
        let reviews = is_busy || is_time || stirred && scale == 1;
        if reviews {
            self.review(replica);
        }
        let is_new_roster = self.mine.roster != replica.ledger.roster.digest();
        let mut is_news = false;
        if is_busy || is_time || is_new_roster {
            replica.review_voids(self.reports.0.values());
            let others = replica.ledger.roster.live().iter().copied().filter(|member| *member != replica.me);
            let deaf_to = others.filter(|member| !self.hears(*member, replica.now)).collect();
            is_news = replica
                .ledger
                .renew_report(&mut self.mine, replica.me, deaf_to, |channel| channel.is_shared());
            if self.inquiries.renew(replica.me, replica.question) && !std::mem::replace(&mut is_news, true) {
                self.mine.round += 1;
            }
            (self.reported, self.reviewed_at) = (replica.work(), replica.now);
        }
        self.greet(replica, out);
        self.send_reports(replica, is_news, reviews, out);
        if ticked {
            self.send_digests(replica, out);
        }
        reviews
    }

    fn review(&mut self, replica: &mut Replica) {
        let roster = &replica.ledger.roster;
        let reports = self.reports.unanimous(roster, &[replica.me]);
        let hears_all =
            roster.live().iter().all(|member| *member == replica.me || self.hears(*member, replica.now));
        let share = if hears_all || !self.offers.is_empty() { SHARE_FOR_PRESENT } else { SHARE_FOR_ABSENT };
        for channel in replica.ledger.channels.iter_mut().filter(|channel| channel.is_shared()) {
            if channel.descriptor.order == Order::Commit {
                channel.trim_committed(u64::MAX, replica.limits.backlog_bytes / share);
            }
            let Some(reports) = reports.as_deref() else { continue };
            if !channel.is_agreed(reports) {
                // A correction that is asked for from now on has all that its sender has reported.
                if self.download.is_none() {
                    channel.trim_reported(reports);
                }
                continue;
            }
            if is_sealed(channel, roster, reports) {
                if channel.descriptor.order.has_stability() {
                    channel.stabilise(roster, reports, channel.clock);
                    channel.promise(channel.floor.1);
                }
                channel.retire_closed(roster);
            }
            if channel.descriptor.order == Order::Commit {
                let counts = reports
                    .iter()
                    .map(|report| report.space(channel.id).map_or(0, |space| space.committed().count));
                channel.trim_committed(counts.min().unwrap_or(u64::MAX), 0);
            } else {
                channel.trim_shared(reports, |stream| stream.head);
            }
        }
        replica.pump_all();
    }

    fn send_reports(&mut self, replica: &Replica, is_news: bool, may_relay: bool, out: &mut Vec<Output>) {
        for (link, line) in &mut self.lines {
            let speaker = line.speaker.map(|(speaker, _)| speaker).unwrap_or_default();
            let peer = self.peers.get_mut(&speaker).filter(|peer| peer.link == *link);
            let wanted = self
                .reports
                .0
                .get(&speaker)
                .filter(|_| peer.is_some())
                .map_or(&[][..], |report| &report.deaf_to);
            let relayed = || wanted.iter().filter_map(|member| self.reports.0.get(member));
            let rounds = relayed().fold(0, |sum: u64, report| sum.wrapping_add(report.round));
            let has_news =
                peer.as_ref().is_some_and(|peer| is_news || may_relay && peer.relayed_rounds != rounds);
            if !has_news && line.reported_at.is_some_and(|at| replica.now < at + HEARTBEAT) {
                continue;
            }
            line.reported_at = Some(replica.now);
            peer.into_iter().for_each(|peer| peer.relayed_rounds = rounds);
            // A report is for members: a stranger gets only the confirmation of its greeting.
            let reports = std::iter::once(&self.mine).chain(relayed()).filter(|_| line.vetted);
            let reports = reports.map(|report| (report.clone(), self.inquiries.of(report.writer))).collect();
            out.push(Message::Reports { seen: line.seen, reports }.to(*link, replica.me));
        }
    }

    fn send_digests(&mut self, replica: &Replica, out: &mut Vec<Output>) {
        for (space, machine) in replica.machines.iter().enumerate() {
            let Some((round, digests)) = machine.as_ref().and_then(|machine| machine.log.digests()) else {
                continue;
            };
            let last = self.digests_sent.entry(space).or_default();
            if last.0 != round || replica.now >= last.1 + DIGESTS_AGAIN {
                *last = (round, replica.now);
                let frame = frame::message(
                    replica.me,
                    &Message::Digests(replica.ledger.channels[space].id, digests.clone()),
                );
                out.extend(self.peers.values().map(|peer| Output::Send(peer.link, frame.clone())));
            }
        }
    }
}
