//! A short cut for the commonest arguments: integers and short texts.
//!
//! It shows a visitor what `rmp_serde` would, and declines all else. Whatever it declines, for any
//! reason, is read again the general way, which also words the error.

use std::fmt;

use serde::de::{self, Deserialize, Visitor};

/// Reads the first value, and gives it with the bytes after it.
#[inline]
pub(super) fn take<'a, T: Deserialize<'a>>(mut bytes: &'a [u8]) -> Option<(T, &'a [u8])> {
    let before = bytes.len();
    let value = T::deserialize(Leaf(&mut bytes)).ok()?;
    // A type may have swallowed the refusal, and made a value up.
    (bytes.len() < before).then_some((value, bytes))
}

/// It moves past a value only if that has been taken.
struct Leaf<'a, 'de>(&'a mut &'de [u8]);

#[derive(Debug, thiserror::Error)]
#[error("it is no plain integer or short text")]
struct Declined;

impl de::Error for Declined {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self
    }
}

#[inline]
fn chunk<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Declined> {
    let (chunk, rest) = bytes.split_first_chunk().ok_or(Declined)?;
    *bytes = rest;
    Ok(*chunk)
}

macro_rules! like {
    ($model:ident: $($method:ident)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
            self.$model(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Leaf<'_, 'de> {
    type Error = Declined;

    #[inline]
    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Declined> {
        Err(Declined)
    }

    #[inline]
    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        let mut rest = *self.0;
        let value = match chunk(&mut rest)? {
            [small @ ..=0x7f] => visitor.visit_u8(small),
            [0xcc] => visitor.visit_u8(u8::from_be_bytes(chunk(&mut rest)?)),
            [0xcd] => visitor.visit_u16(u16::from_be_bytes(chunk(&mut rest)?)),
            [0xce] => visitor.visit_u32(u32::from_be_bytes(chunk(&mut rest)?)),
            [0xcf] => visitor.visit_u64(u64::from_be_bytes(chunk(&mut rest)?)),
            [0xd0] => visitor.visit_i8(i8::from_be_bytes(chunk(&mut rest)?)),
            [0xd1] => visitor.visit_i16(i16::from_be_bytes(chunk(&mut rest)?)),
            [0xd2] => visitor.visit_i32(i32::from_be_bytes(chunk(&mut rest)?)),
            [0xd3] => visitor.visit_i64(i64::from_be_bytes(chunk(&mut rest)?)),
            [small @ 0xe0..=0xff] => visitor.visit_i8(small.cast_signed()),
            _ => Err(Declined),
        };
        value.inspect(|_| *self.0 = rest)
    }

    #[inline(always)]
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        let [marker @ 0xa0..=0xbf, rest @ ..] = *self.0 else { return Err(Declined) };
        let (bytes, rest) = rest.split_at_checked(usize::from(marker & 0x1f)).ok_or(Declined)?;
        // On a few bytes this takes a third fewer instructions than `from_utf8`, which first seeks an alignment.
        let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        let value = if text.len() == bytes.len() { visitor.visit_borrowed_str(text) } else { Err(Declined) };
        value.inspect(|_| *self.0 = rest)
    }

    like!(deserialize_i64: deserialize_i8 deserialize_i16 deserialize_i32);
    like!(deserialize_i64: deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);
    like!(deserialize_str: deserialize_string);

    serde::forward_to_deserialize_any! {
        bool i128 u128 f32 f64 char bytes byte_buf option unit unit_struct newtype_struct seq tuple
        tuple_struct map struct enum identifier ignored_any
    }

    #[inline]
    fn is_human_readable(&self) -> bool {
        false
    }
}

#[cfg(test)]
mod tests {
    use serde::de::DeserializeOwned;

    use super::*;
    use crate::value::{decode, encode};

    fn packed(value: impl serde::Serialize) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode(&value, &mut bytes).map(|()| bytes).unwrap()
    }

    /// Returns whether the short cut took the bytes.
    fn agrees<T: DeserializeOwned + PartialEq + fmt::Debug>(bytes: &[u8]) -> bool {
        let Some((value, rest)) = take::<T>(bytes) else { return false };
        assert_eq!(decode(&bytes[..bytes.len() - rest.len()]), Ok(value), "{bytes:x?}");
        true
    }

    #[test]
    fn what_it_takes_it_reads_as_the_general_way_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let highest = [0, 0x7f, 0xff][random.usize(..3)];
            let mut bytes = vec![random.u8(..)];
            bytes.extend((0..random.usize(..40)).map(|_| random.u8(..=highest)));
            let all = [agrees::<u8>, agrees::<i16>, agrees::<u64>, agrees::<i64>, agrees::<String>];
            all.iter().for_each(|agrees| _ = agrees(&bytes));
        }
    }

    #[test]
    fn a_type_that_swallows_errors_is_not_taken_for_its_fallback() {
        #[derive(Debug, PartialEq)]
        struct OrDefault<T>(T);
        impl<'de, T: Deserialize<'de> + Default> Deserialize<'de> for OrDefault<T> {
            fn deserialize<D: de::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Ok(Self(T::deserialize(deserializer).unwrap_or_default()))
            }
        }
        assert!(agrees::<OrDefault<String>>(&packed("short")));
        assert!(!agrees::<OrDefault<String>>(&packed("long".repeat(10))));
        assert!(!agrees::<OrDefault<u8>>(&packed(300)) && !agrees::<OrDefault<bool>>(&packed(true)));
    }

    #[test]
    fn it_takes_integers_of_every_width_and_short_texts() {
        assert!((0..63).flat_map(|bit| [1i64 << bit, -1 << bit]).all(|n| agrees::<i64>(&packed(n))));
        assert!(["", "key", "clé"].iter().all(|text| agrees::<String>(&packed(text))));
        assert!(!agrees::<u8>(&packed(256)) && !agrees::<String>(&[0xa1, 0xff]));
    }
}
