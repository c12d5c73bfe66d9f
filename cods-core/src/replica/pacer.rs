//! Holding late updates back until replays fit a small share of the node's time.
//!
//! Under a criterion whose calls never wait, an update that is held cannot be told from one that the network
//! has delayed. All that follows it is held too, and one replay then lets all in. Costs are estimates and no
//! measurements, so that a simulation does just what a real node would.

use std::time::Duration;

/// Replays may take one part in so many of the time.
const SHARE: u32 = 200;
/// By so much they may be ahead of that, so that a few in a row see no delay.
const BURST: Duration = Duration::from_millis(40);
/// An update is held no longer than this, unless a replay takes more than one part in so many of that.
const MAX_HOLD: Duration = Duration::from_millis(460);
const MAX_SHARE: u32 = 4;
const LONGEST_HOLD: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub(super) struct Pacer {
    /// The time of the last tick.
    now: Duration,
    /// The replays so far have used up their share until then.
    paid_at: Duration,
    /// When the updates that are being held go in.
    held_until: Option<Duration>,
    /// How many holds have ended.
    releases: u64,
}

impl Pacer {
    pub fn set_time(&mut self, now: Duration) {
        self.now = now;
    }

    #[cold]
    pub fn spend(&mut self, cost: Duration) {
        let cost = cost.min(LONGEST_HOLD);
        let longest = BURST + (cost * MAX_SHARE).clamp(MAX_HOLD, LONGEST_HOLD);
        let paid_at = (self.paid_at.max(self.now) + cost * SHARE).min(self.now + longest);
        self.paid_at = self.paid_at.max(paid_at);
    }

    #[inline]
    pub fn is_in_debt(&self) -> bool {
        self.paid_at > self.now + BURST
    }

    /// The number of the present hold, if there is one.
    pub fn hold(&self) -> Option<u64> {
        self.held_until.map(|_| self.releases)
    }

    pub fn begin_hold(&mut self) {
        self.held_until = Some(self.paid_at.saturating_sub(BURST));
    }

    pub fn is_due(&self) -> bool {
        self.held_until.is_some_and(|until| self.now >= until)
    }

    /// Returns whether there was a hold.
    pub fn release(&mut self) -> bool {
        self.held_until.take().inspect(|_| self.releases += 1).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_update_waits_in_proportion_to_the_replays_before_it() {
        for (case, micros, millis) in [
            ("the first never waits", &[][..], None),
            ("nor does one after a cheap replay", &[100], None),
            ("cheap ones add up", &[100; 5], Some(60)),
            ("a dear one sets the wait", &[1000], Some(160)),
            ("up to a limit", &[10_000, 10_000], Some(460)),
            ("which only a huge object raises", &[500_000], Some(2000)),
        ] {
            let mut pacer = Pacer::default();
            micros.iter().for_each(|cost| pacer.spend(Duration::from_micros(*cost)));
            pacer.begin_hold();
            let wait = pacer.held_until.filter(|_| pacer.is_in_debt());
            assert_eq!(wait, millis.map(Duration::from_millis), "{case}");
        }
    }
}
