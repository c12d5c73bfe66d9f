//! A struct gains a field that another in the same place already has.

use cods::prelude::*;

use crate::support::{A_WHILE, assert_well, reboot};

macro_rules! program {
    ($program:ident $(adds $note:ident)?) => {
        mod $program {
            use serde::{Deserialize, Serialize};

            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            pub struct Had { id: u32, note: u32 }

            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            pub struct Gains { id: u32, $(#[serde(default)] $note: u32)? }

            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            #[serde(tag = "t", content = "c")]
            pub enum Adjacent { Had(Had), Gains(Gains) }

            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            #[serde(tag = "t")]
            pub enum Tagged { Had(Had), Gains(Gains) }

            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            pub enum Pair { Tuple(Had, Gains), Adjacent(Vec<Adjacent>), Tagged(Vec<Tagged>) }

            pub fn pairs(_value: u32) -> [Pair; 3] {
                let (had, gains) = (|| Had { id: 1, note: 2 }, || Gains { id: 1, $($note: _value)? });
                [
                    Pair::Tuple(had(), gains()),
                    Pair::Adjacent(vec![Adjacent::Had(had()), Adjacent::Gains(gains())]),
                    Pair::Tagged(vec![Tagged::Had(had()), Tagged::Gains(gains())]),
                ]
            }

            #[derive(Clone, Default, Serialize, Deserialize)]
            pub struct Pairs(Vec<Pair>);

            #[cods::object]
            impl Pairs {
                #[update]
                pub fn add(&mut self, pair: &Pair) { self.0.push(pair.clone()); }

                #[query]
                pub fn all(&self) -> &[Pair] { &self.0 }
            }
        }
    };
}

program!(old);
program!(new adds note);

fn connect<T: cods::Connect>(sim: &Sim, node: usize) -> T::Handle<CausalConvergence> {
    sim.node(node).space::<CausalConvergence>().connect::<T>("pairs")
}

#[test]
fn an_old_node_keeps_the_field() {
    for pair in new::pairs(7) {
        let sim = Sim::builder().nodes(2).build();
        connect::<old::Pairs>(&sim, 1);
        connect::<new::Pairs>(&sim, 0).add(&pair).now().unwrap();
        sim.run_for(A_WHILE);
        reboot(&sim, 1);
        assert_eq!(connect::<new::Pairs>(&sim, 1).all().now(), Ok(vec![pair]));
    }
}

#[test]
fn the_two_programs_have_not_diverged() {
    for pair in old::pairs(0) {
        let sim = Sim::builder().nodes(2).build();
        connect::<new::Pairs>(&sim, 0);
        connect::<old::Pairs>(&sim, 1).add(&pair).now().unwrap();
        assert_well(&sim, 2);
    }
}
