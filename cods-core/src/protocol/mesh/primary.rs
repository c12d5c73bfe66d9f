//! The embedded commit order: the primary commits operations as they reach it.
//!
//! Each stream is committed in sequence, so each operation exactly once; and operations are
//! delivered after their causes and committed by timestamp, so causality holds. A commit is acted
//! on and sent only once it is on the primary's disk.

use std::time::Duration;

use super::Mesh;
use crate::ledger::channel::Channel;
use crate::ledger::commits::Run;
use crate::replica::Replica;

/// How long a restarted primary waits for absent members, which could show that its store is an
/// old backup.
const GRACE: Duration = Duration::from_secs(1);

impl Mesh {
    #[inline]
    pub(super) fn commit(&mut self, replica: &mut Replica, reconsider: bool) {
        if reconsider {
            self.reconsider_primacy(replica);
        }
        if self.is_committing && replica.ledger.channels.iter().any(Channel::awaits_commits) {
            self.commit_all(replica);
        }
    }

    fn commit_all(&mut self, replica: &mut Replica) {
        for space in 0..replica.ledger.channels.len() {
            let channel = &mut replica.ledger.channels[space];
            if !channel.awaits_commits() {
                continue;
            }
            // A member may hold commits of an earlier run that this node has yet to get back.
            let mut reported = self.reports.0.values().filter_map(|report| report.space(channel.id));
            if reported.any(|space| space.committed().count > channel.commits.count()) {
                continue;
            }
            for run in channel
                .kept_after(|stream| stream.committed)
                .chunk_by(|one, next| one.writer() == next.writer())
            {
                channel.commit(
                    Run { writer: run[0].writer(), operations: run.len() as u64 },
                    replica.me,
                    replica.ledger.journalled,
                );
            }
            replica.pump(space);
        }
    }

    /// A node that takes over from a lost one waits for every member, since any may hold its last
    /// commits. One that continues its own store need not.
    fn reconsider_primacy(&mut self, replica: &mut Replica) {
        let is_primary = replica.primary() == Some(replica.me);
        replica.fork = is_primary.then(|| self.refusals.fork(replica)).flatten();
        let may_start = || {
            replica.identity.was_primary && replica.now >= GRACE
                || self.reports.unanimous(&replica.ledger.roster, &[replica.me]).is_some()
        };
        self.is_committing = is_primary && replica.fork.is_none() && (self.is_committing || may_start());
        replica.identity.was_primary = is_primary && (self.is_committing || replica.identity.was_primary);
    }
}
