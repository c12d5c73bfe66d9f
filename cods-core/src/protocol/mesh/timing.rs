//! The times that all parts of the mesh count on.

use std::time::Duration;

/// Every link carries a report at least this often.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(250);
/// A member that has been silent for this long counts as out of reach.
pub(super) const SILENCE: Duration = Duration::from_secs(1);
/// How long both ends keep a transfer that does not move.
pub(super) const ABANDON_AFTER: Duration = Duration::from_secs(60);
