//! The `cods-check` command.

mod options;
mod report;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use cods_check::{Checker, Criterion, History, Model, Page, Progress, Verdict};
use indicatif::{ProgressBar, ProgressStyle};

use crate::options::Options;
use crate::report::{Judged, as_json, as_text, printable};

/// From the best to the worst: the worst over all the files is the exit status.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Status {
    Holds,
    Undecided,
    Violated,
    BadInput,
}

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
            page.add(&name, &checker);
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
    let applies = |c: &Criterion| c.applies_to(&options.model);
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
