//! Long histories, budgets, and specifications other than the built-in ones.

use std::time::Duration;

use cods_check::{Checker, Criterion, History, Kind, Limit, Model, Page, Spec, Value, Verdict, check};
use fastrand::Rng;

/// Ten clients of one atomic object, each call taking effect at some time while it is open. One
/// update in `timeouts` ends in `info`.
fn atomic_run(model: Model, operations: &[&str], calls: usize, timeouts: u32) -> History<Model> {
    let rng = &mut Rng::with_seed(7);
    let (mut history, mut state) = (History::new(model), model.initial());
    let mut clients = vec![None; 10];
    while history.calls().len() < calls || clients.iter().any(Option::is_some) {
        let client = rng.usize(..10);
        clients[client] = match clients[client].take() {
            None if history.calls().len() == calls => None,
            None => {
                let f = rng.choice(operations).unwrap();
                let value = match *f {
                    "cas" => Value::from([rng.i64(0..3), rng.i64(0..3)]),
                    "put" | "append" => Value::Text(format!("{},", history.calls().len())),
                    _ => Value::from(rng.i64(0..3)),
                };
                Some((history.invoke(client, model.op(f, value).unwrap()).unwrap(), None))
            }
            Some((call, None)) => {
                Some((call, Some(model.apply(&mut state, &history.calls()[call.index()].op))))
            }
            Some((call, Some(output))) => {
                match output {
                    _ if rng.u32(..timeouts) == 0 => history.info(call).unwrap(),
                    Value::Bool(false) => history.fail(call).unwrap(),
                    output => history.ok(call, output).unwrap(),
                }
                None
            }
        };
    }
    history
}

#[test]
fn a_hundred_thousand_calls_of_ten_clients_are_decided_either_way() {
    let model = Model::Register;
    let mut history = atomic_run(model, &["read", "write", "cas"], 100_000, u32::MAX);
    let verdicts = Checker::new(&history).check_all(&[Criterion::Linearizable, Criterion::Causal]);
    assert_eq!(verdicts, [Verdict::Holds; 2]);

    history.record(0, model.op("write", 9).unwrap(), Value::Null).unwrap();
    let stale = history.record(1, model.op("read", ()).unwrap(), Value::from(1)).unwrap();
    assert_eq!(Checker::new(&history).explain(Criterion::Linearizable).unwrap().calls, [stale]);
}

#[test]
fn many_uncertain_updates_do_not_hide_a_violation() {
    let model = Model::Register;
    let mut history = atomic_run(model, &["read", "write", "cas"], 2000, 20);
    assert_eq!(check(&history, Criterion::Linearizable), Verdict::Holds);
    history.record(0, model.op("read", ()).unwrap(), Value::from(9)).unwrap();
    assert_eq!(check(&history, Criterion::Linearizable), Verdict::Violated);
}

#[test]
fn concurrent_appends_to_one_key_are_ordered() {
    let history = atomic_run(Model::Kv, &["get", "get", "append", "append", "append", "put"], 3000, u32::MAX);
    assert_eq!(check(&history, Criterion::Linearizable), Verdict::Holds);
}

/// Forty concurrent even additions, and an odd sum.
fn subset_sum() -> History<Model> {
    let model = Model::Counter;
    let mut history = History::new(model);
    for process in 1..=40 {
        history.invoke(process, model.op("add", 1_i64 << process).unwrap()).unwrap();
    }
    history.record(0, model.op("read", ()).unwrap(), Value::from(1)).unwrap();
    history
}

#[test]
fn a_spent_budget_leaves_the_verdict_undecided() {
    let history = subset_sum();
    for criterion in [Criterion::Linearizable, Criterion::Pipelined, Criterion::StrongCausal] {
        let mut reports = 0;
        let verdict = Checker::new(&history).memory(1 << 20).on_progress(|_| reports += 1).check(criterion);
        assert_eq!((verdict, reports > 0), (Verdict::Undecided(Limit::Memory), true));
        let verdict = Checker::new(&history).timeout(Duration::ZERO).check(criterion);
        assert_eq!(verdict, Verdict::Undecided(Limit::Time));
    }
}

/// Two accounts, `a` and `b`, which are each read by their name, and a transaction.
struct Bank;

impl Spec for Bank {
    type State = (i32, i32);
    type Op = &'static str;
    type Output = i32;

    fn initial(&self) -> (i32, i32) {
        (0, 0)
    }

    fn apply(&self, (a, b): &mut (i32, i32), op: &Self::Op) -> i32 {
        match *op {
            "a" => *a,
            "b" => *b,
            _ => {
                (*a, *b) = (*a - 1, *b + 1);
                0
            }
        }
    }

    fn kind(&self, op: &Self::Op) -> Kind {
        if *op == "transfer" { Kind::Update } else { Kind::Query }
    }

    fn object<'op>(&self, op: &'op Self::Op) -> Option<&'op str> {
        Some(*op).filter(|&op| op != "transfer")
    }
}

#[test]
fn a_transaction_that_is_half_seen_is_a_violation() {
    for (seen, expected) in [(1, Verdict::Holds), (0, Verdict::Violated)] {
        let mut history = History::new(Bank);
        let transfer = history.invoke(0, "transfer").unwrap();
        history.record(1, "a", -1).unwrap();
        history.record(1, "b", seen).unwrap();
        history.ok(transfer, 0).unwrap();
        for criterion in [Criterion::Linearizable, Criterion::WeakCausal, Criterion::StrongUpdate] {
            assert_eq!(check(&history, criterion), expected, "{criterion}");
        }
    }
}

#[test]
fn eventual_is_not_guessed_when_the_specification_cannot_tell() {
    let unknown = Verdict::Undecided(Limit::Specification);
    for (reads, expected) in [([1, 1], Verdict::Holds), ([1, 0], Verdict::Violated), ([5, 5], unknown)] {
        let mut history = History::new(Bank);
        history.record(0, "transfer", 0).unwrap();
        for (process, balance) in reads.into_iter().enumerate() {
            let read = history.record(process, "b", balance).unwrap();
            history.mark_final(read).unwrap();
        }
        assert_eq!(check(&history, Criterion::Eventual), expected);
        assert_eq!(check(&history, Criterion::StrongEventual), expected);
        assert_eq!(check(&history, Criterion::CausalMemory), unknown);
    }
}

#[test]
fn causal_memory_binds_a_read_to_an_uncertain_cas() {
    let log = "0 :info :cas [1 2] \n 1 :ok :read 2 \n 2 :ok :write 1";
    let history = History::read(Model::Register, log.as_bytes()).unwrap();
    assert_eq!(check(&history, Criterion::CausalMemory), Verdict::Holds);
}

#[test]
fn a_page_has_each_answer_of_its_checker_once() {
    let history = History::read(Model::Counter, "0 :ok :add 1 \n 1 :ok :read 0".as_bytes()).unwrap();
    let mut checker = Checker::new(&history);
    checker.explain(Criterion::Linearizable).unwrap();
    checker.check_all(&[Criterion::Linearizable, Criterion::Causal, Criterion::Causal]);
    let mut page = Page::new();
    page.add("run", &checker);
    let page = page.to_string();
    for (text, count) in [("<h2>", 2), ("causal: holds", 1), ("linearizable: violated", 1), ("<pre>", 1)] {
        assert_eq!(page.matches(text).count(), count, "{text}");
    }
}
