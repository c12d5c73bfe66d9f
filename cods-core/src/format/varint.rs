//! Parts of postcard's format, by hand, for what every operation has.

use super::{Malformed, take};

pub(super) fn take_array<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Malformed> {
    let (array, rest) = bytes.split_first_chunk().ok_or("it is cut short")?;
    *bytes = rest;
    Ok(*array)
}

#[inline]
pub(super) fn take_option<'a, T>(
    bytes: &mut &'a [u8],
    some: impl FnOnce(&mut &'a [u8]) -> Result<T, Malformed>,
) -> Result<Option<T>, Malformed> {
    match take_array(bytes)? {
        [0] => Ok(None),
        [1] => some(bytes).map(Some),
        _ => Err("an option is neither present nor absent".into()),
    }
}

/// The varint that postcard would write, without a call of `memcpy` for each.
pub(super) fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Most are short, and postcard's loop is made for any.
#[inline(always)]
pub(super) fn take_number(bytes: &mut &[u8]) -> Result<u64, Malformed> {
    let bits = |byte: u8, index: u32| u64::from(byte & 0x7f) << (7 * index);
    let (number, rest) = match **bytes {
        [a @ ..0x80, ref rest @ ..] => (bits(a, 0), rest),
        [a, b @ ..0x80, ref rest @ ..] => (bits(a, 0) | bits(b, 1), rest),
        [a, b, c @ ..0x80, ref rest @ ..] => (bits(a, 0) | bits(b, 1) | bits(c, 2), rest),
        _ => return take(bytes),
    };
    *bytes = rest;
    Ok(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_of_every_length_are_as_postcard_has_them() {
        for number in (0..64).flat_map(|bit| [(1 << bit) - 1, 1 << bit]).chain([u64::MAX]) {
            let mut bytes = Vec::new();
            put_number(&mut bytes, number);
            assert_eq!(bytes, crate::format::to_bytes(&number));
            assert_eq!(take_number(&mut &bytes[..]), Ok(number));
            assert!(take_number(&mut &bytes[..bytes.len() - 1]).is_err());
        }
    }
}
