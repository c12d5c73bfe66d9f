//! The `replay` example, on a small made-up trace.

use serde_json::json;
use sha2::{Digest, Sha256};

use crate::kv::example;

#[test]
fn three_processes_end_with_the_traces_text_under_every_criterion() {
    let (mut random, mut text) = (fastrand::Rng::with_seed(1), vec!['é'; 5]);
    let edit = |_| {
        let position = random.usize(..=text.len());
        let (deleted, inserted) =
            (random.usize(..=(text.len() - position).min(1)), ["a", "ß😀", ""][random.usize(..3)]);
        text.splice(position..position + deleted, inserted.chars());
        json!({"patches": [[position, deleted, inserted]]})
    };
    let trace = json!({"startContent": "ééééé", "endContent": "not used", "txns": (0..2000).map(edit).collect::<Vec<_>>()});
    let digest: String =
        Sha256::digest(String::from_iter(text)).iter().map(|byte| format!("{byte:02x}")).collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace.to_string()).unwrap();
    let criteria = "local pipelined causal strong-update causal-convergence bounded-update:0 primary-commit cache-consistent sequential linearizable serializable";
    for criterion in criteria.split(' ') {
        let output = example("replay").arg(file.path()).args(["--criterion", criterion]).output().unwrap();
        let printed = String::from_utf8(output.stdout).unwrap();
        assert!(
            (0..3).all(|replica| printed.contains(&format!("replica {replica} sha256 {digest}\n"))),
            "{criterion}: {printed}"
        );
    }
}

#[test]
fn a_bad_trace_is_refused_with_the_cause() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, r#"{"startContent": "", "txns": [{"patches": [[1, 0, "a"]]}]}"#).unwrap();
    let output = example("replay").arg(file.path()).output().unwrap();
    assert!(!output.status.success() && String::from_utf8(output.stderr).unwrap().contains("beyond the end"));
}
