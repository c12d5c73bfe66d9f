//! CODS against its peers, in one run. `docs/performance.md` gives the method and the figures.

mod chart;
#[path = "../../examples/coedit/conductor.rs"]
mod conductor;
#[path = "../../examples/coedit/group.rs"]
mod group;
mod heap;
mod in_flight;
mod maps;
mod measure;
mod openraft_map;
mod processes;
mod reports;
mod rows;
mod texts;
#[allow(dead_code)]
#[path = "../../examples/shared/trace.rs"]
mod trace;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use serde_json::{Value, json};

/// What a row found, or why it could not run.
type Outcome = Result<Value, Box<dyn std::error::Error>>;

struct Row {
    name: &'static str,
    /// The ratio to reach.
    target: Option<f64>,
    run: fn() -> Outcome,
}

const fn row(name: &'static str, target: Option<f64>, run: fn() -> Outcome) -> Row {
    Row { name, target, run }
}

const ROWS: &[Row] = &[
    row("write", Some(6.0), rows::single::write),
    row("apply", Some(8.0), rows::single::apply),
    row("read", Some(1.0), rows::single::read),
    row("bytes", Some(1.0), rows::single::bytes),
    row("memory", Some(30.0), rows::single::memory),
    row("concurrent", Some(3.0), rows::merge::concurrent),
    row("plain", Some(1.0), rows::plain::run),
    row("heal", Some(3.0), rows::merge::heal),
    row("text", Some(3.0), rows::text::sequential),
    row("coedit", Some(3.0), rows::text::concurrent),
    row("text-memory", Some(3.0), rows::text::memory),
    row("tcp", Some(3.0), rows::tcp::run),
    row("nats", Some(3.0), rows::nats::run),
    row("consensus", Some(2.0), rows::consensus::run),
    row("durable", Some(5.0), rows::durable::run),
    row("check", Some(2.0), rows::check::run),
    row("peers", None, rows::single::peers),
    row("no-hints", None, rows::merge::without_hints),
    row("board", None, reports::board::run),
    row("large", None, reports::large::run),
    row("age", None, reports::age::run),
    row("objects", None, reports::objects::run),
    row("blobs", None, reports::blobs::run),
    row("histories", None, reports::histories::run),
    row("latency", None, reports::latency::run),
    row("threads", None, reports::scale::threads),
    row("members", None, reports::scale::members),
    row("growth", None, reports::growth::run),
    row("compile", None, reports::compile::run),
];

/// Runs CODS and its peers. A ratio says how many times better CODS is.
#[derive(Parser)]
struct Options {
    /// Print one line of JSON for each row
    #[arg(long)]
    json: bool,
    /// Run only this row; it may be repeated
    #[arg(long, value_parser = ROWS.iter().map(|row| row.name).collect::<Vec<_>>())]
    only: Vec<String>,
    /// Draw the ratios into this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
    /// Set for the processes that the `tcp` row starts.
    #[arg(long, hide = true, num_args = 3)]
    follow: Vec<String>,
    /// Set for those of the `durable` row.
    #[arg(long, hide = true, num_args = 3)]
    vote: Vec<String>,
    /// Set for those of the `large` row.
    #[arg(long, hide = true, num_args = 3)]
    large: Vec<String>,
}

/// The histories and the traces.
fn shared() -> PathBuf {
    std::env::var_os("CODS_SHARED")
        .map_or_else(|| PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../shared"), PathBuf::from)
}

fn show(line: &Value) {
    let verdict = match (line["ratio"].as_f64(), line["target"].as_f64()) {
        (Some(ratio), Some(target)) => format!(
            "{ratio:8.2}× {}, target {target}×: {}",
            line["peer"].as_str().unwrap_or_default(),
            if line["met"] == true { "met" } else { "MISSED" }
        ),
        _ => String::new(),
    };
    println!("{:11}{verdict}", line["name"].as_str().unwrap_or_default());
    for (key, value) in line
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(key, _)| !["name", "ratio", "target", "met", "peer"].contains(&key.as_str()))
    {
        println!("    {key}: {}", value.to_string().replace('"', "").replace(',', ", ").replace(':', " "));
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    if let [name, criterion, peer] = &options.follow[..] {
        return rows::tcp::follow(name, criterion, peer);
    }
    if let [index, directory, addresses] = &options.vote[..] {
        return rows::durable::vote(index, directory, addresses);
    }
    if let [criterion, pages, peer] = &options.large[..] {
        return reports::large::node(criterion, pages, peer);
    }
    let mut lines = Vec::new();
    for row in
        ROWS.iter().filter(|row| options.only.is_empty() || options.only.iter().any(|name| name == row.name))
    {
        let found = (row.run)().unwrap_or_else(|cause| json!({"error": cause.to_string()}));
        let mut line = json!({"name": row.name, "ratio": found["ratio"]});
        if let Some(target) = row.target {
            line["target"] = target.into();
            line["met"] = (found["ratio"].as_f64().is_some_and(|ratio| ratio >= target)
                && found["also_met"] != false)
                .into();
        }
        found.as_object().into_iter().flatten().for_each(|(key, value)| line[key] = value.clone());
        if options.json {
            println!("{line}")
        } else {
            show(&line)
        }
        lines.push(line);
    }
    if let Some(Err(cause)) = options.chart.map(|path| std::fs::write(path, chart::draw(&lines))) {
        eprintln!("cannot write the chart: {cause}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
