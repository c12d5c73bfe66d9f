//! Virtual time, the queue of things to come, and the faults of the network.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

/// What the nodes of a simulation have sent, lost frames included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// How many frames.
    pub frames: u64,
    /// Their size.
    pub bytes: u64,
}

/// What happens to frames by chance.
#[derive(Clone, Debug)]
pub(super) struct Hazards {
    pub delay: RangeInclusive<Duration>,
    pub loss: f64,
    pub duplication: f64,
}

/// Which of the hazards apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Quality {
    Perfect,
    OnlySlow,
    Rough,
}

pub(super) struct Wire<E> {
    hazards: Hazards,
    quality: Quality,
    random: fastrand::Rng,
    now: Duration,
    /// By time, and then by the order of scheduling.
    queue: BTreeMap<(Duration, u64), E>,
    scheduled: u64,
    cuts: BTreeSet<(usize, usize)>,
    traffic: Traffic,
}

impl<E> Wire<E> {
    pub fn new(hazards: Hazards, seed: u64) -> Self {
        let (now, queue, scheduled, cuts, traffic) = Default::default();
        Self {
            hazards,
            quality: Quality::Perfect,
            random: fastrand::Rng::with_seed(seed),
            now,
            queue,
            scheduled,
            cuts,
            traffic,
        }
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn random(&mut self) -> &mut fastrand::Rng {
        &mut self.random
    }

    pub fn set_quality(&mut self, quality: Quality) {
        self.quality = quality;
    }

    pub fn schedule(&mut self, after: Duration, event: impl Into<E>) {
        self.scheduled += 1;
        self.queue.insert((self.now + after, self.scheduled), event.into());
    }

    /// Moves time on to the next event, or to `end` if there is none until then.
    pub fn next(&mut self, end: Duration) -> Option<E> {
        let next = self.queue.first_entry().filter(|first| first.key().0 <= end);
        self.now = next.as_ref().map_or(end, |next| next.key().0);
        Some(next?.remove())
    }

    pub fn delay(&mut self) -> Duration {
        let (shortest, longest) = (*self.hazards.delay.start(), *self.hazards.delay.end());
        if self.quality == Quality::Perfect {
            Duration::ZERO
        } else {
            shortest + (longest - shortest).mul_f64(self.random.f64())
        }
    }

    /// How many times the next frame arrives. `exposure` scales the chance of loss.
    pub fn copies(&mut self, exposure: f64) -> usize {
        match self.quality {
            Quality::Perfect | Quality::OnlySlow => 1,
            Quality::Rough if self.random.f64() < self.hazards.loss * exposure => 0,
            Quality::Rough => 1 + usize::from(self.random.f64() < self.hazards.duplication),
        }
    }

    pub fn cut(&mut self, from: usize, to: usize) {
        self.cuts.extend((from != to).then_some((from, to)));
    }

    pub fn is_cut(&self, from: usize, to: usize) -> bool {
        self.cuts.contains(&(from, to))
    }

    pub fn heal(&mut self) {
        self.cuts.clear();
    }

    pub fn count(&mut self, bytes: &[u8]) {
        self.traffic =
            Traffic { frames: self.traffic.frames + 1, bytes: self.traffic.bytes + bytes.len() as u64 };
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    pub fn reset_traffic(&mut self) {
        self.traffic = Traffic::default();
    }
}
