//! Encoded arguments, which are cheap to clone. The usual ones need no allocation.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::token::Head;

/// What fits beside its length in three words.
const INLINE: usize = 23;

/// It is no enum, so that it is always copied in the same, aligned pieces: a load that straddles
/// earlier stores has to wait for them.
#[derive(Clone, Default)]
pub(crate) struct Payload {
    inline: Inline,
    /// All the bytes, if they are too many for `inline`.
    heap: Option<Arc<Vec<u8>>>,
}

/// The last byte is the length.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(8))]
struct Inline([u8; INLINE + 1]);

impl From<&[u8]> for Payload {
    #[inline]
    fn from(bytes: &[u8]) -> Self {
        let mut inline = Inline::default();
        let Some(room) = inline.0[..INLINE].get_mut(..bytes.len()) else {
            return Self { inline, heap: Some(Arc::new(bytes.to_vec())) };
        };
        room.copy_from_slice(bytes);
        inline.0[INLINE] = bytes.len() as u8;
        Self { inline, heap: None }
    }
}

impl From<Vec<u8>> for Payload {
    fn from(bytes: Vec<u8>) -> Self {
        match bytes.len() {
            ..=INLINE => bytes[..].into(),
            _ => Self { inline: Inline::default(), heap: Some(Arc::new(bytes)) },
        }
    }
}

impl Deref for Payload {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.heap {
            None => &self.inline.0[..INLINE.min(usize::from(self.inline.0[INLINE]))],
            Some(bytes) => bytes,
        }
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.len())
    }
}

/// Builds a payload from writes of a few bytes each.
#[derive(Debug, Default)]
pub(super) struct Sink {
    inline: Inline,
    length: usize,
    /// All the bytes, once they are too many for `inline`.
    heap: Vec<u8>,
}

impl Sink {
    #[inline]
    pub fn finish(mut self) -> Payload {
        self.inline.0[INLINE] = self.length as u8;
        let heap = (self.length > INLINE).then(|| {
            // It may be kept for long, and counts against the limits by its length.
            self.heap.shrink_to_fit();
            Arc::new(self.heap)
        });
        Payload { inline: self.inline, heap }
    }

    pub fn bytes(&self) -> &[u8] {
        if self.length > INLINE { &self.heap } else { &self.inline.0[..self.length] }
    }

    #[inline(always)]
    pub fn push(&mut self, bytes: &[u8]) {
        match self.inline.0[..INLINE].get_mut(self.length..).and_then(|room| room.get_mut(..bytes.len())) {
            Some(room) => room.copy_from_slice(bytes),
            None => self.spill(bytes.len()).extend_from_slice(bytes),
        }
        self.length += bytes.len();
    }

    #[inline(always)]
    pub fn push_head(&mut self, head: Head) {
        let (padded, length) = head.padded();
        match self.inline.0[..INLINE].get_mut(self.length..).and_then(<[u8]>::first_chunk_mut) {
            Some(room) => (*room, self.length) = (*padded, self.length + length),
            None => self.push(head.bytes()),
        }
    }

    #[inline]
    pub fn extend(&mut self, bytes: impl ExactSizeIterator<Item = u8>) {
        let count = bytes.len();
        if self.length + count > INLINE {
            self.spill(count).extend(bytes);
            self.length += count;
        } else {
            bytes.for_each(|byte| self.push(&[byte]));
        }
    }

    pub fn replace_last(&mut self, byte: u8) {
        let bytes = if self.length > INLINE { &mut self.heap[..] } else { &mut self.inline.0[..self.length] };
        bytes.last_mut().into_iter().for_each(|last| *last = byte);
    }

    /// All the bytes, with room for more.
    #[inline(never)]
    fn spill(&mut self, more: usize) -> &mut Vec<u8> {
        if self.heap.is_empty() {
            self.heap.reserve(more.saturating_add(4 * INLINE));
            self.heap.extend_from_slice(&self.inline.0[..self.length]);
        }
        &mut self.heap
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_are_kept_on_both_sides_of_the_inline_size() {
        for (length, piece) in (0..3 * INLINE).flat_map(|length| [1, 7, 100].map(|piece| (length, piece))) {
            let (bytes, mut sink) = ((1..=length as u8).collect::<Vec<_>>(), Sink::default());
            bytes.chunks(piece).for_each(|chunk| sink.push(chunk));
            assert_eq!((&*sink.finish(), &*Payload::from(&bytes[..])), (&bytes[..], &bytes[..]));
        }
    }
}
