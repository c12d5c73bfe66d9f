//! Every structure that is stored or sent, as plain data; `docs/formats.md` describes them. No type
//! elsewhere in the crate decides any of these bytes, except the ids and the parts of an operation.
//!
//! The modules here are format 2. [`v1`] reads what the first release stored.

pub(crate) mod batch;
pub(crate) mod checksum;
pub(crate) mod commits;
pub(crate) mod consensus;
pub(crate) mod entry;
pub(crate) mod frame;
pub(crate) mod group;
pub(crate) mod list;
pub(crate) mod message;
pub(crate) mod objects;
pub(crate) mod record;
pub(crate) mod report;
pub(crate) mod retired;
pub(crate) mod run;
pub(crate) mod sequence;
pub(crate) mod shapes;
pub(crate) mod snapshot;
pub(crate) mod token;
pub(crate) mod v1;
mod varint;

use serde::{Deserialize, Serialize};

/// The format of frames, records and snapshots. `docs/formats.md` describes it.
pub(crate) const FORMAT: u8 = 2;

/// Why bytes from a peer or a disk could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Malformed(pub String);

impl From<&str> for Malformed {
    fn from(cause: &str) -> Self {
        Self(cause.into())
    }
}

/// Appends one of the library's own structures.
#[inline]
pub(crate) fn put<T: Serialize + ?Sized>(out: &mut Vec<u8>, value: &T) {
    struct Append<'a>(&'a mut Vec<u8>);
    impl postcard::ser_flavors::Flavor for Append<'_> {
        type Output = ();

        fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
            self.0.push(byte);
            Ok(())
        }

        #[inline]
        fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
            self.0.extend_from_slice(bytes);
            Ok(())
        }

        fn finalize(self) -> postcard::Result<()> {
            Ok(())
        }
    }
    postcard::serialize_with_flavor(value, Append(out)).expect("our structures have known lengths");
}

pub(crate) fn to_bytes<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut out = Vec::new();
    put(&mut out, value);
    out
}

/// Reads a structure off the front.
#[inline]
pub(crate) fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T, Malformed> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(|error| Malformed(error.to_string()))?;
    *bytes = rest;
    Ok(value)
}

/// Reads a structure that fills the bytes.
pub(crate) fn from_bytes<'a, T: Deserialize<'a>>(mut bytes: &'a [u8]) -> Result<T, Malformed> {
    let value = take(&mut bytes)?;
    if bytes.is_empty() { Ok(value) } else { Err("bytes are left over".into()) }
}

/// Counters stay below this, so that arithmetic on a peer's numbers cannot overflow.
pub(crate) const MAX_COUNT: u64 = 1 << 60;
