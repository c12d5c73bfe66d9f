//! What a member tells the others through the shared log besides operations: its reports, its types'
//! shapes, its digests and its questions.

use std::collections::BTreeMap;
use std::time::Duration;

use super::appender::Appender;
use super::confirmed::{RETRY, RetryTimer};
use crate::error::Error;
use crate::format::entry::Entry;
use crate::format::shapes::Shapes;
use crate::id::WriterId;
use crate::ledger::channel::Channel;
use crate::ledger::reports::{OwnReport, Reports};
use crate::replica::Replica;

/// The least time between two reports, for each eight members.
const REPORT_GAP: Duration = Duration::from_millis(40);
/// The least time between two digests, for each member.
const DIGEST_GAP: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Notices {
    report: OwnReport,
    reported_at: Duration,
    /// The shapes that the log is known to carry.
    announced: Shapes,
    /// The ledger's, when some were last appended.
    appended: Shapes,
    announcing: RetryTimer,
    /// Why the last member with another `Default` was found to differ.
    conflict: Option<String>,
    /// By space, the round last appended, and when.
    digests_sent: BTreeMap<usize, (u64, Duration)>,
    /// The latest question of the engine's, the last one appended, and the last one read back.
    question: u64,
    asked: (u64, RetryTimer),
    answered: u64,
}

impl Notices {
    /// This node has become a member of a group with these shapes.
    pub fn start_over(&mut self, announced: Shapes) {
        (self.report, self.announced) = (OwnReport::default(), announced);
    }

    pub fn repeat_report(&mut self) {
        self.report.repeat();
    }

    /// Only spaces in timestamp order, or with something to void or to sweep, need reports. So others cost the same
    /// in a group of any size.
    pub fn append_report(&mut self, replica: &mut Replica, reports: &Reports, log: &mut Appender<'_>) {
        let (me, now) = (replica.me(), replica.now());
        if now < self.reported_at + REPORT_GAP * replica.roster().live().len().div_ceil(8) as u32 {
            return;
        }
        let sweeping = replica.machines().filter(|(_, machine)| machine.awaits_reports());
        let sweeping = Vec::from_iter(sweeping.map(|(space, _)| replica.channels()[space].id()));
        let is_asked_for =
            |space| sweeping.contains(&space) || reports.iter().any(|report| report.space(space).is_some());
        let is_needed = |channel: &Channel| {
            channel.order().has_stability()
                && (!channel.streams().all().is_empty() || channel.streams().unlisted().is_some())
                || channel.is_shared()
                    && (!channel.voids().stances().is_empty() || is_asked_for(channel.id()))
        };
        let had_spaces = !self.report.get().spaces.is_empty();
        // Reports are not in snapshots, so a node that has loaded one asks for them again.
        let unheard = replica.others().filter(|member| reports.get(*member).is_none());
        let is_news = self.report.renew(replica.ledger().report(me, unheard.collect(), is_needed));
        let is_lost = reports.is_news(self.report.get()) && now >= self.reported_at + RETRY;
        if (is_news || is_lost) && (had_spaces || !self.report.get().spaces.is_empty()) {
            self.reported_at = now;
            log.append(replica, &Entry::Report(self.report.get().clone()));
        }
    }

    pub fn append_shapes(&mut self, replica: &mut Replica, sender: WriterId, log: &mut Appender<'_>) {
        let shapes = replica.ledger().shapes();
        if shapes.iter().all(|(name, shape)| self.announced.get(name, shape.version).is_some()) {
            return;
        }
        // A new one goes before the operations that need it.
        if !std::mem::replace(&mut self.appended, shapes.clone()).is_shared_with(shapes) {
            self.announcing = RetryTimer::default();
        }
        if self.announcing.fires(replica.now()) {
            let new = shapes.without(&self.announced);
            log.append_as(replica, sender, &Entry::Shapes(new));
        }
    }

    /// Of two programs that differ, the one that comes later in the log gives way.
    pub fn take_shapes(&mut self, replica: &mut Replica, sender: WriterId, shapes: Shapes) {
        let new = shapes.without(&self.announced);
        if let Some(reason) = replica.shape_conflict(&new) {
            return replica.stop(Error::refused(reason));
        }
        replica.ledger_mut().learn_shapes(&shapes);
        if let Some(reason) = replica.shape_conflict(&shapes.without(&new)) {
            self.conflict = Some(format!("`{}` differs: {reason}", replica.roster().name_of(sender)));
        }
        new.iter().for_each(|(name, shape)| _ = self.announced.add(name, shape));
    }

    pub fn conflict(&self) -> Option<&str> {
        self.conflict.as_deref()
    }

    pub fn append_digests(&mut self, replica: &mut Replica, log: &mut Appender<'_>) {
        let (gap, now, mut entries) =
            (DIGEST_GAP * replica.roster().live().len() as u32, replica.now(), Vec::new());
        for (space, (round, digests)) in
            replica.machines().filter_map(|(space, machine)| Some((space, machine.log().digests()?)))
        {
            let last = self.digests_sent.entry(space).or_default();
            if last.0 != round && (last.0 == 0 || now >= last.1 + gap) {
                *last = (round, now);
                entries.push(Entry::Digests(replica.channels()[space].id(), digests.clone()));
            }
        }
        entries.iter().for_each(|entry| log.append(replica, entry));
    }

    pub fn ask(&mut self, question: u64) {
        self.question = question;
    }

    pub fn append_question(&mut self, replica: &mut Replica, log: &mut Appender<'_>) {
        let (question, (asked, timer)) = (self.question, &mut self.asked);
        if question > self.answered
            && (std::mem::replace(asked, question) != question) | timer.fires(replica.now())
        {
            log.append(replica, &Entry::Question(question));
        }
    }

    pub fn note_answer(&mut self, question: u64) {
        self.answered = self.answered.max(question);
    }

    pub fn is_answered(&self, question: u64) -> bool {
        self.answered >= question
    }
}
