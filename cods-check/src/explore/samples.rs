//! Calls that are run again in another second of the wall clock. Copies that run within
//! microseconds of each other would not notice an update that reads a coarse clock.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use cods_core::inspect::Model;

use super::effect::{Effect, effect, nondeterministic};
use super::failure::Finding;
use crate::ObjectOp;

/// The calls of each method that are run again when the clock has moved on.
const SAMPLES: usize = 8;

#[derive(Default)]
pub(super) struct Samples {
    by_method: BTreeMap<(String, String), Vec<Sample>>,
    last_taken: Option<Duration>,
}

struct Sample {
    seed: u64,
    state: Model,
    op: ObjectOp,
    effect: Effect,
}

fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Samples {
    pub fn take(&mut self, seed: u64, state: &Model, op: &ObjectOp) {
        let kind = op.invocation.object().map_or("", |(kind, _)| kind);
        let samples = self.by_method.entry((kind.to_owned(), op.invocation.name().to_owned())).or_default();
        if samples.len() < SAMPLES
            && let Ok(effect) = effect(&mut state.clone(), op)
        {
            samples.push(Sample { seed, state: state.clone(), op: op.clone(), effect });
            self.last_taken = Some(wall_clock());
        }
    }

    /// Sleeps for less than a second if the clock still shows that of the last sample.
    pub fn check(self) -> Result<(), (u64, Finding)> {
        let next_second = Duration::from_secs(self.last_taken.map_or(0, |time| time.as_secs() + 1));
        std::thread::sleep(next_second.saturating_sub(wall_clock()).min(Duration::from_secs(1)));
        for Sample { seed, mut state, op, effect: first } in self.by_method.into_values().flatten() {
            let again = effect(&mut state, &op).map_err(|finding| (seed, finding))?;
            if again != first {
                return Err((seed, nondeterministic(&op, &first, &again)));
            }
        }
        Ok(())
    }
}
