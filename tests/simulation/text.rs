//! Texts that many edit at once.

use cods::objects::{SharedText, Text, TextEdit};
use cods::prelude::*;
use cods::sim::SimBuilder;
use serde::{Deserialize, Serialize};

use crate::support::*;

pub fn text<C: Criterion>(sim: &Sim, node: usize) -> SharedText<C> {
    sim.node(node).space::<C>().connect::<Text>("text")
}

fn read<C: Criterion>(sim: &Sim, node: usize) -> Text {
    text::<C>(sim, node).read().wait().unwrap()
}

fn starting_with<C: Criterion>(builder: SimBuilder, start: &str) -> Sim {
    let sim = builder.build();
    text::<C>(&sim, 0).insert(0, start).wait().unwrap();
    sim.settle();
    sim
}

/// An editor's buffer, which only patches change.
#[derive(Default)]
struct Mirror(Text, Vec<char>);

impl Mirror {
    fn follow(&mut self, latest: Text) {
        for patch in latest.patches_since(&self.0) {
            let range = patch.position..patch.position + patch.removed.chars().count();
            assert_eq!(String::from_iter(self.1.splice(range, patch.inserted.chars())), patch.removed);
        }
        assert_eq!(String::from_iter(&self.1), latest.to_string());
        self.0 = latest;
    }
}

/// Every character is inserted once, so the end tells whether any has lost its place.
fn edits_keep_their_places_under_faults<C: Criterion>() {
    for seed in seeds(8) {
        let builder = rough(3, seed).magnify([1, 300, 100_000][seed as usize % 3]).deadline(ms(600_000));
        let (sim, mut random) = (
            if seed % 4 == 3 { builder.shared_log() } else { builder }.build(),
            fastrand::Rng::with_seed(seed),
        );
        let (mut fresh, mut mirrors) = ('一'.., <[Mirror; 3]>::default());
        let (mut inserted, mut removed, mut versions) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..250 {
            let node = random.usize(..3);
            match random.u32(..40) {
                0 => sim.partition(&[node], &others(node, 3)),
                1..4 => sim.heal(),
                4 => sim.run_for(ms(3000)),
                _ => sim.run_for(ms(random.u64(..30))),
            }
            let call = text::<C>(&sim, node).prepare(
                |shown| {
                    mirrors[node].follow(shown.clone());
                    let start = random.usize(..=shown.len());
                    let range = start..shown.len().min(start + [0, 0, 1, 4][random.usize(..4)]);
                    let new = String::from_iter(fresh.by_ref().take([0, 1, 1, 5][random.usize(..4)]));
                    let mut version = mirrors[node].1.clone();
                    removed.extend(version.splice(range.clone(), new.chars()));
                    inserted.extend(new.chars());
                    versions.push(version);
                    shown.replacement(range, &new)
                },
                |text, edit| text.edit(&edit),
            );
            drop(call);
        }
        sim.heal();
        sim.settle();
        (0..3).for_each(|node| mirrors[node].follow(read::<C>(&sim, node)));
        let end = &mirrors[0].1;
        assert!(mirrors.iter().all(|mirror| mirror.1 == *end), "seed {seed}");
        inserted.retain(|character| !removed.contains(character));
        // With a bounded log, a removal can be final before the insertion that it has overtaken arrives.
        let is_bounded = C::name().starts_with("bounded");
        assert!(
            (is_bounded || end.len() == inserted.len())
                && inserted.iter().all(|character| end.contains(character)),
            "seed {seed}"
        );
        // Without causal delivery an author may see a character before its neighbour, and so at another place.
        let is_causal = C::name() != StrongUpdate::name() && !is_bounded;
        for version in versions.iter().filter(|_| is_causal) {
            assert!(
                version
                    .iter()
                    .filter_map(|seen| end.iter().position(|character| character == seen))
                    .is_sorted(),
                "seed {seed}"
            );
        }
        assert!(
            !converges::<C>() || (0..3).all(|node| read::<C>(&sim, node).tombstones() < removed.len() / 8),
            "seed {seed}"
        );
    }
}

for_criteria!(edits_keep_their_places_under_faults: convergent);

#[test]
fn texts_converge_under_causal_too() {
    edits_keep_their_places_under_faults::<Causal>();
}

fn two_who_type_at_one_spot_do_not_interleave<C: WaitFree>() {
    let sim = starting_with::<C>(Sim::builder().nodes(3), "<>");
    sim.partition(&[1], &[0, 2]);
    sim.partition(&[2], &[0, 1]);
    for (index, letters) in "north".chars().zip("south".chars()).enumerate() {
        text::<C>(&sim, 1).insert(1 + index, &letters.0.to_string()).now().unwrap();
        text::<C>(&sim, 2).insert(1 + index, &letters.1.to_string()).now().unwrap();
    }
    sim.heal();
    sim.settle();
    assert!(["<northsouth>", "<southnorth>"].contains(&&*read::<C>(&sim, 0).to_string()));
}

for_criteria!(two_who_type_at_one_spot_do_not_interleave: strong_update StrongUpdate, causal_convergence CausalConvergence,
    bounded_update_0 BoundedUpdate<0>, primary_commit PrimaryCommit);

#[derive(Clone, Serialize, Deserialize)]
struct Note {
    title: String,
    body: Text,
}

impl Default for Note {
    fn default() -> Self {
        Self { title: String::new(), body: "Dear all,".into() }
    }
}

#[cods::object]
impl Note {
    #[update(commutes)]
    fn edit(&mut self, context: &Context, edit: TextEdit) {
        self.body.edit(context, &edit);
    }

    #[query]
    fn body(&self) -> &Text {
        &self.body
    }
}

fn late_edits_of_a_field_cause_no_replay<C: WaitFree>() {
    let (sim, mut random) =
        (Sim::builder().nodes(3).delay(ms(20)..=ms(20)).build(), fastrand::Rng::with_seed(0));
    let note = |node| sim.node(node).space::<C>().connect::<Note>("note");
    for step in 0..900 {
        let edit = |note: &Note| {
            let start = random.usize(..note.body.len());
            note.body.replacement(start..start + usize::from(step % 4 == 0), "word ")
        };
        note(step % 3).prepare(edit, SharedNote::edit).now().unwrap();
        sim.run_for(ms(1));
    }
    sim.run_for(ms(200));
    assert!((0..3).all(|node| note(node).body().now() == note(0).body().now()
        && sim.node(node).status().spaces[0].replayed == 0));
    assert!(note(0).body().now().unwrap().tombstones() > 100);
    sim.settle();
    assert_eq!(note(0).body().now().unwrap().tombstones(), 0, "a field is swept too");
}

for_criteria!(late_edits_of_a_field_cause_no_replay: causal_convergence CausalConvergence, primary_commit PrimaryCommit);

fn tombstones_wait_for_every_member<C: WaitFree>() {
    for builder in [Sim::builder(), Sim::builder().shared_log()] {
        let sim = starting_with::<C>(builder.nodes(3), "one two three");
        sim.partition(&[2], &[0, 1]);
        text::<C>(&sim, 0).remove(0..8).now().and(text::<C>(&sim, 0).insert(5, " four").now()).unwrap();
        sim.run_for(ms(60_000));
        assert_eq!(read::<C>(&sim, 1).tombstones(), 8);
        text::<C>(&sim, 2).insert(5, "!").now().unwrap();
        sim.heal();
        sim.settle();
        assert!(
            (0..3)
                .map(|node| read::<C>(&sim, node))
                .all(|text| (text.tombstones(), &*text.to_string()) == (0, "!three four"))
        );
    }
}

for_criteria!(tombstones_wait_for_every_member: causal_convergence CausalConvergence, primary_commit PrimaryCommit);

fn an_evicted_members_edits_land_by_what_is_left_of_their_surroundings<C: WaitFree>() {
    let sim = starting_with::<C>(Sim::builder().nodes(2), "one two three, and more");
    sim.partition(&[0], &[1]);
    for (position, letter) in [(13, "!"), (5, "a"), (6, "b")] {
        text::<C>(&sim, 1).insert(position, letter).now().unwrap();
    }
    text::<C>(&sim, 1).remove(0..5).now().unwrap();
    sim.node(0).evict("n1").wait().unwrap();
    text::<C>(&sim, 0)
        .remove(3..13)
        .now()
        .and(text::<C>(&sim, 0).insert(0, "Counting from zero: ").now())
        .unwrap();
    sim.settle();
    assert_eq!(read::<C>(&sim, 0).tombstones(), 0);
    sim.heal();
    sim.settle();
    assert!(
        (0..2).all(|node| read::<C>(&sim, node).to_string() == "Counting from zero: ab!, and more"),
        "{}",
        read::<C>(&sim, 0)
    );
}

for_criteria!(an_evicted_members_edits_land_by_what_is_left_of_their_surroundings: strong_update StrongUpdate,
    causal_convergence CausalConvergence, primary_commit PrimaryCommit);

#[test]
fn an_evicted_members_edits_of_what_another_has_typed_keep_their_places() {
    for seed in seeds(20) {
        let sim = starting_with::<CausalConvergence>(Sim::builder().nodes(3).seed(seed), "Day 1. End.");
        sim.partition(&[0], &[1, 2]);
        text::<CausalConvergence>(&sim, 1).insert(7, "Saw three herons. ").now().unwrap();
        sim.run_for(ms(5000));
        text::<CausalConvergence>(&sim, 2).replace(11..16, "four").now().unwrap();
        sim.run_for(ms(5000));
        ["n1", "n2"].into_iter().for_each(|name| sim.node(0).evict(name).wait().unwrap());
        sim.heal();
        sim.settle();
        assert_eq!(
            [0, 1, 2].map(|node| read::<CausalConvergence>(&sim, node).to_string()),
            ["Day 1. Saw four herons. End."; 3]
        );
    }
}

#[test]
fn a_cursor_stays_with_its_character_on_every_replica() {
    type C = CausalConvergence;
    let sim = starting_with::<C>(Sim::builder().nodes(2), "one two three");
    let shown = read::<C>(&sim, 0);
    let cursors =
        [shown.cursor(0), shown.cursor(4), shown.cursor_before(4), shown.cursor(6), shown.cursor_before(13)];
    let cursors: Vec<_> = serde_json::from_value(serde_json::json!(cursors.map(Result::unwrap))).unwrap();
    let other = text::<C>(&sim, 1);
    other
        .insert(13, ".")
        .now()
        .and(other.remove(5..7).now())
        .and(other.insert(4, "big ").now())
        .and(other.insert(0, "> ").now())
        .unwrap();
    let positions = |text: Text| Vec::from_iter(cursors.iter().map(|cursor| text.position(cursor)));
    assert_eq!(read::<C>(&sim, 1).to_string(), "> one big t three.");
    assert_eq!(positions(read::<C>(&sim, 1)), [0, 6, 10, 11, 18]);
    sim.settle();
    assert_eq!(positions(read::<C>(&sim, 0)), [0, 6, 10, 11, 18], "after a sweep");
}

#[test]
fn a_sweep_makes_no_event_and_brings_no_deleted_object_back() {
    type C = CausalConvergence;
    for wait in (2000..3200).step_by(50) {
        let sim = starting_with::<C>(Sim::builder().nodes(2).delay(ms(60)..=ms(60)), "one two");
        let mut events = sim.node(0).space::<C>().events::<Text>();
        text::<C>(&sim, 0).remove(0..4).now().unwrap();
        sim.run_for(ms(wait));
        (0..2).for_each(|node| sim.node(node).space::<C>().delete::<Text>("text").now().unwrap());
        sim.settle();
        assert_eq!(sim.node(0).space::<C>().exists::<Text>("text").now(), Ok(false));
        assert_eq!(std::iter::from_fn(|| events.try_next()).filter(Result::is_ok).count(), 3);
    }
}

#[test]
fn an_editor_gets_patches_for_others_edits_and_not_for_its_own() {
    type C = CausalConvergence;
    let sim = starting_with::<C>(Sim::builder().nodes(2), "a cat");
    let mut shown = read::<C>(&sim, 0);
    text::<C>(&sim, 1).insert(0, "see: ").now().unwrap();
    sim.run_for(ms(100));
    // The editor is behind its own node.
    let edit = shown.insertion(2, "black ").unwrap();
    shown.echo(&edit, text::<C>(&sim, 0).edit(&edit).now().unwrap());
    let latest = read::<C>(&sim, 0);
    assert_eq!(latest.to_string(), "see: a black cat");
    assert_eq!(
        Vec::from_iter(
            latest.patches_since(&shown).into_iter().map(|patch| (patch.position, patch.inserted))
        ),
        [(0, "see: ".into())]
    );
}

#[test]
fn a_position_out_of_range_is_an_error_and_nothing_is_sent() {
    let sim = starting_with::<Linearizable>(Sim::builder().nodes(2), "é😀");
    let text = text::<Linearizable>(&sim, 1);
    for call in [
        text.insert(3, "x"),
        text.remove(1..3),
        text.replace(usize::MAX..usize::MAX, "x"),
        text.remove(std::ops::Range { start: 2, end: 1 }),
    ] {
        assert!(call.wait().is_err_and(|error| error.to_string().contains("out of range: the length is 2")));
    }
    assert_eq!(sim.node(1).status().spaces[0].kept, 0);
}

#[test]
fn an_echo_goes_where_it_was_typed_even_if_the_node_is_behind() {
    let sim = Sim::builder().nodes(2).build();
    sim.partition(&[0], &[1]);
    let [one, other] = [0, 1].map(|node| text::<CausalConvergence>(&sim, node));
    (0..4).for_each(|position| _ = one.insert(position, "a").now().unwrap());
    let mut shown = one.read().now().unwrap();
    let edit = shown.insertion(0, "X").unwrap();
    shown.echo(&edit, other.edit(&edit).now().unwrap());
    assert_eq!(shown.to_string(), "Xaaaa");
    sim.heal();
    sim.settle();
    Mirror(shown, "Xaaaa".chars().collect()).follow(other.read().now().unwrap());
}

#[test]
fn an_edit_for_one_initial_text_removes_nothing_of_another() {
    let mut text = Text::from("Bed 4: NO penicillin");
    text.edit(&Context::default(), &Text::from("Day shift: all quiet").removal(7..10).unwrap());
    assert_eq!(text.to_string(), "Bed 4: NO penicillin");
}

#[test]
fn a_batch_gives_the_same_ids_on_a_node_that_leaves_a_part_out() {
    let sim = Sim::builder().nodes(2).build();
    let space = sim.node(0).space::<CausalConvergence>();
    let (list, note) = (space.connect::<cods::objects::List<u16>>("list"), text(&sim, 0));
    let (item, word) =
        (list.read().now().unwrap().insertion(0, 1).unwrap(), Text::default().insertion(0, "hello").unwrap());
    let both = space.atomically(|batch| {
        batch.on(&list).edit(item);
        batch.on(&note).edit(&word);
    });
    both.now().and(note.remove(1..2).now()).unwrap();
    sim.settle();
    assert_eq!(read::<CausalConvergence>(&sim, 1).to_string(), "hllo");
}
