//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use cods_check::{Criterion, Model};

/// Decides whether histories of calls satisfy consistency criteria.
#[derive(Debug, Parser)]
#[command(
    version,
    after_help = "Exit status: 0 all hold, 1 one is violated, 2 bad input or \
    usage, 3 none is violated but one is undecided."
)]
pub struct Options {
    /// The object called: register, window:K, set, queue, counter, kv or mutex
    #[arg(long)]
    pub model: Model,
    /// A criterion to judge; may be repeated [default: every one that applies]
    #[arg(long = "criterion", value_name = "NAME", value_parser = criterion_parser())]
    pub criteria: Vec<Criterion>,
    /// Print one line of JSON for each file
    #[arg(long)]
    pub json: bool,
    /// Write a page with the verdicts and a timeline of each process
    #[arg(long, value_name = "OUT")]
    pub html: Option<PathBuf>,
    /// The time allowed for each file, past which verdicts are undecided
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    pub timeout: Duration,
    /// The memory allowed to the search
    #[arg(long, value_name = "MIB", default_value_t = 1024, value_parser = clap::value_parser!(u16).range(1..=8192))]
    pub memory: u16,
    /// Jepsen events as JSON, EDN or log lines, gzipped or not; - is standard input
    #[arg(value_name = "FILE", required = true)]
    pub files: Vec<PathBuf>,
}

fn criterion_parser() -> impl TypedValueParser<Value = Criterion> {
    let names = Criterion::ALL.iter().map(|criterion| criterion.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse::<Criterion>())
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("expected a number of seconds, such as 10 or 0.5")
}
