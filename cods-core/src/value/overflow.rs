//! What a writer does with the parts of a value that are too long for its buffer.

use super::fault::CodecError;
use super::token::Head;

/// How much of a long text, or of many bytes, is checked.
pub(super) const SAMPLE_BYTES: usize = 256;

/// Appends the next part of a token's contents, or nothing at their end.
pub(super) type Fill<'a> = &'a mut dyn FnMut(&mut Vec<u8>);

/// The items at the end of the buffer, which are all of one container.
#[derive(Clone, Copy, Debug)]
pub(super) struct ItemRun {
    pub start: usize,
    pub items: usize,
    pub is_map: bool,
    pub is_ordered: bool,
    /// Their share of `Written::types`.
    pub types: u64,
}

/// The hashes of one container's items so far: blind to their order, and not.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ItemHashes(pub u64, pub u64);

pub(super) trait Overflow {
    /// The value is going to be written again.
    fn clear(&mut self);

    /// Writes something in the place of a token. The `sample` is the same token, cut short.
    fn token(
        &mut self,
        out: &mut Vec<u8>,
        head: Head,
        sample: Vec<u8>,
        fill: Fill<'_>,
    ) -> Result<(), CodecError>;

    /// Takes items out of the buffer.
    fn run(&mut self, out: &mut Vec<u8>, run: ItemRun, hashes: &mut ItemHashes) -> Result<(), CodecError>;

    /// All of a container's items have been taken out. Gives a token to put in its place, if there is one.
    fn close(&mut self, _: ItemHashes) -> Option<Head> {
        None
    }
}
