//! Keys that are equal stay so, whichever release has encoded them.

use cods::objects::Map;
use cods::prelude::*;
use uuid::Uuid;

use crate::first_release::shared::types::Diary;
use crate::first_release::shared::values::id;
use crate::first_release::{assert_everywhere, assert_lasts, compare};
use crate::open;

/// `a` has ten old updates of key 1, and `b` has one of key 2. Each now updates the other's key, so
/// `a` gets a late old update behind a new one, and a late new one behind old ones.
#[test]
fn a_late_update_takes_its_place_among_tentative_ones_of_the_other_release() {
    let objects = |node: &Node| {
        let space = node.space::<StrongUpdate>();
        (space.connect::<Map<Uuid, String>>("map"), space.connect::<Diary>("diary"))
    };
    let write = |node: &Node, key| {
        let (map, diary) = objects(node);
        map.put(id(key), "new".into()).now().and(diary.append(id(key), "!").now()).unwrap();
    };
    let (_directory, mut group) = open("keyed", &["b"]);
    write(&group.running["b"], 1);
    group.stop("b");
    write(&group.start("a"), 2);
    group.start("b");

    // The updates of `b` have timestamps 3 and 4, and tie with the second pair of `a`.
    let is_in_order = |node: &Node| {
        let (map, diary) = objects(node);
        compare("the map", map.read().now(), [(id(1), "old".into()), (id(2), "new".into())].into())?;
        compare("the second entry", diary.get(id(2)).now(), Some("b!".into()))?;
        let first = |text: &str| compare("the first entry", diary.get(id(1)).now(), Some(text.into()));
        first("a!aaaaaaaaa").or(first("aa!aaaaaaaa"))
    };
    // While `c` is away all are tentative, so the hints decide what a query sees.
    assert_everywhere(&group, is_in_order);
    group.start("c");
    assert_lasts(&mut group, is_in_order);
}
