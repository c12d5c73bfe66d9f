//! A lone program never asks for an upgrade, though its types write what they do not read.

use std::collections::BTreeMap;

use cods::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::{assert_well, reboot};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
struct Labelled {
    size: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Sample {
    Labelled(Vec<Labelled>),
    WriteOnly {
        size: u32,
        #[serde(skip_deserializing)]
        cached: u32,
    },
    Aliased {
        #[serde(alias = "length")]
        size: u32,
        #[serde(rename(serialize = "shade"), alias = "shade")]
        colour: u32,
    },
    Sparse {
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        sizes: Vec<u32>,
    },
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Samples(Vec<Sample>);

#[cods::object]
impl Samples {
    #[update]
    fn add(&mut self, sample: &Sample) {
        self.0.push(sample.clone());
    }

    #[query]
    fn all(&self) -> &[Sample] {
        &self.0
    }
}

fn samples(sim: &Sim, node: usize) -> SharedSamples<CausalConvergence> {
    sim.node(node).space::<CausalConvergence>().connect::<Samples>("samples")
}

/// As an argument, and in a state that is read from a checkpoint and from a snapshot.
fn assert_no_alarm(sample: Sample) {
    let sim = Sim::builder().nodes(2).build();
    samples(&sim, 0).add(&sample).now().unwrap();
    samples(&sim, 1);
    assert_well(&sim, 2);
    reboot(&sim, 1);
    sim.add_node().unwrap();
    for node in 0..3 {
        samples(&sim, node).add(&sample).now().unwrap();
    }
    assert_well(&sim, 3);
    (0..3).for_each(|node| assert_eq!(samples(&sim, node).all().now(), Ok(vec![sample.clone(); 4])));
}

#[test]
fn a_tag_on_a_struct_raises_no_alarm() {
    assert_no_alarm(Sample::Labelled(vec![Labelled { size: 1 }]));
}

#[test]
fn a_field_that_is_never_read_raises_no_alarm() {
    assert_no_alarm(Sample::WriteOnly { size: 1, cached: 0 });
}

/// Its type asks for the field to be dropped, so the call may succeed as well as be refused.
#[test]
fn a_value_in_a_field_that_is_never_read_raises_no_alarm() {
    let sim = Sim::builder().nodes(2).build();
    let result = samples(&sim, 0).add(&Sample::WriteOnly { size: 1, cached: 7 }).now();
    assert!(matches!(result, Ok(()) | Err(cods::Error::Invalid { .. })), "{result:?}");
    samples(&sim, 1);
    assert_well(&sim, 2);
    assert_eq!(samples(&sim, 0).all().now(), samples(&sim, 1).all().now());
}

#[test]
fn an_alias_raises_no_alarm() {
    assert_no_alarm(Sample::Aliased { size: 1, colour: 2 });
}

#[test]
fn a_field_that_is_left_out_raises_no_alarm() {
    assert_no_alarm(Sample::Sparse { sizes: Vec::new() });
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct User {
    #[serde(skip_deserializing)]
    visits: u32,
    profile: Profile,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Profile {
    #[serde(skip_deserializing)]
    views: u32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Users(BTreeMap<String, User>);

#[cods::object]
impl Users {
    #[update]
    fn fill(&mut self) {
        let user = |n| User { visits: 1, profile: Profile { views: u32::from(n == 499) } };
        self.0 = (0..500).map(|n| (format!("user {n}"), user(n))).collect();
    }
}

#[test]
fn fields_that_are_never_read_raise_no_alarm_among_many_keys() {
    let sim = Sim::builder().build();
    sim.node(0).space::<Causal>().connect::<Users>("users").fill().now().unwrap();
    assert_well(&sim, 1);
}
