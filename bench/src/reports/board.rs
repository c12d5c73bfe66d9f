//! A board of cards, with hints and without. Three simulated sites 25 ms apart each make 2,000 edits a second,
//! and read after each.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::Duration;

use cods::objects::Counter;
use cods::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Outcome;
use crate::measure::{contender, medians, rounded, seconds};

const SITES: usize = 3;
const SECONDS: u64 = 5;
const STEP: Duration = Duration::from_micros(500);
/// Of the edits that can fail, one in so many does where another site's has come between.
const FAILING_EVERY: u64 = 400;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Card {
    title: String,
    column: u8,
    /// The step of its last edit.
    edited: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Board(BTreeMap<u64, Card>);

impl Board {
    /// The first cards belong to the sites.
    fn is_as_seen(&self, site: u64, seen: Option<u64>) -> bool {
        seen.is_none_or(|seen| self.edited((site + 1) % SITES as u64) == seen)
    }
}

#[cods::object]
impl Board {
    #[update]
    fn fill(&mut self, cards: u64) {
        self.0.extend(
            (0..cards).map(|id| (id, Card { title: format!("card number {id}"), ..Card::default() })),
        );
    }

    #[update]
    fn edit(&mut self, id: u64, step: u64) {
        self.0.entry(id).and_modify(|card| (card.column, card.edited) = (step as u8, step));
    }

    #[update(key = id, overwrites)]
    fn edit_with_hints(&mut self, id: u64, step: u64) {
        self.edit(id, step);
    }

    #[update]
    fn edit_or_panic(&mut self, id: u64, step: u64, site: u64, seen: Option<u64>) {
        self.edit(id, step);
        if !self.is_as_seen(site, seen) {
            std::panic::resume_unwind(Box::new("another site was faster"));
        }
    }

    #[query]
    fn edited(&self, id: u64) -> u64 {
        self.0.get(&id).map_or(0, |card| card.edited)
    }
}

#[cods::transaction]
fn edit_and_count(tx: &mut Tx, id: u64, step: u64, site: u64, seen: Option<u64>) -> Result<(), ()> {
    tx.get_mut::<Counter>("edits").add(1);
    let board = tx.get_mut::<Board>("board");
    board.edit(id, step);
    if board.is_as_seen(site, seen) { Ok(()) } else { Err(()) }
}

#[derive(Clone, Copy)]
enum Edits {
    Hinted,
    Plain,
    Transactions,
    Declining,
    Panicking,
}

/// Gives the cores that all three sites keep busy, and the stalest view in ms.
fn load(cards: u64, edits: Edits) -> (f64, u64) {
    let delay = Duration::from_millis(25);
    let sim = Sim::builder().nodes(SITES).delay(delay..=delay).without_disks().build();
    let spaces: Vec<_> = (0..SITES).map(|site| sim.node(site).space::<CausalConvergence>()).collect();
    let boards: Vec<_> = spaces.iter().map(|space| space.connect::<Board>("board")).collect();
    boards[0].fill(cards).now().unwrap();
    sim.settle();
    let (mut random, mut stalest, steps) = (fastrand::Rng::with_seed(0), 0, SECONDS * 2000);
    let busy = seconds(|| {
        for step in 1..=steps {
            for (site, (space, board)) in (0..).zip(spaces.iter().zip(&boards)) {
                let id = if step % 4 == 1 { site } else { random.u64(SITES as u64..cards) };
                let seen = black_box(board.edited((site + 1) % SITES as u64).now().unwrap());
                stalest = stalest.max(step - seen);
                let check = Some(seen).filter(|_| step % FAILING_EVERY == 0);
                match edits {
                    Edits::Hinted => board.edit_with_hints(id, step).now(),
                    Edits::Plain => board.edit(id, step).now(),
                    Edits::Transactions => space.run(edit_and_count(id, step, site, None)).now().map(drop),
                    Edits::Declining => space.run(edit_and_count(id, step, site, check)).now().map(drop),
                    Edits::Panicking => board.edit_or_panic(id, step, site, check).now(),
                }
                .unwrap();
            }
            sim.run_for(STEP);
        }
    });
    sim.settle();
    assert!(
        boards.iter().all(|board| (0..SITES as u64).all(|site| board.edited(site).now() == Ok(steps - 3)))
    );
    (busy / SECONDS as f64, stalest / 2)
}

fn with(cards: u64) -> Value {
    let kinds = [
        ("with hints", Edits::Hinted),
        ("without", Edits::Plain),
        ("transactions", Edits::Transactions),
        ("15 a second decline", Edits::Declining),
        ("15 a second panic", Edits::Panicking),
    ];
    let mut stalest = [0; 5];
    let contenders = kinds.iter().zip(&mut stalest).map(|((name, edits), stalest)| {
        contender(*name, move || {
            let cores;
            (cores, *stalest) = load(cards, *edits);
            cores
        })
    });
    let found = medians(3, contenders.collect());
    let row = |((name, cores), stalest): (&(String, f64), u64)| {
        let times = rounded(cores / found.0[0].1);
        (name.clone(), json!({"times the CPU": times, "cores": rounded(*cores), "stalest ms": stalest}))
    };
    found.0.iter().zip(stalest).map(row).collect()
}

pub fn run() -> Outcome {
    Ok(json!({"100,000 cards": with(100_000), "1,000 cards": with(1000)}))
}
