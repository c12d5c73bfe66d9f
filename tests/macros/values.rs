//! The serde features that need a self-describing codec, in arguments and in stored states.

use cods::Error;
use cods::objects::Register;
use cods::prelude::*;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Value, json};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Record {
    #[serde(flatten)]
    inner: Inner,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    absent: Option<u8>,
    either: Vec<Either>,
    json: Value,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Inner {
    number: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Either {
    Number(i32),
    Text(String),
}

#[test]
fn flatten_untagged_skipped_fields_and_json_survive_the_wire_and_the_disk() {
    let record = Record {
        inner: Inner { number: u64::MAX },
        absent: None,
        either: vec![Either::Number(-1), Either::Text("x".into())],
        json: json!({"a": [1.5, null]}),
    };
    let sim = Sim::builder().nodes(2).build();
    let register = |node| sim.node(node).space::<Causal>().connect::<Register<Record>>("record");
    register(0).write(record.clone()).now().unwrap();
    sim.settle();
    assert_eq!(register(1).read().now().as_ref(), Ok(&record));
    sim.node(1).shutdown().wait().and(sim.restart(1)).unwrap();
    assert_eq!((register(1).read().now(), sim.node(1).status().problems), (Ok(record), Vec::new()));
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Lossy {
    #[serde(serialize_with = "halve")]
    number: u8,
}

fn halve<S: Serializer>(number: &u8, serializer: S) -> Result<S::Ok, S::Error> {
    if *number == 13 {
        Err(serde::ser::Error::custom("unlucky"))
    } else {
        serializer.serialize_u8(number / 2)
    }
}

#[test]
fn a_lossy_or_failing_serializer_fails_its_call() {
    let sim = Sim::builder().nodes(2).build();
    let register = |node| sim.node(node).space::<Causal>().connect::<Register<Lossy>>("lossy");
    assert!(
        matches!(register(0).write(Lossy { number: 8 }).now(), Err(Error::Invalid { reason, .. }) if reason.contains("`number`"))
    );
    assert!(
        matches!(register(0).write(Lossy { number: 13 }).now(), Err(Error::Invalid { reason, .. }) if reason.contains("unlucky"))
    );
    sim.settle();
    assert_eq!([0, 1].map(|node| register(node).read().now().unwrap().number), [0, 0]);
}
