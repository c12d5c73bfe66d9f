//! What the fixtures of format 2 hold. They are never made again, so nothing here may change what it writes.

use std::collections::HashMap;
use std::path::Path;

use cods::objects::{Counter, List, ListEdit, Map, Text, TextEdit};
use cods::prelude::*;
use flate2::{Compression, write::GzEncoder};
use serde::{Deserialize, Serialize};

use super::{Verdict, compare, fixture_path};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Detail {
    Place { address: std::net::IpAddr },
    Nothing,
}

type Oddity = (Option<Option<u8>>, u128, HashMap<(u8, u8), f32>, Detail, Vec<u8>);

fn oddity(round: u8) -> Oddity {
    let detail =
        if round > 1 { Detail::Place { address: [10, 0, 0, round].into() } } else { Detail::Nothing };
    (Some(None), u128::MAX - u128::from(round), [((round, 0), f32::INFINITY)].into(), detail, vec![round; 40])
}

#[derive(Clone, Serialize, Deserialize)]
struct Card {
    title: Text,
    steps: List<u8>,
    oddities: Vec<Oddity>,
}

impl Default for Card {
    fn default() -> Self {
        Self { title: "<>".into(), steps: List::from_iter([0]), oddities: Vec::new() }
    }
}

#[cods::object(name = "fixture::Card")]
impl Card {
    #[update(commutes)]
    fn retitle(&mut self, context: &Context, edit: TextEdit) {
        self.title.edit(context, &edit);
    }

    #[update(commutes)]
    fn arrange(&mut self, context: &Context, edit: ListEdit<u8>) {
        self.steps.edit(context, edit);
    }

    #[update]
    fn add(&mut self, oddity: Oddity) {
        self.oddities.push(oddity);
    }

    #[query]
    fn read(&self) -> (String, Vec<u8>, Vec<Oddity>) {
        (self.title.to_string(), self.steps.iter().copied().collect(), self.oddities.clone())
    }
}

#[cods::transaction(name = "fixture::turn")]
fn turn(tx: &mut Tx, round: u8) {
    tx.delete::<Counter>(&(round - 1).to_string());
    tx.get_mut::<Counter>(&round.to_string()).add(round.into());
}

/// Each edit names what the earlier ones have inserted.
fn write_space<C: Criterion>(node: &Node, round: u8) {
    let (space, card) = (node.space::<C>(), node.space::<C>().connect::<Card>("card"));
    card.prepare(
        |card| card.title.insertion(card.title.len() - 1, &format!("é{round}x")),
        SharedCard::retitle,
    )
    .wait()
    .unwrap();
    card.prepare(|card| card.title.removal(card.title.len() - 2..card.title.len() - 1), SharedCard::retitle)
        .wait()
        .unwrap();
    card.prepare(|card| card.steps.insertion(0, round), SharedCard::arrange).wait().unwrap();
    card.prepare(|card| card.steps.relocation(0, round.into()), SharedCard::arrange).wait().unwrap();
    space
        .atomically(|batch| batch.on(&card).add(oddity(round)))
        .wait()
        .and(space.run(turn(round)).wait())
        .unwrap();
}

/// The node must have the earlier rounds. One that is cut off leaves `Linearizable` out.
pub fn write(node: &Node, round: u8, is_connected: bool) {
    [
        write_space::<Causal>,
        write_space::<CausalConvergence>,
        write_space::<BoundedUpdate<2>>,
        write_space::<PrimaryCommit>,
    ]
    .iter()
    .for_each(|write| write(node, round));
    is_connected.then(|| write_space::<Linearizable>(node, round));
    // It is large enough for a file of its own.
    let large = node.space::<CausalConvergence>().connect::<Map<u8, String>>("large");
    large.put(round, round.to_string().repeat(300_000)).now().and(node.flush().wait()).unwrap();
}

fn space_has<C: Criterion>(node: &Node, rounds: u8) -> Verdict {
    let title = format!("<{}>", String::from_iter((1..=rounds).map(|round| format!("é{round}"))));
    let card = (title, (0..=rounds).collect(), (1..=rounds).map(oddity).collect());
    compare(&C::name(), node.space::<C>().connect::<Card>("card").read().wait(), card)?;
    let counters = node.space::<C>().view(|view| Vec::from_iter(view.names::<Counter>("").map(String::from)));
    compare("the list of counters", counters.wait(), vec![rounds.to_string()])
}

/// Only the first three rounds were written while connected.
pub fn has_rounds(node: &Node, rounds: u8) -> Verdict {
    [
        space_has::<Causal>,
        space_has::<CausalConvergence>,
        space_has::<BoundedUpdate<2>>,
        space_has::<PrimaryCommit>,
    ]
    .iter()
    .try_for_each(|has| has(node, rounds))?;
    space_has::<Linearizable>(node, 3)?;
    let large = node.space::<CausalConvergence>().connect::<Map<u8, String>>("large");
    let is_whole = |round: u8| large.get(&round).now() == Ok(Some(round.to_string().repeat(300_000)));
    compare("that the large values are whole", Ok((1..=rounds).all(is_whole)), true)
}

/// Does nothing if the fixture exists.
pub fn pack(fixture: &str, directory: &Path) {
    let Ok(file) = std::fs::File::create_new(fixture_path(2, fixture)) else { return };
    let mut archive = tar::Builder::new(GzEncoder::new(file, Compression::best()));
    archive.mode(tar::HeaderMode::Deterministic);
    archive.sparse(false);
    archive.append_dir_all(".", directory).and_then(|()| archive.into_inner()?.finish()).unwrap();
}
