//! True witnesses are accepted, and tampered ones are refused.

mod simulation;

use cods_check::Criterion::{self, *};
use cods_check::{CallId, Flaw, History, Model, Spec, Value, Verdict, View, Witness, check, verify};
use fastrand::Rng;
use simulation::{MODEL, Run, System};

const VERIFIED: [Criterion; 12] = [
    Local,
    Pipelined,
    StrongCausal,
    Causal,
    WeakCausal,
    CausalConvergence,
    StrongUpdate,
    Update,
    Cache,
    Sequential,
    Serializable,
    Linearizable,
];

/// Each system, what it promises, and a criterion that it does not.
const SYSTEMS: [(System, Criterion, Criterion); 7] = [
    (System::Isolated, Local, Pipelined),
    (System::Fifo, Pipelined, Causal),
    (System::Causal, StrongCausal, Sequential),
    (System::Log, StrongUpdate, CausalConvergence),
    (System::CausalLog, CausalConvergence, Pipelined),
    (System::Lagging, Serializable, Linearizable),
    (System::Atomic, Linearizable, Local),
];

#[test]
fn long_runs_show_what_their_system_promises_and_no_more() {
    for (system, promised, beyond) in SYSTEMS {
        let Run { history, witness, .. } = Run::new(system, 1, 20_000);
        for criterion in VERIFIED.into_iter().filter(|&weaker| promised.implies(weaker)) {
            assert_eq!(verify(&history, &witness, criterion), Ok(()), "{system:?}");
        }
        assert!(verify(&history, &witness, beyond).is_err(), "{system:?}");
    }
}

fn view_of(witness: &mut Witness, updates: &[CallId]) -> View {
    updates.iter().fold(View::EMPTY, |view, &update| witness.extend(view, update))
}

/// Drops, inserts or moves one update.
fn disturb(rng: &mut Rng, updates: &mut Vec<CallId>, all: &[CallId]) {
    let removed =
        (!updates.is_empty() && rng.u8(..3) > 0).then(|| updates.remove(rng.usize(..updates.len())));
    let inserted = match removed {
        Some(moved) => rng.bool().then_some(moved),
        None => rng.choice(all).copied(),
    };
    if let Some(update) = inserted {
        updates.insert(rng.usize(..=updates.len()), update);
    }
}

/// Changes some views, and forges results to match, so that only the criterion's own conditions
/// stand between the witness and its acceptance.
fn forge(rng: &mut Rng, run: &Run) -> (History<Model>, Witness) {
    let mut witness = run.witness.clone();
    for _ in 0..rng.usize(0..3) {
        let call = rng.choice(run.returned()).unwrap();
        let mut updates = witness.updates(witness.view(call).unwrap());
        disturb(rng, &mut updates, &run.order);
        let view = view_of(&mut witness, &updates);
        witness.saw(call, view);
    }
    if rng.u8(..4) == 0 {
        let mut order = run.order.clone();
        disturb(rng, &mut order, &run.order);
        witness.set_order(order);
    }
    let (calls, mut history) = (run.history.calls(), History::new(MODEL));
    for call in calls {
        let id = history.invoke(call.process, call.op.clone()).unwrap();
        let Some(view) = witness.view(id) else {
            continue;
        };
        let mut state = MODEL.initial();
        for update in witness.updates(view) {
            MODEL.apply(&mut state, &calls[update.index()].op);
        }
        history.ok(id, MODEL.apply(&mut state, &call.op)).unwrap();
        if call.is_final {
            history.mark_final(id).unwrap();
        }
    }
    (history, witness)
}

#[test]
fn no_forged_witness_passes_for_a_history_that_the_search_refutes() {
    let mut tally = [[0; 2]; VERIFIED.len()];
    for seed in 0..7000 {
        let (system, ..) = SYSTEMS[seed as usize % SYSTEMS.len()];
        let (history, witness) = forge(&mut Rng::with_seed(!seed), &Run::new(system, seed, 8));
        for (criterion, tally) in VERIFIED.into_iter().zip(&mut tally) {
            let accepted = verify(&history, &witness, criterion).is_ok();
            tally[usize::from(accepted)] += 1;
            if accepted {
                assert_eq!(check(&history, criterion), Verdict::Holds, "{criterion}, seed {seed}");
            }
        }
    }
    assert!(tally.iter().flatten().all(|&count| count > 100), "{tally:?}");
}

/// The flaw found when the calls of `log`, on a counter, have these views and this order.
fn flaw(criterion: Criterion, log: &str, views: &[&[usize]], order: &[usize]) -> Option<Flaw> {
    let history = History::read(Model::Counter, log.replace(';', "\n").as_bytes()).unwrap();
    let ids = |indices: &[usize]| indices.iter().map(|&i| history.calls()[i].id).collect::<Vec<_>>();
    let mut witness = Witness::new();
    for (call, updates) in history.calls().iter().zip(views) {
        let view = view_of(&mut witness, &ids(updates));
        witness.saw(call.id, view);
    }
    witness.set_order(ids(order));
    verify(&history, &witness, criterion).err().map(|refusal| refusal.flaw)
}

#[test]
fn each_kind_of_tampering_is_named() {
    use Flaw::*;
    let relay = "0 :ok :add 1; 1 :ok :add 2; 2 :ok :read 3; 2 :ok :read 3";
    let both: &[usize] = &[0, 1];
    let with = |criterion, views: &[&[usize]]| flaw(criterion, relay, views, both);
    assert_eq!(with(Linearizable, &[&[], &[0], both, both]), None);
    assert_eq!(with(Eventual, &[&[], &[0], both, both]), Some(Unsupported));
    assert_eq!(with(Local, &[&[], &[0], both, both]), Some(NotLocal));
    assert_eq!(with(Pipelined, &[&[], &[0], both]), Some(NoView));
    assert_eq!(with(Pipelined, &[&[], &[0], both, &[0, 1, 2]]), Some(NotAnUpdate));
    assert_eq!(with(Pipelined, &[&[], &[0], both, &[0, 1, 0]]), Some(Repeated));
    assert_eq!(with(Pipelined, &[&[], &[0], &[0], both]), Some(WrongResult));
    assert_eq!(with(WeakCausal, &[&[], &[0], both, &[0]]), Some(Forgotten));
    assert_eq!(with(WeakCausal, &[&[], &[], both, &[1, 0]]), None);
    assert_eq!(with(StrongCausal, &[&[], &[], both, &[1, 0]]), Some(Reordered));
    assert_eq!(with(StrongUpdate, &[&[], &[], both, &[1, 0]]), Some(AgainstOrder));
    assert_eq!(with(Pipelined, &[&[0], &[0], both, both]), Some(SeenTooEarly));
    assert_eq!(with(Pipelined, &[&[], &[0], &[1, 0], &[1, 0]]), None);
    assert_eq!(with(Causal, &[&[], &[0], &[1, 0], &[1, 0]]), Some(MissingCause));
    assert_eq!(with(Causal, &[&[1], &[0], both, both]), Some(MissingCause));
    assert_eq!(flaw(Update, relay, &[], &[0]), Some(Incomplete));
    let swapped: &[&[usize]] = &[&[1], &[], &[1, 0], &[1, 0]];
    assert_eq!(flaw(Sequential, relay, swapped, &[1, 0]), None);
    assert_eq!(flaw(Linearizable, relay, swapped, &[1, 0]), Some(AgainstRealTime));
    assert_eq!(flaw(Serializable, "0 :fail :read nil", &[], &[]), Some(FailedQuery));
    assert_eq!(flaw(Sequential, "0 :fail :add 1; 1 :ok :read 1", &[&[], &[0]], &[0]), Some(NotAnUpdate));
}

#[test]
fn an_uncertain_update_may_be_seen_or_not_but_final_queries_agree() {
    let model = Model::Counter;
    for (seen, expected) in [([0, 0], None), ([1, 1], None), ([0, 1], Some(Flaw::Incomplete))] {
        let (mut history, mut witness) = (History::new(model), Witness::new());
        let add = history.invoke("crashed", model.op("add", 1).unwrap()).unwrap();
        for (process, count) in seen.into_iter().enumerate() {
            let read =
                history.record(process, model.op("read", ()).unwrap(), Value::from(count as i64)).unwrap();
            history.mark_final(read).unwrap();
            let view = view_of(&mut witness, &[add][..count]);
            witness.saw(read, view);
        }
        for criterion in [Pipelined, Causal, StrongUpdate, Cache, Linearizable] {
            let refusal = verify(&history, &witness, criterion).err();
            assert_eq!(refusal.map(|refusal| refusal.flaw), expected, "{criterion}, {seen:?}");
        }
    }
}

#[test]
fn cache_lets_a_process_lag_behind_its_own_update_of_another_object() {
    let model = Model::Register;
    let (mut history, mut witness) = (History::new(model), Witness::new());
    let mut writes = Vec::new();
    for (process, written, read) in [(0, "x", "y"), (1, "y", "x")] {
        let write = history.record(process, model.op("write", 1).unwrap().on(written), Value::Null).unwrap();
        let read = history.record(process, model.op("read", ()).unwrap().on(read), Value::Null).unwrap();
        let view = view_of(&mut witness, &writes);
        witness.saw(write, view);
        witness.saw(read, View::EMPTY);
        writes.push(write);
    }
    witness.set_order(writes);
    assert_eq!(verify(&history, &witness, Cache), Ok(()));
    let refusal = verify(&history, &witness, Sequential).unwrap_err();
    assert!(refusal.to_string().contains("call 1, process 0: read on \"y\""), "{refusal}");
}
