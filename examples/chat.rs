//! The ways in which messengers treat a lost connection, and an answer that arrives before its
//! question. Only the criterion changes.

use std::time::Duration;

use cods::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Default, Clone, Serialize, Deserialize)]
struct Chat {
    messages: Vec<String>,
}

#[cods::object]
impl Chat {
    #[update]
    fn send(&mut self, message: &str) {
        self.messages.push(message.into());
    }

    #[query]
    fn screen(&self) -> String {
        self.messages.join(" | ")
    }
}

fn open<C: Criterion>(sim: &Sim, node: usize) -> SharedChat<C> {
    sim.node(node).space::<C>().connect::<Chat>("lunch")
}

/// Node 1 loses its connection, and both go on typing. Gives the two screens after it is back.
fn outage<C: Criterion>() -> cods::Result<[String; 2]> {
    let sim = Sim::builder().nodes(2).build();
    let (online, offline) = (open::<C>(&sim, 0), open::<C>(&sim, 1));
    sim.partition(&[0], &[1]);
    online.send("Lunch?").wait()?;
    online.send("Hello?").wait()?;
    if let Err(error) = offline.send("I am hungry").wait() {
        println!("  node 1 is told: {error}");
    }
    sim.heal();
    sim.settle();
    Ok([online.screen().wait()?, offline.screen().wait()?])
}

/// Node 0 asks, node 1 answers, and node 2 looks on over a network that loses much. Gives whether
/// node 2 ever sees the answer alone.
fn answer_before_question<C: Criterion>(seed: u64) -> cods::Result<bool> {
    let sim = Sim::builder().nodes(3).seed(seed).loss(0.3).build();
    let [asker, answerer, onlooker] = [0, 1, 2].map(|node| open::<C>(&sim, node));
    let (mut at_answerer, mut at_onlooker) = (answerer.watch(), onlooker.watch());
    asker.send("Where?").wait()?;
    sim.block_on(at_answerer.next());
    answerer.send("At the corner").wait()?;
    sim.block_on(at_onlooker.next());
    let first_seen = onlooker.screen().wait()?;
    sim.run_for(Duration::from_secs(1));
    Ok(first_seen == "At the corner")
}

fn count_answers_before_questions<C: Criterion>() -> cods::Result<usize> {
    (0..100).map(|seed| answer_before_question::<C>(seed).map(usize::from)).sum()
}

fn main() -> cods::Result<()> {
    println!("Serializable aborts:");
    let [online, offline] = outage::<Serializable>()?;
    println!("  both see: {online}");
    assert_eq!([online, offline], ["Lunch? | Hello?"; 2]);

    println!("Pipelined diverges:");
    let [online, offline] = outage::<Pipelined>()?;
    println!("  node 0 sees: {online}\n  node 1 sees: {offline}");
    assert_eq!([online, offline], ["Lunch? | Hello? | I am hungry", "I am hungry | Lunch? | Hello?"]);

    println!("StrongUpdate reorders:");
    let [online, offline] = outage::<StrongUpdate>()?;
    println!("  both see: {online}");
    assert!(online == offline && online.ends_with("Hello?") && online.contains("hungry"));

    let (fifo, causal) = (
        count_answers_before_questions::<StrongUpdate>()?,
        count_answers_before_questions::<CausalConvergence>()?,
    );
    println!(
        "An answer shows before its question in {fifo} of 100 runs under StrongUpdate, and in {causal} under CausalConvergence."
    );
    assert!(fifo > 0 && causal == 0);
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}
