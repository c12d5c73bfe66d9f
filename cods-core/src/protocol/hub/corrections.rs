//! Corrections through the hub: a snapshot of one space, for members in a lower era and for
//! those to come.

use std::time::Duration;

use super::entries::{MAX_MESSAGE, Message};
use super::writing::{PIECE_OVERHEAD, is_due, unconfirmed};
use super::{Hub, RETRY, Shadow, has_all};
use crate::ledger::Ledger;
use crate::ledger::report::Report;
use crate::plan::Order;
use crate::protocol::{Marks, Output};
use crate::replica::{Replica, Scope};
use crate::wire::Malformed;

#[derive(Debug, Default)]
pub(super) struct Correction {
    /// Since when a member has been known to be in a lower era, or the log to lack this one.
    pub wanted_since: Option<Duration>,
    /// A snapshot that waits until the hub has this node's operations in it.
    ready: Option<(Marks, Vec<u8>)>,
    sent_at: Option<Duration>,
}

impl Hub {
    pub(super) fn append_corrections(&mut self, replica: &mut Replica, out: &mut Vec<Output>) {
        // The unread entries may hold one, and repeating it could grow the log faster than it is read.
        let is_behind = self.reader.bounds().is_some_and(|bounds| replica.ledger.feed.position < bounds.last);
        for space in 0..replica.ledger.channels.len() {
            let channel = &replica.ledger.channels[space];
            let (id, roster) = (channel.id, &replica.ledger.roster);
            let leader =
                roster.live().iter().find(|member| **member == channel.era.leader).or(roster.live().first());
            let is_leader = leader == Some(&replica.me);
            // Members also reach an era by a snapshot, and then need no correction.
            let era = |report: &Report| report.space(id).map(|space| space.era.unwrap_or_default());
            let others = self.reports.0.values().filter(|report| report.writer != replica.me);
            if self.eras.is_owed(channel) {
                self.corrections.entry(space).or_default().wanted_since.get_or_insert(replica.now);
            } else if others.filter_map(era).all(|era| era >= channel.era) {
                self.corrections.remove(&space);
            }
            let Some(correction) =
                self.corrections.get_mut(&space).filter(|_| channel.descriptor.order == Order::Corrected)
            else {
                continue;
            };
            // The others give the era's leader, or else the first member, time to do it.
            let is_wanted =
                correction.wanted_since.is_some_and(|since| is_leader || replica.now >= since + RETRY);
            if is_wanted
                && !is_behind
                && correction.ready.is_none()
                && is_due(&mut correction.sent_at, replica.now)
            {
                let (marks, mut snapshot) =
                    (unconfirmed(&replica.ledger.channels[space..=space]), Vec::new());
                let made = replica.snapshot(Scope::Space(id), &mut snapshot).is_ok()
                    && snapshot.len() < MAX_MESSAGE - PIECE_OVERHEAD;
                if !made {
                    tracing::warn!(
                        node = replica.identity.name,
                        "cannot make a correction, so the stream keeps growing: a space cannot be serialized, or is over 1 GiB"
                    );
                }
                correction.ready = made.then_some((marks, snapshot));
            }
            if let Some((_, snapshot)) =
                correction.ready.take_if(|(marks, _)| has_all(&replica.ledger, marks))
            {
                self.send(replica, replica.me, &Message::Correction(&snapshot), out);
            }
        }
    }

    pub(super) fn take_correction(
        &mut self,
        replica: &mut Replica,
        snapshot: Ledger,
    ) -> Result<(), Malformed> {
        self.eras.learn(&snapshot);
        for theirs in snapshot.channels {
            if let Some(Shadow { ledger, .. }) = &mut self.shadow {
                let space = ledger.open(&theirs.descriptor)?;
                let ours = &mut ledger.channels[space];
                if let Some(merged) = (theirs.era >= ours.era).then(|| ours.merged_into(theirs)).flatten() {
                    *ours = merged;
                }
                continue;
            }
            let space = replica.ledger.open(&theirs.descriptor)?;
            let (era, ours) = (theirs.era, replica.ledger.channels[space].era);
            if era >= ours {
                self.corrections.remove(&space);
            }
            // A correction that is too old to merge is asked for again, by a fresh report.
            if era > ours && !replica.absorb(theirs) {
                self.mine.spaces.clear();
            }
        }
        Ok(())
    }
}
