//! The searches agree with a naive reading of the definitions on small random histories.

mod naive;
#[path = "../../../tests/support/seeds.rs"]
mod seeds;

use cods_check::{CallId, Checker, Criterion, History, Kind, Model, ModelOp, Outcome, Spec, Value};
use fastrand::Rng;

const MODELS: [Model; 7] =
    [Model::Register, Model::Window(2), Model::Set, Model::Queue, Model::Counter, Model::Kv, Model::Mutex];

fn random_op(rng: &mut Rng, model: Model, query: bool) -> ModelOp {
    let names: &[&str] = match (model, query) {
        (Model::Mutex, _) => &["acquire", "release"],
        (Model::Queue, true) => &["peek"],
        (Model::Kv, true) => &["get"],
        (_, true) => &["read"],
        (Model::Register, _) => &["write", "write", "cas"],
        (Model::Set, _) => &["add", "add", "remove"],
        (Model::Queue, _) => &["enqueue", "enqueue", "dequeue", "remove-head"],
        (Model::Counter, _) => &["add"],
        (Model::Kv, _) => &["put", "append", "append"],
        _ => &["write"],
    };
    let f = names[rng.usize(..names.len())];
    let value = match f {
        "cas" => Value::from([rng.i64(1..3), rng.i64(1..3)]),
        "put" | "append" => Value::from(["a", "b"][rng.usize(..2)]),
        _ => Value::from(rng.i64(1..4)),
    };
    model.op(f, value).unwrap()
}

/// Each result comes from some of the updates in some order, so that histories are plausible and
/// fall on both sides of every criterion.
fn random_history(seed: u64) -> History<Model> {
    let rng = &mut Rng::with_seed(seed);
    let model = MODELS[rng.usize(..MODELS.len())];
    let (processes, keys) = (rng.usize(2..4), rng.i64(1..3));
    let mut scripts = vec![Vec::new(); processes];
    for _ in 0..rng.usize(4..8) {
        let query = rng.u8(..5) < 2;
        scripts[rng.usize(..processes)].push(random_op(rng, model, query).on(rng.i64(0..keys)));
    }
    let updates = scripts.iter().flatten().filter(|op| model.kind(op) != Kind::Query);
    let updates: Vec<_> = updates.cloned().collect();
    let mut history = History::new(model);
    // More would leave the calls so unordered that the enumeration takes minutes.
    let mut timeouts_left = 2;
    let mut open: Vec<Option<CallId>> = vec![None; processes];
    while scripts.iter().any(|script| !script.is_empty()) || open.iter().any(Option::is_some) {
        let process = rng.usize(..processes);
        let Some(call) = open[process].take() else {
            open[process] = scripts[process].pop().map(|op| history.invoke(process, op).unwrap());
            continue;
        };
        let op = history.calls()[call.index()].op.clone();
        let is_final = scripts[process].is_empty() && model.kind(&op) == Kind::Query && rng.bool();
        let mut seen = updates.clone();
        seen.retain(|_| rng.u8(..10) < if is_final { 9 } else { 6 });
        if rng.bool() {
            rng.shuffle(&mut seen);
        }
        let mut state = model.initial();
        seen.iter().for_each(|update| drop(model.apply(&mut state, update)));
        let output = match model.apply(&mut state, &op) {
            Value::Bool(_) => Value::Bool(true),
            output => output,
        };
        match rng.u8(..12) {
            0 => history.fail(call).unwrap(),
            1 | 2 if timeouts_left > 0 => {
                timeouts_left -= 1;
                history.info(call).unwrap();
            }
            _ => history.ok(call, output).unwrap(),
        }
        if is_final {
            history.mark_final(call).unwrap();
        }
    }
    history
}

#[test]
fn every_verdict_agrees_with_the_definitions() {
    let mut tally = vec![[0; 2]; Criterion::ALL.len()];
    for seed in seeds::seeds(3000) {
        let history = random_history(seed);
        let mut verdicts = Vec::new();
        for (index, &criterion) in Criterion::ALL.iter().enumerate() {
            // A checker of its own, so that no verdict is inferred from another.
            let mut checker = Checker::new(&history);
            if criterion.applies_to(history.spec()) {
                let expected = naive::holds(&history, criterion);
                let found = checker.check(criterion).decided();
                assert_eq!(found, Some(expected), "{criterion}, seed {seed}: {history:#?}");
                tally[index][usize::from(expected)] += 1;
                verdicts.push((criterion, expected));
            }
        }
        for &(strong, _) in verdicts.iter().filter(|(_, holds)| *holds) {
            let broken = verdicts.iter().find(|&&(weak, holds)| !holds && strong.implies(weak));
            assert_eq!(broken, None, "implied by {strong}, seed {seed}: {history:#?}");
        }
    }
    assert!(tally.iter().flatten().all(|&count| count > 0), "a verdict never came up: {tally:?}");
}

#[test]
fn the_order_found_is_a_linearization() {
    let mut orders = 0;
    for seed in 0..3000 {
        let history = random_history(seed);
        let mut checker = Checker::new(&history);
        let verdict = checker.check(Criterion::Linearizable);
        let Some(order) = checker.order(Criterion::Linearizable) else {
            assert_eq!(verdict.decided(), Some(false), "seed {seed}");
            continue;
        };
        orders += 1;
        let (mut state, mut latest_invocation) = (history.spec().initial(), 0);
        for call in order.iter().map(|id| &history.calls()[id.index()]) {
            let output = history.spec().apply(&mut state, &call.op);
            if let Outcome::Ok(recorded) = &call.outcome {
                assert_eq!(*recorded, output, "seed {seed}");
                assert!(call.completed > Some(latest_invocation), "seed {seed}");
            }
            latest_invocation = latest_invocation.max(call.invoked);
        }
        let mut returned = history.calls().iter().filter(|c| matches!(c.outcome, Outcome::Ok(_)));
        assert!(returned.all(|call| order.contains(&call.id)), "seed {seed}");
    }
    assert!(orders > 100);
}
