//! Counting the rare paths that a simulation takes. Without the feature `defects` nothing is counted.

use super::Replica;

/// Something that few runs come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum RareEvent {
    Election,
    ElectionDuringChangeOfVoters,
    ChangeOfVoters,
    RecoveryOfVoters,
    VoteGivenUp,
    OutdatedPeer,
    RepeatingPeer,
    Rejoin,
    ReturnsAtOnce,
    ReissueForAnother,
    SnapshotMade,
    SnapshotTaken,
    SnapshotDuringCheckpoint,
    Checkpoint,
    Sweep,
}

/// What else goes on at its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Circumstance {
    Any,
    /// A job is writing a checkpoint or a snapshot.
    StatesLent,
    UpdatesHeld,
    SpacePaused,
    RoundOfSweeping,
    WritersRetired,
}

#[cfg(feature = "defects")]
thread_local! {
    static TAKEN: std::cell::RefCell<std::collections::BTreeSet<(RareEvent, Circumstance)>> = Default::default();
}

/// The paths that this thread's nodes have taken since the last call.
#[cfg(feature = "defects")]
pub fn take_rare_paths() -> Vec<(RareEvent, Circumstance)> {
    TAKEN.take().into_iter().collect()
}

impl Replica {
    pub fn note_rare(&self, event: RareEvent) {
        if !cfg!(feature = "defects") {
            return;
        }
        let any = |holds: fn(&super::Machine) -> bool| self.machines().any(|(_, machine)| holds(machine));
        let circumstances = [
            (Circumstance::Any, true),
            (Circumstance::StatesLent, !self.can_capture(super::Scope::Everything)),
            (Circumstance::UpdatesHeld, any(|machine| machine.hold().is_some())),
            (Circumstance::SpacePaused, any(|machine| machine.check_unpaused().is_err())),
            (Circumstance::RoundOfSweeping, any(super::Machine::awaits_reports)),
            (
                Circumstance::WritersRetired,
                self.channels().iter().any(|channel| channel.streams().unlisted().is_some()),
            ),
        ];
        let _paths = circumstances
            .into_iter()
            .filter(|(_, holds)| *holds)
            .map(|(circumstance, _)| (event, circumstance));
        #[cfg(feature = "defects")]
        TAKEN.with_borrow_mut(|taken| taken.extend(_paths));
    }
}
