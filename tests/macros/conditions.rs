//! `#[cfg]` on arguments and markers inside `#[cfg_attr]`. Here `test` holds and `not(test)` does not.

use std::collections::BTreeMap;

use cods::Object;
use cods::prelude::*;
use serde::{Deserialize, Serialize};

use crate::on_both_paths;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Shelf(BTreeMap<String, u32>);

#[cods::object]
impl Shelf {
    #[update(key = slot, overwrites)]
    fn put(
        &mut self,
        #[cfg(not(test))] _: &Context,
        #[cfg(not(test))] before: NoSuchType,
        #[cfg(test)] count: u32,
        #[cfg(not(test))] slot: u64,
        #[cfg(test)] slot: &str,
        #[cfg(test)]
        #[cfg(false)]
        after: &mut NoSuchType,
    ) {
        self.0.insert(slot.into(), count);
    }

    #[update]
    fn author(
        &mut self,
        #[cfg(test)] context: &Context,
        #[cfg_attr(test, cfg(false))] gone: NoSuchType,
    ) -> cods::WriterId {
        context.author()
    }

    #[query]
    fn count(
        &self,
        #[cfg(false)] gone: NoSuchType,
        #[cfg_attr(not(test), cfg(false))] slot: &str,
    ) -> Option<u32> {
        self.0.get(slot).copied()
    }
}

#[cods::transaction]
fn refill(
    #[cfg(not(test))] _: &Context,
    tx: &mut Tx,
    #[cfg(not(test))] count: NoSuchType,
    #[cfg(test)] count: u32,
) -> u32 {
    tx.get_mut::<Shelf>("shelf").put(count, "top");
    count
}

#[test]
fn an_argument_is_there_only_if_its_condition_holds() {
    on_both_paths!(|space| {
        let shelf = space.connect::<Shelf>("shelf");
        shelf.put(1, "top").wait().and(shelf.author().wait())?;
        assert_eq!(shelf.count("top").wait()?, Some(1));
        space.atomically(|batch| batch.on(&shelf).put(2, "top")).wait()?;
        assert_eq!(shelf.count("top").wait()?, Some(2));
        assert_eq!((space.run(refill(3)).wait()?, shelf.count("top").wait()?), (3, Some(3)));
        shelf.call(ShelfOp::Put { count: 4, slot: "top".into() }).wait()?;
        assert_eq!(shelf.call(ShelfOp::Count { slot: "top".into() }).wait()?, ShelfOutput::Count(Some(4)));
    });
    assert_eq!(serde_json::to_string(&ShelfOp::Author).unwrap(), r#""author""#);
}

#[test]
fn a_key_and_a_context_are_found_among_the_arguments_that_are_there() {
    let [put, author, _] = Shelf::METHODS else { panic!("{:?}", Shelf::METHODS) };
    assert_eq!((put.key, put.has_context, author.has_context), (Some(1), false, true));
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Dial(u8);

#[cods::object]
impl Dial {
    #[cfg_attr(test, update(commutes, name = "up"))]
    #[cfg_attr(not(test), update)]
    fn turn(&mut self, by: u8) {
        self.0 = self.0.wrapping_add(by);
    }

    #[cfg_attr(any(test, unix), inline, query, doc = "Where it points.")]
    fn read(&self) -> u8 {
        self.0
    }

    #[cfg_attr(test, cfg_attr(true, inline, cfg_attr(test, update)), cfg_attr(false, query))]
    fn reset(&mut self) {
        self.0 = 0;
    }

    #[cfg_attr(not(test), query)]
    fn unmarked(&self) -> u8 {
        self.0
    }

    #[cfg_attr(false, cfg_attr(test, update))]
    #[cfg_attr(test, cfg_attr(false, update))]
    fn also_unmarked(self) -> Self {
        self
    }

    #[cfg_attr(test, update, cfg(false))]
    fn absent(&mut self, _: NoSuchType) {}
}

#[test]
fn a_marker_counts_only_if_all_conditions_around_it_hold() {
    let methods: Vec<_> =
        Dial::METHODS.iter().map(|method| (method.name, method.is_query, method.commutes)).collect();
    assert_eq!(methods, [("up", false, true), ("read", true, false), ("reset", false, false)]);
    assert_eq!(Dial(7).also_unmarked().unmarked(), 7);
    on_both_paths!(|space| {
        let dial = space.connect::<Dial>("dial");
        dial.turn(1).wait().and(dial.reset().wait()).and(dial.turn(2).wait())?;
        assert_eq!(dial.read().wait()?, 2);
    });
}
