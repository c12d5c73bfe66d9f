//! Values of format 1, which the first release stored.
//!
//! They cannot be converted without their types. They keep their bytes behind a mark, and travel and
//! are stored like that until they have been folded into a state.

use serde::de::DeserializeOwned;

/// No value, run of values or batch of format 2 starts like this.
const MARK: [u8; 2] = [0xc1, 0xc2];
/// The first release read nothing deeper.
const MAX_DEPTH: usize = 256;

pub(crate) fn marked(bytes: &[u8]) -> Vec<u8> {
    [&MARK, bytes].concat()
}

/// What is behind the mark, if the bytes have it.
pub(crate) fn unmarked(bytes: &[u8]) -> Option<&[u8]> {
    bytes.strip_prefix(&MARK)
}

/// Reads one value, which is nested this deep, with the decoder that it was written for.
pub(crate) fn read_value<T: DeserializeOwned>(bytes: &[u8], depth: usize) -> Result<T, String> {
    if depth > MAX_DEPTH {
        return Err(format!("it is nested {depth} deep, and the limit of format 1 is {MAX_DEPTH}"));
    }
    rmp_serde::from_slice(bytes).map_err(|error| error.to_string())
}
