use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;
use std::net::IpAddr;

use serde::Deserialize;
use serde_json::{Value, json};

use super::*;

fn faithful<T: Serialize + DeserializeOwned>(value: &T) -> Result<Vec<u8>, Fault> {
    write_faithfully(&|writer| value.serialize(writer), &rewrite::<T>).map_err(|(fault, _)| fault)
}

/// The field that a `T` loses of a value.
fn lost<T: Serialize + DeserializeOwned>(value: Value) -> Option<String> {
    let bytes = encode(&value).unwrap();
    let (read, loose) = decode_loosely::<T>(&bytes).unwrap();
    loose?.lost_field(&|writer| read.serialize(writer), &rewrite::<T>)
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Unit;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Everything {
    Nothing,
    Wide(u128, i128),
    Options(Option<Option<Unit>>),
    Bytes { packed: Vec<u8>, array: [u8; 5], plain: serde_bytes::ByteBuf },
    Map(BTreeMap<(u8, char), Self>),
    Tagged(Tagged),
    Json(Value),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Host { ip: IpAddr, note: Option<Option<f32>> },
}

fn everything() -> Everything {
    let bytes = vec![0, 127, 128, 255, 7];
    let parts = [
        Everything::Nothing,
        Everything::Wide(u128::MAX, i128::MIN),
        Everything::Options(Some(Some(Unit))),
        Everything::Bytes { packed: bytes.clone(), array: [200; 5], plain: bytes.into() },
        Everything::Tagged(Tagged::Host { ip: [10, 0, 0, 1].into(), note: Some(None) }),
        Everything::Json(json!({"a": [1, -2, 0.5, null]})),
    ];
    Everything::Map((0..).zip(parts).map(|(index, part)| ((index, 'é'), part)).collect())
}

/// These bytes are on users' disks: they must never change.
#[test]
fn what_messagepack_lacks_is_pinned() {
    fn is<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T, bytes: &[u8]) {
        assert_eq!((&encode(&value).unwrap()[..], decode(bytes)), (bytes, Ok(value)));
    }
    is(Some(5), &[5]);
    is(Some(None::<u8>), &[0xc1, 0xc0]);
    is(Some(Some(Unit)), &[0xc1, 0xc1, 0xc0]);
    is(vec![1u8, 2, 200], &[0x93, 1, 2, 0xcc, 200]);
    is(vec![1u8, 2, 3, 200], &[0xc7, 4, 1, 1, 2, 3, 200]);
    is([1u8, 2, 3, 200], &[0xc7, 4, 1, 1, 2, 3, 200]);
    is(5u128, &[5]);
    is(u128::MAX, &[&[0xd8, 2][..], &[0xff; 16]].concat());
    is(i128::MIN, &[&[0xd8, 3, 0x80][..], &[0; 15]].concat());
    is(IpAddr::from([1, 2, 3, 4]), b"\xa71.2.3.4");
}

#[test]
fn the_style_of_format_1_is_what_the_first_release_wrote() {
    let written = write(&|writer| everything().serialize(writer), Style::Format1, None).unwrap();
    assert_eq!(written.bytes, rmp_serde::to_vec_named(&everything()).unwrap());
}

#[test]
fn damaged_bytes_never_panic_a_reader() {
    let whole = faithful(&everything()).unwrap();
    assert_eq!(decode(&whole), Ok(everything()));
    let rounds = std::env::var("CODS_FUZZ_ROUNDS").map_or(30_000, |rounds| rounds.parse().unwrap());
    let mut accepted = 0;
    for seed in 0..rounds {
        let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), whole.clone());
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..5) {
                0 => bytes.truncate(at + 1),
                1 => bytes.insert(at, random.u8(0x80..0xe0)),
                2 => _ = bytes.splice(at..at, [random.u8(0xc4..0xe0), 0xff, 0xff, 0xff, 0xff]),
                _ => bytes[at] = random.u8(..),
            }
        }
        let bytes = if seed % 8 == 0 { format1::marked(&bytes) } else { bytes };
        let read = || {
            _ = (
                decode::<Value>(&bytes),
                scan::depth(&bytes),
                compare::fields(&bytes, &Default::default()),
                are_alike(&bytes, &whole),
            );
            let (read, loose) = decode_loosely::<Everything>(&bytes).ok()?;
            loose.map(|loose| loose.lost_field(&|writer| read.serialize(writer), &rewrite::<Everything>))
        };
        accepted +=
            u64::from(std::panic::catch_unwind(read).unwrap_or_else(|_| panic!("seed {seed}")).is_some());
    }
    assert!(accepted > rounds / 100, "{accepted}");
}

#[test]
fn endless_nesting_is_refused_without_using_up_the_stack() {
    #[derive(Debug, Deserialize)]
    struct Chain(#[allow(dead_code)] Option<Box<Chain>>);

    for marker in [0x91, token::SOME] {
        let bytes = [vec![marker; 1_000_000], vec![token::NIL]].concat();
        assert!(matches!(decode::<Value>(&bytes), Err(Fault::TooDeep(_))));
    }
    // It takes no byte to go a level deeper.
    assert!(matches!(decode::<Chain>(&[0]), Err(Fault::TooDeep(_))));
}

#[test]
fn the_canonical_form_hides_the_order_of_hash_tables_and_of_nothing_else() {
    let tables = || {
        let map: HashMap<u32, HashSet<u8>> = (0..50).map(|key| (key, (0..key as u8).collect())).collect();
        (map, std::sync::Arc::new((0..50).collect::<HashSet<u32>>()))
    };
    assert_eq!(canonical(&tables()), canonical(&tables()));
    assert_eq!(decode(&canonical(&tables()).unwrap()), Ok(tables()));
    let sets = |first, second| vec![HashSet::from([first]), HashSet::from([second])];
    assert_ne!(canonical(&sets(1, 2)), canonical(&sets(2, 1)));
}

#[test]
fn bytes_that_are_read_as_a_sequence_come_back_from_behind_a_tag() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Upload {
        File {
            #[serde(serialize_with = "serde_bytes::serialize")]
            body: Vec<u8>,
        },
    }
    let upload = Upload::File { body: vec![1, 2, 3] };
    assert_eq!(decode(&faithful(&upload).unwrap()), Ok(upload));
}

#[test]
fn only_a_field_that_is_never_read_may_differ() {
    #[derive(Serialize, Deserialize)]
    struct Row {
        #[serde(skip_deserializing)]
        cache: Vec<u32>,
        #[serde(deserialize_with = "lowered")]
        name: String,
    }
    fn lowered<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
        Ok(String::deserialize(deserializer)?.to_lowercase())
    }
    let rows = |name: &str| -> HashMap<String, Row> {
        (0..200).map(|key| (key.to_string(), Row { cache: vec![key], name: name.into() })).collect()
    };
    assert!(faithful(&rows("low")).is_ok());
    assert_eq!(faithful(&rows("High")), Err(Fault::Altered(Some("name".into()))));
}

#[test]
fn a_field_is_lost_only_if_it_is_neither_read_nor_written() {
    #[derive(Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Item {
        Task {
            #[serde(alias = "deadline")]
            due: u8,
        },
        Note {
            #[serde(default, skip_serializing_if = "String::is_empty")]
            text: String,
        },
    }
    let (task, note) = (json!({"type": "Task", "due": 1}), json!({"type": "Note", "text": ""}));
    for (items, expected) in [
        (json!([task, note]), None),
        (json!([{"type": "Task", "deadline": 1}]), None),
        (json!([task, {"type": "Note", "text": "a", "colour": 0}]), Some("colour")),
        (json!([task, {"type": "Note", "due": 1}]), Some("due")),
    ] {
        assert_eq!(lost::<Vec<Item>>(items.clone()).as_deref(), expected, "{items}");
    }
}
