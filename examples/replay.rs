//! Three processes on loopback TCP take turns at typing a real editing trace into one shared text.
//! Each prints the SHA-256 of its own copy.

#[path = "shared/by_name.rs"]
mod by_name;
#[allow(dead_code)]
#[path = "shared/trace.rs"]
mod trace;

use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use by_name::with_criterion;
use clap::Parser;
use cods::net::Tcp;
use cods::objects::{Counter, SharedCounter, Text};
use cods::prelude::*;
use sha2::{Digest, Sha256};
use trace::{Trace, Transaction};

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

const REPLICAS: usize = 3;
/// Transactions in one turn.
const TURN: usize = 300;
const WAITING: [&str; 4] = ["cache-consistent", "sequential", "linearizable", "serializable"];
/// How long a replica waits for the others to type anything.
const PATIENCE: Duration = Duration::from_secs(30);

/// Replays an editing trace on three processes.
#[derive(Clone, Parser)]
struct Options {
    /// JSON, perhaps gzipped, with `startContent` and `txns`
    trace: PathBuf,
    /// The criterion, in kebab case
    #[arg(long, default_value = "causal-convergence")]
    criterion: String,
    /// Set for the processes that this one starts.
    #[arg(long, hide = true)]
    replica: Option<usize>,
    #[arg(long, hide = true)]
    peer: Option<String>,
}

async fn wait_for_turn<C: Criterion>(turns: &SharedCounter<C>, turn: usize) -> Outcome<()> {
    let mut changes = turns.watch();
    while turns.read().await? < turn as i64 {
        tokio::time::timeout(PATIENCE, changes.next()).await?.ok_or("the node has stopped")?;
    }
    Ok(())
}

fn await_parent() {
    _ = std::io::stdin().read(&mut [0]);
}

/// Prints its address, waits for the word to start, types its turns, and prints its digest.
async fn replica<C: Criterion>((index, options): (usize, Options)) -> Outcome<()> {
    let Trace { start_content, mut txns, .. } = Trace::read(&options.trace)?;
    txns.insert(0, Transaction::inserting(start_content));
    let (builder, tcp) = (NodeBuilder::new(format!("replica {index}")), Tcp::listen("127.0.0.1:0").await?);
    let address = tcp.local_addr();
    let node = match options.peer {
        Some(peer) => builder.join(tcp.peer(peer)).await?,
        None => builder.found(tcp).await?,
    };
    let (text, turns) =
        (node.space::<C>().connect::<Text>("text"), node.space::<C>().connect::<Counter>("turns"));
    println!("{address}");
    await_parent();
    // Under `Local` nothing is shared, so each replica types all of it.
    let (first, step) = if C::name() == Local::name() { (0, 1) } else { (index, REPLICAS) };
    for (turn, edits) in txns.chunks(TURN).enumerate().skip(first).step_by(step) {
        wait_for_turn(&turns, turn).await?;
        // The whole turn is one edit where updates wait, since positions are in the text that has returned.
        let step = if WAITING.contains(&&*C::name()) { TURN } else { 1 };
        for edits in edits.chunks(step) {
            let replacements = edits.iter().flat_map(Transaction::replacements);
            text.prepare(|shown| shown.replacements(replacements), |text, edit| text.edit(&edit)).await?;
        }
        // These criteria could let the next turn overtake this one, and keep it that way.
        if C::name() == Pipelined::name() || C::name().starts_with("bounded-update") {
            node.replicated(Members::All).await?;
        }
        turns.add(1).await?;
    }
    wait_for_turn(&turns, txns.len().div_ceil(TURN)).await?;
    let digest: String =
        Sha256::digest(text.read().await?.to_string()).iter().map(|byte| format!("{byte:02x}")).collect();
    println!("replica {index} sha256 {digest}");
    // The others may still need this one.
    await_parent();
    Ok(())
}

struct Process(Child, BufReader<ChildStdout>);

impl Process {
    fn line(&mut self) -> Outcome<String> {
        let mut line = String::new();
        if self.1.read_line(&mut line)? == 0 {
            Err("a replica has failed".into())
        } else {
            Ok(line.trim_end().into())
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

async fn conduct<C: Criterion>(options: Options) -> Outcome<()> {
    let Trace { txns, num_agents: None, .. } = Trace::read(&options.trace)? else {
        return Err("the trace is concurrent: the example `coedit` replays it".into());
    };
    let updates = txns.len();
    let (mut processes, mut peer) = (Vec::new(), Vec::new());
    for index in 0..REPLICAS {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg(&options.trace)
            .args(["--criterion", &C::name(), "--replica", &index.to_string()])
            .args(&peer);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let out = BufReader::new(child.stdout.take().ok_or("no pipe")?);
        processes.push(Process(child, out));
        peer.extend(["--peer".into(), processes[index].line()?]);
        peer.truncate(2);
    }
    let started = Instant::now();
    for Process(child, _) in &mut processes {
        std::io::Write::write_all(child.stdin.as_mut().ok_or("no pipe")?, b"\n")?;
    }
    for process in &mut processes {
        println!("{}", process.line()?);
    }
    let seconds = started.elapsed().as_secs_f64();
    println!(
        "{updates} updates in {seconds:.3} s under {}: {:.0} updates per second",
        C::name(),
        updates as f64 / seconds
    );
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    let options = Options::parse();
    let criterion = options.criterion.clone();
    let done: Outcome<()> = match options.replica {
        Some(index) => with_criterion!(criterion.as_str(), replica((index, options))),
        None => with_criterion!(criterion.as_str(), conduct(options)),
    };
    done.map_err(|error| eprintln!("replay: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
