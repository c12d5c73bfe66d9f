//! Late updates of objects without hints: what they cost, and how long they wait.

use std::cell::Cell;
use std::collections::BTreeMap;

use cods::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::{for_criteria, ms};

thread_local! {
    static COPIES: Cell<u32> = const { Cell::new(0) };
}

#[derive(Default, Serialize, Deserialize)]
struct Board {
    cards: BTreeMap<u32, String>,
    /// For each site, the time of its last edit.
    edited: [u64; 3],
}

impl Clone for Board {
    fn clone(&self) -> Self {
        COPIES.set(COPIES.get() + 1);
        Self { cards: self.cards.clone(), edited: self.edited }
    }
}

#[cods::object]
impl Board {
    #[update]
    fn fill(&mut self, cards: u32) {
        self.cards = (0..cards).map(|card| (card, "x".repeat(1000))).collect();
    }

    #[update]
    fn edit(&mut self, site: usize, millis: u64) {
        self.edited[site] = millis;
    }

    #[query]
    fn edited(&self) -> [u64; 3] {
        self.edited
    }
}

/// It declines, after it has written, if an edit of another site has come between.
#[cods::transaction]
fn edit_unless(tx: &mut Tx, site: usize, millis: u64, seen: Option<[u64; 3]>) -> Result<(), ()> {
    let board = tx.get_mut::<Board>("board");
    let is_unchanged = seen.is_none_or(|seen| seen == board.edited);
    board.edit(site, millis);
    tx.get_mut::<cods::objects::Counter>("edits").add(1);
    if is_unchanged { Ok(()) } else { Err(()) }
}

fn board<C: Criterion>(sim: &Sim, node: usize) -> SharedBoard<C> {
    sim.node(node).space::<C>().connect::<Board>("board")
}

fn sites<C: WaitFree>(cards: u32) -> Sim {
    let sim = Sim::builder().nodes(3).delay(ms(25)..=ms(25)).without_disks().build();
    board::<C>(&sim, 0).fill(cards).now().unwrap();
    sim.settle();
    sim
}

/// Each site edits and reads every other millisecond. Gives the copies made, and the stalest view.
fn load<C: WaitFree>(sim: &Sim, edit: impl Fn(usize, u64)) -> (u32, u64) {
    let (before, mut stalest) = (COPIES.get(), 0);
    for millis in (2..2000).step_by(2) {
        for site in 0..3 {
            edit(site, millis);
            stalest = stalest
                .max(millis - board::<C>(sim, site).edited().now().unwrap().into_iter().min().unwrap());
        }
        sim.run_for(ms(2));
    }
    (COPIES.get() - before, stalest)
}

fn a_large_object_is_replayed_a_few_times_a_second<C: WaitFree>() {
    let sim = sites::<C>(2000);
    let (copies, stalest) =
        load::<C>(&sim, |site, millis| board::<C>(&sim, site).edit(site, millis).now().unwrap());
    assert!(copies <= 3 * 12 && (300..=500).contains(&stalest), "{copies} copies, {stalest} ms");
    sim.settle();
    assert!((0..3).all(|site| board::<C>(&sim, site).edited().now() == Ok([1998; 3])));
}
for_criteria!(a_large_object_is_replayed_a_few_times_a_second: strong_update StrongUpdate,
    causal_convergence CausalConvergence, primary_commit PrimaryCommit);

#[test]
fn transactions_are_paced_too_and_one_that_declines_costs_a_few_copies() {
    type C = CausalConvergence;
    for every in [u64::MAX, 200] {
        let sim = sites::<C>(2000);
        let (copies, stalest) = load::<C>(&sim, |site, millis| {
            let seen = (millis % every == 0).then(|| board::<C>(&sim, site).edited().now().unwrap());
            sim.node(site).space::<C>().run(edit_unless(site, millis, seen)).now().unwrap().unwrap();
        });
        let declining = 3 * (2000 / every) as u32;
        assert!(copies <= 3 * (20 + 3 * declining) && stalest <= 500, "{copies} copies, {stalest} ms");
    }
}

#[test]
fn a_small_object_sees_no_delay() {
    type C = CausalConvergence;
    let sim = sites::<C>(1);
    let (_, stalest) =
        load::<C>(&sim, |site, millis| board::<C>(&sim, site).edit(site, millis).now().unwrap());
    assert!(stalest <= 28, "{stalest} ms");
}

/// Both edit twice, so that one edit of the other site is late at each.
fn collide<C: WaitFree>(sim: &Sim, millis: u64) {
    (0..4).for_each(|turn| board::<C>(sim, turn % 2).edit(turn % 2, millis).now().unwrap());
    sim.run_for(ms(26));
}

#[test]
fn a_lone_late_update_sees_no_delay_and_waits_cover_one_that_is_held() {
    type C = PrimaryCommit;
    let waits: [fn(&Sim); 4] = [
        |sim| sim.settle(),
        |sim| sim.node(1).caught_up(Members::All).wait().unwrap(),
        |sim| board::<C>(sim, 1).edit(2, 0).settled().wait().unwrap(),
        |sim| _ = board::<C>(sim, 1).latest().edited().wait().unwrap(),
    ];
    for wait in waits {
        let sim = sites::<C>(2000);
        collide::<C>(&sim, 1);
        assert_eq!(board::<C>(&sim, 1).edited().now(), Ok([1, 1, 0]));
        collide::<C>(&sim, 2);
        assert_eq!(board::<C>(&sim, 1).edited().now(), Ok([1, 2, 0]), "it is not held");
        wait(&sim);
        assert_eq!(board::<C>(&sim, 1).edited().now(), Ok([2, 2, 0]));
    }
}
