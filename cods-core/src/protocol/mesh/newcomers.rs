//! Closing a member whose join has failed, since it would hold back stability and trimming for ever.
//!
//! A join succeeds only once a member has confirmed the newcomer's greeting, which it sends when its
//! state is on its disk. Until then the member that let it in answers for it. A newcomer that is closed
//! by mistake rejoins, as an evicted member does.

use super::Mesh;
use super::transfer::ABANDON_AFTER;
use crate::id::WriterId;
use crate::replica::Replica;

/// Closes a newcomer, if this node answers for it.
pub(super) fn dismiss(replica: &mut Replica, newcomer: WriterId) {
    if replica.identity.newcomers.contains(&newcomer) && replica.is_member() {
        let name = replica.ledger.roster.name_of(newcomer);
        tracing::warn!(node = replica.identity.name, "`{name}` has failed to join, and is no member");
        replica.identity.newcomers.retain(|other| *other != newcomer);
        replica.ledger.roster.close([newcomer]);
    }
}

impl Mesh {
    pub(super) fn watch_newcomers(&mut self, replica: &mut Replica) {
        let roster = &replica.ledger.roster;
        replica.identity.newcomers.retain(|id| roster.is_live(*id) && !self.reports.0.contains_key(id));
        let newcomers = replica.identity.newcomers.clone();
        self.newcomers_seen.retain(|id, _| newcomers.contains(id));
        // A member that is out of reach may be the one that it has greeted.
        let hears_all = newcomers.is_empty() || self.unheard(replica).all(|id| newcomers.contains(&id));
        for newcomer in newcomers {
            let seen = self.newcomers_seen.entry(newcomer).or_insert(replica.now);
            *seen = if hears_all {
                self.offers.used_at(newcomer).unwrap_or(*seen).max(*seen)
            } else {
                replica.now
            };
            if replica.now >= *seen + ABANDON_AFTER {
                dismiss(replica, newcomer);
            }
        }
    }
}
