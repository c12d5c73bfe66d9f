//! Spaces that the first release paused with an argument that it could not decode. `a` was shut
//! down and `b` killed while paused, and `c` was away.

use crate::first_release::paused::{assert_resumes, pasted};
use crate::first_release::shared::faulty::Sheet;
use crate::first_release::shared::values::address;
use crate::open;

#[test]
fn an_argument_with_tuple_keys_is_applied_on_every_member() {
    let (_directory, mut group) = open("paused-tuple-keys", &["a", "b", "c"]);
    assert_resumes(&mut group, &pasted());
}

#[test]
fn an_unreadable_argument_voids_its_update_batch_or_transaction_on_every_member() {
    let (_directory, mut group) = open("paused-unreadable", &["a", "b", "c"]);
    assert_resumes(&mut group, &Sheet::default());
}

/// The address may be read or the update voided, as long as all do the same.
#[test]
fn an_address_in_a_tagged_argument_has_one_outcome_on_every_member() {
    let (_directory, mut group) = open("paused-tagged-address", &["a", "b", "c"]);
    let space = group.running["a"].space::<cods::criteria::Linearizable>();
    let sheet = space.connect::<Sheet>("sheet").read().wait().unwrap();
    assert!([vec![], vec![address(2)]].contains(&sheet.allowed), "{sheet:?}");
    assert_resumes(&mut group, &Sheet { allowed: sheet.allowed, ..Sheet::default() });
}
