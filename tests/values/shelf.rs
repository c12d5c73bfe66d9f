//! An object that keeps what it is given, and the journeys that values make with it.

use cods::Error;
use cods::prelude::*;
use serde::{Deserialize, Serialize};

use crate::any::Any;
use crate::generator;
use crate::support::{assert_well, reboot};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Shelf(Vec<Any>);

#[cods::object]
impl Shelf {
    #[update]
    pub fn own(&mut self, value: Any) {
        self.0.push(value);
    }

    #[update]
    pub fn borrow(&mut self, value: &Any) {
        self.0.push(value.clone());
    }

    /// The macro takes these types apart, so their outer layers do not go through serde.
    #[update]
    pub fn gather(&mut self, first: Option<&Any>, rest: (u8, &[Any])) {
        self.0.extend(first.into_iter().chain(rest.1).cloned());
    }

    /// Puts values in the state that have never been an argument.
    #[update]
    pub fn generate(&mut self, seed: u64) {
        self.0.extend(generator::values(seed));
    }

    #[update]
    pub fn describe(
        &mut self,
        unit: Option<&()>,
        inner: Option<&Option<u8>>,
        outer: Option<Option<&str>>,
        listed: Vec<Option<&Option<u8>>>,
    ) {
        self.0.push(Any::Text(format!("{:?}", (unit, inner, outer, listed))));
    }

    #[query]
    pub fn shown(&self) -> Vec<String> {
        self.0.iter().map(|value| format!("{value:?}")).collect()
    }
}

#[cods::transaction]
fn put_on_shelf(tx: &mut Tx, value: &Any) {
    tx.get_mut::<Shelf>("shelf").borrow(value);
}

pub fn shelf<C: Criterion>(sim: &Sim, node: usize) -> SharedShelf<C> {
    sim.node(node).space::<C>().connect::<Shelf>("shelf")
}

/// The ways in which a value can be an argument.
const WAYS: usize = 6;

fn send<C: Criterion>(sim: &Sim, value: &Any, way: usize) -> cods::Result<()> {
    let (space, shelf) = (sim.node(1).space::<C>(), shelf::<C>(sim, 1));
    match way {
        0 => shelf.own(value.clone()).wait(),
        1 => shelf.borrow(value).wait(),
        2 => shelf.gather(Some(value), (0, &[])).wait(),
        3 => shelf.gather(None, (0, std::slice::from_ref(value))).wait(),
        4 => space.run(put_on_shelf(value)).wait(),
        _ => space.atomically(|batch| batch.on(&shelf).borrow(value)).wait(),
    }
}

/// The shelf of a group of two holds `values`: at both, after a restart from the journal and from
/// a checkpoint, and at a node that joins by a snapshot.
pub fn assert_kept<C: Criterion>(sim: &Sim, values: &[Any]) {
    let check = |node, when: &str| {
        let shown = shelf::<C>(sim, node).shown().wait().unwrap_or_else(|error| panic!("{when}: {error}"));
        for (shown, value) in shown.iter().zip(values) {
            assert_eq!(*shown, format!("{value:?}"), "{when}");
        }
        assert_eq!(shown.len(), values.len(), "{when}");
    };
    check(1, "at its author");
    sim.node(1).flush().wait().and(sim.restart(1)).unwrap();
    check(1, "after a crash");
    sim.settle();
    check(0, "at another node");
    assert_well(sim, 2);
    reboot(sim, 0);
    check(0, "after a restart");
    assert!(sim.add_node().unwrap().status().snapshots > 0);
    check(2, "after a join");
    assert_well(sim, 3);
}

/// Each value comes back, in whichever way it is an argument.
pub fn assert_come_back<C: Criterion>(seed: u64, values: impl IntoIterator<Item = Any>) {
    let (sim, mut sent) = (Sim::builder().nodes(2).seed(seed).build(), Vec::new());
    for value in values {
        for way in 0..WAYS {
            send::<C>(&sim, &value, way).unwrap_or_else(|error| panic!("way {way}: {error}: {value:?}"));
            sent.push(value.clone());
        }
    }
    assert_kept::<C>(&sim, &sent);
}

/// Each value fails at its caller, in whichever way it is an argument, and leaves no trace.
pub fn assert_refused(values: impl IntoIterator<Item = Any>) {
    let sim = Sim::builder().nodes(2).build();
    for value in values {
        for way in 0..WAYS {
            let result = send::<Linearizable>(&sim, &value, way);
            assert!(matches!(result, Err(Error::Invalid { .. })), "way {way}: {result:?}: {value:?}");
        }
    }
    send::<Linearizable>(&sim, &Any::UnitVariant, 0).unwrap();
    assert_kept::<Linearizable>(&sim, &[Any::UnitVariant]);
}
