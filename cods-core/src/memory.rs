//! Giving back the memory that a burst has left in a queue.

use std::collections::VecDeque;

pub(crate) fn shrink<T>(queue: &mut VecDeque<T>) {
    if queue.capacity() > 4 * queue.len().max(256) {
        queue.shrink_to(2 * queue.len());
    }
}
