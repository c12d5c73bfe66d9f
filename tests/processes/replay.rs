//! The `replay` and `coedit` examples, on small made-up traces.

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

fn coedit(trace: &serde_json::Value) -> Result<String, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace.to_string()).unwrap();
    let output = example("coedit").arg(file.path()).output().unwrap();
    let [out, error] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() { Ok(out) } else { Err(error) }
}

/// Each agent types at the end of a line of its own, whose position depends on exactly what it has received.
#[test]
fn many_agents_each_edit_the_text_that_has_their_ancestors() {
    const AGENTS: usize = 12;
    let mut random = fastrand::Rng::with_seed(2);
    let mut txns = vec![json!({"agent": 0, "parents": [], "patches": [[0, 0, "\n".repeat(AGENTS)]]})];
    // Each agent's last transaction, and the length of each line in it.
    let mut known = [(0, [0; AGENTS]); AGENTS];
    for index in 1..3000 {
        let (agent, other) = (random.usize(..AGENTS), known[random.usize(..AGENTS)]);
        let ((last, lines), mut parents) = (&mut known[agent], Vec::new());
        if random.u32(..5) == 0 {
            parents.push(other.0);
            lines.iter_mut().zip(other.1).for_each(|(ours, theirs)| *ours = theirs.max(*ours));
        }
        parents.push(std::mem::replace(last, index));
        let position = agent + lines[..=agent].iter().sum::<usize>();
        txns.push(json!({"agent": agent, "parents": parents, "patches": [[position, 0, "😀x"], [position + 1, 1, ""]]}));
        lines[agent] += 1;
    }
    let end = String::from_iter((0..AGENTS).map(|agent| "😀".repeat(known[agent].1[agent]) + "\n"));
    let digest = String::from_iter(Sha256::digest(end).iter().map(|byte| format!("{byte:02x}")));
    let printed = coedit(&json!({"numAgents": AGENTS, "txns": txns})).unwrap();
    assert!(
        (0..AGENTS).all(|replica| printed.contains(&format!("replica {replica} sha256 {digest}\n"))),
        "{printed}"
    );
}

#[test]
fn a_bad_concurrent_trace_is_refused_with_the_cause() {
    let first = json!({"agent": 0, "parents": [], "patches": [[0, 0, "a"]]});
    for (second, cause) in [
        (json!({"agent": 2, "parents": [0], "patches": []}), "not below `numAgents`"),
        (json!({"agent": 1, "parents": [1], "patches": []}), "does not come before"),
        (json!({"agent": 0, "parents": [], "patches": []}), "not among its ancestors"),
        (json!({"agent": 1, "parents": [], "patches": [[1, 0, "b"]]}), "out of range"),
    ] {
        let error = coedit(&json!({"numAgents": 2, "txns": [first, second]})).unwrap_err();
        assert!(error.contains("transaction 1") && error.contains(cause), "{error}");
    }
}
