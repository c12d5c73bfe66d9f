use serde::{Deserialize, Serialize};

/// A sum, which starts at zero.
///
/// ```
/// # use cods::{objects::Counter, prelude::*};
/// # let space = Sim::builder().build().node(0).space::<Causal>();
/// let visits = space.connect::<Counter>("visits");
/// visits.add(2).now()?;
/// assert_eq!(visits.read().now()?, 2);
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counter {
    sum: i64,
}

#[crate::object(name = "cods::Counter", non_exhaustive)]
impl Counter {
    /// Adds an amount, which may be negative. The sum wraps around, so that additions commute.
    #[update(commutes)]
    pub fn add(&mut self, amount: i64) {
        self.sum = self.sum.wrapping_add(amount);
    }

    /// The sum.
    #[query]
    pub fn read(&self) -> i64 {
        self.sum
    }
}
