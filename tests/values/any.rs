//! One recursive type with all of serde's data model and every representation of an enum.
//!
//! Values are compared by their `Debug` form, which shows what `==` overlooks: the bits of a float,
//! the order of a map, the scale of a decimal and the offset of a time.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;
use std::net::IpAddr;

use serde::de::{MapAccess, Visitor};
use serde::ser::{SerializeMap, SerializeSeq};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::ByteBuf;

use crate::crates::Foreign;

/// Its own representation is the external one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Any {
    UnitVariant,
    EmptyTuple(),
    EmptyStruct {},
    Unit(()),
    UnitStruct(Marker),
    Bool(bool),
    Signed(i8, i16, i32, i64),
    Unsigned(u8, u16, u32, u64),
    Wide(i128, u128),
    WideKeys(Entries<i128, u128>),
    F32(Float<f32>),
    F64(Float<f64>),
    Char(char),
    Text(String),
    Bytes(ByteBuf),
    Octets(Vec<u8>),
    Array([u8; 4]),
    Maybe(Option<Option<Box<Any>>>),
    Nothings(Box<Nothings>),
    Newtype(Newtype<Box<Any>>),
    /// Starts as a run of bytes would.
    Tuple((u8, u8, u16, Box<Any>)),
    TupleStruct(Couple),
    Struct {
        first: Box<Any>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        second: Option<Box<Any>>,
    },
    List(Vec<Any>),
    Stream(Stream<Any>),
    OctetStream(Stream<u8>),
    Map(Entries<Any, Any>),
    Keys(Box<Keys>),
    Hashed(Hashed),
    Internal(Box<Internal>),
    Adjacent(Box<Adjacent>),
    Untagged(Box<Untagged>),
    Flattened(Box<Flattened>),
    Foreign(Box<Foreign>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Marker;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Newtype<T>(pub T);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Couple(pub u8, pub Box<Any>);

/// Options of things that are written as `None` is, unless the encoding takes care.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Nothings {
    pub unit: Option<()>,
    pub unit_struct: Option<Marker>,
    pub newtype: Option<Newtype<Option<u8>>>,
    pub untagged: Option<Untagged>,
    pub deep: Option<Option<Option<()>>>,
}

/// Maps whose keys are not wrapped in a variant, as those of `Any::Map` are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Keys {
    pub number: Entries<i64, u8>,
    pub option: Entries<Option<Option<bool>>, u8>,
    pub tuple: Entries<(u8, String), u8>,
    pub octets: Entries<Vec<u8>, u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type")]
pub enum Internal {
    Unit,
    Struct { value: Any, maybe: Option<Option<u8>>, octets: Vec<u8> },
    Enum(Any),
    Map(Entries<String, Any>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "t", content = "c")]
pub enum Adjacent {
    Unit,
    Newtype(Option<Option<Any>>),
    Tuple(u8, Any),
    Struct { value: Any },
}

/// No variant reads what a later one writes, as long as a `Text` is no address.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Untagged {
    Unit,
    Bool(bool),
    Integer(i64),
    Float(Float<f64>),
    Address(IpAddr),
    Text(String),
    Octets(Vec<u8>),
    Tuple(Any, Any),
    Struct { value: Any },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Flattened {
    pub own: u8,
    #[serde(flatten)]
    pub fields: Fields,
    #[serde(flatten)]
    pub choice: Choice,
    #[serde(flatten)]
    pub rest: Entries<String, Any>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fields {
    pub value: Any,
    pub maybe: Option<Option<u8>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Choice {
    Newtype(u8),
    Struct { value: Any },
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Float<T>(pub T);

impl fmt::Debug for Float<f32> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} ({:#x})", self.0, self.0.to_bits())
    }
}

impl fmt::Debug for Float<f64> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} ({:#x})", self.0, self.0.to_bits())
    }
}

/// Each copy that is read back is written in another order, and is the same value all the same.
#[derive(Clone, Serialize, Deserialize)]
pub struct Hashed(pub HashMap<String, HashSet<u8>>);

impl fmt::Debug for Hashed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = BTreeSet::new();
        for (key, set) in &self.0 {
            lines.insert(format!("{key}: {:?}", Vec::from_iter((0..=255).filter(|byte| set.contains(byte)))));
        }
        lines.fmt(f)
    }
}

/// A sequence that does not tell its length.
#[derive(Clone, Debug, Deserialize)]
#[serde(transparent)]
pub struct Stream<T>(pub Vec<T>);

impl<T: Serialize> Serialize for Stream<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut sequence = serializer.serialize_seq(None)?;
        self.0.iter().try_for_each(|item| sequence.serialize_element(item))?;
        sequence.end()
    }
}

/// A map with any keys, in its own order. It tells its length only if that is even. Many
/// `BTreeMap`s would do the same to a codec, and take far longer to compile.
#[derive(Clone, Debug)]
pub struct Entries<K, V>(pub Vec<(K, V)>);

/// Of equal keys, it keeps the first.
impl<K: fmt::Debug, V> FromIterator<(K, V)> for Entries<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut keys = BTreeSet::new();
        Self(entries.into_iter().filter(|(key, _)| keys.insert(format!("{key:?}"))).collect())
    }
}

impl<K: Serialize, V: Serialize> Serialize for Entries<K, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let length = self.0.len();
        let mut map = serializer.serialize_map(length.is_multiple_of(2).then_some(length))?;
        for (key, value) in &self.0 {
            map.serialize_entry(key, value)?;
        }
        map.end()
    }
}

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for Entries<K, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Visitor<'de> for Entries<K, V> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

impl Any {
    /// Itself in each place that serde reads through its own buffer.
    pub fn buffered(&self) -> [Self; 6] {
        let flattened = |value, choice, rest| {
            let fields = Fields { value, maybe: None };
            Self::Flattened(Flattened { own: 0, fields, choice, rest: Entries(rest) }.into())
        };
        let value = || self.clone();
        [
            Self::Internal(Internal::Struct { value: value(), maybe: None, octets: Vec::new() }.into()),
            Self::Internal(Internal::Enum(value()).into()),
            Self::Untagged(Untagged::Struct { value: value() }.into()),
            flattened(value(), Choice::Newtype(0), vec![]),
            flattened(Self::UnitVariant, Choice::Struct { value: value() }, vec![]),
            flattened(Self::UnitVariant, Choice::Newtype(0), vec![("more".into(), value())]),
        ]
    }

    /// Itself alone, and in each place that serde reads directly.
    pub fn unbuffered(&self) -> [Self; 3] {
        [
            self.clone(),
            Self::Adjacent(Adjacent::Struct { value: self.clone() }.into()),
            Self::Map(Entries(vec![(self.clone(), self.clone())])),
        ]
    }

    pub fn everywhere(&self) -> impl Iterator<Item = Self> + use<> {
        self.unbuffered().into_iter().chain(self.buffered())
    }
}
