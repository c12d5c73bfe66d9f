//! Users' values as MessagePack with field names.

pub(crate) mod arguments;
pub(crate) mod canonical;
mod leaf;
pub(crate) mod payload;
pub(crate) mod scan;
pub(crate) mod type_name;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::limits::MAX_DEPTH;

#[inline]
pub(crate) fn encode<T: Serialize + ?Sized>(value: &T, out: &mut impl std::io::Write) -> Result<(), String> {
    let mut serializer = rmp_serde::Serializer::new(out).with_struct_map();
    value.serialize(&mut serializer).map_err(|error| error.to_string())
}

/// Decodes bytes that hold exactly one value.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    check_whole(bytes)?;
    rmp_serde::from_slice(bytes).map_err(|error| error.to_string())
}

/// Checks that the bytes hold exactly one value, which is safe to decode.
pub(crate) fn check_whole(bytes: &[u8]) -> Result<(), String> {
    match scan::measure(bytes) {
        Some(extent) if extent.depth > MAX_DEPTH => {
            Err(format!("it is nested {} deep, and the limit is {MAX_DEPTH}", extent.depth))
        }
        Some(extent) if extent.bytes == bytes.len() => Ok(()),
        _ => Err("it is not one MessagePack value".into()),
    }
}
