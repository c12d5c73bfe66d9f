//! Format 1, which the first release stored: read here, and never written.
//!
//! [`structures`] is frozen, and uses no type from elsewhere, so no change to the rest of the crate
//! can change what these bytes mean. [`upgrade`] turns its structures into today's.
//!
//! Users' values cannot be converted without their types. They keep their bytes behind a mark, and
//! travel and are stored like that until they have been folded into a state.

mod structures;
pub(crate) mod upgrade;

use serde::de::DeserializeOwned;

/// No value, run of values or batch of format 2 starts like this.
const MARK: [u8; 2] = [0xc1, 0xc2];
/// The first release read nothing deeper.
const MAX_DEPTH: usize = 256;

pub(crate) fn marked(bytes: &[u8]) -> Vec<u8> {
    [&MARK, bytes].concat()
}

/// What is behind the mark, if the bytes have it.
#[inline(always)]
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

/// A snapshot for programs of the first release to find on NATS, once those there are of format 2.
/// They cannot tell a newer snapshot from a damaged one, but they do quote the names of two spaces
/// that collide.
pub fn upgrade_notice() -> Vec<u8> {
    const NOTICE: &str = "the snapshots of this group now have format 2: upgrade this program";
    // No streams, commits, events or image, and every clock at zero.
    let space = |order: u8| (NOTICE, order, [0u8; 20]);
    // The group's id, and no name, primary, members, shapes or position.
    crate::wire::sealed::seal(crate::wire::to_bytes(&(1u8, [0u8; 7], &[space(0), space(1)][..])))
}

#[cfg(test)]
mod tests {
    use crate::ledger::Ledger;
    use crate::wire::sealed::checked;

    #[test]
    fn a_reader_of_format_1_quotes_the_notice() {
        let refusal = checked(&super::upgrade_notice()).and_then(Ledger::restore).unwrap_err();
        assert!(refusal.0.contains("format 2: upgrade this program"), "{refusal}");
    }
}
