//! The command's exit status and output.

use std::fs::{self, File};
use std::process::Command;

use serde_json::{Value as Json, json};
use tempfile::TempDir;

const FRESH: &str = "0 :ok :write 1\n1 :ok :read 1\n";
const STALE: &str = "0 :ok :write 1\n1 :ok :read nil\n";

struct Outcome {
    status: i32,
    stdout: String,
    stderr: String,
    folder: TempDir,
}

/// Runs the command in a folder with files named `0`, `1`..., the first also on standard input.
fn run(arguments: &str, files: &[&str]) -> Outcome {
    let folder = TempDir::new().unwrap();
    for (name, content) in files.iter().enumerate() {
        fs::write(folder.path().join(name.to_string()), content).unwrap();
    }
    let output = Command::new(env!("CARGO_BIN_EXE_cods-check"))
        .args(arguments.split(' '))
        .current_dir(&folder)
        .stdin(File::open(folder.path().join("0")).unwrap())
        .output()
        .unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Outcome { status: output.status.code().unwrap(), stdout, stderr, folder }
}

fn reports(outcome: &Outcome) -> Vec<Json> {
    outcome.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn json_has_one_line_for_each_file() {
    let outcome =
        run("--model register --criterion linearizable --criterion causal --json - 1", &[FRESH, STALE]);
    let reports = reports(&outcome);
    assert_eq!((outcome.status, reports.len(), &*outcome.stderr), (1, 2, ""));
    assert_eq!(reports[0]["verdicts"], json!({"causal": true, "linearizable": true}));
    assert_eq!(reports[1]["verdicts"], json!({"causal": true, "linearizable": false}));
    assert_eq!(reports[1]["explanations"]["linearizable"]["lines"], json!([2]));
    assert_eq!(reports[1]["file"], "1");
}

#[test]
fn every_criterion_that_applies_is_judged_by_default() {
    for (model, count) in [("register", 18), ("window:3", 17)] {
        let outcome = run(&format!("--model {model} --json 0"), &["0 :ok :write 1"]);
        assert_eq!(outcome.status, 0);
        assert_eq!(reports(&outcome)[0]["verdicts"].as_object().unwrap().len(), count);
    }
}

#[test]
fn undecided_is_null_and_yields_to_a_violation() {
    let additions: String = (1..40).map(|n| format!("{n} :invoke :add {}\n", 1_i64 << n)).collect();
    let files = [&*format!("{additions}0 :ok :read 1"), "0 :ok :read 1"];
    let outcome = run("--model counter --criterion linearizable --timeout 0.01 --json 0", &files);
    assert_eq!((outcome.status, &reports(&outcome)[0]["verdicts"]), (3, &json!({"linearizable": null})));
    assert_eq!(run("--model counter --criterion linearizable --memory 1 1 0", &files).status, 1);
}

#[test]
fn a_bad_file_is_named_and_the_others_are_still_judged() {
    let outcome = run("--model register --criterion linearizable 0 1 absent", &["\n0 :ok :pop 1", STALE]);
    assert_eq!(outcome.status, 2);
    assert!(outcome.stderr.contains("0:2: unknown f \"pop\""), "{}", outcome.stderr);
    assert!(outcome.stderr.contains("absent: cannot open"), "{}", outcome.stderr);
    assert!(outcome.stdout.contains("line 2, process 1: read → null"), "{}", outcome.stdout);
}

#[test]
fn bad_usage_exits_with_2() {
    for (arguments, cause) in [
        ("--model stack 0", "window:K"),
        ("--model window:0 0", "from 1 to"),
        ("--model register --criterion strong 0", "strong-causal"),
        ("--model register --timeout NaN 0", "number of seconds"),
        ("--model set --criterion causal-memory 0", "registers only"),
        ("--model register --html 0 0", "overwrite"),
        ("--model register --html absent/page.html 0", "cannot write"),
    ] {
        let outcome = run(arguments, &[FRESH]);
        assert!(outcome.status == 2 && outcome.stderr.contains(cause), "{}", outcome.stderr);
    }
}

#[test]
fn values_stay_text_in_the_page() {
    let markup = "\"'><script>alert(1)</script>";
    let event = json!({"process": markup, "type": "ok", "f": "read", "key": markup, "value": markup});
    let outcome = run("--model register --html page.html 0 1", &[&event.to_string(), FRESH]);
    let page = fs::read_to_string(outcome.folder.path().join("page.html")).unwrap();
    assert!(page.contains("&quot;&#39;&gt;&lt;script&gt;") && !page.contains("<script"));
    assert!(page.contains("linearizable: violated") && page.contains("the order found"));
}
