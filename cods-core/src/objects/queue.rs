use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

/// A first-in, first-out queue, which starts empty.
///
/// Under a wait-free criterion, two concurrent `pop`s can both return the first value and remove
/// two. `head` and then `remove_head` may also give a value twice, but never lose one.
///
/// ```
/// # use cods::{objects::Queue, prelude::*};
/// # let space = Sim::builder().build().node(0).space::<CausalConvergence>();
/// let jobs = space.connect::<Queue<u32>>("jobs");
/// jobs.push(1).now()?;
/// if let Some(job) = jobs.head().now()? {
///     jobs.remove_head(&job).now()?;
/// }
/// assert!(jobs.is_empty().now()?);
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Queue<T> {
    values: VecDeque<T>,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { values: VecDeque::new() }
    }
}

#[crate::object(name = "cods::Queue", non_exhaustive)]
impl<T: Clone + PartialEq> Queue<T> {
    /// Adds a value at the end.
    #[update]
    pub fn push(&mut self, value: T) {
        self.values.push_back(value);
    }

    /// Removes and returns the first value.
    #[update]
    pub fn pop(&mut self) -> Option<T> {
        self.values.pop_front()
    }

    /// Removes the first value if it is this one.
    #[update]
    pub fn remove_head(&mut self, value: &T) {
        self.values.pop_front_if(|head| head == value);
    }

    /// The first value.
    #[query]
    pub fn head(&self) -> Option<&T> {
        self.values.front()
    }

    /// How many values are in.
    #[query]
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// Whether none is.
    #[query]
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// All values, first to last.
    #[query]
    pub fn read(&self) -> impl Iterator<Item = &T> {
        self.values.iter()
    }
}
