//! An argument that would not come back fails at its caller, under every criterion.

use cods::Error;
use cods::prelude::*;
use cods::sim::Traffic;
use serde::{Deserialize, Deserializer, Serialize};

use crate::support::A_WHILE;

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Parcel {
    Sound,
    Rejected(#[serde(deserialize_with = "reject")] u8),
    Explosive(#[serde(deserialize_with = "explode")] u8),
    Incomplete {
        #[serde(skip_serializing_if = "Vec::is_empty")]
        needed: Vec<u8>,
    },
    Clamped(#[serde(deserialize_with = "clamp")] u8),
    Ambiguous(Ambiguous),
    Reversed(#[serde(deserialize_with = "reverse")] [u16; 3]),
    #[serde(rename_all(serialize = "camelCase"))]
    HalfRenamed {
        #[serde(default)]
        postal_code: u32,
    },
    #[serde(skip_serializing)]
    Unwritable,
}

/// Each second variant is read as the one before it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum Ambiguous {
    Short { id: u8 },
    Long { id: u8, more: u8 },
    Narrow(u8),
    Broad(u64),
    Float(f64),
    Negative(i64),
}

fn reject<'de, D: Deserializer<'de>>(_: D) -> Result<u8, D::Error> {
    Err(serde::de::Error::custom("out of stock"))
}

fn explode<'de, D: Deserializer<'de>>(_: D) -> Result<u8, D::Error> {
    panic!("a bug in `Deserialize`")
}

fn clamp<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u8, D::Error> {
    u8::deserialize(deserializer).map(|number| number.min(100))
}

fn reverse<'de, D: Deserializer<'de>>(deserializer: D) -> Result<[u16; 3], D::Error> {
    <[u16; 3]>::deserialize(deserializer).map(|[a, b, c]| [c, b, a])
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Depot(u32);

#[cods::object]
impl Depot {
    #[update]
    fn take(&mut self, _: &Parcel) {
        self.0 += 1;
    }

    #[query]
    fn count(&self) -> u32 {
        self.0
    }
}

#[cods::transaction]
fn deliver(tx: &mut Tx, parcel: Parcel) {
    tx.get_mut::<Depot>("depot").take(&parcel);
}

/// Node 1 tries `parcels` between sound ones from every node. Gives the criterion and the traffic.
fn story<C: Criterion>(parcels: &[Parcel]) -> (String, Traffic) {
    let sim = Sim::builder().nodes(3).build();
    let depots = [0, 1, 2].map(|node| sim.node(node).space::<C>().connect::<Depot>("depot"));
    let (space, depot, name) = (sim.node(1).space::<C>(), &depots[1], C::name());
    let round = || {
        for depot in &depots {
            assert_eq!(depot.take(&Parcel::Sound).wait(), Ok(()), "{name}");
        }
        sim.run_for(A_WHILE);
    };
    round();
    for parcel in parcels {
        let batch = space.atomically(|batch| {
            batch.on(depot).take(&Parcel::Sound);
            batch.on(depot).take(parcel);
        });
        let op = depot.call(DepotOp::Take { arg_0: parcel.clone() });
        let results = [
            depot.take(parcel).wait(),
            op.wait().map(drop),
            batch.wait(),
            space.run(deliver(parcel.clone())).wait(),
        ];
        let is_refusal = |result: &cods::Result<()>| match result {
            Err(Error::Panicked { .. }) => matches!(parcel, Parcel::Explosive(_)),
            other => matches!(other, Err(Error::Invalid { .. })),
        };
        assert!(results.iter().all(is_refusal), "{name}: {parcel:?}: {results:?}");
    }
    round();
    for (node, depot) in depots.iter().enumerate() {
        let outcome = (depot.count().wait(), sim.node(node).status().problems);
        assert_eq!(outcome, (Ok(if name == "local" { 2 } else { 6 }), Vec::new()), "{name}");
    }
    (name, sim.traffic())
}

fn assert_refused_under_every_criterion(parcels: &[Parcel]) {
    let stories = [
        story::<Local>,
        story::<Pipelined>,
        story::<Causal>,
        story::<StrongUpdate>,
        story::<CausalConvergence>,
        story::<BoundedUpdate<4>>,
        story::<PrimaryCommit>,
        story::<CacheConsistent>,
        story::<Sequential>,
        story::<Linearizable>,
        story::<Serializable>,
    ];
    for story in stories {
        let without = story(&[]);
        assert_eq!(story(parcels), without, "a refused call has sent something");
    }
}

#[test]
fn an_argument_that_cannot_be_written_is_refused() {
    assert_refused_under_every_criterion(&[Parcel::Unwritable]);
}

#[test]
fn an_argument_that_cannot_be_read_is_refused() {
    assert_refused_under_every_criterion(&[Parcel::Rejected(1), Parcel::Incomplete { needed: Vec::new() }]);
}

#[test]
fn an_argument_whose_reading_panics_is_refused() {
    assert_refused_under_every_criterion(&[Parcel::Explosive(1)]);
}

#[test]
fn an_argument_that_is_read_as_another_value_is_refused() {
    assert_refused_under_every_criterion(&[Parcel::Clamped(101), Parcel::Reversed([1, 2, 3])]);
}

#[test]
fn a_field_that_is_read_under_another_name_is_refused() {
    assert_refused_under_every_criterion(&[Parcel::HalfRenamed { postal_code: 7 }]);
}

#[test]
fn an_untagged_variant_that_is_read_as_an_earlier_one_is_refused() {
    let variants = [Ambiguous::Long { id: 1, more: 2 }, Ambiguous::Negative(-1)];
    assert_refused_under_every_criterion(&variants.map(Parcel::Ambiguous));
}

#[test]
fn an_untagged_integer_that_is_read_as_a_narrower_variant_is_refused() {
    assert_refused_under_every_criterion(&[Parcel::Ambiguous(Ambiguous::Broad(1))]);
}

#[test]
fn a_refusal_is_of_one_value_and_not_of_its_type() {
    let sim = Sim::builder().build();
    let depot = sim.node(0).space::<Linearizable>().connect::<Depot>("depot");
    for _ in 0..2 {
        let variants = [Ambiguous::Short { id: 1 }, Ambiguous::Broad(256), Ambiguous::Float(-1.0)];
        let others = [Parcel::Clamped(100), Parcel::Incomplete { needed: vec![1] }];
        for parcel in variants.map(Parcel::Ambiguous).iter().chain(&others) {
            assert_eq!(depot.take(parcel).wait(), Ok(()), "{parcel:?}");
        }
        let result = depot.take(&Parcel::Rejected(1)).wait();
        assert!(
            matches!(&result, Err(Error::Invalid { reason, .. }) if reason.contains("out of stock")),
            "{result:?}"
        );
    }
}
