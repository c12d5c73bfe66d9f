//! The tokens that values are made of: MessagePack's, with an escape and three extensions for what
//! it cannot tell apart or hold cheaply.

/// `None`, `()` and unit structs.
pub(super) const NIL: u8 = 0xc0;
/// `Some` of a value that itself starts with `NIL` or `SOME`. Any other `Some(x)` is just `x`, so a
/// field can become optional. MessagePack leaves this byte unused.
pub(super) const SOME: u8 = 0xc1;

/// The extension for a sequence or a tuple of `u8`.
const PACKED: u8 = 1;
/// The extensions for integers that need more than 64 bits.
const WIDE_UNSIGNED: u8 = 2;
const WIDE_SIGNED: u8 = 3;

/// Shorter sequences of `u8` gain nothing from being packed.
pub(super) const MIN_PACKED: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Token<'a> {
    Nil,
    /// A value follows.
    Some,
    Bool(bool),
    Unsigned(u64),
    Signed(i64),
    WideUnsigned(&'a [u8; 16]),
    WideSigned(&'a [u8; 16]),
    F32(f32),
    F64(f64),
    /// It has not been checked to be UTF-8.
    Text(&'a [u8]),
    Bytes(&'a [u8]),
    Packed(&'a [u8]),
    /// An extension that is none of ours.
    Foreign,
    /// So many values follow.
    Array(usize),
    /// So many keys follow, each with its value.
    Map(usize),
}

fn fixed<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (chunk, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*chunk)
}

/// A length of 1, 2 or 4 bytes, for a `size` of 0, 1 or 2.
#[inline(always)]
fn length(bytes: &mut &[u8], size: u8) -> Option<usize> {
    match size {
        0 => fixed(bytes).map(|[length]| length.into()),
        1 => fixed(bytes).map(|length| u16::from_be_bytes(length).into()),
        _ => u32::from_be_bytes(fixed(bytes)?).try_into().ok(),
    }
}

#[inline(always)]
fn sized<'a>(bytes: &mut &'a [u8], size: u8) -> Option<&'a [u8]> {
    let length = length(bytes, size)?;
    bytes.split_off(..length)
}

impl<'a> Token<'a> {
    /// Takes the first token off the bytes. `None` if it is cut short.
    #[inline(always)]
    pub fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let marker = *bytes.split_off_first()?;
        Some(match marker {
            0x00..=0x7f => Self::Unsigned(marker.into()),
            0x80..=0x8f => Self::Map((marker & 0x0f).into()),
            0x90..=0x9f => Self::Array((marker & 0x0f).into()),
            0xa0..=0xbf => Self::Text(bytes.split_off(..usize::from(marker & 0x1f))?),
            NIL => Self::Nil,
            SOME => Self::Some,
            0xc2 | 0xc3 => Self::Bool(marker == 0xc3),
            0xc4..=0xc6 => Self::Bytes(sized(bytes, marker - 0xc4)?),
            0xc7..=0xc9 => length(bytes, marker - 0xc7).and_then(|length| Self::extension(bytes, length))?,
            0xca => Self::F32(f32::from_be_bytes(fixed(bytes)?)),
            0xcb => Self::F64(f64::from_be_bytes(fixed(bytes)?)),
            0xcc => Self::Unsigned(u8::from_be_bytes(fixed(bytes)?).into()),
            0xcd => Self::Unsigned(u16::from_be_bytes(fixed(bytes)?).into()),
            0xce => Self::Unsigned(u32::from_be_bytes(fixed(bytes)?).into()),
            0xcf => Self::Unsigned(u64::from_be_bytes(fixed(bytes)?)),
            0xd0 => Self::Signed(i8::from_be_bytes(fixed(bytes)?).into()),
            0xd1 => Self::Signed(i16::from_be_bytes(fixed(bytes)?).into()),
            0xd2 => Self::Signed(i32::from_be_bytes(fixed(bytes)?).into()),
            0xd3 => Self::Signed(i64::from_be_bytes(fixed(bytes)?)),
            0xd4..=0xd8 => Self::extension(bytes, 1 << (marker - 0xd4))?,
            0xd9..=0xdb => Self::Text(sized(bytes, marker - 0xd9)?),
            0xdc | 0xdd => Self::Array(length(bytes, marker - 0xdb)?),
            0xde | 0xdf => Self::Map(length(bytes, marker - 0xdd)?),
            0xe0..=0xff => Self::Signed(marker.cast_signed().into()),
        })
    }

    fn extension(bytes: &mut &'a [u8], length: usize) -> Option<Self> {
        let (extension, body) = (*bytes.split_off_first()?, bytes.split_off(..length)?);
        Some(match (extension, body.try_into()) {
            (PACKED, _) => Self::Packed(body),
            (WIDE_UNSIGNED, Ok(wide)) => Self::WideUnsigned(wide),
            (WIDE_SIGNED, Ok(wide)) => Self::WideSigned(wide),
            _ => Self::Foreign,
        })
    }
}

/// A token, or the part of one that comes before its contents. Each is written in its shortest pattern,
/// so equal tokens have equal bytes.
#[derive(Clone, Copy)]
pub(super) struct Head {
    bytes: [u8; 9],
    length: u8,
}

impl Head {
    fn new<const N: usize>(marker: u8, body: [u8; N]) -> Self {
        let mut bytes = [marker; 9];
        bytes[1..=N].copy_from_slice(&body);
        Self { bytes, length: 1 + N as u8 }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.length).min(9)]
    }

    /// All nine bytes, which are quicker to copy than a varying number, and how many count.
    pub fn padded(&self) -> (&[u8; 9], usize) {
        (&self.bytes, self.length.into())
    }

    pub fn bool(value: bool) -> Self {
        Self::new(0xc2 + u8::from(value), [])
    }

    #[inline(always)]
    pub fn unsigned(value: u64) -> Self {
        match value {
            ..0x80 => Self::new(value as u8, []),
            0x80..0x100 => Self::new(0xcc, [value as u8]),
            0x100..0x1_0000 => Self::new(0xcd, (value as u16).to_be_bytes()),
            0x1_0000..0x1_0000_0000 => Self::new(0xce, (value as u32).to_be_bytes()),
            _ => Self::new(0xcf, value.to_be_bytes()),
        }
    }

    #[inline(always)]
    pub fn signed(value: i64) -> Self {
        match value {
            0.. => Self::unsigned(value.cast_unsigned()),
            -0x20..0 => Self::new(value as u8, []),
            -0x80..-0x20 => Self::new(0xd0, [value as u8]),
            -0x8000..-0x80 => Self::new(0xd1, (value as i16).to_be_bytes()),
            -0x8000_0000..-0x8000 => Self::new(0xd2, (value as i32).to_be_bytes()),
            _ => Self::new(0xd3, value.to_be_bytes()),
        }
    }

    /// Sixteen bytes follow.
    pub fn wide(is_signed: bool) -> Self {
        Self::new(0xd8, [if is_signed { WIDE_SIGNED } else { WIDE_UNSIGNED }])
    }

    pub fn f32(value: f32) -> Self {
        Self::new(0xca, value.to_be_bytes())
    }

    pub fn f64(value: f64) -> Self {
        Self::new(0xcb, value.to_be_bytes())
    }

    /// `marker` is that of a length of one byte; those of two and four follow it. `None` past 4 GiB.
    fn sized(marker: u8, length: usize) -> Option<Self> {
        Some(match length {
            ..0x100 => Self::new(marker, [length as u8]),
            0x100..0x1_0000 => Self::new(marker + 1, (length as u16).to_be_bytes()),
            _ => Self::new(marker + 2, u32::try_from(length).ok()?.to_be_bytes()),
        })
    }

    #[inline(always)]
    pub fn text(length: usize) -> Option<Self> {
        if length < 0x20 { Some(Self::new(0xa0 | length as u8, [])) } else { Self::sized(0xd9, length) }
    }

    pub fn binary(length: usize) -> Option<Self> {
        Self::sized(0xc4, length)
    }

    pub fn packed(length: usize) -> Option<Self> {
        let mut head = Self::sized(0xc7, length)?;
        head.bytes[usize::from(head.length)] = PACKED;
        Some(Self { length: head.length + 1, ..head })
    }

    pub fn container(is_map: bool, items: usize) -> Option<Self> {
        let (short, long) = if is_map { (0x80, 0xde) } else { (0x90, 0xdc) };
        Some(match items {
            ..0x10 => Self::new(short | items as u8, []),
            0x10..0x1_0000 => Self::new(long, (items as u16).to_be_bytes()),
            _ => Self::new(long + 1, u32::try_from(items).ok()?.to_be_bytes()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_are_written_as_in_format_1_and_read_back() {
        for number in (0..64).flat_map(|bit| [1i128 << bit, (1 << bit) - 1, -1 << bit, (-1 << bit) - 1]) {
            let (head, token, before) = match (u64::try_from(number), i64::try_from(number)) {
                (Ok(n), _) => (Head::unsigned(n), Token::Unsigned(n), rmp_serde::to_vec(&n)),
                (_, Ok(n)) => (Head::signed(n), Token::Signed(n), rmp_serde::to_vec(&n)),
                _ => continue,
            };
            assert_eq!((head.bytes(), Token::take(&mut head.bytes())), (&before.unwrap()[..], Some(token)));
        }
    }

    #[test]
    fn lengths_of_every_width_are_read_back() {
        for length in [0, 15, 16, 31, 32, 255, 256, 65_535, 65_536] {
            let body = vec![b'x'; length];
            for (head, token) in [
                (Head::text(length), Token::Text(&body)),
                (Head::binary(length), Token::Bytes(&body)),
                (Head::packed(length), Token::Packed(&body)),
                (Head::container(false, length), Token::Array(length)),
                (Head::container(true, length), Token::Map(length)),
            ] {
                assert_eq!(Token::take(&mut &[head.unwrap().bytes(), &body].concat()[..]), Some(token));
            }
        }
    }
}
