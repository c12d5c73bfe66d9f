//! Lists that many edit at once.

use cods::objects::{ItemId, List, ListEdit, SharedList, Text, TextEdit};
use cods::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::*;

fn list<C: Criterion>(sim: &Sim, node: usize) -> SharedList<u32, C> {
    sim.node(node).space::<C>().connect::<List<u32>>("list")
}

fn entries(list: &List<u32>) -> Vec<(ItemId, u32)> {
    list.entries().map(|(id, value)| (id, *value)).collect()
}

fn no_item_is_doubled_or_lost_and_a_replacement_is_kept<C: Criterion>() {
    for seed in seeds(8) {
        let sim = rough(3, seed).magnify([1, 300, 100_000][seed as usize % 3]).deadline(ms(600_000)).build();
        let (mut random, mut mirrors) =
            (fastrand::Rng::with_seed(seed), <[(List<u32>, Vec<_>); 3]>::default());
        let (mut inserted, mut removed, mut replaced) = (Vec::new(), Vec::new(), Vec::new());
        for value in 0..300 {
            let node = random.usize(..3);
            match random.u32(..40) {
                0 => sim.partition(&[node], &others(node, 3)),
                1..4 => sim.heal(),
                4 => sim.run_for(ms(3000)),
                _ => sim.run_for(ms(random.u64(..20))),
            }
            let edit = |shown: &List<u32>| {
                let (old, buffer) = &mut mirrors[node];
                for patch in shown.patches_since(old) {
                    assert!(
                        buffer
                            .splice(patch.position..patch.position + patch.removed.len(), patch.inserted)
                            .eq(patch.removed)
                    );
                }
                assert_eq!(*buffer, entries(shown));
                *old = shown.clone();
                let [at, to] = [(); 2].map(|()| random.usize(..shown.len().max(1)));
                match (shown.id(at), random.u32(..8)) {
                    (Some(id), 0) => shown.removal(at).inspect(|_| removed.push(id)),
                    (Some(id), 1..3) => shown.replacement(at, value).inspect(|_| replaced.push((id, value))),
                    (Some(_), 3..6) => shown.relocation(at, to),
                    _ => shown.insertion(at, value).inspect(|_| inserted.push(value)),
                }
            };
            drop(list::<C>(&sim, node).prepare(edit, SharedList::edit));
        }
        sim.heal();
        sim.settle();
        let ends = [0, 1, 2].map(|node| entries(&list::<C>(&sim, node).read().wait().unwrap()));
        assert!(ends[1] == ends[0] && ends[2] == ends[0], "seed {seed}");
        let ids = std::collections::BTreeSet::from_iter(
            ends[0].iter().map(|(id, _)| *id).chain(removed.iter().copied()),
        );
        assert!(
            ids.len() == inserted.len() && ends[0].iter().all(|(id, _)| !removed.contains(id)),
            "seed {seed}"
        );
        assert_eq!(
            ends[0].len() + std::collections::BTreeSet::from_iter(&removed).len(),
            inserted.len(),
            "seed {seed}"
        );
        for entry in ends[0].iter().filter(|(id, _)| replaced.iter().any(|(other, _)| other == id)) {
            assert!(replaced.contains(entry), "seed {seed}");
        }
    }
}

for_criteria!(no_item_is_doubled_or_lost_and_a_replacement_is_kept: strong_update StrongUpdate, causal_convergence CausalConvergence,
    primary_commit PrimaryCommit, sequential Sequential);

fn concurrent_moves_of_one_item_leave_it_at_one_of_their_places<C: Criterion>() {
    let sim = Sim::builder().nodes(3).build();
    (0..5).for_each(|value| _ = list::<C>(&sim, 0).push(value).wait());
    sim.settle();
    let calls = [
        list::<C>(&sim, 1).relocate(2, 0),
        list::<C>(&sim, 2).relocate(2, 4),
        list::<C>(&sim, 0).insert(4, 9),
    ];
    calls.into_iter().for_each(|call| _ = call.wait().unwrap());
    sim.settle();
    let ends =
        [0, 1, 2].map(|node| Vec::from_iter(list::<C>(&sim, node).read().wait().unwrap().iter().copied()));
    assert!(
        [[2, 0, 1, 3, 9, 4], [0, 1, 3, 9, 4, 2]].iter().any(|end| ends.iter().all(|other| other == end)),
        "{ends:?}"
    );
}

for_criteria!(concurrent_moves_of_one_item_leave_it_at_one_of_their_places: convergent);

#[derive(Clone, Default, Serialize, Deserialize)]
struct Column(List<Text>);

#[cods::object]
impl Column {
    #[update(commutes)]
    fn arrange(&mut self, context: &Context, edit: ListEdit<Text>) -> ItemId {
        self.0.edit(context, edit)
    }

    #[update(commutes)]
    fn write(&mut self, context: &Context, card: ItemId, edit: TextEdit) {
        self.0.get_mut(context, card).map(|text| text.edit(context, &edit));
    }
}

#[cods::transaction]
fn finish(tx: &mut Tx, context: &Context, removal: ListEdit<Text>, insertion: ListEdit<Text>) {
    tx.get_mut::<Column>("doing").arrange(context, removal);
    tx.get_mut::<Column>("done").arrange(context, insertion);
}

#[test]
fn lists_of_texts_work_in_transactions_and_are_swept_and_stored() {
    let sim = Sim::builder().nodes(2).build();
    let space = |node| sim.node(node).space::<CausalConvergence>();
    let doing = |node| space(node).connect::<Column>("doing");
    let add = |title: &str| {
        doing(0).prepare(|column| column.0.insertion(0, title.into()), SharedColumn::arrange).now().unwrap()
    };
    let (card, _) = (add("wash up"), add("shop"));
    sim.settle();
    let moved = space(0).prepare(|view| {
        let [doing, done] = ["doing", "done"].map(|name| &view.get::<Column>(name).0);
        Ok(finish(doing.removal(0)?, done.insertion(0, doing.get(0).cloned().unwrap_or_default())?))
    });
    let written = doing(1).prepare(
        |column| column.0.get(1).unwrap().replacement(0..4, "tidy"),
        |column, edit| column.write(card, edit),
    );
    moved.now().and(written.now()).unwrap();
    sim.settle();
    sim.node(1).shutdown().wait().and(sim.restart(1)).unwrap();
    let [doing, done] =
        space(1).view(|view| ["doing", "done"].map(|name| view.get::<Column>(name).0.clone())).now().unwrap();
    assert_eq!(format!("{doing:?} {done:?}"), r#"["tidy up"] ["shop"]"#);
    assert_eq!(
        (doing.position(card), doing.tombstones(), doing.get(0).map(Text::tombstones)),
        (Some(0), 0, Some(0))
    );
    assert_eq!(card.to_string().parse(), Ok(card));
}

#[test]
fn changes_in_place_end_alike_with_any_other_edit_while_a_member_is_away() {
    for seed in seeds(400) {
        let (sim, mut random) = (Sim::builder().nodes(4).seed(seed).build(), fastrand::Rng::with_seed(seed));
        let column = |node| sim.node(node).space::<CausalConvergence>().connect::<Column>("menu");
        for title in ["fish soup", "bread"] {
            column(0)
                .prepare(|column| column.0.insertion(0, title.into()), SharedColumn::arrange)
                .now()
                .unwrap();
        }
        sim.settle();
        // Nothing becomes final now, so only the hints decide what is shown.
        sim.crash(3);
        for _ in 0..8 {
            let (node, at) = (random.usize(..3), random.usize(..2));
            let look = |view: &cods::View<'_>| view.get::<Column>("menu").0.clone();
            let shown = sim.node(node).space::<CausalConvergence>().view(look).now().unwrap();
            match (shown.id(at), random.u8(..12)) {
                (None, _) => {}
                (_, 0) => _ = column(node).arrange(shown.removal(at).unwrap()).now().unwrap(),
                (_, 1..3) => _ = column(node).arrange(shown.relocation(at, 0).unwrap()).now().unwrap(),
                (_, 3..6) => {
                    _ = column(node)
                        .arrange(shown.replacement(at, "crab cake".into()).unwrap())
                        .now()
                        .unwrap()
                }
                (Some(id), _) => column(node)
                    .write(id, shown.get(at).unwrap().replacement(1..3, "stew").unwrap())
                    .now()
                    .unwrap(),
            }
            sim.run_for(ms(random.u64(..4)));
        }
        sim.run_for(ms(2000));
        let show = |view: &cods::View<'_>| format!("{:?}", view.get::<Column>("menu").0);
        let ends =
            [0, 1, 2].map(|node| sim.node(node).space::<CausalConvergence>().view(show).now().unwrap());
        assert!(ends[0] == ends[1] && ends[0] == ends[2], "{ends:?}");
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Checklist(List<bool>);

#[cods::object]
impl Checklist {
    #[update(commutes)]
    fn arrange(&mut self, context: &Context, edit: ListEdit<bool>) -> ItemId {
        self.0.edit(context, edit)
    }

    #[update(key = id, overwrites)]
    fn tick(&mut self, context: &Context, id: ItemId, is_done: bool) {
        self.0.get_mut(context, id).into_iter().for_each(|item| *item = is_done);
    }
}

#[test]
fn a_change_in_place_can_overwrite_earlier_ones() {
    let sim = Sim::builder().nodes(3).build();
    let space = |node| sim.node(node).space::<CausalConvergence>();
    let list = |node| space(node).connect::<Checklist>("list");
    let id = list(0).prepare(|list| list.0.insertion(0, false), SharedChecklist::arrange).now().unwrap();
    sim.settle();
    sim.crash(2);
    [(0, true), (1, true), (1, false)]
        .into_iter()
        .for_each(|(node, is_done)| list(node).tick(id, is_done).now().unwrap());
    sim.run_for(ms(2000));
    let stored = |view: &cods::View<'_>| serde_json::to_string(view.get::<Checklist>("list")).unwrap();
    assert_eq!(space(0).view(stored).now(), space(1).view(stored).now());
}
