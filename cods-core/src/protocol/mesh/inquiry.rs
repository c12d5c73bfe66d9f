//! Learning what other members have *now*. A question travels beside its asker's report, and the
//! answer beside theirs, so both are repeated and relayed as reports are.

use std::collections::BTreeMap;

use crate::format::message::Inquiry;
use crate::format::report::Report;
use crate::id::WriterId;
use crate::ledger::Ledger;

/// Of one member: the last that the ledger covers, the next, and the latest.
const KEPT_ANSWERS: usize = 3;

#[derive(Debug, Default)]
pub(super) struct Inquiries {
    /// What came with each member's latest report, and goes with this node's. Empty ones are left out.
    latest: BTreeMap<WriterId, Inquiry>,
    /// Questions of this node's, oldest first, each with the member's first report that answers it.
    /// With the latest alone, a node that keeps asking and is always a little behind would cover none.
    answered: BTreeMap<WriterId, Vec<(u64, Report)>>,
}

impl Inquiries {
    pub fn of(&self, member: WriterId) -> Inquiry {
        self.latest.get(&member).cloned().unwrap_or_default()
    }

    fn set(&mut self, member: WriterId, inquiry: Inquiry) {
        if inquiry == Inquiry::default() {
            self.latest.remove(&member);
        } else {
            self.latest.insert(member, inquiry);
        }
    }

    /// For a report that is news.
    pub fn learn(&mut self, me: WriterId, ledger: &Ledger, report: &Report, inquiry: Inquiry) {
        let last = self.answered.get(&report.writer).and_then(|answers| answers.last());
        let known = last.map_or(0, |(question, _)| *question);
        if let Some((_, question)) =
            inquiry.answers.iter().find(|(asker, question)| *asker == me && *question > known)
        {
            let answers = self.answered.entry(report.writer).or_default();
            answers.drain(..answers.iter().rposition(|(_, report)| ledger.covers(report)).unwrap_or(0));
            answers.truncate(KEPT_ANSWERS - 1);
            answers.push((*question, report.clone()));
        }
        self.set(report.writer, inquiry);
    }

    /// For a report that has just been made. Returns whether this node has something new to say.
    pub fn renew(&mut self, me: WriterId, question: u64) -> bool {
        let asking = self.latest.iter().filter(|(member, inquiry)| **member != me && inquiry.question > 0);
        let mine = Inquiry {
            question,
            answers: asking.map(|(member, inquiry)| (*member, inquiry.question)).collect(),
        };
        let is_news = mine != self.of(me);
        self.set(me, mine);
        is_news
    }

    pub fn retain(&mut self, keep: impl Fn(WriterId) -> bool) {
        self.latest.retain(|member, _| keep(*member));
        self.answered.retain(|member, _| keep(*member));
    }

    /// Whether the member has answered with nothing that the ledger still lacks.
    pub fn is_caught_up_with(&self, member: WriterId, ledger: &Ledger, question: u64) -> bool {
        let mut answers = self.answered.get(&member).into_iter().flatten();
        answers.any(|(answered, report)| *answered >= question && ledger.covers(report))
    }
}
