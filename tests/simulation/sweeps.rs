//! Texts and lists in objects of the user's, and the sweeps that drop their tombstones.

use cods::objects::{ItemId, List, ListEdit, Text, TextEdit};
use cods::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::*;
use crate::text::text;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Cards {
    cards: List<Text>,
    /// It makes a sweep not worth its while.
    filler: String,
}

#[cods::object]
impl Cards {
    #[update]
    fn fill(&mut self, filler: String) {
        self.filler = filler;
    }

    #[update(commutes)]
    fn edit_cards(&mut self, context: &Context, edit: ListEdit<Text>) -> ItemId {
        self.cards.edit(context, edit)
    }

    #[update(commutes)]
    fn edit_card(&mut self, context: &Context, id: ItemId, edit: TextEdit) {
        self.cards.get_mut(context, id).map(|card| card.edit(context, &edit));
    }

    #[query]
    fn read(&self) -> List<Text> {
        self.cards.clone()
    }
}

#[cods::transaction]
fn copy_text(tx: &mut Tx, from: &str, to: &str) {
    *tx.get_mut::<Text>(to) = tx.get::<Text>(from).clone();
}

#[test]
fn an_edit_of_an_item_that_overtakes_its_insertion_takes_effect() {
    let sim = Sim::builder().nodes(3).build();
    let boards = [0, 1, 2].map(|node| sim.node(node).space::<StrongUpdate>().connect::<Cards>("cards"));
    boards[0].fill("x".repeat(20_000)).now().unwrap();
    sim.run_for(ms(3000));
    sim.partition(&[0], &[2]);
    let id = boards[0]
        .prepare(|board| board.cards.insertion(0, Text::default()), SharedCards::edit_cards)
        .now()
        .unwrap();
    while boards[1].read().now().unwrap().is_empty() {
        sim.run_for(ms(1));
    }
    boards[1].edit_card(id, Text::default().insertion(0, "hi").unwrap()).now().unwrap();
    sim.run_for(ms(30));
    sim.heal();
    sim.settle();
    assert_eq!(boards.map(|board| board.read().now().unwrap().get(0).unwrap().to_string()), ["hi"; 3]);
}

#[test]
fn under_causal_an_edit_from_an_old_version_lands_alike_whenever_it_comes() {
    for wait in (1500..3500).step_by(7) {
        let sim = Sim::builder().nodes(2).delay(ms(10)..=ms(10)).build();
        let notes = [0, 1].map(|node| text::<Causal>(&sim, node));
        notes[0].insert(0, "abc").now().unwrap();
        let shown = notes[0].read().now().unwrap();
        notes[0].insert(2, "X").now().and(notes[0].remove(1..2).now()).unwrap();
        sim.run_for(ms(wait));
        notes[wait as usize % 2].edit(&shown.insertion(2, "Y").unwrap()).now().unwrap();
        sim.settle();
        assert_eq!(notes[0].read().now(), notes[1].read().now(), "after {wait} ms");
    }
}

#[test]
fn a_copy_of_a_text_and_a_text_from_the_store_are_swept_too() {
    let sim = Sim::builder().build();
    let tombstones = |name| {
        sim.node(0).space::<CausalConvergence>().connect::<Text>(name).read().now().unwrap().tombstones()
    };
    let note = text::<CausalConvergence>(&sim, 0);
    note.insert(0, "abcdef").now().and(note.remove(1..4).now()).unwrap();
    sim.node(0).space::<CausalConvergence>().run(copy_text("text", "copy")).now().unwrap();
    sim.run_for(ms(10_000));
    assert_eq!([tombstones("text"), tombstones("copy")], [0, 0]);

    note.remove(0..2).now().and(sim.node(0).shutdown().wait()).and(sim.restart(0)).unwrap();
    assert_eq!(tombstones("text"), 2);
    sim.run_for(ms(10_000));
    assert_eq!(tombstones("text"), 0);
}

#[test]
fn a_text_from_a_space_whose_clock_is_ahead_is_not_swept_for_ever() {
    let sim = Sim::builder().nodes(2).build();
    (0..2000).for_each(|value| _ = journal::<Causal>(&sim, 0).append(value).now());
    text::<Causal>(&sim, 0).insert(0, "hello").now().unwrap();
    let (draft, board) = (
        text::<Causal>(&sim, 0).read().now().unwrap(),
        sim.node(0).space::<CausalConvergence>().connect::<Cards>("cards"),
    );
    board.prepare(|board| board.cards.insertion(0, draft), SharedCards::edit_cards).now().unwrap();
    sim.run_for(ms(30_000));
    let before = sim.backup(0).bytes();
    sim.run_for(ms(30_000));
    assert_eq!(sim.backup(0).bytes(), before);
}
