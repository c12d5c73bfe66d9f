//! The attributes take Rust as people write it, and explain what they cannot take.

mod accepted;
mod conditions;
mod namesakes;
mod values;

use cods::prelude::*;

/// Runs a story at node 1 under a criterion that answers at once and under one that waits, since
/// those take different paths through the generated code.
macro_rules! on_both_paths {
    (|$space:ident| $story:block) => {{
        fn story<C: cods::Criterion>() -> cods::Result<()> {
            let sim = Sim::builder().nodes(2).build();
            let $space = sim.node(1).space::<C>();
            $story
            Ok(())
        }
        story::<Causal>().and(story::<Linearizable>()).unwrap();
    }};
}
use on_both_paths;

#[test]
#[ignore = "it builds CODS again"]
fn each_mistake_gives_one_error_that_says_what_to_do() {
    trybuild::TestCases::new().compile_fail("macros/ui/*.rs");
}

#[test]
fn objects_and_transactions_can_come_from_a_crate_that_renames_cods() {
    on_both_paths!(|space| {
        let door: outside::SharedDoor<C> = space.connect::<outside::Door>("front");
        door.enter().wait()?;
        space.run(outside::enter_together("front")).wait()?;
        assert_eq!(door.guests().wait()?, 3);
    });
}
