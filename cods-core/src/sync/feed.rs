//! Where items wait for a reader that may fall behind.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::task::{Poll, Waker};

use super::guard::{lock, wake_outside};

/// The reader has missed items. They came before all that it gets next.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Gap;

/// A queue of limited weight, which drops its oldest items.
pub(crate) struct Feed<T> {
    limit: usize,
    state: Mutex<FeedState<T>>,
}

struct FeedState<T> {
    items: VecDeque<(T, usize)>,
    weight: usize,
    has_gap: bool,
    is_closed: bool,
    waker: Option<Waker>,
}

impl<T> Feed<T> {
    pub fn new(limit: usize) -> Self {
        let state =
            FeedState { items: VecDeque::new(), weight: 0, has_gap: false, is_closed: false, waker: None };
        Self { limit, state: Mutex::new(state) }
    }

    /// The newest item stays, whatever it weighs.
    pub fn push(&self, item: T, weight: usize) {
        self.update(|state| {
            state.weight += weight;
            while state.weight > self.limit
                && let Some((_, oldest)) = state.items.pop_front()
            {
                (state.weight, state.has_gap) = (state.weight - oldest, true);
            }
            state.items.push_back((item, weight));
        });
    }

    /// Items have been left out. Those that still wait are part of the gap.
    pub fn skip(&self) {
        self.update(|state| (state.items, state.weight, state.has_gap) = (VecDeque::new(), 0, true));
    }

    pub fn close(&self) {
        self.update(|state| state.is_closed = true);
    }

    fn update(&self, change: impl FnOnce(&mut FeedState<T>)) {
        let mut state = lock(&self.state);
        change(&mut state);
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(wake_outside);
    }

    /// `None` once it is closed and empty.
    pub fn poll(&self, waker: &Waker) -> Poll<Option<Result<T, Gap>>> {
        let mut state = lock(&self.state);
        if std::mem::take(&mut state.has_gap) {
            Poll::Ready(Some(Err(Gap)))
        } else if let Some((item, weight)) = state.items.pop_front() {
            state.weight -= weight;
            Poll::Ready(Some(Ok(item)))
        } else if state.is_closed {
            Poll::Ready(None)
        } else {
            crate::limits::shrink(&mut state.items);
            state.waker = Some(waker.clone());
            Poll::Pending
        }
    }
}
