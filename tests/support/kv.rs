//! Running the `kv` example as real processes, and recording what they answer.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Read, Seek, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use cods_check::{Criterion, History, Model, Verdict};
use serde_json::{Value, json};

/// Built here, since `cargo test --test NAME` does not build examples.
static EXAMPLES: LazyLock<PathBuf> = LazyLock::new(|| {
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args([
            "build",
            "--quiet",
            "--workspace",
            "--example",
            "kv",
            "--example",
            "replay",
            "--example",
            "coedit",
        ])
        .current_dir(env!("CARGO_MANIFEST_DIR"));
    cargo
        .args(cfg!(feature = "nats").then_some("--features=nats"))
        .args((!cfg!(debug_assertions)).then_some("--release"));
    // Build scripts that see this test's own variables would run again.
    std::env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
        .for_each(|(name, _)| _ = cargo.env_remove(name));
    assert!(cargo.status().unwrap().success());
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples")
});

pub fn example(name: &str) -> Command {
    Command::new(EXAMPLES.join(name))
}

/// A loopback address that was free a moment ago. It is below the range from which the system
/// picks, so nothing takes it while its process restarts.
pub fn free_address() -> String {
    static NEXT: Mutex<u32> = Mutex::new(0);
    let mut next = NEXT.lock().unwrap();
    loop {
        *next += 1;
        let address = format!("127.0.0.1:{}", 10_000 + (std::process::id() * 211 + *next) % 20_000);
        if std::net::TcpListener::bind(&address).is_ok() {
            return address;
        }
    }
}

pub fn eventually(what: &str, mut is_done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_done() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Dropping it is `kill -9`.
pub struct Process(pub Child);

/// Only for a child that has not been waited for, since its id could then be another's.
pub fn signal(child: u32, signal: &str) {
    assert!(Command::new("sh").args(["-c", &format!("kill -{signal} {child}")]).status().unwrap().success());
}

impl Process {
    pub fn signal(&self, name: &str) {
        signal(self.0.id(), name);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub struct Kv {
    pub process: Process,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

impl Kv {
    /// An error is what it logged before it ended.
    pub fn spawn(command: &mut Command) -> Result<Self, String> {
        let mut log = tempfile::tempfile().unwrap();
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(log.try_clone().unwrap())
            .spawn()
            .unwrap();
        let (input, output) = (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()));
        let mut kv = Self { process: Process(child), input, output };
        if kv.line() == "ready" {
            return Ok(kv);
        }
        assert!(!kv.process.0.wait().unwrap().success());
        let mut text = String::new();
        log.rewind().and_then(|()| log.read_to_string(&mut text)).unwrap();
        Err(text)
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        _ = self.output.read_line(&mut line);
        line.trim_end_matches('\n').into()
    }

    pub fn send(&mut self, request: &str) {
        _ = writeln!(self.input, "{request}");
    }

    /// The answer is empty if the process has died.
    pub fn ask(&mut self, request: &str) -> String {
        self.send(request);
        self.line()
    }
}

/// The calls of several clients, in real-time order.
#[derive(Default)]
pub struct Clients {
    events: Mutex<Vec<Value>>,
}

pub const KEYS: [&str; 3] = ["x", "y", "z"];

impl Clients {
    /// One random `append` or `get`, which may meet a full disk. Returns whether it was answered with `ok`.
    pub fn step(&self, process: usize, kv: &mut Kv, random: &mut fastrand::Rng) -> bool {
        let (key, token) = (KEYS[random.usize(..KEYS.len())], format!("{:x},", random.u32(0x1000_0000..)));
        let note = |kind: &str, f: &str, value: Option<&str>| {
            self.events
                .lock()
                .unwrap()
                .push(json!({"process": process, "type": kind, "f": f, "key": key, "value": value}));
        };
        let (f, argument) = if random.bool() { ("append", Some(&*token)) } else { ("get", None) };
        note("invoke", f, argument);
        let answer = kv.ask(format!("{f} {key} {}", argument.unwrap_or_default()).trim_end());
        let (verdict, value) = answer.split_once(' ').unwrap_or((&answer, ""));
        assert!(verdict != "error" || value.starts_with("store"), "{answer}");
        match verdict {
            "ok" => note("ok", f, argument.or(Some(value))),
            "aborted" => note("fail", f, argument),
            _ => note("info", f, argument),
        }
        verdict == "ok"
    }

    pub fn assert_holds(&self, criterion: Criterion) {
        let lines: String = self.events.lock().unwrap().iter().map(|event| format!("{event}\n")).collect();
        let history = History::read(Model::Kv, lines.as_bytes()).unwrap();
        assert_eq!(cods_check::check(&history, criterion), Verdict::Holds, "{criterion:?}");
    }

    /// Every acknowledged append is there, no aborted one is, and nothing is there twice. With
    /// `reads_are_prefixes`, all reads saw this same order.
    pub fn assert_exactly_once(&self, kv: &mut Kv, reads_are_prefixes: bool) {
        for key in KEYS {
            let mut answer = String::new();
            eventually("an answer", || {
                answer = kv.ask(&format!("get {key}"));
                answer.starts_with("ok")
            });
            let (value, events) = (&answer[3..], self.events.lock().unwrap());
            let tokens: HashSet<_> = value.split_inclusive(',').collect();
            assert_eq!(tokens.len(), value.matches(',').count(), "an append was applied twice");
            for event in events.iter().filter(|event| event["key"] == key) {
                let [kind, f, text] =
                    ["type", "f", "value"].map(|field| event[field].as_str().unwrap_or_default());
                match (kind, f) {
                    ("ok" | "fail", "append") => assert_eq!(tokens.contains(text), kind == "ok", "{event}"),
                    ("ok", _) => assert!(!reads_are_prefixes || value.starts_with(text), "{event}"),
                    _ => {}
                }
            }
        }
    }

    pub fn acknowledged(&self) -> usize {
        self.events
            .lock()
            .unwrap()
            .iter()
            .filter(|event| event["type"] == "ok" && event["f"] == "append")
            .count()
    }
}
