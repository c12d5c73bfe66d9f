//! The `cods-check` command.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use cods_check::{Checker, Criterion, Explanation, History, Model, Page, Progress, Verdict};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

/// Decides whether histories of calls satisfy consistency criteria.
#[derive(Debug, Parser)]
#[command(
    version,
    after_help = "Exit status: 0 all hold, 1 one is violated, 2 bad input or \
    usage, 3 none is violated but one is undecided."
)]
struct Options {
    /// The object called: register, window:K, set, queue, counter, kv or mutex
    #[arg(long)]
    model: Model,
    /// A criterion to judge; may be repeated [default: every one that applies]
    #[arg(long = "criterion", value_name = "NAME", value_parser = criterion_parser())]
    criteria: Vec<Criterion>,
    /// Print one line of JSON for each file
    #[arg(long)]
    json: bool,
    /// Write a page with the verdicts and a timeline of each process
    #[arg(long, value_name = "OUT")]
    html: Option<PathBuf>,
    /// The time allowed for each file, past which verdicts are undecided
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    timeout: Duration,
    /// The memory allowed to the search
    #[arg(long, value_name = "MIB", default_value_t = 1024, value_parser = clap::value_parser!(u16).range(1..=8192))]
    memory: u16,
    /// Jepsen events as JSON, EDN or log lines, gzipped or not; - is standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
}

/// From the best to the worst: the worst over all the files is the exit status.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Status {
    Holds,
    Undecided,
    Violated,
    BadInput,
}

type Judged = (Criterion, Verdict, Option<Explanation>);

fn main() -> ExitCode {
    ExitCode::from(match run(&Options::parse()).unwrap_or_else(complain) {
        Status::Holds => 0,
        Status::Violated => 1,
        Status::BadInput => 2,
        Status::Undecided => 3,
    })
}

fn run(options: &Options) -> Result<Status, String> {
    let criteria = criteria(options)?;
    if let Some(out) = options.html.as_ref().and_then(|out| out.canonicalize().ok())
        && options.files.iter().any(|file| file.canonicalize().is_ok_and(|file| file == out))
    {
        return Err(format!("--html would overwrite the history {}", out.display()));
    }
    let mut page = options.html.as_ref().map(|_| Page::new());
    let (mut status, mut any_judged) = (Status::Holds, false);
    for path in &options.files {
        let history = match read(options.model, path) {
            Ok(history) => history,
            Err(message) => {
                status = complain(message);
                continue;
            }
        };
        let name = path.to_string_lossy();
        let (checker, verdicts) = judge(options, &name, &history, &criteria);
        let report =
            if options.json { as_json(&name, &history, &verdicts) } else { as_text(&name, &verdicts) };
        match io::stdout().write_all(report.as_bytes()) {
            // A reader that has had enough does not change the verdicts.
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                return Err(format!("cannot write the verdicts: {error}"));
            }
            _ => any_judged = true,
        }
        if let Some(page) = &mut page {
            page.add(&name, &checker, &verdicts);
        }
        status = verdicts.iter().fold(status, |worst, (_, verdict, _)| match verdict {
            Verdict::Holds => worst,
            Verdict::Violated => worst.max(Status::Violated),
            Verdict::Undecided(_) => worst.max(Status::Undecided),
        });
    }
    if let (Some(out), Some(page), true) = (&options.html, page, any_judged) {
        fs::write(out, page.to_string())
            .map_err(|error| format!("{}: cannot write: {error}", out.display()))?;
    }
    Ok(status)
}

fn complain(message: String) -> Status {
    let _ = writeln!(io::stderr(), "cods-check: {}", printable(&message));
    Status::BadInput
}

fn criteria(options: &Options) -> Result<Vec<Criterion>, String> {
    let applies = |&c: &Criterion| c != Criterion::CausalMemory || options.model == Model::Register;
    if !options.criteria.iter().all(applies) {
        return Err(format!("causal-memory is defined for registers only, not {}", options.model));
    }
    let wanted = |c: &Criterion| options.criteria.is_empty() || options.criteria.contains(c);
    Ok(Criterion::ALL.iter().copied().filter(applies).filter(wanted).collect())
}

fn read(model: Model, path: &Path) -> Result<History<Model>, String> {
    let (name, history) = if path == Path::new("-") {
        ("standard input".into(), History::read(model, io::stdin().lock()))
    } else {
        let name = path.to_string_lossy();
        let file = File::open(path).map_err(|error| format!("{name}: cannot open: {error}"))?;
        (name, History::read(model, file))
    };
    history.map_err(|error| match error.line {
        Some(line) => format!("{name}:{line}: {}", error.cause),
        None => format!("{name}: {}", error.cause),
    })
}

fn judge<'a>(
    options: &Options,
    name: &'a str,
    history: &'a History<Model>,
    criteria: &[Criterion],
) -> (Checker<'a, Model>, Vec<Judged>) {
    // It draws on standard error, and only if that is a terminal.
    let spinner = ProgressBar::new_spinner();
    if let Ok(style) = ProgressStyle::with_template("{spinner} {wide_msg}") {
        spinner.set_style(style);
    }
    let mut checker = Checker::new(history)
        .timeout(options.timeout)
        .memory(usize::from(options.memory) << 20)
        .on_progress(show_progress(spinner.clone(), name, options.timeout));
    let verdicts = checker.check_all(criteria);
    // The explanations share a little more time, even if the verdicts took all of theirs.
    let violations = verdicts.iter().filter(|&&verdict| verdict == Verdict::Violated).count();
    let mut checker = checker.timeout(options.timeout.min(Duration::from_secs(2)) / violations.max(1) as u32);
    let judged = criteria.iter().zip(verdicts).map(|(&criterion, verdict)| {
        let violated = verdict == Verdict::Violated;
        (criterion, verdict, violated.then(|| checker.explain(criterion)).flatten())
    });
    let judged = judged.collect();
    spinner.finish_and_clear();
    (checker, judged)
}

fn show_progress(spinner: ProgressBar, name: &str, timeout: Duration) -> impl FnMut(Progress) {
    let mut next = Instant::now() + Duration::from_millis(500);
    move |Progress { criterion, steps, elapsed, memory, .. }| {
        if Instant::now() >= next {
            next = Instant::now() + Duration::from_millis(100);
            let (steps, memory) = (steps / 1_000_000, memory >> 20);
            spinner.set_message(format!(
                "{elapsed:.1?} of {timeout:?}, {steps} million steps, {memory} MiB: {criterion} on {name}"
            ));
            spinner.tick();
        }
    }
}

fn as_text(name: &str, verdicts: &[Judged]) -> String {
    let width = verdicts.iter().map(|(criterion, ..)| criterion.name().len()).max().unwrap_or(0);
    let mut text = format!("{}\n", printable(name));
    let mut told: Vec<(&Explanation, Criterion)> = Vec::new();
    for (criterion, verdict, explanation) in verdicts {
        let _ = write!(text, "  {criterion:width$}  {verdict}");
        if let Some(explanation) = explanation {
            match told.iter().find(|(earlier, _)| earlier.calls == explanation.calls) {
                Some((_, earlier)) => text += &format!(", by the same calls as {earlier}"),
                None => {
                    for line in explanation.to_string().lines() {
                        text += &format!("\n      {}", printable(line));
                    }
                    told.push((explanation, *criterion));
                }
            }
        }
        text.push('\n');
    }
    text
}

/// Written field by field, to keep the criteria in their order.
fn as_json(name: &str, history: &History<Model>, verdicts: &[Judged]) -> String {
    let (mut decided, mut explained) = (Vec::new(), Vec::new());
    for (criterion, verdict, explanation) in verdicts {
        decided.push(format!("\"{criterion}\": {}", json!(verdict.decided())));
        if let Some(explanation) = explanation {
            let lines: Vec<_> = explanation.calls.iter().map(|id| history.calls()[id.index()].line).collect();
            let details = json!({ "lines": lines, "text": explanation.to_string() });
            explained.push(format!("\"{criterion}\": {details}"));
        }
    }
    let (name, decided, explained) = (json!(name), decided.join(", "), explained.join(", "));
    format!("{{\"file\": {name}, \"verdicts\": {{{decided}}}, \"explanations\": {{{explained}}}}}\n")
}

/// Keeps a file's control characters from reaching the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

fn criterion_parser() -> impl TypedValueParser<Value = Criterion> {
    let names = Criterion::ALL.iter().map(|criterion| criterion.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse::<Criterion>())
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("expected a number of seconds, such as 10 or 0.5")
}
