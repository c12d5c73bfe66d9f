//! Telling a voter that has restarted from one whose store has gone back in time.
//!
//! Every message has its sender's count of promises, which is on its disk by then, and the count at
//! which its run started. A run that started below a count that another run has shown is from a backup
//! or a copy. Whoever sees that ignores it and says so, and it gives up its voter id.
//!
//! A voter that starts first asks the others, and takes part once all have answered, or a second
//! after the first has.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::format::consensus::{Envelope, Sighting, VoterId};

const GRACE: Duration = Duration::from_secs(1);
const MAX_SIGHTINGS: usize = 256;

/// What this voter has seen of others.
#[derive(Debug, Default)]
pub(super) struct Witness(BTreeMap<VoterId, Sighting>);

impl Witness {
    pub fn new(sightings: BTreeMap<VoterId, Sighting>) -> Self {
        Self(sightings)
    }

    pub fn sightings(&self) -> &BTreeMap<VoterId, Sighting> {
        &self.0
    }

    /// Whether the sender still knows all that it has been seen to promise. If the table is full, it
    /// forgets those that are not `seated`.
    pub fn accepts(&mut self, envelope: &Envelope, is_seated: impl Fn(VoterId) -> bool) -> bool {
        if self.0.len() >= MAX_SIGHTINGS {
            self.0.retain(|id, _| is_seated(*id));
        }
        let (known, new) = (self.0.entry(envelope.from).or_default(), envelope.sighting);
        let is_current = known.run == new.run || envelope.started_at >= known.promises;
        if is_current {
            *known = Sighting { promises: known.promises.max(new.promises), ..new };
        }
        is_current
    }
}

/// Whether this voter may trust its own store.
#[derive(Debug)]
pub(super) enum Probation {
    /// Those that have found nothing wrong, and when the first did.
    Asking(BTreeSet<VoterId>, Option<Duration>),
    Passed,
}

impl Probation {
    pub fn note_answer(&mut self, from: VoterId) {
        if let Self::Asking(answered, _) = self {
            answered.insert(from);
        }
    }

    /// Only the answers of other voters count. Returns whether it has just passed.
    pub fn review(&mut self, others: impl Iterator<Item = VoterId>, now: Duration) -> bool {
        let Self::Asking(answered, since) = self else { return false };
        let (found, missing): (Vec<_>, Vec<_>) = others.partition(|id| answered.contains(id));
        let passes = missing.is_empty() || !found.is_empty() && now >= *since.get_or_insert(now) + GRACE;
        if passes {
            *self = Self::Passed;
        }
        passes
    }

    pub fn is_over(&self) -> bool {
        matches!(self, Self::Passed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::consensus::VoterMessage;

    #[test]
    fn a_run_is_believed_only_if_it_started_from_all_that_has_been_seen() {
        // Messages, each with its run, the count at its start and the count now; then which are accepted.
        for (case, messages, accepted) in [
            ("one run, out of order", &[(1, 0, 5), (1, 0, 3)][..], &[true, true][..]),
            ("a restart", &[(1, 0, 5), (2, 5, 6)], &[true, true]),
            ("a restart after promises that nobody saw", &[(1, 0, 5), (2, 8, 9)], &[true, true]),
            ("a backup, however far it gets", &[(1, 0, 5), (2, 4, 5), (2, 4, 9)], &[true, false, false]),
            ("two copies of one store", &[(1, 0, 5), (2, 5, 6), (3, 5, 6)], &[true, true, false]),
            (
                "the original, once a copy has started",
                &[(1, 0, 5), (2, 5, 6), (1, 0, 7)],
                &[true, true, false],
            ),
        ] {
            let mut witness = Witness::default();
            let found = messages.iter().map(|&(run, started_at, promises)| {
                let (epoch, sighting) = (Default::default(), Sighting { run, promises });
                witness.accepts(
                    &Envelope { epoch, from: VoterId(1), started_at, sighting, body: VoterMessage::Hello },
                    |_| true,
                )
            });
            assert_eq!(found.collect::<Vec<_>>(), accepted, "{case}");
        }
    }
}
