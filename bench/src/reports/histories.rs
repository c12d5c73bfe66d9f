//! The checker on long histories of a simulated atomic object: at each step a random client invokes its call, has
//! it take effect, or returns.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Write as _;

use cods_check::{Checker, Criterion, History, Model};
use serde_json::{Value, json};

use crate::Outcome;
use crate::measure::{rounded, seconds};

const CALLS: u64 = 100_000;
const CLIENTS: usize = 10;

#[derive(Clone, Copy)]
struct Case {
    model: &'static str,
    /// How many values or keys there are. With none, each value is written once.
    variety: u64,
    /// The share of updates whose outcome is unknown.
    unknown: f64,
    /// Whether a read near the end returns a value that was never written.
    is_bad: bool,
}

#[derive(Default)]
struct Atomic {
    register: Value,
    sum: u64,
    set: BTreeSet<u64>,
    queue: VecDeque<u64>,
    texts: BTreeMap<u64, String>,
}

impl Case {
    fn call(self, number: u64, random: &mut fastrand::Rng) -> Value {
        let (draw, choice) = (random.u64(..self.variety.max(1)), random.usize(..6));
        let value = if self.variety == 0 { number } else { draw };
        match (self.model, choice) {
            ("kv", 0..3) => json!({"f": "get", "key": draw}),
            ("kv", _) => {
                json!({"f": if choice == 3 { "put" } else { "append" }, "key": draw, "value": format!("{number} ")})
            }
            ("queue", 0..3) => json!({"f": "dequeue"}),
            ("queue", _) => json!({"f": "enqueue", "value": value}),
            (_, 0..3) => json!({"f": "read"}),
            ("register", 3) if self.variety > 0 => {
                json!({"f": "cas", "value": [random.u64(..self.variety), value]})
            }
            ("register", _) => json!({"f": "write", "value": value}),
            ("set", 3) => json!({"f": "remove", "value": value}),
            _ => json!({"f": "add", "value": value}),
        }
    }

    /// Turns the call into its completion.
    fn apply(self, object: &mut Atomic, call: &mut Value) {
        let (value, key) = (call["value"].clone(), call["key"].as_u64().unwrap_or(0));
        let (number, text) = (value.as_u64().unwrap_or(0), value.as_str().unwrap_or_default());
        call["type"] = "ok".into();
        match (self.model, call["f"].as_str().unwrap_or_default()) {
            ("register", "read") => call["value"] = object.register.clone(),
            ("counter", "read") => call["value"] = object.sum.into(),
            (_, "read") => call["value"] = json!(object.set),
            (_, "write") => object.register = value,
            (_, "cas") if object.register == value[0] => object.register = value[1].clone(),
            (_, "cas") => call["type"] = "fail".into(),
            ("counter", _) => object.sum += number,
            (_, "add") => _ = object.set.insert(number),
            (_, "remove") => _ = object.set.remove(&number),
            (_, "enqueue") => object.queue.push_back(number),
            (_, "dequeue") => call["value"] = json!(object.queue.pop_front()),
            (_, "put") => _ = object.texts.insert(key, text.into()),
            (_, "append") => object.texts.entry(key).or_default().push_str(text),
            _ => call["value"] = object.texts.entry(key).or_default().clone().into(),
        }
    }

    fn json_lines(self) -> String {
        let (mut random, mut object, mut lines) =
            (fastrand::Rng::with_seed(0), Atomic::default(), String::new());
        let (mut clients, mut number, mut is_bad) = (vec![Value::Null; CLIENTS], 0, self.is_bad);
        while number < CALLS || clients.iter().any(|call| !call.is_null()) {
            let process = random.usize(..CLIENTS);
            let call = &mut clients[process];
            if call.is_null() && number < CALLS {
                (*call, number) = (self.call(number, &mut random), number + 1);
                (call["process"], call["type"]) = (process.into(), "invoke".into());
                _ = writeln!(lines, "{call}");
            } else if call["type"] == "invoke" {
                self.apply(&mut object, call);
            } else if !call.is_null() {
                if call["f"] != "read" && random.f64() < self.unknown {
                    call["type"] = "info".into();
                } else if call["f"] == "read" && number >= CALLS / 10 * 9 && std::mem::take(&mut is_bad) {
                    call["value"] = (-1).into();
                }
                _ = writeln!(lines, "{}", call.take());
            }
        }
        lines
    }
}

pub fn run() -> Outcome {
    let plain = |model, variety| Case { model, variety, unknown: 0.0, is_bad: false };
    let cases = [
        ("register, 5 values", plain("register", 5)),
        ("the same, 1% info", Case { unknown: 0.01, ..plain("register", 5) }),
        ("the same, a bad read", Case { is_bad: true, ..plain("register", 5) }),
        ("the same, 0.1% info and a bad read", Case { unknown: 0.001, is_bad: true, ..plain("register", 5) }),
        ("register, distinct values", plain("register", 0)),
        ("the same, 0.2% info", Case { unknown: 0.002, ..plain("register", 0) }),
        ("kv, 10 keys", plain("kv", 10)),
        ("kv, one key", plain("kv", 1)),
        ("counter", plain("counter", 5)),
        ("set, 8 values", plain("set", 8)),
        ("queue, distinct values", plain("queue", 0)),
    ];
    let mut row = json!({});
    for (name, case) in cases {
        let (lines, model, mut verdict) = (case.json_lines(), case.model.parse::<Model>()?, String::new());
        let time = seconds(|| {
            let history = History::read(model, lines.as_bytes()).unwrap();
            let mut checker = Checker::new(&history);
            verdict = format!("{:?}", checker.check(Criterion::Linearizable));
            drop(checker.explain(Criterion::Linearizable));
        });
        if verdict == if case.is_bad { "Holds" } else { "Violated" } {
            return Err(format!("the verdict on `{name}` is wrong").into());
        }
        row[name] = json!({"verdict": verdict, "s": rounded(time)});
    }
    Ok(row)
}
