//! What this node knows that other members have, and what it last said that it has.

use std::collections::BTreeMap;

use super::roster::Roster;
use crate::format::report::Report;
use crate::id::WriterId;

/// The latest report of each member that has been heard.
#[derive(Debug, Default)]
pub(crate) struct Reports(BTreeMap<WriterId, Report>);

impl Reports {
    pub fn get(&self, member: WriterId) -> Option<&Report> {
        self.0.get(&member)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Report> + Clone {
        self.0.values()
    }

    pub fn is_news(&self, report: &Report) -> bool {
        self.get(report.writer).is_none_or(|known| known.round < report.round)
    }

    pub fn learn(&mut self, report: Report) {
        if self.is_news(&report) {
            self.0.insert(report.writer, report);
        }
    }

    pub fn forget_closed(&mut self, roster: &Roster) {
        self.0.retain(|member, _| roster.is_live(*member));
    }

    /// A member's report, if it was made under this roster.
    pub fn current(&self, member: WriterId, roster: &Roster) -> Option<&Report> {
        self.get(member).filter(|report| report.roster == roster.digest())
    }

    /// The reports of all members but those excepted, if all were made under this roster.
    pub fn unanimous(&self, roster: &Roster, except: &[WriterId]) -> Option<Vec<&Report>> {
        let others = roster.live().iter().filter(|member| !except.contains(member));
        others.map(|member| self.current(*member, roster)).collect()
    }
}

/// This node's last report. Its round grows whenever it changes.
#[derive(Debug, Default)]
pub(crate) struct OwnReport(Report);

impl OwnReport {
    pub fn get(&self) -> &Report {
        &self.0
    }

    /// Returns whether it has changed.
    pub fn renew(&mut self, report: Report) -> bool {
        let report = Report { round: self.0.round, ..report };
        let is_news = std::mem::replace(&mut self.0, report) != self.0;
        self.0.round += u64::from(is_news);
        is_news
    }

    /// Something that travels beside it has changed.
    pub fn next_round(&mut self) {
        self.0.round += 1;
    }

    /// Makes the next one news, even if nothing has changed.
    pub fn repeat(&mut self) {
        self.0.spaces.clear();
    }
}
