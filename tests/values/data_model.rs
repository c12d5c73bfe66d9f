//! All of serde's data model and every representation of an enum, nested in each other.

use cods::prelude::*;

use crate::any::{Any, Entries, Hashed, Untagged};
use crate::generator;
use crate::seeds::seeds;
use crate::shelf::{assert_come_back, assert_kept, assert_refused, shelf};

#[test]
fn any_argument_comes_back_under_a_criterion_that_never_waits() {
    seeds(60).for_each(|seed| assert_come_back::<CausalConvergence>(seed, generator::values(seed)));
}

#[test]
fn any_argument_comes_back_under_a_criterion_that_waits() {
    seeds(20).for_each(|seed| assert_come_back::<Linearizable>(seed, generator::values(!seed)));
}

#[test]
fn any_state_comes_back() {
    for seed in seeds(100) {
        let builder = Sim::builder().nodes(2).seed(seed);
        let sim = if seed % 4 == 3 { builder.shared_log() } else { builder }.build();
        shelf::<CausalConvergence>(&sim, 1).generate(seed).wait().unwrap();
        assert_kept::<CausalConvergence>(&sim, &generator::values(seed));
    }
}

#[test]
fn options_of_borrowed_arguments_keep_every_level() {
    let (sim, mut described) = (Sim::builder().nodes(2).build(), Vec::new());
    for arguments in [
        (None, None, None, vec![]),
        (Some(&()), Some(&None), Some(None), vec![None, Some(&None)]),
        (None, Some(&Some(1)), Some(Some("text")), vec![Some(&Some(2))]),
    ] {
        described.push(Any::Text(format!("{arguments:?}")));
        let (unit, inner, outer, listed) = arguments;
        shelf::<Linearizable>(&sim, 1).describe(unit, inner, outer, listed).wait().unwrap();
    }
    assert_kept::<Linearizable>(&sim, &described);
}

#[test]
fn long_texts_bytes_and_sequences_come_back() {
    let values = [(1 << 16) - 1, 1 << 16].into_iter().flat_map(|length| {
        [Any::Text("x".repeat(length)), Any::Bytes(vec![200; length].into()), Any::Octets(vec![200; length])]
    });
    assert_come_back::<CausalConvergence>(0, values);
}

#[test]
fn the_order_of_a_hash_table_is_no_part_of_its_value() {
    let table = Hashed((0..12).map(|key| (key.to_string(), (0..20 * key).step_by(7).collect())).collect());
    assert_come_back::<CausalConvergence>(0, Any::Hashed(table).everywhere());
}

/// The buffer behind tagged, untagged and flattened types has no 128-bit integers, however small.
#[test]
fn a_wide_integer_that_serde_would_buffer_is_refused() {
    let values =
        [Any::Wide(i128::MIN, u128::MAX), Any::Wide(-1, 1), Any::WideKeys(Entries(vec![(i128::MAX, 0)]))];
    assert_refused(values.iter().flat_map(Any::buffered));
}

#[test]
fn untagged_addresses_texts_and_bytes_stay_apart() {
    let values = [Untagged::Address([10, 0, 0, 1].into()), Untagged::Octets(vec![10, 0, 0, 1])];
    let values = values.into_iter().chain([Untagged::Text("ten".into()), Untagged::Octets(b"ten".into())]);
    assert_come_back::<CausalConvergence>(
        0,
        values.flat_map(|value| Any::Untagged(value.into()).everywhere()),
    );
}
