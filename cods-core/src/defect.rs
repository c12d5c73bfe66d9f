//! Deliberate faults, by which the tests show that they would catch real ones. Without the feature
//! `defects` none is ever active.

/// A way to break the consensus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// Frames leave before the disk has what led to them.
    EarlyAcknowledgement,
    /// A voter does not remember for whom it has voted.
    ForgottenVote,
}

#[cfg(feature = "defects")]
thread_local! {
    static ACTIVE: std::cell::Cell<Option<Defect>> = const { std::cell::Cell::new(None) };
}

impl Defect {
    /// Breaks every node that this thread runs from now on.
    #[cfg(feature = "defects")]
    pub fn activate(self) {
        ACTIVE.set(Some(self));
    }

    pub(crate) fn is_active(self) -> bool {
        #[cfg(feature = "defects")]
        return ACTIVE.get() == Some(self);
        #[cfg(not(feature = "defects"))]
        false
    }
}
