//! Values whose encoding depends on the codec.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use chrono::{DateTime, NaiveDate, Utc};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use uuid::Uuid;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Marker;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wrapped(pub Uuid);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum External {
    Unit,
    Newtype(IpAddr),
    Tuple(u8, Uuid),
    Struct { bytes: Vec<u8> },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
pub enum Internal {
    Unit,
    Struct { id: Uuid, day: NaiveDate, bytes: Vec<u8> },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", content = "content")]
pub enum Adjacent {
    Unit,
    Newtype(Uuid),
    Tuple(i8, String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Untagged {
    Number(i64),
    Text(String),
    List(Vec<u8>),
    Struct { id: Uuid },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flattened {
    pub owner: Uuid,
    pub level: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flattening {
    pub title: String,
    #[serde(flatten)]
    pub rest: Flattened,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub id: Uuid,
    pub addresses: [IpAddr; 2],
    pub socket: SocketAddr,
    pub day: NaiveDate,
    pub moment: DateTime<Utc>,
    pub clock: (SystemTime, Duration),
    pub plain_bytes: Vec<u8>,
    pub no_bytes: Vec<u8>,
    pub array: [u8; 4],
    #[serde(with = "serde_bytes")]
    pub marked_bytes: Vec<u8>,
    pub buffer: ByteBuf,
    pub wide: (u128, u128, i128, i128),
    pub leaves: (bool, char, f32, f64, i64, u64),
    pub units: ((), Marker),
    pub wrapped: Wrapped,
    pub options: (Option<Uuid>, Option<Uuid>, Option<Option<u8>>),
    pub result: Result<u8, String>,
    pub by_number: BTreeMap<i32, Uuid>,
    pub external: Vec<External>,
    pub internal: Vec<Internal>,
    pub adjacent: Vec<Adjacent>,
    pub untagged: Vec<Untagged>,
    pub flattening: Flattening,
}

pub fn id(n: u8) -> Uuid {
    Uuid::from_u128(0x67e5_5044_10b1_426f_9247_bb68_0e5f_e000 + u128::from(n))
}

pub fn address(n: u8) -> IpAddr {
    if n.is_multiple_of(2) { [192, 0, 2, n].into() } else { [0x2001, 0xdb8, 0, 0, 0, 0, 0, n.into()].into() }
}

pub fn day(n: u8) -> NaiveDate {
    NaiveDate::from_ymd_opt(2000 + i32::from(n), 2, 28).unwrap()
}

/// MessagePack writes a number below 128 in one byte, and the others in two.
pub fn bytes(n: u8) -> Vec<u8> {
    vec![n, 0, 127, 128, 0xc0, 0xc1, 255]
}

pub fn sample(n: u8) -> Sample {
    Sample {
        id: id(n),
        addresses: [address(n), address(n + 1)],
        socket: SocketAddr::new(address(n), 7000),
        day: day(n),
        moment: DateTime::from_timestamp(1_700_000_000 + i64::from(n), 123_456_789).unwrap(),
        clock: (SystemTime::UNIX_EPOCH + Duration::from_secs(n.into()), Duration::from_millis(1500)),
        plain_bytes: bytes(n),
        no_bytes: Vec::new(),
        array: [n, 1, 200, 255],
        marked_bytes: bytes(n),
        buffer: bytes(n).into(),
        wide: (n.into(), u128::MAX - u128::from(n), -1, i128::MIN + i128::from(n)),
        leaves: (true, 'é', 0.1, -1e300, i64::MIN, u64::MAX),
        units: ((), Marker),
        wrapped: Wrapped(id(n)),
        options: (Some(id(n)), None, Some(Some(n))),
        result: if n.is_multiple_of(2) { Ok(n) } else { Err("odd".into()) },
        by_number: [(-1, id(0)), (n.into(), id(n))].into(),
        external: vec![
            External::Unit,
            External::Newtype(address(n)),
            External::Tuple(n, id(n)),
            External::Struct { bytes: bytes(n) },
        ],
        internal: vec![Internal::Unit, Internal::Struct { id: id(n), day: day(n), bytes: bytes(n) }],
        adjacent: vec![Adjacent::Unit, Adjacent::Newtype(id(n)), Adjacent::Tuple(-1, "two".into())],
        untagged: vec![
            Untagged::Number(-i64::from(n)),
            Untagged::Text("text".into()),
            Untagged::List(bytes(n)),
            Untagged::Struct { id: id(n) },
        ],
        flattening: Flattening { title: "flat".into(), rest: Flattened { owner: id(n), level: Some(n) } },
    }
}
