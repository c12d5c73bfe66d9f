//! What becomes of the spaces that `tests/first-release/src/faults.rs` has paused.

use cods::objects::Counter;
use cods::prelude::*;

use super::shared::faulty::Sheet;
use super::shared::group::Group;
use super::shared::workload::{instances, settle};
use super::{Verdict, assert_everywhere, assert_lasts, compare};

/// The sheet once the argument with tuple keys has been applied.
pub fn pasted() -> Sheet {
    Sheet { cells: [((1, 2), "x".into()), ((3, 4), "y".into())].into(), ..Sheet::default() }
}

fn has<C: Criterion>(node: &Node, sheet: &Sheet, sum: i64) -> Verdict {
    let (space, name) = (node.space::<C>(), C::name());
    compare(&format!("the sum under `{name}`"), space.connect::<Counter>("sum").read().wait(), sum)?;
    compare(
        &format!("the sheet under `{name}`"),
        space.connect::<Sheet>("sheet").read().wait(),
        sheet.clone(),
    )
}

fn add<C: Criterion>(node: &Node) {
    node.space::<C>().connect::<Counter>("sum").add(10_000).wait().unwrap();
    settle::<C>(node);
}

/// Every space has this sheet and the updates before and after the bad ones, and takes new updates.
pub fn assert_resumes(group: &mut Group, sheet: &Sheet) {
    let has_all =
        |sum| move |node: &Node| instances!(waiting has).iter().try_for_each(|has| has(node, sheet, sum));
    assert_everywhere(group, has_all(11));
    for node in group.running.values() {
        instances!(waiting add).iter().for_each(|add| add(node));
    }
    let sum = 11 + 10_000 * group.running.len() as i64;
    assert_lasts(group, has_all(sum));
}
