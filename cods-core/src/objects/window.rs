use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

/// The last `K` values written. It starts as `K` of the type's `Default`.
///
/// It is the smallest object that shows the order of updates, and so tells criteria apart.
///
/// ```
/// # use cods::{objects::Window, prelude::*};
/// # let space = Sim::builder().build().node(0).space::<Pipelined>();
/// let window = space.connect::<Window<u8, 2>>("window");
/// window.write(5).now()?;
/// assert_eq!(window.read().now()?, [0, 5]);
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window<T, const K: usize> {
    values: VecDeque<T>,
}

impl<T: Default, const K: usize> Default for Window<T, K> {
    fn default() -> Self {
        Self { values: std::iter::repeat_with(T::default).take(K).collect() }
    }
}

#[crate::object(name = "cods::Window", non_exhaustive)]
impl<T: Clone + Default, const K: usize> Window<T, K> {
    /// Adds a value, and drops the oldest.
    #[update]
    pub fn write(&mut self, value: T) {
        self.values.push_back(value);
        self.values.pop_front();
    }

    /// The values, oldest first.
    #[query]
    pub fn read(&self) -> impl Iterator<Item = &T> {
        self.values.iter()
    }
}
