//! Types of real crates: alone, as keys, and inside tagged, untagged and flattened types.
//!
//! Many are written differently for a format that is human-readable, as serde's buffer claims to be.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use chrono::{DateTime, FixedOffset, NaiveDate};
use cods::prelude::*;
use indexmap::{IndexMap, IndexSet};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use time::{OffsetDateTime, UtcOffset};
use url::Url;
use uuid::Uuid;

use crate::any::{Any, Entries};
use crate::shelf::{assert_come_back, assert_refused};

/// Most hold a map, so that the type is a key as well.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Foreign {
    Uuid(Entries<Uuid, Uuid>),
    Chrono(Entries<DateTime<FixedOffset>, NaiveDate>),
    Time(Entries<OffsetDateTime, time::Duration>),
    Decimal(Entries<Decimal, Decimal>),
    Url(Entries<Url, Url>),
    Bytes(Entries<Bytes, Bytes>),
    Ordered(IndexMap<String, IndexSet<u8>>),
    Ip(Entries<IpAddr, IpAddr>),
    Socket(Entries<SocketAddr, SocketAddr>),
    Json(Option<Value>),
    Raw(Option<Box<RawValue>>),
}

impl From<Foreign> for Any {
    fn from(value: Foreign) -> Self {
        Self::Foreign(value.into())
    }
}

fn comes_back(value: Foreign) {
    assert_come_back::<CausalConvergence>(0, Any::from(value).everywhere());
}

fn parsed<T: std::str::FromStr<Err: std::fmt::Debug>>(texts: &[&str]) -> Entries<T, T> {
    Entries(texts.iter().map(|text| (text.parse().unwrap(), text.parse().unwrap())).collect())
}

#[test]
fn uuids_come_back() {
    let entries = vec![(Uuid::nil(), Uuid::max()), (Uuid::from_u128(77 << 90), Uuid::nil())];
    comes_back(Foreign::Uuid(Entries(entries)));
}

#[test]
fn chrono_times_come_back_with_their_offsets() {
    let entries = ["1969-12-31T23:59:59.000000001-03:30", "2024-02-29T12:00:00+00:00"]
        .map(|text| DateTime::parse_from_rfc3339(text).unwrap())
        .map(|time| (time, time.date_naive()));
    comes_back(Foreign::Chrono(Entries(entries.into())));
}

#[test]
fn times_of_the_time_crate_come_back_with_their_offsets() {
    let utc = OffsetDateTime::from_unix_timestamp_nanos(1_700_000_000_123_456_789).unwrap();
    let local = utc.to_offset(UtcOffset::from_hms(5, 45, 0).unwrap());
    let entries = [(local, time::Duration::new(-3, -7)), (OffsetDateTime::UNIX_EPOCH, time::Duration::DAY)];
    comes_back(Foreign::Time(Entries(entries.into())));
}

#[test]
fn decimals_come_back_with_their_scale() {
    comes_back(Foreign::Decimal(parsed(&["1.500", "-0.0000000001", "79228162514264337593543950335"])));
}

#[test]
fn urls_come_back() {
    comes_back(Foreign::Url(parsed(&["https://example.org:8443/a%20b?q=1#top", "mailto:a@example.org"])));
}

#[test]
fn buffers_of_the_bytes_crate_come_back() {
    let entries = [&b""[..], b"text", &[0xff, 0xc0, 0]].map(|bytes| (bytes.into(), bytes.into()));
    comes_back(Foreign::Bytes(Entries(entries.into())));
}

#[test]
fn index_maps_and_sets_keep_their_order() {
    comes_back(Foreign::Ordered(["z", "a", "m"].map(|key| (key.into(), [9, 200, 1].into())).into()));
}

#[test]
fn ip_addresses_come_back() {
    comes_back(Foreign::Ip(parsed(&["192.0.2.1", "2001:db8::1", "::ffff:192.0.2.1"])));
}

#[test]
fn socket_addresses_come_back() {
    comes_back(Foreign::Socket(parsed(&["192.0.2.1:80", "[2001:db8::1]:65535", "[fe80::1%3]:1"])));
}

#[test]
fn json_values_come_back() {
    let document =
        json!({"numbers": [u64::MAX, i64::MIN, 1.0, -0.0], "bytes": [1, 200], "empty": [[], {}, null]});
    for value in [None, Some(Value::Null), Some(document)] {
        comes_back(Foreign::Json(value));
    }
}

fn raw_values() -> [Any; 2] {
    ["null", r#"{ "b":1.50, "a": [ ] }"#]
        .map(|text| Foreign::Raw(Some(RawValue::from_string(text.into()).unwrap())).into())
}

#[test]
fn raw_json_comes_back_to_the_letter() {
    assert_come_back::<CausalConvergence>(0, raw_values().iter().flat_map(Any::unbuffered));
}

/// `RawValue` asks its deserializer for a favour that serde's buffer does not know, in any format.
#[test]
fn raw_json_that_serde_would_buffer_is_refused() {
    assert_refused(raw_values().iter().flat_map(Any::buffered));
}
