//! Histories of shared objects: built from values, recorded from nodes, and written to files.

use std::time::{Duration, SystemTime};

use cods::objects::*;
use cods::prelude::*;
use cods_check::Criterion as Promise;
use cods_check::{
    Flaw, History, Model, ObjectOp, ObjectOutput, Objects, Outcome, RecordError, Recorder, Recording,
    Verdict, check,
};

fn group(nodes: usize) -> (Recorder, Sim) {
    let recorder = Recorder::new();
    (recorder.clone(), Sim::builder().nodes(nodes).record(recorder).build())
}

fn counter<C: Criterion>(sim: &Sim, node: usize) -> SharedCounter<C> {
    sim.node(node).space::<C>().connect::<Counter>("count")
}

/// Each call's process, and how it ended.
fn outline(recording: &Recording, criterion: Promise) -> Vec<String> {
    let history = recording.history(criterion);
    let line = |call: &cods_check::Call<Objects>| {
        let outcome = match &call.outcome {
            Outcome::Ok(output) => output.to_string(),
            other => format!("{other:?}"),
        };
        format!("{} {} {outcome}", history.process_name(call), call.op)
    };
    history.calls().iter().map(line).collect()
}

#[cods::transaction]
fn shift(tx: &mut Tx, amount: i64) -> Result<(), String> {
    tx.get_mut::<Counter>("right").add(amount);
    tx.get_mut::<Counter>("left").add(-amount);
    if tx.get::<Counter>("left").read() < 0 { Err("too little".into()) } else { Ok(()) }
}

#[test]
fn a_history_of_values_shows_a_torn_transaction() {
    let add = |name, amount| ObjectOp::method::<Counter>(name, CounterOp::Add { amount });
    let verdict = |right_first: i64, left_then: i64| {
        let mut history = History::new(Objects);
        let mut record = |process, op, output| history.record(process, op, output).unwrap();
        record("a", ObjectOp::batch([add("left", 2), add("left", 3)]), ObjectOutput::of(()));
        record("a", ObjectOp::transaction(shift(9)), ObjectOutput::of(Err::<(), _>("too little".to_owned())));
        record("a", ObjectOp::transaction(shift(5)), ObjectOutput::of(Ok::<_, String>(())));
        for (name, sum) in [("right", right_first), ("left", left_then)] {
            record(
                "b",
                ObjectOp::method::<Counter>(name, CounterOp::Read),
                ObjectOutput::of(CounterOutput::Read(sum)),
            );
        }
        check(&history, Promise::Sequential)
    };
    assert_eq!([verdict(0, 5), verdict(5, 0)], [Verdict::Holds; 2]);
    assert_eq!([verdict(5, 5), verdict(9, 0), verdict(0, 2)], [Verdict::Violated; 3]);
}

#[test]
fn a_call_made_from_a_value_has_the_time_that_it_is_given() {
    let verdict = |second| {
        let mut history = History::new(Objects);
        for (at, token) in [(0, 1), (second, 2)] {
            let op = LockOp::Acquire { holder: "a".into(), term: Duration::from_secs(10) };
            let op =
                ObjectOp::method::<Lock>("lock", op).at(SystemTime::UNIX_EPOCH + Duration::from_secs(at));
            history.record("a", op, ObjectOutput::of(LockOutput::Acquire(Some(token)))).unwrap();
        }
        check(&history, Promise::Linearizable)
    };
    assert_eq!([verdict(9), verdict(11)], [Verdict::Violated, Verdict::Holds]);
}

#[test]
fn overlapping_calls_keep_program_order_or_real_time() {
    let (recorder, sim) = group(2);
    let counter = counter::<Linearizable>(&sim, 1);
    let (_first, _second) = (counter.add(1), counter.add(2));
    counter.read().wait().unwrap();
    let recording = recorder.recording::<Linearizable>().unwrap();
    assert_eq!(
        outline(&recording, Promise::Sequential),
        ["n1 count.add(1) null", "n1 count.add(2) null", "n1 count.read() 3"]
    );
    assert_eq!(
        outline(&recording, Promise::Linearizable),
        ["n1 count.add(1) null", "n1+1 count.add(2) null", "n1+2 count.read() 3"]
    );
    assert_eq!(
        (recording.verify(Promise::Sequential), recording.verify(Promise::Linearizable)),
        (Ok(()), Ok(()))
    );
}

#[test]
fn an_aborted_call_fails_and_one_that_has_not_ended_is_unknown() {
    let (recorder, sim) = group(2);
    sim.partition(&[0], &[1]);
    counter::<Serializable>(&sim, 1).add(1).wait().unwrap_err();
    counter::<Sequential>(&sim, 1).add(1).wait().unwrap_err();
    assert_eq!(
        outline(&recorder.recording::<Serializable>().unwrap(), Promise::Sequential),
        ["n1 count.add(1) Fail"]
    );
    assert_eq!(
        outline(&recorder.recording::<Sequential>().unwrap(), Promise::Sequential),
        ["n1 count.add(1) Info"]
    );
}

#[test]
fn a_query_that_waits_when_its_node_crashes_has_not_failed() {
    let (recorder, sim) = group(2);
    let (_update, _query) =
        (counter::<Serializable>(&sim, 1).add(1), counter::<Serializable>(&sim, 1).read());
    sim.crash(1);
    let recording = recorder.recording::<Serializable>().unwrap();
    assert_eq!(outline(&recording, Promise::Serializable), ["n1 count.add(1) Fail", "n1 count.read() Info"]);
}

#[test]
fn an_update_that_a_crash_lost_does_not_count_against_convergence() {
    let (recorder, sim) = group(2);
    counter::<StrongUpdate>(&sim, 1).add(1).now().unwrap();
    sim.restart(1).unwrap();
    sim.settle();
    recorder.begin_final_queries();
    counter::<StrongUpdate>(&sim, 1).read().now().unwrap();
    let recording = recorder.recording::<StrongUpdate>().unwrap();
    assert_eq!(outline(&recording, Promise::Update), ["n1 count.add(1) Info", "n1#2 count.read() 0"]);
    assert_eq!(recording.verify(Promise::StrongUpdate), Ok(()));
}

#[test]
fn an_update_that_is_missing_without_a_crash_counts() {
    let (recorder, sim) = group(2);
    counter::<StrongUpdate>(&sim, 1).add(1).now().unwrap();
    recorder.begin_final_queries();
    counter::<StrongUpdate>(&sim, 0).read().now().unwrap();
    let verify = || {
        recorder.recording::<StrongUpdate>().unwrap().verify(Promise::Update).map_err(|refusal| refusal.flaw)
    };
    assert_eq!(verify(), Err(Flaw::Incomplete));
    counter::<StrongUpdate>(&sim, 0).add(1).now().unwrap();
    assert_eq!(verify(), Ok(()), "a later update makes the query an ordinary one");
}

#[test]
fn a_final_query_that_overtakes_an_update_of_its_node_stays_last() {
    let (recorder, sim) = group(2);
    let _update = counter::<CacheConsistent>(&sim, 1).add(1);
    recorder.begin_final_queries();
    sim.node(1).space::<CacheConsistent>().connect::<Counter>("other").read().wait().unwrap();
    sim.settle();
    let recording = recorder.recording::<CacheConsistent>().unwrap();
    assert_eq!(outline(&recording, Promise::Cache), ["n1 count.add(1) null", "n1 other.read() 0"]);
    assert_eq!(recording.verify(Promise::Cache), Ok(()));
}

#[test]
fn a_full_recorder_says_so_and_lets_nodes_go_on() {
    let recorder = Recorder::with_limit(10_000);
    let sim = Sim::builder().record(recorder.clone()).build();
    (0..100).for_each(|_| counter::<Causal>(&sim, 0).add(1).now().unwrap());
    assert!(matches!(recorder.recording::<Causal>(), Err(RecordError::Full { limit: 10_000, .. })));
}

#[tokio::test]
async fn real_nodes_are_recorded_and_one_left_out_is_noticed() {
    let recorder = Recorder::new();
    let start = async |name: &str, peer: Option<std::net::SocketAddr>, recorder: Recorder| {
        let tcp = cods::net::Tcp::listen("127.0.0.1:0").await.unwrap();
        let (address, builder) = (tcp.local_addr(), NodeBuilder::new(name).record(recorder));
        let node = match peer {
            Some(peer) => builder.join(tcp.peer(peer)).await,
            None => builder.found(tcp).await,
        };
        (node.unwrap(), address)
    };
    let count = |node: &Node| node.space::<Linearizable>().connect::<Counter>("count");
    let (north, address) = start("north", None, recorder.clone()).await;
    let (south, _) = start("south", Some(address), recorder.clone()).await;
    count(&south).add(2).await.unwrap();
    count(&north).read().await.unwrap();
    let recording = recorder.recording::<Linearizable>().unwrap();
    assert_eq!(
        outline(&recording, Promise::Linearizable),
        ["south count.add(2) null", "north count.read() 2"]
    );
    assert_eq!(recording.verify(Promise::Linearizable), Ok(()));

    count(&start("west", Some(address), Recorder::new()).await.0).add(1).await.unwrap();
    count(&north).read().await.unwrap();
    assert!(
        matches!(recorder.recording::<Linearizable>(), Err(RecordError::Unrecorded { node, .. }) if node == "north")
    );
}

/// Two nodes make the calls while they are apart, and again when they have met.
fn file<T: cods::Connect>(calls: impl Fn(u8) -> Vec<T::Op>) -> Result<(Model, Vec<u8>), RecordError> {
    let (recorder, sim) = group(2);
    for round in 0..2 {
        for node in 0..2 {
            let object = sim.node(node).space::<Causal>().connect::<T>("it");
            calls(2 * round + node as u8).into_iter().for_each(|op| _ = object.call(op));
        }
        sim.settle();
    }
    let mut file = Vec::new();
    Ok((recorder.recording::<Causal>()?.write_json(Promise::Causal, &mut file)?, file))
}

#[test]
fn the_file_of_each_built_in_model_gives_the_verdicts_of_its_run() {
    let files = [
        file::<Register<u8>>(|value| {
            use RegisterOp::*;
            vec![
                Read,
                CompareAndSet { expected: 0, value: 9 },
                CompareAndSet { expected: 7, value },
                Write { value },
            ]
        }),
        file::<Register<Option<u8>>>(|value| {
            vec![RegisterOp::Read, RegisterOp::Write { value: Some(value) }]
        }),
        file::<Window<String, 2>>(|value| vec![WindowOp::Read, WindowOp::Write { value: value.to_string() }]),
        file::<Counter>(|value| vec![CounterOp::Add { amount: 1 << value }, CounterOp::Read]),
        file::<Set<u8>>(|value| vec![SetOp::Insert { value }, SetOp::Remove { value: 2 }, SetOp::Read]),
        file::<Queue<u8>>(|value| {
            use QueueOp::*;
            vec![Push { value }, Push { value: 9 }, Head, Pop, RemoveHead { value: 8 }]
        }),
    ];
    let models =
        [Model::Register, Model::Register, Model::Window(2), Model::Counter, Model::Set, Model::Queue];
    for ((model, file), expected) in files.map(Result::unwrap).into_iter().zip(models) {
        let history = History::read(model, &file[..]).unwrap();
        let verdicts =
            [Promise::StrongCausal, Promise::Linearizable].map(|criterion| check(&history, criterion));
        assert_eq!((model, verdicts), (expected, [Verdict::Holds, Verdict::Violated]), "{history:?}");
    }
}

#[test]
fn calls_that_no_model_has_are_refused_by_name() {
    let refusals = [
        (file::<Map<u8, u8>>(|_| vec![MapOp::Len]), "no model of `cods::Map<"),
        (file::<Set<u8>>(|_| vec![SetOp::Len]), "set model has no `len`"),
        (
            file::<Queue<Option<u8>>>(|_| vec![QueueOp::Push { value: None }]),
            "null stands for an empty queue",
        ),
        (file::<Counter>(|_| vec![]), "there are no calls"),
    ];
    for (refusal, expected) in refusals {
        let message = refusal.unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn a_file_takes_neither_two_types_nor_a_transaction() {
    type Second = fn(Space<Causal>);
    let seconds: [(Second, _); 2] = [
        (|space| _ = space.connect::<Set<u8>>("set").read(), "objects of one type"),
        (|space| _ = space.run(shift(0)), "`shift`, which spans objects"),
    ];
    for (second, expected) in seconds {
        let ((recorder, sim), mut file) = (group(1), Vec::new());
        counter::<Causal>(&sim, 0).add(1).now().unwrap();
        second(sim.node(0).space());
        let refusal =
            recorder.recording::<Causal>().unwrap().write_json(Promise::Causal, &mut file).unwrap_err();
        assert!(refusal.to_string().contains(expected) && file.is_empty(), "{refusal}");
    }
}
