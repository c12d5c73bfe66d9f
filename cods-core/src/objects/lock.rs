use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::Context;

/// A lease with a fencing token. It needs a strong criterion: under a wait-free one, both sides of
/// a partition acquire it.
///
/// A lease ends by the clock of whoever asks next, so a holder cannot be sure that it still holds
/// it. Pass the token along to what the lock protects, and let that refuse a token lower than one
/// it has seen.
///
/// ```
/// # use cods::{objects::Lock, prelude::*};
/// # use std::time::Duration;
/// # let space = Sim::builder().build().node(0).space::<Linearizable>();
/// let lock = space.connect::<Lock>("compaction");
/// let token = lock.acquire("north", Duration::from_secs(30)).wait()?.expect("it is free");
/// assert_eq!(lock.acquire("south", Duration::from_secs(30)).wait()?, None);
/// assert!(lock.release(token).wait()?);
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    lease: Option<Lease>,
    last_token: u64,
}

/// A grant of a [`Lock`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lease {
    /// Who acquired it.
    pub holder: String,
    /// Higher than that of every earlier lease.
    pub token: u64,
    /// When others may take the lock.
    pub until: SystemTime,
}

/// Longer terms are cut to this, which no clock overflows on.
const MAX_TERM: Duration = Duration::from_secs(100 * 365 * 86_400);

#[crate::object(name = "cods::Lock", non_exhaustive)]
impl Lock {
    /// Takes the lock if it is free or its lease has ended, and returns the fencing token.
    #[update]
    pub fn acquire(&mut self, context: &Context, holder: &str, term: Duration) -> Option<u64> {
        if self.lease.as_ref().is_some_and(|lease| context.time() < lease.until) {
            return None;
        }
        self.last_token += 1;
        self.lease = Some(Lease {
            holder: holder.into(),
            token: self.last_token,
            until: context.time() + term.min(MAX_TERM),
        });
        Some(self.last_token)
    }

    /// Lets the lease with this token last for `term` from now, unless it has been released or
    /// another has been granted.
    #[update]
    pub fn renew(&mut self, context: &Context, token: u64, term: Duration) -> bool {
        let lease = self.lease.as_mut().filter(|lease| lease.token == token);
        lease.map(|lease| lease.until = context.time() + term.min(MAX_TERM)).is_some()
    }

    /// Ends the lease with this token, and says whether it was the latest.
    #[update]
    pub fn release(&mut self, token: u64) -> bool {
        self.lease.take_if(|lease| lease.token == token).is_some()
    }

    /// The latest lease, unless it has been released. It may have run out.
    #[query]
    pub fn lease(&self) -> Option<&Lease> {
        self.lease.as_ref()
    }
}
