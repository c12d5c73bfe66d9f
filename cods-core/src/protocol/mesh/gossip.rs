//! Telling peers what this node has, and learning what they have.

use std::collections::BTreeMap;
use std::time::Duration;

use super::inquiry::Inquiries;
use super::links::{Links, ReportSource};
use super::reach::unheard;
use crate::format::consensus::{Voting, Wish};
use crate::format::message::{Inquiry, Message};
use crate::format::report::Report;
use crate::format::{Malformed, frame};
use crate::host::TICK;
use crate::id::WriterId;
use crate::ledger::channel::Channel;
use crate::ledger::reports::{OwnReport, Reports};
use crate::ledger::roster::Roster;
use crate::protocol::Output;
use crate::replica::Replica;

/// Operations delivered or replayed between two reports of a small group. It bounds the tentative
/// log under load, whatever the clock does.
const WORK_PER_REPORT: u64 = 256;
/// A round of reports costs each member the square of the group's size, so larger groups than this
/// report less often.
const SMALL_GROUP: usize = 8;
const DIGESTS_AGAIN: Duration = Duration::from_secs(5);

/// What is to be done about reports in one poll.
#[derive(Clone, Copy, Debug)]
pub(super) struct Round {
    /// The others' are to be acted on and relayed.
    pub reviews: bool,
    /// This node's is to be made anew.
    pub renews: bool,
}

#[derive(Debug, Default)]
pub(super) struct Gossip {
    reports: Reports,
    own: OwnReport,
    inquiries: Inquiries,
    /// The work and the time when this node's report was made.
    renewed: (u64, Duration),
    /// By space, the round last sent, and when.
    digests_sent: BTreeMap<usize, (u64, Duration)>,
}

impl Gossip {
    pub fn reports(&self) -> &Reports {
        &self.reports
    }

    /// Takes a peer's report, and those that it relays.
    pub fn learn(
        &mut self,
        replica: &mut Replica,
        links: &mut Links,
        reports: Vec<(Report, Inquiry)>,
    ) -> Result<(), Malformed> {
        reports.iter().try_for_each(|(report, _)| report.check())?;
        for (report, inquiry) in reports {
            if report.writer == replica.me() || !replica.roster().is_live(report.writer) {
                continue;
            }
            let mut has_forked = false;
            for (_, space) in &report.spaces {
                let index = replica.ledger_mut().open(&space.descriptor)?;
                replica.ledger_mut().channel_mut(index).recall_retired(space);
                has_forked |= replica.channels()[index].commits().misses(space.committed());
            }
            // The greetings then show the fork to both ends.
            if has_forked {
                links.greet_again(report.writer);
            } else if self.reports.is_news(&report) {
                self.inquiries.learn(replica.me(), replica.ledger(), &report, inquiry);
                self.reports.learn(report);
            }
        }
        Ok(())
    }

    pub fn forget_closed(&mut self, roster: &Roster) {
        self.reports.forget_closed(roster);
        self.inquiries.retain(|member| roster.is_live(member));
    }

    /// Whether the member has answered this question with nothing that this node still lacks.
    pub fn is_caught_up_with(&self, replica: &Replica, member: WriterId, question: u64) -> bool {
        self.inquiries.is_caught_up_with(member, replica.ledger(), question)
    }

    /// `None` if there is nothing to do.
    #[inline]
    pub fn round(&self, replica: &Replica, has_ticked: bool, needs_review: bool) -> Option<Round> {
        let work = replica.work().wrapping_sub(self.renewed.0);
        if work < WORK_PER_REPORT && !has_ticked && !needs_review {
            return None;
        }
        let scale = replica.roster().live().len().div_ceil(SMALL_GROUP).max(1) as u32;
        let is_busy = work >= WORK_PER_REPORT * u64::from(scale);
        let is_due = is_busy || has_ticked && replica.now() >= self.renewed.1 + TICK * (scale - 1);
        (is_busy || has_ticked || needs_review).then(|| Round {
            reviews: is_due || needs_review && scale == 1,
            renews: is_due || self.own.get().roster != replica.roster().digest(),
        })
    }

    /// Makes this node's report anew, with its `question` beside it. Returns whether that is news.
    pub fn renew(
        &mut self,
        replica: &mut Replica,
        links: &Links,
        question: u64,
        (voting, wish): (Option<Voting>, Option<Wish>),
    ) -> bool {
        replica.review_voids(self.reports.iter());
        let report =
            replica.ledger().report(replica.me(), unheard(replica, links).collect(), Channel::is_shared);
        let (has_changed, has_asked) = (
            self.own.renew(Report {
                voting,
                wish,
                is_receiving: links.is_receiving(None, replica.now()),
                ..report
            }),
            self.inquiries.renew(replica.me(), question),
        );
        if has_asked && !has_changed {
            self.own.next_round();
        }
        self.renewed = (replica.work(), replica.now());
        has_changed || has_asked
    }

    pub fn send_digests(&mut self, replica: &Replica, links: &Links, out: &mut Vec<Output>) {
        for (space, (round, digests)) in
            replica.machines().filter_map(|(space, machine)| Some((space, machine.log().digests()?)))
        {
            let last = self.digests_sent.entry(space).or_default();
            if last.0 != round || replica.now() >= last.1 + DIGESTS_AGAIN {
                *last = (round, replica.now());
                let frame = frame::message(
                    replica.me(),
                    &Message::Digests(replica.channels()[space].id(), digests.clone()),
                );
                out.extend(links.peers().map(|(_, peer)| Output::Send(peer.link, frame.clone())));
            }
        }
    }

    fn relayed(&self, to: Option<WriterId>) -> impl Iterator<Item = &Report> {
        let wanted =
            to.and_then(|member| self.reports.get(member)).into_iter().flat_map(|report| &report.deaf_to);
        wanted.filter_map(|member| self.reports.get(*member))
    }
}

impl ReportSource for Gossip {
    fn relay_version(&self, to: WriterId) -> u64 {
        self.relayed(Some(to)).fold(0, |sum, report| sum.wrapping_add(report.round))
    }

    fn reports(&self, to: Option<WriterId>) -> Vec<(Report, Inquiry)> {
        let reports = std::iter::once(self.own.get()).chain(self.relayed(to));
        reports.map(|report| (report.clone(), self.inquiries.of(report.writer))).collect()
    }
}
