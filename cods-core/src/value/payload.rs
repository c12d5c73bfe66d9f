//! Encoded arguments, which are cheap to clone. The usual ones need no allocation.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

/// What fits beside its length in three words.
const INLINE: usize = 23;

/// It is no enum, so that it is always copied in the same, aligned pieces: a load that straddles
/// earlier stores has to wait for them.
#[derive(Clone, Default)]
pub(crate) struct Payload {
    inline: Inline,
    /// All the bytes, if they are too many for `inline`.
    spilt: Option<Arc<Vec<u8>>>,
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
            return Self { inline, spilt: Some(Arc::new(bytes.to_vec())) };
        };
        room.copy_from_slice(bytes);
        inline.0[INLINE] = bytes.len() as u8;
        Self { inline, spilt: None }
    }
}

impl Deref for Payload {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.spilt {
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
    spilt: Vec<u8>,
}

impl Sink {
    #[inline]
    pub fn finish(mut self) -> Payload {
        self.inline.0[INLINE] = self.length as u8;
        let spilt = (self.length > INLINE).then(|| {
            // It may be kept for long, and counts against the limits by its length.
            self.spilt.shrink_to_fit();
            Arc::new(self.spilt)
        });
        Payload { inline: self.inline, spilt }
    }

    #[inline(never)]
    fn spill(&mut self, bytes: &[u8]) {
        if self.spilt.is_empty() {
            self.spilt.reserve(bytes.len().saturating_add(4 * INLINE));
            self.spilt.extend_from_slice(&self.inline.0[..self.length]);
        }
        self.spilt.extend_from_slice(bytes);
    }
}

impl std::io::Write for Sink {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline(always)]
    fn write_all(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        match self.inline.0[..INLINE].get_mut(self.length..).and_then(|room| room.get_mut(..bytes.len())) {
            Some(room) => room.copy_from_slice(bytes),
            None => self.spill(bytes),
        }
        self.length += bytes.len();
        Ok(())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn bytes_are_kept_on_both_sides_of_the_inline_size() {
        for (length, piece) in (0..3 * INLINE).flat_map(|length| [1, 7, 100].map(|piece| (length, piece))) {
            let (bytes, mut sink) = ((1..=length as u8).collect::<Vec<_>>(), Sink::default());
            bytes.chunks(piece).for_each(|chunk| sink.write_all(chunk).unwrap());
            assert_eq!((&*sink.finish(), &*Payload::from(&bytes[..])), (&bytes[..], &bytes[..]));
        }
    }
}
