//! Tokens: reading one's own writes, and never going back, on any node.

use cods::objects::Counter;
use cods::{Error, Token, prelude::*};
use futures_util::FutureExt;

use crate::support::*;

fn space<C: Criterion>(sim: &Sim, node: usize) -> Space<C> {
    sim.node(node).space()
}

/// Through a cookie.
fn token<C: Criterion>(sim: &Sim, node: usize) -> Token {
    space::<C>(sim, node).token().to_string().parse().unwrap()
}

fn is_immediate<C: Criterion>(sim: &Sim, node: usize, token: &Token) -> bool {
    space::<C>(sim, node).after(token).now_or_never() == Some(Ok(()))
}

fn a_roaming_client_keeps_all_that_it_has_seen_and_done<C: Criterion>() {
    for seed in seeds(6) {
        let builder = rough(3, seed).magnify([1, 300, 100_000][seed as usize % 3]).deadline(ms(60_000));
        let (sim, mut random) = (
            if seed % 2 == 0 { builder } else { builder.shared_log() }.build(),
            fastrand::Rng::with_seed(seed),
        );
        let (mut known, mut cookie) = (Vec::new(), token::<C>(&sim, 0));
        for value in 0..60 {
            _ = journal::<C>(&sim, random.usize(..3)).append(1000 + value);
            let node = random.usize(..3);
            if value % 10 == 9 {
                sim.node(node).flush().wait().and(sim.restart(node)).unwrap();
            }
            space::<C>(&sim, node).after(&cookie).wait().unwrap();
            let seen = journal::<C>(&sim, node).read().wait().unwrap();
            assert!(
                known.iter().all(|value| seen.contains(value)),
                "seed {seed}: {seen:?} lacks some of {known:?}"
            );
            known = seen;
            if random.bool() {
                // Its caller need not wait for it.
                _ = journal::<C>(&sim, node).append(value).now_or_never();
                sim.node(node).flush().wait().unwrap();
                known.push(value);
            }
            cookie = token::<C>(&sim, node);
        }
    }
}

for_criteria!(a_roaming_client_keeps_all_that_it_has_seen_and_done: shared);

fn a_token_is_short_and_at_once_accepted_in_an_old_group<C: Criterion>() {
    for (has_shared_log, is_one_away) in [(false, false), (false, true), (true, false)] {
        let builder = Sim::builder().nodes(4);
        let sim = if has_shared_log { builder.shared_log() } else { builder }.build();
        journal::<C>(&sim, 0).append(0).wait().unwrap();
        let first = token::<C>(&sim, 0);
        is_one_away.then(|| sim.crash(3));
        for value in 1..60 {
            journal::<C>(&sim, 1).append(value).wait().unwrap();
            sim.node(1).shutdown().wait().and(sim.restart(1)).unwrap();
        }
        sim.settle();
        let last = token::<C>(&sim, 1);
        assert!(last.to_string().len() < 300, "{last}");
        journal::<C>(&sim, 2).append(60).wait().unwrap();
        sim.partition(&[2], &[0, 1, 3]);
        assert!(is_immediate::<C>(&sim, 2, &first) && is_immediate::<C>(&sim, 2, &last));
    }
}

for_criteria!(a_token_is_short_and_at_once_accepted_in_an_old_group: causal Causal, strong_update StrongUpdate, linearizable Linearizable);

fn any_node_that_has_the_updates_will_do<C: Criterion>() {
    let sim = Sim::builder().nodes(3).build();
    sim.partition(&[2], &[0, 1]);
    journal::<C>(&sim, 0).append(1).wait().unwrap();
    let cookie = token::<C>(&sim, 0);
    assert!(matches!(space::<C>(&sim, 2).after(&cookie).wait(), Err(Error::TimedOut { .. })));
    sim.crash(0);
    sim.heal();
    space::<C>(&sim, 2).after(&cookie).wait().unwrap();
    assert_eq!(journal::<C>(&sim, 2).read().wait(), Ok(vec![1]));
}

for_criteria!(any_node_that_has_the_updates_will_do: causal Causal, strong_update StrongUpdate, primary_commit PrimaryCommit, sequential Sequential);

fn a_restored_node_does_not_take_its_own_updates_for_those_that_it_lacks<C: Criterion>() {
    let sim = Sim::builder().nodes(3).build();
    let backup = sim.backup(2);
    for value in 0..40 {
        journal::<C>(&sim, 1).append(value).wait().unwrap();
        sim.node(1).shutdown().wait().and(sim.restart(1)).unwrap();
    }
    sim.settle();
    let cookie = token::<C>(&sim, 0);
    sim.partition(&[2], &[0, 1]);
    sim.restore(2, backup);
    sim.restart(2).unwrap();
    (0..100).for_each(|value| _ = journal::<C>(&sim, 2).append(100 + value).wait());
    assert!(matches!(space::<C>(&sim, 2).after(&cookie).wait(), Err(Error::TimedOut { .. })));
    sim.heal();
    space::<C>(&sim, 2).with_deadline(ms(60_000)).after(&cookie).wait().unwrap();
    assert!(journal::<C>(&sim, 2).read().wait().is_ok_and(|seen| (0..40).all(|value| seen.contains(&value))));
}

for_criteria!(a_restored_node_does_not_take_its_own_updates_for_those_that_it_lacks: causal Causal, strong_update StrongUpdate, primary_commit PrimaryCommit);

#[test]
fn a_foreign_or_garbled_token_is_refused_at_once() {
    let (sim, elsewhere) = (Sim::builder().nodes(2).build(), Sim::builder().seed(9).build());
    let refusal = |call: cods::Call<()>| call.now_or_never().unwrap().unwrap_err().to_string();
    assert!(
        refusal(space::<Causal>(&sim, 0).after(&token::<Causal>(&elsewhere, 0))).contains("another group")
    );
    assert!(
        refusal(space::<Causal>(&sim, 0).after(&token::<Sequential>(&sim, 0))).contains("space `sequential`")
    );
    space::<Local>(&sim, 0).connect::<Counter>("own").add(1).now().unwrap();
    assert!(refusal(space::<Local>(&sim, 1).after(&token::<Local>(&sim, 0))).contains("shares nothing"));
    assert!(is_immediate::<Local>(&sim, 0, &token::<Local>(&sim, 0)));

    let text = token::<Local>(&sim, 0).to_string();
    assert_eq!(
        serde_json::from_str::<Token>(&format!("{text:?}")).map(|token| serde_json::json!(token)).unwrap(),
        *text
    );
    for index in 0..text.len() {
        let other = if text.as_bytes()[index] == b'A' { "Q" } else { "A" };
        for garbled in [
            text[..index].to_owned(),
            [&text[..index], other, &text[index + 1..]].concat(),
            format!("{text}é"),
        ] {
            assert!(garbled.parse::<Token>().unwrap_err().to_string().contains("not a token"));
        }
    }
}

/// Whether the node accepts the token at once.
fn accepts<C: Criterion>(sim: &Sim, node: usize, token: &Token) -> bool {
    use futures_util::FutureExt;
    sim.node(node).space::<C>().after(token).into_future().now_or_never() == Some(Ok(()))
}

#[test]
fn a_token_has_a_shown_update_whose_commit_is_held_and_trimmed() {
    for seed in seeds(5) {
        let sim = Sim::builder().nodes(3).seed(seed).shared_log().magnify(100_000).deadline(ms(1)).build();
        let (journals, mut random) =
            ([0, 1, 2].map(|node| journal::<PrimaryCommit>(&sim, node)), fastrand::Rng::with_seed(seed));
        for value in 0..150 {
            journals[random.usize(..3)].append(value).now().unwrap();
            sim.run_for(ms(random.u64(..8)));
            for (from, to) in [(0, 2), (1, 2), (2, 0), (2, 1)] {
                let (seen, token) =
                    (journals[from].read().now().unwrap(), sim.node(from).space::<PrimaryCommit>().token());
                if accepts::<PrimaryCommit>(&sim, to, &token) {
                    let there = journals[to].read().now().unwrap();
                    assert!(
                        seen.iter().all(|value| there.contains(value)),
                        "seed {seed}: {seen:?} and {there:?}"
                    );
                }
            }
            match value % 30 {
                20 => sim.partition(&[2], &[0]),
                0 => _ = (sim.heal(), sim.run_for(ms(600))),
                _ => {}
            }
        }
    }
}

#[test]
fn a_token_has_a_shown_update_whose_commit_is_held_and_whose_writer_is_retired() {
    for seed in all_seeds(100) {
        let sim = Sim::builder().nodes(3).seed(seed).shared_log().magnify(100_000).deadline(ms(1)).build();
        let journal = |node| journal::<PrimaryCommit>(&sim, node);
        let mut random = fastrand::Rng::with_seed(seed);
        for value in 0..12 {
            journal(random.usize(..2)).append(value).now().unwrap();
            match value {
                5 => _ = (sim.run_for(ms(random.u64(10..30))), sim.partition(&[2], &[0])),
                _ if random.u8(..4) == 0 => _ = (sim.run_for(ms(random.u64(..3))), sim.restart(0).unwrap()),
                _ => {}
            }
        }
        for _ in 0..200 {
            sim.run_for(ms(1));
            let (seen, token) = (journal(0).read().now().unwrap(), token::<PrimaryCommit>(&sim, 0));
            if accepts::<PrimaryCommit>(&sim, 2, &token) {
                let there = journal(2).read().now().unwrap();
                assert!(seen.iter().all(|value| there.contains(value)), "{seen:?} and {there:?}");
            }
        }
    }
}

#[test]
fn a_node_that_has_crashed_accepts_its_old_token_while_a_member_is_away() {
    let sim = Sim::builder().nodes(3).build();
    for value in 0..20 {
        journal::<CausalConvergence>(&sim, 1).append(value).now().unwrap();
        sim.settle();
        sim.restart(1).unwrap();
    }
    sim.settle();
    sim.run_for(ms(2000));
    let token = sim.node(0).space::<CausalConvergence>().token();
    sim.crash(2);
    sim.restart(0).unwrap();
    journal::<CausalConvergence>(&sim, 0).append(99).now().unwrap();
    assert_eq!(sim.node(0).space::<CausalConvergence>().after(&token).wait(), Ok(()));
}

#[test]
fn a_token_of_a_commit_that_a_recovery_has_lost_is_not_accepted() {
    let sim = voting(3, 0).build();
    let leader = leader(&sim, 3);
    let [helper, survivor] = others(leader, 3)[..] else { unreachable!() };
    journal::<Sequential>(&sim, survivor).append(1).wait().unwrap();
    sim.partition(&[survivor], &[leader, helper]);
    journal::<Sequential>(&sim, leader).append(2).wait().unwrap();
    let token = sim.node(leader).space::<Sequential>().token();
    [leader, helper].into_iter().for_each(|node| sim.crash(node));
    sim.run_for(ms(5000));
    sim.node(survivor).recover_voters(&[&format!("n{survivor}")]).wait().unwrap();
    journal::<Sequential>(&sim, survivor).append(3).wait().unwrap();
    let outcome = sim.node(survivor).space::<Sequential>().after(&token).wait();
    assert!(matches!(outcome, Err(Error::TimedOut { .. })), "{outcome:?}");
}

thread_local!(static IS_OLD: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });

/// A value that an old program cannot read.
#[derive(Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "u32")]
struct Novel(u32);

impl TryFrom<u32> for Novel {
    type Error = &'static str;

    fn try_from(number: u32) -> Result<Self, Self::Error> {
        if IS_OLD.get() && number > 0 { Err("it is too new") } else { Ok(Self(number)) }
    }
}

#[test]
fn a_node_that_has_paused_at_an_update_does_not_accept_its_token() {
    let sim = Sim::builder().nodes(2).build();
    let [register, _] =
        [0, 1].map(|node| sim.node(node).space::<Causal>().connect::<cods::objects::Register<Novel>>("r"));
    register.write(Novel(5)).now().unwrap();
    let token = sim.node(0).space::<Causal>().token();
    IS_OLD.set(true);
    sim.run_for(ms(3000));
    assert!(matches!(sim.node(1).space::<Causal>().after(&token).wait(), Err(Error::Paused { .. })));
}

#[test]
fn a_node_that_will_pause_at_its_next_replay_does_not_accept_a_token() {
    let sim = Sim::builder().nodes(3).build();
    let space = |node| space::<StrongUpdate>(&sim, node);
    let notes = |node| space(node).connect::<Notes>("notes");
    sim.partition(&[2], &[0, 1]);
    sim.partition(&[0], &[1]);
    notes(0).add(Novel(5)).now().unwrap();
    (0..3).for_each(|_| notes(1).add(Novel(0)).now().unwrap());
    let token = space(1).token();
    IS_OLD.set(true);
    sim.heal();
    sim.partition(&[2], &[0, 1]);
    sim.run_for(ms(1000));
    assert!(matches!(space(1).after(&token).wait(), Err(Error::Paused { .. })));
}

/// It has no hints, so a late update is left to a replay.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Notes(Vec<u32>);

#[cods::object]
impl Notes {
    #[update]
    fn add(&mut self, note: Novel) {
        self.0.push(note.0);
    }
}
