//! Replays a trace of people typing into one text at once, with one node for each.
//!
//! Each has an editor with a plain buffer, which gets its own keystrokes and the patches that its node reports, and
//! nothing else. At the end each prints the SHA-256 of that buffer.

mod conductor;
mod group;
#[allow(dead_code)]
#[path = "../shared/trace.rs"]
mod trace;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use cods::objects::{Receipt, Text, TextEdit};
use cods::prelude::*;
use conductor::{Agent, Message, Receiver};
use group::Member;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use trace::{Trace, Transaction};

const MAX_AGENTS: usize = 512;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Document {
    body: Text,
    edits: usize,
}

#[cods::object]
impl Document {
    #[update(commutes)]
    fn edit(&mut self, context: &Context, edit: &TextEdit) -> Receipt {
        self.edits += 1;
        self.body.edit(context, edit)
    }

    #[query]
    fn read(&self) -> Document {
        self.clone()
    }
}

struct Editor {
    member: Member,
    document: SharedDocument<CausalConvergence>,
    buffer: Vec<char>,
    /// The version that the buffer shows.
    shown: Document,
}

impl Editor {
    /// Brings others' edits into the buffer.
    fn refresh(&mut self) -> cods::Result<()> {
        let latest = self.document.read().now()?;
        for patch in latest.body.patches_since(&self.shown.body) {
            self.buffer.splice(
                patch.position..patch.position + patch.removed.chars().count(),
                patch.inserted.chars(),
            );
        }
        self.shown = latest;
        Ok(())
    }

    fn type_in(&mut self, transaction: &Transaction) -> cods::Result<()> {
        let edit = self.shown.body.replacements(transaction.replacements())?;
        let receipt = self.document.edit(&edit).now()?;
        self.shown.body.echo(&edit, receipt);
        transaction.replacements().for_each(|(range, text)| drop(self.buffer.splice(range, text.chars())));
        Ok(())
    }
}

impl Agent for Editor {
    fn edit(
        &mut self,
        transaction: &Transaction,
        earlier: usize,
        out: &mut Vec<Message>,
    ) -> Result<(), String> {
        self.refresh().map_err(|error| error.to_string())?;
        if self.shown.edits != earlier {
            return Err(format!(
                "it has {earlier} ancestors, and its agent has received {}",
                self.shown.edits
            ));
        }
        self.type_in(transaction).map_err(|error| error.to_string())?;
        self.member.poll(out);
        Ok(())
    }
}

impl Receiver for Editor {
    fn receive(&mut self, messages: Vec<Message>, out: &mut Vec<Message>) {
        self.member.receive(messages, out);
    }
}

/// Replays a concurrent editing trace, with one node for each agent.
#[derive(Parser)]
struct Options {
    /// JSON, perhaps gzipped, with `numAgents` and `txns`
    trace: PathBuf,
}

fn run(options: &Options) -> Result<(), Box<dyn std::error::Error>> {
    let trace = Trace::read(&options.trace)?;
    let agents = Some(trace.num_agents.unwrap_or(1)).filter(|agents| (1..=MAX_AGENTS).contains(agents));
    let agents = agents.ok_or_else(|| format!("`numAgents` has to be from 1 to {MAX_AGENTS}"))?;
    if !trace.start_content.is_empty() {
        return Err("a concurrent trace has no `startContent`".into());
    }
    let connect = |node: &Node| node.space::<CausalConvergence>().connect::<Document>("document");
    let editor = |member: Member| Editor {
        document: connect(&member.node),
        member,
        buffer: Vec::new(),
        shown: Document::default(),
    };
    let mut editors =
        Vec::from_iter(group::form(agents, |node| drop(connect(node)))?.into_iter().map(editor));

    let started = Instant::now();
    conductor::play(&trace, &mut editors)?;
    for (index, editor) in editors.iter_mut().enumerate() {
        editor.refresh()?;
        let digest = Sha256::digest(String::from_iter(&editor.buffer));
        println!(
            "replica {index} sha256 {}",
            String::from_iter(digest.iter().map(|byte| format!("{byte:02x}")))
        );
    }
    println!(
        "{} transactions of {agents} agents in {:.3} s",
        trace.txns.len(),
        started.elapsed().as_secs_f64()
    );
    Ok(())
}

fn main() -> ExitCode {
    run(&Options::parse())
        .map_err(|error| eprintln!("coedit: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
