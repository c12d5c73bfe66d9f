//! One struct and one script under every criterion: two nodes each write while they are
//! partitioned, and read before and after the partition heals. Then three voters lose their leader.

use cods::Error;
use cods::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Default, Clone, Serialize, Deserialize)]
struct Board {
    text: String,
}

#[cods::object]
impl Board {
    #[update]
    fn write(&mut self, letter: char) {
        self.text.push(letter);
    }

    #[query]
    fn read(&self) -> &str {
        &self.text
    }
}

fn show<T>(result: cods::Result<T>, value: impl FnOnce(T) -> String) -> String {
    match result {
        Ok(result) => value(result),
        Err(Error::Aborted { .. }) => "aborted".into(),
        Err(Error::Unknown { .. }) => "unknown".into(),
        Err(error) => error.to_string(),
    }
}

/// The same code runs under every `C`.
fn script<C: Criterion>() -> [String; 7] {
    let sim = Sim::builder().nodes(2).seed(1).build();
    let [left, right] = [0, 1].map(|node| sim.node(node).space::<C>().connect::<Board>("board"));
    let write = |board: &SharedBoard<C>, letter| show(board.write(letter).wait(), |()| "ok".into());
    let read = |board: &SharedBoard<C>| show(board.read().wait(), |text| format!("{text:?}"));

    write(&left, '>');
    sim.settle();
    sim.partition(&[0], &[1]);
    let (wrote_left, wrote_right) = (write(&left, 'a'), write(&right, 'b'));
    let (cut_left, cut_right) = (read(&left), read(&right));
    sim.heal();
    sim.settle();
    [C::name(), wrote_left, wrote_right, cut_left, cut_right, read(&left), read(&right)]
}

fn rows() -> [[String; 7]; 11] {
    [
        script::<Local>(),
        script::<Pipelined>(),
        script::<Causal>(),
        script::<StrongUpdate>(),
        script::<CausalConvergence>(),
        script::<BoundedUpdate<8>>(),
        script::<PrimaryCommit>(),
        script::<CacheConsistent>(),
        script::<Sequential>(),
        script::<Linearizable>(),
        script::<Serializable>(),
    ]
}

/// Three nodes vote on the order, so any two can go on. Returns what happened, and what came of it.
fn majority() -> [(&'static str, String); 7] {
    let sim = Sim::builder().nodes(3).voters(3).seed(1).build();
    let board = |node| sim.node(node).space::<Linearizable>().connect::<Board>("board");
    let write = |node, letter| show(board(node).write(letter).wait(), |()| "ok".into());
    let read = |node| show(board(node).read().wait(), |text| format!("{text:?}"));

    let first = write(0, '>');
    sim.partition(&[0], &[1, 2]);
    let cut_at = sim.elapsed();
    let second = format!("{}, after {:.1?}", write(1, 'b'), sim.elapsed() - cut_at);
    let (leader, majority, minority) = (sim.node(1).status().leader.unwrap_or_default(), read(2), read(0));
    sim.heal();
    [
        ("n0, the leader, writes '>'", first),
        ("n0 is cut off", String::new()),
        ("n1 writes 'b'", second),
        ("the leader is now", leader),
        ("n2 reads", majority),
        ("n0 reads", minority),
        ("n0 reads after healing", read(0)),
    ]
}

fn main() {
    println!(
        "Node 0, the primary, writes '>'. The two nodes are partitioned; 0 writes 'a' and 1 writes 'b'.\n"
    );
    println!("{:20}{:20}{:20}read after healing", "", "write", "read in partition");
    let heading = ["criterion", "node 0", "node 1", "node 0", "node 1", "node 0", "node 1"].map(String::from);
    for [criterion, cells @ ..] in std::iter::once(heading).chain(rows()) {
        println!("{criterion:20}{}", cells.map(|cell| format!("{cell:10}")).concat().trim_end());
    }
    println!("\nWith three voters, `Linearizable` goes on without any one of them:\n");
    majority().iter().for_each(|(step, result)| println!("{}", format!("{step:30}{result}").trim_end()));
    println!("\naborted: it will never take effect. unknown: it timed out, and may still take effect.");
}

#[test]
fn each_criterion_behaves_as_it_promises() {
    for row in rows() {
        let [name, _, wrote, _, cut, left, right] = row.each_ref().map(|cell| cell.trim_matches('"'));
        match name {
            "local" => assert_eq!([left, right], [">a", "b"]),
            "pipelined" | "causal" => assert_eq!([left, right], [">ab", ">ba"]),
            "serializable" => assert_eq!([wrote, cut, left, right], ["aborted", ">", ">a", ">a"]),
            "cache-consistent" | "sequential" | "linearizable" => {
                assert_eq!([wrote, cut, left, right], ["unknown", "aborted", ">ab", ">ab"])
            }
            _ => assert!([wrote, cut] == ["ok", ">b"] && left == right && left.len() == 3, "{row:?}"),
        }
    }
}

#[test]
fn a_majority_goes_on_without_the_first_node() {
    let [_, _, wrote, _, majority, minority, healed] = majority().map(|(_, result)| result);
    assert!(wrote.starts_with("ok"));
    assert_eq!([majority, minority, healed], ["\">b\"", "aborted", "\">b\""]);
}
