//! The checksum at the end of records and snapshots.

use xxhash_rust::xxh3::xxh3_64;

use super::Malformed;

/// Appends the checksum.
pub(crate) fn seal(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend_from_slice(&xxh3_64(&bytes).to_be_bytes());
    bytes
}

/// What the checksum covers, if it is right.
pub(crate) fn checked(bytes: &[u8]) -> Result<&[u8], Malformed> {
    let (body, checksum) = bytes.split_last_chunk().ok_or("it is cut short")?;
    if xxh3_64(body) == u64::from_be_bytes(*checksum) {
        Ok(body)
    } else {
        Err("its checksum is wrong".into())
    }
}
