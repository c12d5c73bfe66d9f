//! Linearizability of the Jepsen histories. Both sides get them parsed, and with keys split.

use std::collections::BTreeMap;

use cods_check::{Criterion, Event, EventType, History, Model, Value, Verdict};
use porcupine_rs::Operation;
use serde_json::json;

use crate::Outcome;
use crate::measure::{contender, medians, quantile, rounded, seconds};

#[derive(Clone, Debug)]
enum RegisterOp {
    Read(Option<i64>),
    Write(i64),
    /// With whether it is known to have succeeded.
    Swap(i64, i64, bool),
}

/// A mutex is one that is swapped between 0 and 1.
#[derive(Clone)]
struct Register<const STARTS_AT_ZERO: bool>;

impl<const STARTS_AT_ZERO: bool> porcupine_rs::Model for Register<STARTS_AT_ZERO> {
    type State = Option<i64>;
    type Op = RegisterOp;
    type Metadata = ();

    fn init() -> Option<i64> {
        STARTS_AT_ZERO.then_some(0)
    }

    fn step(state: &Option<i64>, op: &RegisterOp) -> (bool, Option<i64>) {
        match *op {
            RegisterOp::Read(value) => (value == *state, *state),
            RegisterOp::Write(value) => (true, Some(value)),
            RegisterOp::Swap(old, new, _) if *state == Some(old) => (true, Some(new)),
            RegisterOp::Swap(.., has_succeeded) => (!has_succeeded, *state),
        }
    }
}

#[derive(Clone, Debug)]
enum KvOp {
    Get(String),
    Put(String),
    Append(String),
}

#[derive(Clone)]
struct Kv;

impl porcupine_rs::Model for Kv {
    type State = String;
    type Op = (String, KvOp);
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        history
            .iter()
            .for_each(|operation| by_key.entry(&operation.op.0).or_default().push(operation.clone()));
        by_key.into_values().collect()
    }

    fn init() -> String {
        String::new()
    }

    fn step(state: &String, (_, op): &Self::Op) -> (bool, String) {
        match op {
            KvOp::Get(value) => (state == value, state.clone()),
            KvOp::Put(value) => (true, value.clone()),
            KvOp::Append(value) => (true, state.clone() + value),
        }
    }
}

/// Pairs each call with its `ok`, if it has one. Failed calls and unanswered reads are left out.
fn porcupine<M: porcupine_rs::Model + 'static>(
    events: &[Event],
    op: impl Fn(&Event, Option<&Event>) -> Option<M::Op>,
) -> Box<dyn Fn() -> bool> {
    let calls = events.iter().enumerate().filter(|(_, event)| event.event_type == EventType::Invoke);
    let operations = calls.filter_map(|(start, call)| {
        let end = events.iter().enumerate().skip(start + 1).find(|(_, other)| other.process == call.process);
        let ok = end.filter(|(_, end)| end.event_type == EventType::Ok);
        let op = op(call, ok.map(|(_, ok)| ok))
            .filter(|_| end.is_none_or(|(_, end)| end.event_type != EventType::Fail))?;
        Some(Operation::<M> {
            client_id: None,
            call_time: start as i64,
            return_time: ok.map_or(events.len(), |(end, _)| end) as i64,
            op,
            metadata: None,
        })
    });
    let operations: Vec<_> = operations.collect();
    Box::new(move || porcupine_rs::check_operations(&operations))
}

fn peer(model: Model, events: &[Event]) -> Box<dyn Fn() -> bool> {
    let number =
        |value: &Value| if let Value::Int(number) = value { i64::try_from(*number).ok() } else { None };
    let text = |value: &Value| if let Value::Text(text) = value { text.clone() } else { String::new() };
    match model {
        Model::Register => porcupine::<Register<false>>(events, |call, ok| match (&*call.f, &call.value) {
            ("read", _) => Some(RegisterOp::Read(number(&ok?.value))),
            (_, Value::List(pair)) => {
                Some(RegisterOp::Swap(number(&pair[0])?, number(&pair[1])?, ok.is_some()))
            }
            (_, value) => Some(RegisterOp::Write(number(value)?)),
        }),
        Model::Kv => porcupine::<Kv>(events, |call, ok| {
            let op = match &*call.f {
                "get" => KvOp::Get(text(&ok?.value)),
                "put" => KvOp::Put(text(&call.value)),
                _ => KvOp::Append(text(&call.value)),
            };
            Some((text(&call.key), op))
        }),
        _ => porcupine::<Register<true>>(events, |call, ok| {
            Some(RegisterOp::Swap((call.f == "release").into(), (call.f == "acquire").into(), ok.is_some()))
        }),
    }
}

pub fn run() -> Outcome {
    let folder = crate::shared().join("histories");
    let verdicts = std::fs::read_to_string(folder.join("jepsen-verdicts.jsonl"))
        .map_err(|cause| format!("{}: {cause}; set CODS_SHARED", folder.display()))?;
    let (mut theirs, mut ours, mut ratios) = (0.0, 0.0, Vec::new());
    for line in verdicts.lines() {
        let line: serde_json::Value = serde_json::from_str(line)?;
        let (model, holds) =
            (line["model"].as_str().ok_or("no model")?.parse()?, line["verdicts"]["linearizable"] == true);
        let events = cods_check::read_events(std::fs::File::open(
            folder.join("jepsen").join(line["file"].as_str().ok_or("no file")?),
        )?)?;
        let (history, peer) = (History::from_events(model, &events)?, peer(model, &events));
        let found = medians(
            9,
            vec![
                contender("", || seconds(|| assert_eq!(peer(), holds))),
                contender("", || {
                    seconds(|| {
                        assert_eq!(
                            cods_check::check(&history, Criterion::Linearizable) == Verdict::Holds,
                            holds
                        )
                    })
                }),
            ],
        );
        (theirs, ours) = (theirs + found.0[0].1, ours + found.0[1].1);
        ratios.push(found.ratio());
    }
    let by_file = json!({"worst": quantile(&mut ratios, 0.0), "median": quantile(&mut ratios, 0.5), "best": quantile(&mut ratios, 1.0)});
    let total = json!({"porcupine-rs": rounded(theirs * 1e3), "cods": rounded(ours * 1e3)});
    Ok(
        json!({"ratio": rounded(theirs / ours), "peer": "porcupine-rs", "ms for all files": total, "ratios file by file": by_file}),
    )
}
