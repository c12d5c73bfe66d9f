//! Letting a flood of updates gather.
//!
//! A task that polls whenever it can takes a few updates at a time. Under a flood, its wake-ups and
//! system calls then cost as much as the updates, here and at every peer.

use std::time::Duration;

const PAUSE: Duration = Duration::from_millis(1);
/// A flood is so many wait-free updates, at no less than so many in each `PAUSE`. A burst that is
/// shorter, and any caller that waits for the network between its calls, is never held up.
const FLOOD: u64 = 4096;
const RATE: u64 = 128;

#[derive(Debug, Default)]
pub(crate) struct Pace {
    /// When the present period began, and its updates.
    period: (Duration, u64),
    /// The updates of the periods before, back to one that was calm.
    streak: u64,
}

impl Pace {
    /// Takes the updates of one poll. Gives how long calls are not to cause another.
    pub fn after(&mut self, updates: u64, now: Duration) -> Option<Duration> {
        let (since, count) = (self.period.0, self.period.1 + updates);
        let periods = ((now - since).as_micros() / PAUSE.as_micros()) as u64;
        self.period = if periods == 0 { (since, count) } else { (now, 0) };
        if periods > 0 {
            self.streak = if count >= RATE * periods { self.streak + count } else { 0 };
        }
        (self.streak >= FLOOD).then_some(PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Polls every 100 µs, with so many updates each, and tells whether the last one pauses.
    fn pauses(load: impl IntoIterator<Item = (usize, u64)>) -> bool {
        let (mut pace, polls) =
            (Pace::default(), load.into_iter().flat_map(|(polls, updates)| vec![updates; polls]));
        (0..)
            .zip(polls)
            .map(|(index, updates)| pace.after(updates, PAUSE * index / 10))
            .fold(None, |_, last| last)
            .is_some()
    }

    #[test]
    fn only_a_flood_pauses_and_only_while_it_lasts() {
        assert!(pauses([(100, 100)]));
        assert!(!pauses([(10_000, 10)]) && !pauses([(1, 4000), (15, 0)]));
        assert!(!pauses([(100, 100), (21, 0)]));
    }
}
