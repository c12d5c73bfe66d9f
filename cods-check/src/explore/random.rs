//! The chance that operations draw on.

use std::ops::Range;

/// A seeded source of arguments. Each step of a run has its own, so a step draws the same when
/// others are taken away.
///
/// ```
/// # use cods::{objects::Counter, prelude::*};
/// # cods_check::Explorer::<Causal>::new().seeds(0..1)
/// .operation("add", async |space, random| {
///     let counter = space.connect::<Counter>(random.pick(&["left", "right"]));
///     counter.add(random.range(-5..5)).await
/// })
/// # .run().unwrap();
/// ```
#[derive(Debug, Clone)]
pub struct Random(fastrand::Rng);

impl Random {
    pub(super) fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed))
    }

    /// A whole number in the range.
    ///
    /// # Panics
    ///
    /// If the range is empty, or goes beyond `i128`.
    pub fn range<N: TryInto<i128> + TryFrom<i128>>(&mut self, range: Range<N>) -> N {
        let bounds = range.start.try_into().ok().zip(range.end.try_into().ok());
        let number = bounds.and_then(|(start, end)| N::try_from(self.0.i128(start..end)).ok());
        number.expect("the range goes beyond `i128`")
    }

    /// One of the choices.
    ///
    /// # Panics
    ///
    /// If there is none.
    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        self.0.choice(choices).expect("there is nothing to pick from").clone()
    }

    /// True with this probability.
    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.f64() < probability
    }
}
