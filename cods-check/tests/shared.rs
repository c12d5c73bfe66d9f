//! The histories with known verdicts, which are kept beside the repository.

use std::fs::{self, File};
use std::path::PathBuf;

use cods_check::{Checker, Criterion, History, Model, check};
use serde_json::Value as Json;

/// Checks every entry of an index, whose histories are inline or in `folder`.
fn matches_every_verdict(index: &str, folder: &str) {
    let root = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../shared/histories");
    let entries = fs::read_to_string(root.join(index))
        .unwrap_or_else(|error| panic!("cannot read {index} in {}: {error}", root.display()));
    let mut wrong = Vec::new();
    assert!(entries.lines().count() > 0, "{index} is empty");
    for (line, entry) in (1..).zip(entries.lines()) {
        let entry: Json = serde_json::from_str(entry).unwrap();
        let model: Model = entry["model"].as_str().unwrap().parse().unwrap();
        let history = match entry["file"].as_str() {
            Some(file) => History::read(model, File::open(root.join(folder).join(file)).unwrap()),
            None => History::read(model, entry["history"].to_string().as_bytes()),
        };
        let history = history.unwrap_or_else(|error| panic!("{index}:{line}: {error}"));
        let verdicts = entry["verdicts"].as_object().unwrap();
        let criteria: Vec<Criterion> = verdicts.keys().map(|name| name.parse().unwrap()).collect();
        let mut checker = Checker::new(&history);
        for (&criterion, together) in criteria.iter().zip(checker.check_all(&criteria)) {
            let (expected, alone) = (verdicts[criterion.name()].as_bool(), check(&history, criterion));
            if alone.decided() != expected || together != alone {
                wrong.push(format!("{index}:{line}: {criterion}: {alone}, or {together} with the rest"));
            } else if let Some(explanation) = checker.explain(criterion) {
                let size = explanation.calls.len();
                assert!((1..=12).contains(&size), "{index}:{line}: {criterion}: {explanation}");
            }
        }
    }
    assert!(wrong.is_empty(), "wrong verdicts:\n{}", wrong.join("\n"));
}

#[test]
#[ignore = "reads ../shared/histories"]
fn litmus_verdicts_match() {
    matches_every_verdict("litmus-verdicts.jsonl", "litmus");
}

#[test]
#[ignore = "reads ../shared/histories"]
fn generated_verdicts_match() {
    matches_every_verdict("generated.jsonl", "");
}

#[test]
#[ignore = "reads ../shared/histories"]
fn jepsen_verdicts_match() {
    matches_every_verdict("jepsen-verdicts.jsonl", "jepsen");
}
